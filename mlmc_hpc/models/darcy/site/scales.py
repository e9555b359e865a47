"""Small distances that a site's quantities depend on. Coarser meshes agree on a wrong value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlmc_hpc.fields.base import Derived
from mlmc_hpc.models.darcy.problem import Point, PressureAverages
from mlmc_hpc.models.darcy.site.description import Area, Curve, Site, Well
from mlmc_hpc.models.darcy.site.parameters import Affine, Placed
from mlmc_hpc.models.darcy.site.quantities import (
    Breakthrough,
    Capture,
    CaptureZone,
    InWells,
    Target,
    TravelTime,
)

_NONE = 1e-9  # of a cell; a particle that starts so near its target has truly arrived


class Scale(NamedTuple):
    at: Point
    length: float


def scales(site: Site, name: str) -> tuple[np.ndarray, np.ndarray]:
    """For a quantity: the size of cells on level 0, and the length to be resolved in each."""
    found = list(_scales(site, name))
    points = np.array([each.at for each in found], float).reshape(-1, site.hierarchy.dimension)
    sizes = np.ptp(site.hierarchy.corners[site.hierarchy.locate(points)[0]], axis=1).max(axis=1)
    lengths = np.array([each.length for each in found])
    return sizes, np.where(lengths > _NONE * sizes, lengths, np.inf)


def _scales(site: Site, name: str) -> Iterator[Scale]:
    match quantity := site.quantities[name]:
        case TravelTime(release) | Capture(release):
            yield from _between_pumps(site, release.target.wells)
            if isinstance(quantity, TravelTime) or release.target.limit < np.inf:
                starts = np.array(release.starts, float)
                yield from map(Scale, release.starts, _distances(site, starts, release.target))
        case Breakthrough():
            yield from _between_pumps(site, quantity.target.wells)
            starts = quantity.starts(0)
            yield Scale(tuple(starts[0]), np.median(_distances(site, starts, quantity.target)))
        case CaptureZone(wells):
            yield from _between_pumps(site, wells)
        case InWells(wells) if site.timeline:
            yield from _cones(site, name, np.array([site.wells[n].at for n in wells]))
        case PressureAverages(boxes) if site.timeline:
            yield from _cones(site, name, np.mean(boxes, axis=1), np.ptp(boxes, axis=1).max(axis=1))


def _between_pumps(site: Site, targets: tuple[int, ...]) -> Iterator[Scale]:
    """A cell cannot tell two of its pumps apart."""
    others = [well.at for n, well in enumerate(site.wells) if n not in targets and well.rate < 0]
    for well in (site.wells[n] for n in targets if others):
        yield Scale(well.at, 2 * np.linalg.norm(np.subtract(others, well.at), axis=1).min())


def _distances(site: Site, starts: np.ndarray, target: Target) -> np.ndarray:
    """To the nearest of the targets that a particle reaches on entering their cell."""
    found = [np.full(len(starts), np.inf)]
    found += [np.linalg.norm(starts - site.wells[n].at, axis=1) for n in target.wells]
    for extent in (site.conditions[name].extent for name in target.boundaries.conditions):
        if isinstance(extent, Curve):
            firsts, steps = extent.points[:-1], np.diff(extent.points, axis=0)
            for first, step in zip(firsts, steps, strict=True):
                along = ((starts[:, :2] - first) @ step / (step @ step)).clip(0, 1)
                found.append(np.linalg.norm(starts[:, :2] - first - np.outer(along, step), axis=1))
        elif isinstance(extent, Area) and not isinstance(extent.cells, np.ndarray):
            found.append(np.linalg.norm(starts - starts.clip(*extent.cells), axis=1))
    return np.min(found, axis=0)


def _cones(
    site: Site, name: str, points: np.ndarray, widths: np.ndarray | float = 0
) -> Iterator[Scale]:
    """Two cells must span a young cone of drawdown, or else the way from its well to the probe."""
    assert site.timeline
    times = site.times.get(name, [site.timeline.end])
    for well in site.wells:
        ages = [time - start for time in times for start, _ in well.schedule if time > start]
        reach = np.sqrt(4 * _diffusivity(site, well) * min(ages, default=np.inf))
        nearest = np.maximum(np.linalg.norm(points - well.at, axis=1), widths).min()
        yield Scale(well.at, 2 * max(nearest, reach))


def _diffusivity(site: Site, well: Well) -> float:
    """k / S at a well, in the median sample."""
    point = np.array([well.at], float)
    cell = site.hierarchy.locate(point)[0]
    field = [*site.fields.values()][site.field_numbers(point, cell)[0]]
    log_k = field.transform(field.mean(point))[0] if isinstance(field, Derived) else 0
    layers = site.layers("storage", point, cell)
    storage = Affine(1, len(site.numbers), (Placed(each, rows, point) for each, rows in layers))
    medians = np.array([law.median() for law in site.numbers.values()]).reshape(-1, 1)
    return float(np.exp(log_k) / storage(medians).item())
