"""From [boundaries] to a site's conditions: on facets, along paths and over areas."""

from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.meshes.part import Part
from mlmc_hpc.meshes.probes import along_curve, over_box
from mlmc_hpc.models.darcy.assembly.geology import Geology
from mlmc_hpc.models.darcy.assembly.parameters import Parameters
from mlmc_hpc.models.darcy.keys import Keys, Tables
from mlmc_hpc.models.darcy.site.description import Area, Condition, Curve
from mlmc_hpc.models.darcy.site_keys import BoundarySection
from mlmc_hpc.models.random_fields.geometry import Geometry

_UNIT_BOX_HEADS = {"flow_cell": {"west": 1, "east": 0}, "source": {"all": 0}}
_PATH_POINTS, _MOSTLY = 500, 0.8


def site_conditions(
    study: Tables, model: Keys, geology: Geology, parameters: Parameters
) -> dict[str, Condition]:
    """Named boundaries may not overlap, but take precedence over "all"."""
    geometry = parameters.geometry
    boundaries = study.boundaries or {
        name: BoundarySection.model_validate({"head": head})
        for name, head in _UNIT_BOX_HEADS[model.problem].items()
    }
    conditions, taken = {}, np.zeros_like(geometry.hierarchy.outline)
    for name in sorted(boundaries, key=lambda name: (name == "all", name)):
        key, section = f"boundaries.{name}", boundaries[name]
        extent: np.ndarray | Curve | Area
        part: dict[str, Any]
        if not section.has_place:
            extent = _facets(key, name, geometry, taken)
            taken, part = taken | extent, {"facets": extent}
        elif name == "all" or name in geometry.hierarchy.mesh.boundaries:
            raise InputError(f"{key}: is the name of a boundary of the domain; choose another")
        elif section.path:
            extent, points, share = _curve(f"{key}.path", section.path, geometry)
            part = {"points": points}
            if share < _MOSTLY:
                geology.notes.append(
                    f"{key}.path: only {share:.0%} of it lies in the domain, and counts."
                )
        else:
            extent = _area(key, section, geometry, geology)
            part = {"cells": extent.cells}
        values = {
            each: parameters(f"{key}.{each}", getattr(section, each), **part)
            for each in ("head", "conductance", "inflow")
        }
        conditions[name] = Condition(extent, **values)
    return conditions


def _facets(key: str, name: str, geometry: Geometry, taken: np.ndarray) -> np.ndarray:
    facets = geometry.facets(key, [name])
    if name != "all" and (facets & taken).any():
        raise InputError(f"{key}: overlaps another boundary with a condition; remove one of them")
    return facets & ~taken


def _curve(
    key: str, path: list[list[float]], geometry: Geometry
) -> tuple[Curve, np.ndarray, float]:
    """With points along its part in the domain, and the share of its length that lies there."""
    if geometry.dimension == 1:
        raise InputError(f"{key}: does not apply in one dimension; remove it")
    corners = np.array(path, float)
    corners = corners[np.append(True, np.diff(corners, axis=0).any(axis=1))]
    part = Part(geometry.hierarchy, 0)
    if len(corners) < 2 or not (probe := along_curve(part, corners)).weights.sum():
        raise InputError(f"{key}: has no length inside the domain, which {geometry.span}")
    lengths = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
    along = np.union1d(lengths, np.linspace(0, lengths[-1], _PATH_POINTS))
    within = probe.positions[0] @ part.corners[probe.cells[0]]  # which gives a height in 3D
    points = np.tile(within, (along.size, 1))
    points[:, :2] = np.column_stack([np.interp(along, lengths, axis) for axis in corners.T])
    inside = geometry.contains(points)
    share = np.diff(along) @ (inside[1:] | inside[:-1]) / lengths[-1]
    return Curve(corners), points[inside] if inside.any() else within[None], share


def _area(key: str, section: BoundarySection, geometry: Geometry, geology: Geology) -> Area:
    hierarchy = geometry.hierarchy
    if section.box:
        box = geometry.box(key, *section.box)
        if not over_box(Part(hierarchy, 0), *box).weights.sum():
            raise InputError(f"{key}: lies outside the domain, which {geometry.span}")
        return Area(box)
    known = (
        {"all": np.ones(hierarchy.size(0), bool)}
        | {name: hierarchy.region(name) for name in hierarchy.mesh.regions}
        | {name.removeprefix("zones."): extent for name, extent in geology.extents.items()}
    )
    if section.region not in known:
        raise InputError(
            f"{key}.region: there is no zone or region {section.region!r:.80}; use one of "
            f"{', '.join(map(repr, known))}"
        )
    return Area(known[section.region])
