"""From the keys of a Darcy study to its model, on the unit box or on a site."""

import functools
from pathlib import Path
from typing import Any

from mlmc_hpc.errors import InputError
from mlmc_hpc.model import Model
from mlmc_hpc.models.base import Context, ModelKind
from mlmc_hpc.models.darcy.assembly.geology import Geology
from mlmc_hpc.models.darcy.assembly.identity import identity_of, revision_of
from mlmc_hpc.models.darcy.assembly.labels import coordinate_system, overlay_of
from mlmc_hpc.models.darcy.assembly.quantities import box_quantity, suits_box_engines
from mlmc_hpc.models.darcy.assembly.site import build_site, is_mixed, uniform_source
from mlmc_hpc.models.darcy.box import BoxDarcy
from mlmc_hpc.models.darcy.keys import Keys, Tables
from mlmc_hpc.models.darcy.model import Darcy
from mlmc_hpc.models.darcy.problem import Problem
from mlmc_hpc.models.origin import declare
from mlmc_hpc.models.random_fields.geometry import Geometry, unit_box
from mlmc_hpc.models.random_fields.spec import FieldSpec

_DEEP_START = 6
_MANY_TERMS = 256  # fewer take little memory


class DarcyFlow(ModelKind):
    def build(self, keys: Keys, context: Context) -> Model:
        study, nested = context.tables, context.nested_inputs
        geometry, notes = _geometry(keys, context.directory)
        geology = Geology(study, geometry, context.directory, nested)
        specs, source = list(geology.specs), None
        if study.source:
            spec = FieldSpec("source", study.source, geometry, logarithm=False, nested=nested)
            specs.append(spec)
            source = spec.field
        resolved = {each.key: each.resolved_level for each in specs}
        for key, box in geology.boxes.items():
            resolved[key] = max(resolved.get(key, 0), geometry.resolving_level(*box))
        site = None
        if not _suits_box_engines(study, keys):
            from mlmc_hpc.models.darcy.site.scales import scales

            geometry.require_halving(
                "a site, or a box with wells, zones, [source] or mixed elements,"
            )
            site = build_site(study, keys, geometry, geology, source)
            for name in site.quantities:
                resolved[f"quantities.{name}"] = geometry.domain.resolving_level(
                    *scales(site, name)
                )
        notes += [*geology.notes, *(note for spec in specs for note in spec.notes)]
        notes += [
            f"{key}: is so fine in scale that the run starts with every level up to {level}, as "
            "far as max_level and memory allow. A finer level 0 is usually cheaper"
            + (", or a mesh that is fine near the wells." if key.startswith("quantities") else ".")
            for key, level in resolved.items()
            if level >= _DEEP_START and context.is_adaptive
        ]
        options: dict[str, Any] = {
            "engine": keys.engine,
            "petsc_options": study.petsc,
            "refinement": keys.refinement,
            "resolved_level": max(resolved.values()),
            "notes": notes,
        }
        model: Darcy
        if site:
            from mlmc_hpc.models.darcy.site.model import SiteDarcy

            model = SiteDarcy(site, **options)
        else:
            quantities = {
                name: box_quantity(f"quantities.{name}", each, geometry)
                for name, each in study.quantities.items()
            }
            problem = Problem(geometry.dimension, uniform_source(study, keys), quantities)
            model = BoxDarcy(problem, geometry.cells[0], specs[0].field, **options)
        crs = coordinate_system(keys.crs, geometry, notes)
        return declare(
            model,
            identity=identity_of(study, keys, geometry, geology, specs),
            revision=revision_of(study, geology),
            self_contained=True,
            nested_inputs=nested,
            overlay=functools.partial(overlay_of, model, crs, keys.units),
            size_key=_size_key(keys, specs, model),
        )


def _geometry(keys: Keys, directory: Path) -> tuple[Geometry, list[str]]:
    """The domain, and warnings about its mesh file."""
    if keys.mesh is None:
        box = keys.box or unit_box(keys.dimension or 2)
        geometry, notes = Geometry(box, keys.cells, keys.refinement, directory), []
    else:
        from mlmc_hpc.meshes.gmsh import read_gmsh

        mesh = read_gmsh(directory / keys.mesh)
        geometry = Geometry(mesh, None, keys.refinement, directory)
        notes = [f"model.mesh: {keys.mesh} {note}" for note in mesh.notes]
    if keys.dimension not in (None, geometry.dimension):
        raise InputError(f"model.dimension: the domain has {geometry.dimension}; remove the key")
    return geometry, notes


def _size_key(keys: Keys, specs: list[FieldSpec], model: Darcy) -> str:
    """The key to lower if the first levels do not fit into memory."""
    longest = max(specs, key=lambda spec: spec.first_terms)
    if longest.first_terms > max(model.unknowns(0), _MANY_TERMS):
        return f"{longest.key}.terms"
    key = "model.mesh" if keys.mesh else "model.cells"
    return f"{key} or model.refinement" if keys.refinement > 2 else key


def _suits_box_engines(study: Tables, keys: Keys) -> bool:
    if keys.problem == "site" or study.zones or study.wells or study.source:
        return False
    if keys.recharge or keys.anisotropy:
        return False
    return not is_mixed(study, keys) and all(map(suits_box_engines, study.quantities.values()))
