"""The vertices of the unit box, as a network of conductances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Grid:
    """`cells` cells along each axis; values are held fixed at both ends of `fixed_axes`.

    Nodes are numbered in C order. An operator on the grid is an array `conductance[axis, node]`
    for the edge from `node` to `node + strides[axis]`, which is zero where there is no such edge:
    (A u)[i] = Σ over the edges (i, j) of conductance · (u[i] − u[j]), for each free node i.
    """

    dimension: int
    cells: int
    fixed_axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.cells + 1,) * self.dimension

    @property
    def nodes(self) -> int:
        return (self.cells + 1) ** self.dimension

    @property
    def strides(self) -> tuple[int, ...]:
        return tuple((self.cells + 1) ** k for k in reversed(range(self.dimension)))

    def position(self, axis: int) -> np.ndarray:
        """Each node's index along one axis."""
        return self.along(axis, np.arange(self.cells + 1))

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """By node, for `values` that depend on the position along one axis."""
        return np.tile(values.repeat(self.strides[axis]), (self.cells + 1) ** axis)

    @cached_property
    def free(self) -> np.ndarray:
        """A mask of the nodes whose values are unknown."""
        inner = np.arange(self.cells + 1) % self.cells > 0
        return np.all([self.along(axis, inner) for axis in self.fixed_axes], axis=0)

    def coarser(self) -> "Grid":
        return Grid(self.dimension, self.cells // 2, self.fixed_axes)
