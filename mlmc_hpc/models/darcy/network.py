"""P1 on the unit box as a network of conductances.

The gradient of a P1 function on a Kuhn simplex is read off its d edges that run along the axes,
so the stiffness matrix A is a network of conductances on the grid's edges. The loops are compiled
because on small grids NumPy takes longer over its short rows than the solver over the solve.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import inlined, kernel
from mlmc_hpc.solvers.grid import Grid


class Paths(NamedTuple):
    """A simplex is a path from a cube's first corner to its last, one step along each axis."""

    axes: np.ndarray  # [path, step]
    offsets: np.ndarray  # [path, corner], from the cube's first corner
    weights: np.ndarray  # by that corner: a simplex's volume over h², or 0 where there is no cube


class Network:
    """The last axis of an array is the nodes; shifting it by a stride moves along an axis."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._strides = grid, np.array(grid.strides)
        axes = np.array(list(itertools.permutations(range(grid.dimension))))
        offsets = np.pad(self._strides[axes].cumsum(axis=1), [(0, 0), (1, 0)])
        inside = np.all([grid.position(a) < grid.cells for a in range(grid.dimension)], axis=0)
        self._volume = inside[: -sum(grid.strides)] / (len(axes) * grid.cells**grid.dimension)
        self._paths = Paths(axes, offsets, self._volume * grid.cells**2)

    def conductance(self, log_conductivity: np.ndarray) -> np.ndarray:
        """Of shape (batch, axes, nodes)."""
        return _conductance(self._paths, self._roots(log_conductivity))

    def apply(self, conductance: np.ndarray, function: np.ndarray) -> np.ndarray:
        """A u at all nodes, for one u that varies only along the fixed axes, which come first."""
        return _apply(conductance, self._strides[: len(self.grid.fixed_axes)], function)

    def sensitivity(
        self, log_conductivity: np.ndarray, head: np.ndarray, duals: np.ndarray
    ) -> np.ndarray:
        """The gradients of λᵀ A p in log k, for `duals` λ of shape (batch, k, nodes)."""
        return _sensitivity(self._paths, self._roots(log_conductivity), head, duals)

    def mass(self, values: np.ndarray) -> np.ndarray:
        """(p, φᵢ). Over a simplex it is volume · (pᵢ + Σ pⱼ) / ((d + 1)(d + 2))."""
        result = np.zeros(values.shape)
        for offsets in self._paths.offsets:
            corners = [np.s_[..., offset : offset + self._volume.size] for offset in offsets]
            total = sum(values[corner] for corner in corners)
            for corner in corners:
                result[corner] += self._volume * (total + values[corner])
        return result / ((self.grid.dimension + 1) * (self.grid.dimension + 2))

    def _roots(self, log_conductivity: np.ndarray) -> np.ndarray:
        """A simplex's conductivity is the product of these at its corners."""
        return np.exp(log_conductivity / (self.grid.dimension + 1), order="C")


@inlined
def _set_shares(shares: np.ndarray, paths: Paths, path: int, roots: np.ndarray) -> None:
    """What each simplex of one path adds to the conductances of its edges."""
    first, last = roots, roots[paths.offsets[path, -1] :]
    for cube in range(shares.size):
        shares[cube] = paths.weights[cube] * (first[cube] * last[cube])
    for corner in range(1, paths.axes.shape[1]):
        between = roots[paths.offsets[path, corner] :]
        for cube in range(shares.size):
            shares[cube] *= between[cube]


@inlined
def _add(total: np.ndarray, values: np.ndarray) -> None:
    for i in range(values.size):
        total[i] += values[i]


@kernel
def _conductance(paths: Paths, roots: np.ndarray) -> np.ndarray:
    conductance = np.zeros((len(roots), paths.axes.shape[1], roots.shape[1]))
    shares = np.empty(paths.weights.size)
    for sample in range(len(roots)):
        for path in range(len(paths.axes)):
            _set_shares(shares, paths, path, roots[sample])
            for step in range(paths.axes.shape[1]):
                axis, offset = paths.axes[path, step], paths.offsets[path, step]
                _add(conductance[sample, axis, offset:], shares)
    return conductance


@kernel
def _apply(conductance: np.ndarray, strides: np.ndarray, function: np.ndarray) -> np.ndarray:
    result = np.zeros((len(conductance), function.size))
    for sample in range(len(result)):
        for axis in range(strides.size):
            edges, ahead = conductance[sample, axis], function[strides[axis] :]
            starts, ends = result[sample], result[sample, strides[axis] :]
            for i in range(ahead.size):
                starts[i] += edges[i] * (function[i] - ahead[i])
            for i in range(ahead.size):
                ends[i] -= edges[i] * (function[i] - ahead[i])
    return result


@kernel
def _sensitivity(
    paths: Paths, roots: np.ndarray, heads: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    gradients, corners = np.zeros(duals.shape), paths.offsets.shape[1]
    shares, energies = np.empty(paths.weights.size), np.empty(paths.weights.size)
    for sample in range(len(roots)):
        for path in range(len(paths.axes)):
            _set_shares(shares, paths, path, roots[sample])
            for j in range(duals.shape[1]):
                energies[:] = 0
                for step in range(corners - 1):
                    start, end = paths.offsets[path, step], paths.offsets[path, step + 1]
                    p, q = heads[sample, start:], heads[sample, end:]
                    u, v = duals[sample, j, start:], duals[sample, j, end:]
                    for i in range(shares.size):
                        energies[i] += shares[i] * (p[i] - q[i]) * (u[i] - v[i])
                for corner in range(corners):
                    _add(gradients[sample, j, paths.offsets[path, corner] :], energies)
    gradients *= 1 / corners
    return gradients
