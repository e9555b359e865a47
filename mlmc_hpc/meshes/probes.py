"""Values at points, and integrals over boxes and curves, exact for piecewise linear functions."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmc_hpc.meshes.part import Part


class Probe(NamedTuple):
    """A weighted sum of values at points in one rank's cells."""

    cells: np.ndarray
    positions: np.ndarray  # barycentric
    weights: np.ndarray


def at_points(part: Part, points: np.ndarray) -> list[Probe]:
    cells, positions = part.hierarchy.locate(points, part.level)
    mine = [np.array([i] if held else [], int) for i, held in enumerate(part.holds(cells))]
    return [Probe(cells[i] - part.start, positions[i], np.ones(i.size)) for i in mine]


def over_box(part: Part, lower: Sequence[float], upper: Sequence[float]) -> Probe:
    """The integral over a box. Cells that it cuts are split into pieces inside and outside."""
    overlap = (part.corners.max(axis=1) > lower) & (part.corners.min(axis=1) < upper)
    cells = np.flatnonzero(overlap.all(axis=1))
    pieces = np.tile(np.eye(part.dimension + 1), (cells.size, 1, 1))
    for axis in range(part.dimension):
        for side, wall in ((1, lower[axis]), (-1, upper[axis])):
            depths = pieces @ (side * (part.corners[cells, :, axis, None] - wall))
            kept, pieces, _ = _clip(pieces, depths[..., 0])
            cells = cells[kept]
    return Probe(cells, pieces.mean(axis=1), abs(np.linalg.det(pieces)) * part.volumes[cells])


def along_curve(part: Part, points: np.ndarray) -> Probe:
    """The integral along straight pieces between points (n, 2); in 3D, over a vertical curtain."""
    plan = part.hierarchy.corners[..., :2]
    lowest, highest = plan.min(axis=1), plan.max(axis=1)
    probes = []
    for ends in itertools.pairwise(points):
        is_near = (highest >= np.min(ends, axis=0)) & (lowest <= np.max(ends, axis=0))
        near = np.flatnonzero(is_near.all(axis=1))
        spans = np.searchsorted(part.ancestors, [near, near + 1]).T
        cells = np.concatenate([np.zeros(0, int), *(np.arange(*each) for each in spans)])
        probes.append(_section(part, cells, *ends))
        # Along the outline, there may be cells only on the right.
        right = _section(part, cells, *ends[::-1])
        is_outer = part.hierarchy.outline[part.facet_entities[right.cells]]
        chosen = (is_outer & (right.positions == 0)).any(axis=1)
        probes.append(Probe(*(each[chosen] for each in right)))
    return Probe(*map(np.concatenate, zip(*probes, strict=True)))


def _section(part: Part, cells: np.ndarray, start: np.ndarray, end: np.ndarray) -> Probe:
    """The faces that the cells' parts on the left of a straight piece have on it."""
    d, length = part.dimension, math.dist(start, end)
    x, y = (end - start) / length
    along, left = np.moveaxis((part.corners[cells, :, :2] - start) @ [[x, -y], [y, x]], 2, 0)
    crossed = np.flatnonzero((left.max(axis=1) > 0) & (left.min(axis=1) <= 0))
    pieces = np.tile(np.eye(d + 1), (crossed.size, 1, 1))
    for depths in (along, length - along, left):
        kept, pieces, found = _clip(pieces, (pieces @ depths[crossed, :, None])[..., 0])
        crossed = crossed[kept]
    has_face = (found == 0).sum(axis=1) == d
    faces = pieces[has_face][found[has_face] == 0].reshape(-1, d, d + 1)
    cells = cells[crossed[has_face]]
    edges = (faces[:, 1:] - faces[:, :1]) @ (part.corners[cells] - part.centres[cells, None])
    areas = np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))) / math.factorial(d - 1)
    return Probe(cells, faces.mean(axis=1), areas)


def _clip(pieces: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the simplices that fill the part of positive depth: origins, corners and depths."""
    origins = np.arange(len(pieces))
    for i, j in itertools.combinations(range(depths.shape[1]), 2):
        cut = np.flatnonzero(depths[:, i] * depths[:, j] < 0)
        share = (depths[cut, i] / (depths[cut, i] - depths[cut, j]))[:, None]
        crossing = (1 - share) * pieces[cut, i] + share * pieces[cut, j]
        copies = len(pieces) + np.arange(cut.size)
        origins, pieces, depths = (np.concatenate([a, a[cut]]) for a in (origins, pieces, depths))
        pieces[cut, i] = pieces[copies, j] = crossing
        depths[cut, i] = depths[copies, j] = 0
    inside = depths.min(axis=1) >= 0
    return origins[inside], pieces[inside], depths[inside]
