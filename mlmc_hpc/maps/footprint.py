"""The part of the plane on which a map is needed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

_ROUNDING = 1e-7  # of a grid's cell
_CHUNK = 2**19  # rows or cuts at a time


def in_plan(points: np.ndarray) -> np.ndarray:
    """The first two coordinates of points (..., d). In one dimension the second is 0."""
    if points.shape[-1] > 1:
        return points[..., :2]
    return np.concatenate([points, np.zeros_like(points)], axis=-1)


@dataclass(frozen=True, eq=False)
class Footprint:
    """A union of segments (n, 2, 2) or of triangles (n, 3, 2), which may overlap or be flat."""

    pieces: np.ndarray

    @classmethod
    def of_box(cls, lower: np.ndarray, upper: np.ndarray) -> Self:
        (west, south), (east, north) = in_plan(np.array([lower, upper], float))
        corners = np.array([[west, south], [east, south], [east, north], [west, north]])
        return cls(corners[[[0, 1, 2], [0, 2, 3]]])

    @classmethod
    def of_simplices(cls, corners: np.ndarray) -> Self:
        """Simplices of the shape (n, vertices, d), seen from above."""
        corners = in_plan(corners)
        if corners.shape[1] == 4:  # what one face hides, the other three hide too
            return cls(corners[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3]]].reshape(-1, 3, 2))
        return cls(corners.repeat(2, axis=1) if corners.shape[1] == 1 else corners)

    @property
    def is_curve(self) -> bool:
        return self.pieces.shape[1] == 2

    @property
    def vertices(self) -> np.ndarray:
        return self.pieces.reshape(-1, 2)

    @property
    def span(self) -> str:
        return span_of(self.vertices)

    def within(self, lower: np.ndarray, upper: np.ndarray) -> Self:
        """The part in a box, by Sutherland and Hodgman's clipping."""
        lower, upper = in_plan(np.array([lower, upper], float))
        low, high = self.pieces.min(axis=1), self.pieces.max(axis=1)
        is_whole = ((lower <= low) & (high <= upper)).all(axis=1)
        is_cut = ((low <= upper) & (lower <= high)).all(axis=1) & ~is_whole
        triangles = list(self.pieces[is_whole][:, [0, 1, -1]])
        for piece in self.pieces[is_cut]:
            ring = list(piece)
            for axis in (0, 1):
                ring = _clipped(_clipped(ring, axis, lower[axis], 1), axis, upper[axis], -1)
            triangles += [[ring[0], *ring[n : n + 2]] for n in range(1, len(ring) - 1)]
        return type(self)(np.reshape(triangles, (-1, 3, 2)))

    def holds_nodes(self, shape: tuple[int, ...]) -> np.ndarray:
        """A mask of the points (i, j) with whole coordinates from 0 to `shape` that it holds."""
        changes = np.zeros((shape[0], shape[1] + 1), np.int32)
        first = np.ceil(self.pieces[..., 0].min(axis=1) - _ROUNDING).clip(0)
        last = np.floor(self.pieces[..., 0].max(axis=1) + _ROUNDING).clip(None, shape[0] - 1)
        for chunk in _chunks(counts := (last - first + 1).clip(0).astype(int)):
            piece, rows = _ranges(first[chunk].astype(int), counts[chunk])
            a = self.pieces[chunk][piece]
            step, to_row = np.roll(a, 1, axis=1) - a, rows[:, None] - a[..., 0]
            share = (to_row / np.where(step[..., 0], step[..., 0], np.inf)).clip(0, 1)
            meets = abs(share * step[..., 0] - to_row) <= 2 * _ROUNDING
            where = a[..., 1] + share * step[..., 1]
            start = np.ceil(where.min(axis=1, where=meets, initial=np.inf) - _ROUNDING)
            stop = np.floor(where.max(axis=1, where=meets, initial=-np.inf) + _ROUNDING) + 1
            np.add.at(changes, (rows, start.clip(0, shape[1]).astype(int)), 1)
            np.add.at(changes, (rows, np.maximum(start, stop).clip(0, shape[1]).astype(int)), -1)
        return changes.cumsum(axis=1, dtype=np.int32)[:, :-1] > 0

    def cut_edges(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The starts and ends of the edges' parts, cut where a coordinate is a multiple of ½."""
        ends = [[0, 1]] if self.is_curve else [[0, 1], [1, 2], [2, 0]]
        edges = self.pieces[:, ends].reshape(-1, 2, 2)
        first = np.floor(2 * edges.min(axis=1) + _ROUNDING).astype(int) + 1
        counts = (np.ceil(2 * edges.max(axis=1) - _ROUNDING).astype(int) - first).clip(0)
        for chunk in _chunks(counts.sum(axis=1) + 2):
            origin, step = edges[chunk, 0], edges[chunk, 1] - edges[chunk, 0]
            # A cut is 2 × its edge's number + its share of the edge, so one sort orders all.
            cuts = [np.arange(2.0 * len(origin))]
            for axis in (0, 1):
                edge, halves = _ranges(first[chunk, axis], counts[chunk, axis])
                cuts.append(2 * edge + (halves / 2 - origin[edge, axis]) / step[edge, axis])
            order = np.sort(np.concatenate(cuts))
            edge = (order // 2).astype(int)
            points = origin[edge] + (order - 2 * edge)[:, None] * step[edge]
            parts = np.flatnonzero(edge[:-1] == edge[1:])
            yield points[parts], points[parts + 1]


def span_of(points: np.ndarray) -> str:
    return f"spans {place(points.min(axis=0))} to {place(points.max(axis=0))}"


def place(point: np.ndarray) -> str:
    return f"[{', '.join(f'{x:.9g}' for x in point)}]"


def _clipped(ring: list[np.ndarray], axis: int, limit: float, side: int) -> list[np.ndarray]:
    kept = []
    for a, b in zip(ring, ring[1:] + ring[:1], strict=True):
        depth_a, depth_b = side * (a[axis] - limit), side * (b[axis] - limit)
        if depth_a >= 0:
            kept.append(a)
        if depth_a * depth_b < 0:
            kept.append(a + (b - a) * depth_a / (depth_a - depth_b))
    return kept


def _ranges(first: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For all ranges of `counts` numbers from `first` on: the range of each number, and itself."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first + counts - counts.cumsum())[owner]


def _chunks(counts: np.ndarray) -> list[np.ndarray]:
    cuts = np.flatnonzero(np.diff(counts.cumsum() // _CHUNK)) + 1
    return np.split(np.arange(len(counts)), cuts)
