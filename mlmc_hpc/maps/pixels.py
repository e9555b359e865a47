"""A regular grid of pixels, and the values of a piecewise linear function at their centres."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mlmc_hpc.maps.section import Section

FEWEST_PIXELS, USUAL_PIXELS = 200, 2000  # along the longer side, by default
_CHUNK = 2**18  # pixels that are tested at a time
_ON_EDGE = 1e-7  # in barycentric coordinates, which map coordinates leave about nine digits


class Grid(NamedTuple):
    """Rows run from north to south, as in an image."""

    west: float
    north: float
    width: float  # of a pixel
    height: float
    rows: int
    columns: int

    @classmethod
    def covering(cls, low: np.ndarray, high: np.ndarray, size: float) -> Grid:
        """Square pixels whose edges are multiples of their size, so that such grids line up."""
        first, last = np.floor(low / size + 1e-6), np.ceil(high / size - 1e-6)
        columns, rows = np.maximum(last - first, 1).astype(int).tolist()
        return cls(float(first[0] * size), float(last[1] * size), size, size, rows, columns)

    @property
    def x(self) -> np.ndarray:
        return self.west + self.width * (np.arange(self.columns) + 0.5)

    @property
    def y(self) -> np.ndarray:
        return self.north - self.height * (np.arange(self.rows) + 0.5)


def usual_size(corners: np.ndarray, extent: float) -> float:
    """1, 2 or 5 times a power of ten: at most half the width of all but the smallest triangles."""
    widths = np.ptp(corners, axis=1).max(axis=1)
    small = np.quantile(widths[widths > 0], 0.05) / 2
    size = float(np.clip(small, extent / USUAL_PIXELS, extent / FEWEST_PIXELS))
    power = 10.0 ** math.floor(math.log10(size) + 1e-9)
    return max(step * power for step in (1, 2, 5) if step * power <= size * (1 + 1e-8))


class Pixels:
    """Each pixel takes its value from the one triangle that holds its centre.

    So a function that jumps between cells keeps its jumps, and nothing is drawn across a hole.
    """

    def __init__(self, cut: Section, grid: Grid) -> None:
        self._cut, self.grid = cut, grid
        self._triangles = np.full(grid.rows * grid.columns, -1)
        self._weights = np.zeros((len(self._triangles), 3))
        # In these coordinates the centres are the whole numbers.
        corners = (cut.corners - [grid.west, grid.north]) / [grid.width, -grid.height] - 0.5
        edges = corners[:, 1:] - corners[:, :1]
        has_area = abs(np.linalg.det(edges)) > 1e-9 * (edges**2).sum(axis=(1, 2))
        inverses = np.linalg.inv(np.where(has_area[:, None, None], edges, np.eye(2)))
        first = np.maximum(np.ceil(corners.min(axis=1) - 1e-6), 0).astype(int)
        last = np.minimum(np.floor(corners.max(axis=1) + 1e-6), [grid.columns - 1, grid.rows - 1])
        boxes = np.maximum(last - first + 1, 0).astype(int)
        starts = np.append(0, np.cumsum(has_area * boxes.prod(axis=1)))
        for start in range(0, starts[-1], _CHUNK):
            numbers = np.arange(start, min(start + _CHUNK, starts[-1]))
            triangle = np.searchsorted(starts, numbers, side="right") - 1
            down, across = np.divmod(numbers - starts[triangle], boxes[triangle, 0])
            centres = first[triangle] + np.column_stack([across, down])
            rest = np.einsum("pi,pij->pj", centres - corners[triangle, 0], inverses[triangle])
            weights = np.column_stack([1 - rest.sum(axis=1), rest])
            inside = np.flatnonzero(weights.min(axis=1) >= -_ON_EDGE)
            pixels, one = np.unique(centres[inside] @ [1, grid.columns], return_index=True)
            weights = np.maximum(weights[inside[one]], 0)
            self._triangles[pixels] = triangle[inside[one]]
            self._weights[pixels] = weights / weights.sum(axis=1, keepdims=True)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """[row, column], from values at the mesh's points. It is NaN outside the domain."""
        image, inside = np.full(len(self._triangles), np.nan), self._triangles >= 0
        corners = self._cut(values)[self._triangles[inside]]
        found = (self._weights[inside] * corners).sum(axis=1)
        # Rounding must not take a probability beyond 1.
        image[inside] = np.clip(found, np.fmin.reduce(values), np.fmax.reduce(values))
        return image.reshape(self.grid.rows, self.grid.columns)
