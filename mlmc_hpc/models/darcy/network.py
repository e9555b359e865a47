"""P1 on the unit box as a network of conductances.

The gradient of a P1 function on a Kuhn simplex is read off its d edges that run along the axes,
so the stiffness matrix is a network of conductances on the grid's edges.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mlmc_hpc.solvers.grid import Grid


class Network:
    """The last axis of an array is the nodes; shifting it by a stride moves along an axis."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        # A simplex is a path from a cube's first corner to its last, one step along each axis.
        self._paths = [
            (axes, np.cumsum([0, *(grid.strides[axis] for axis in axes)]).tolist())
            for axes in itertools.permutations(range(grid.dimension))
        ]
        inside = np.all([grid.position(a) < grid.cells for a in range(grid.dimension)], axis=0)
        simplices = len(self._paths) * grid.cells**grid.dimension
        self._volume = inside[: -sum(grid.strides)] / simplices

    def conductance(self, log_conductivity: np.ndarray) -> np.ndarray:
        """Of shape (batch, axes, nodes)."""
        conductance = np.zeros((len(log_conductivity), self.grid.dimension, self.grid.nodes))
        for (axes, offsets), share in zip(self._paths, self._shares(log_conductivity), strict=True):
            for axis, offset in zip(axes, offsets, strict=False):
                self._at(conductance[:, axis], offset)[...] += share
        return conductance

    def pull_back(self, log_conductivity: np.ndarray, by_edge: list[np.ndarray]) -> np.ndarray:
        """From gradients in each axis's conductances (batch, k, edges) to those in log k."""
        gradients = np.zeros((*by_edge[0].shape[:2], self.grid.nodes))
        for (axes, offsets), share in zip(self._paths, self._shares(log_conductivity), strict=True):
            edges = sum(self._at(by_edge[a], at) for a, at in zip(axes, offsets, strict=False))
            by_simplex = edges * share[:, None]
            for offset in offsets:
                self._at(gradients, offset)[...] += by_simplex
        return gradients / (self.grid.dimension + 1)

    def drop(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Over each edge along an axis."""
        stride = self.grid.strides[axis]
        return values[..., :-stride] - values[..., stride:]

    def flow(self, conductance: np.ndarray, head: np.ndarray, axis: int) -> np.ndarray:
        return conductance[:, axis, : -self.grid.strides[axis]] * self.drop(head, axis)

    def add_outflow(self, total: np.ndarray, flow: np.ndarray) -> None:
        """Add what leaves each node, for flows along one axis: the transpose of `drop`."""
        total[..., : flow.shape[-1]] += flow
        total[..., -flow.shape[-1] :] -= flow

    def mass(self, values: np.ndarray) -> np.ndarray:
        """(p, φᵢ). Over a simplex it is volume · (pᵢ + Σ pⱼ) / ((d + 1)(d + 2))."""
        result = np.zeros(values.shape)
        for _, offsets in self._paths:
            total = sum(self._at(values, offset) for offset in offsets)
            for offset in offsets:
                self._at(result, offset)[...] += self._volume * (total + self._at(values, offset))
        return result / ((self.grid.dimension + 1) * (self.grid.dimension + 2))

    def _at(self, values: np.ndarray, offset: int) -> np.ndarray:
        """The values at one corner of every cube."""
        return values[..., offset : offset + self._volume.size]

    def _shares(self, log_conductivity: np.ndarray) -> Iterator[np.ndarray]:
        """By path: what each of its simplices adds to the conductances of its edges."""
        grid = self.grid
        root = np.exp(log_conductivity / (grid.dimension + 1))
        diagonal = self._at(root, 0) * self._at(root, sum(grid.strides))
        diagonal *= self._volume * grid.cells**2
        for _, offsets in self._paths:
            share = diagonal
            for offset in offsets[1:-1]:
                share = share * self._at(root, offset)
            yield share
