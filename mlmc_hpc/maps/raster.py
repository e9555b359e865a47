"""A raster as a function: bilinear between the centres of its cells, or constant in each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlmc_hpc.maps.footprint import Footprint, place
from mlmc_hpc.tables.rows import TableError

_CHUNK = 2**14  # points at a time, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class Raster:
    """The centre of the cell (i, j) is at `origin` + (i, j) @ `steps`. No data is NaN.

    Beyond the outermost centres, values stay as they are there.
    """

    values: np.ndarray
    origin: np.ndarray
    steps: np.ndarray
    is_linear: bool = True

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """From (n, 2) to (n,)."""
        values = np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            values[chunk] = self._at(self.indices(points[chunk]))
        return values

    def indices(self, points: np.ndarray) -> np.ndarray:
        """Row and column as real numbers, which are whole at the centres."""
        return (points - self.origin) @ np.linalg.inv(self.steps)

    def has_data(self, points: np.ndarray) -> np.ndarray:
        indices = self.indices(points)
        is_on = ((indices >= -1) & (indices <= self.values.shape)).all(axis=1)
        return is_on & ~np.isnan(self.values[self._cells(indices)])

    def filled(self, footprint: Footprint) -> Self:
        """With the nearest data in cells that have none. Refuses gaps in the footprint.

        A GIS that clips a raster keeps the cells whose centres are inside. So the footprint may
        reach into a cell without data, if it misses the centre and a neighbour has data.
        """
        if not (gaps := np.isnan(self.values)).any():
            return self
        from scipy.ndimage import binary_erosion, distance_transform_edt

        on_grid = Footprint(self.indices(footprint.pieces))
        needed = gaps & on_grid.holds_nodes(gaps.shape)
        remote = binary_erosion(gaps, np.ones((3, 3)), border_value=1)
        for starts, ends in on_grid.cut_edges():
            cells = self._cells((starts + ends) / 2)
            needed[cells] |= remote[cells]
        if count := int(needed.sum()):
            first = self.origin + np.unravel_index(needed.argmax(), needed.shape) @ self.steps
            which = "the cell" if count == 1 else f"{count:,} cells, such as the one"
            raise TableError(
                f"has no data where it is needed, in {which} around {place(first)}; fill the "
                "gaps, or clip the raster with a wider margin"
            )
        sizes = np.linalg.norm(self.steps, axis=1)
        nearest = distance_transform_edt(gaps, sizes, return_distances=False, return_indices=True)
        return replace(self, values=self.values[tuple(nearest)])

    def bounds(self, footprint: Footprint) -> tuple[float, float]:
        """The least and greatest value on the footprint: at a centre in it, or on an edge."""
        on_grid = Footprint(self.indices(footprint.pieces))
        inner = self.values[on_grid.holds_nodes(self.values.shape)]
        extremes = [inner.min(), inner.max()] if inner.size else []
        for starts, ends in on_grid.cut_edges():
            found = self._at((starts + ends) / 2)
            if self.is_linear:  # along each part it is a parabola
                first, last = self._at(starts), self._at(ends)
                bend = 4 * (first + last - 2 * found)
                apex = (0.5 + (first - last) / np.where(bend, bend, np.inf)).clip(0, 1)
                found = np.r_[first, last, self._at(starts + apex[:, None] * (ends - starts))]
            extremes += [found.min(), found.max()]
        return float(min(extremes)), float(max(extremes))

    def _cells(self, indices: np.ndarray) -> tuple[np.ndarray, ...]:
        # A point on the side of a cell must fall the same way on every machine.
        sizes = zip(indices.T, self.values.shape, strict=True)
        return tuple((x + (0.5 + 1e-7)).clip(0, size - 1).astype(np.intp) for x, size in sizes)

    def _at(self, indices: np.ndarray) -> np.ndarray:
        if not self.is_linear:
            return self.values[self._cells(indices)]
        rows, columns = self.values.shape
        down, across = indices[:, 0].clip(0, rows - 1), indices[:, 1].clip(0, columns - 1)
        row, column = down.astype(np.intp), across.astype(np.intp)
        first = row * columns + column
        # In the last row and column the neighbour is another cell, but has no weight.
        a, b, c, d = (
            self.values.take(first + step, mode="clip") for step in (0, 1, columns, columns + 1)
        )
        across -= column
        above, below = a + across * (b - a), c + across * (d - c)
        return above + (down - row) * (below - above)
