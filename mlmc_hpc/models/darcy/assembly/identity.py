"""What makes the samples of a Darcy study the ones they are."""

import hashlib
from typing import Any

from mlmc_hpc.models.darcy.assembly.geology import Geology
from mlmc_hpc.models.darcy.assembly.site import is_mixed, uniform_source
from mlmc_hpc.models.darcy.keys import Keys, Tables
from mlmc_hpc.models.darcy.quantity_keys import TravelQuantity
from mlmc_hpc.models.random_fields.geometry import Geometry
from mlmc_hpc.models.random_fields.spec import FieldSpec


def revision_of(study: Tables, geology: Geology) -> str:
    """The revision, which a correction raises only for studies whose values it can change.

    Their older run files are then checked harder, and carry a warning. Revision 2 tracks particles
    around edges, and gives a well on the boundary to the zone beside it.
    """
    travels = any(isinstance(each, TravelQuantity) for each in study.quantities.values())
    return "darcy 2" if travels or geology.has_snapped_wells else "darcy 1"


def identity_of(
    study: Tables, section: Keys, geometry: Geometry, geology: Geology, specs: list[FieldSpec]
) -> dict[str, Any]:
    """The keys but for the engine and labels, with files by content and "auto" by its choice."""
    tables = study.model_dump(
        include={"boundaries", "wells", "time", "quantities"}, exclude_none=True
    )
    tables["model"] = section.model_dump(exclude={"engine", "crs", "units"}, exclude_none=True) | {
        "dimension": geometry.dimension,
        "source": uniform_source(study, section),
        "element": "rt0" if is_mixed(study, section) else "p1",
        "zones": list(study.zones),
        **({"mesh": _digest(geometry)} if section.mesh else {"cells": list(geometry.cells)}),
    }
    for spec in specs:
        keys = spec.section.model_dump(exclude_none=True) | {"sampler": spec.sampler} | spec.facts
        if spec.section.length:
            keys["length"] = list(geometry.by_axis(spec.key, spec.section.length, "length"))
        tables[spec.key] = keys
    for key, zone in geology.zones.items():
        if zone.keeps_field:
            tables[key] = {"field": "the one beneath it"} | zone.model_dump(exclude_unset=True)
    if study.conditioning:
        tables["conditioning"] = study.conditioning.model_dump(include={"kriging", "noise_std"})
        tables["conditioning"]["file"] = geology.wells_digest
    flat = {f"{name}.{key}": value for name, keys in tables.items() for key, value in keys.items()}
    return {key: _by_content(key, value, geometry) for key, value in flat.items()}


def _by_content(key: str, value: Any, geometry: Geometry) -> Any:
    """With each map as its digest, and a uniform porosity or thickness as a plain number."""
    if not isinstance(value, dict):
        return value
    if "map" in value and key in geometry.maps:
        return {"map": geometry.maps[key].digest}
    if key.endswith((".porosity", ".thickness")) and value.keys() == {"value"}:
        return value["value"]
    return {name: _by_content(f"{key}.{name}", each, geometry) for name, each in value.items()}


def _digest(geometry: Geometry) -> str:
    mesh, digest = geometry.hierarchy.mesh, hashlib.sha256()
    groups = [*sorted(mesh.boundaries.items()), *sorted(mesh.regions.items())]
    for name, array in [("points", mesh.points), ("cells", mesh.cells), *groups]:
        digest.update(name.encode() + array.tobytes())
    return digest.hexdigest()[:16]
