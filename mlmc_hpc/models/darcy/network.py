"""P1 on the unit box as a network of conductances.

The gradient of a P1 function on a Kuhn simplex is read off its d edges that run along the axes,
so the stiffness matrix A is a network of conductances on the grid's edges. The loops are compiled
because on small grids NumPy takes longer over its short rows than the solver over the solve.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers.exponential import exponential
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.lanes import LANES, load, splat, total

_BLOCK = 1024  # nodes that stay in the first-level cache from one loop to the next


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
        roots = self._roots(log_conductivity)
        conductance = np.empty((len(roots), self.grid.dimension, self.grid.nodes))
        _conductance(self._paths, roots, np.empty(_BLOCK), conductance)
        return conductance

    def apply(self, conductance: np.ndarray, function: np.ndarray) -> np.ndarray:
        """A u at all nodes, for one u that varies only along the fixed axes, which come first."""
        result = np.zeros((len(conductance), function.size))
        _apply(conductance, self._strides[: len(self.grid.fixed_axes)], function, result)
        return result

    def energy(self, conductance: np.ndarray, head: np.ndarray) -> np.ndarray:
        """pᵀ A p"""
        energies = np.empty(len(head))
        _energy(conductance, self._strides, np.ascontiguousarray(head), energies)
        return energies

    def sensitivity(
        self, log_conductivity: np.ndarray, head: np.ndarray, duals: np.ndarray
    ) -> np.ndarray:
        """The gradients of λᵀ A p in log k, for `duals` λ of shape (batch, k, nodes)."""
        gradients, scratch = np.zeros(duals.shape), np.empty((2, self._volume.size))
        _sensitivity(self._paths, self._roots(log_conductivity), head, duals, scratch, gradients)
        gradients *= 1 / (self.grid.dimension + 1)
        return gradients

    def mass(self, values: np.ndarray) -> np.ndarray:
        """(p, φᵢ). Over a simplex it is volume · (pᵢ + Σ pⱼ) / ((d + 1)(d + 2))."""
        result = np.zeros(values.shape)
        for offsets in self._paths.offsets:
            corners = [np.s_[..., offset : offset + self._volume.size] for offset in offsets]
            summed = sum(values[corner] for corner in corners)
            for corner in corners:
                result[corner] += self._volume * (summed + values[corner])
        return result / ((self.grid.dimension + 1) * (self.grid.dimension + 2))

    def _roots(self, log_conductivity: np.ndarray) -> np.ndarray:
        """A simplex's conductivity is the product of these at its corners."""
        return exponential(log_conductivity, 1 / (self.grid.dimension + 1))


@inlined
def _set_shares(shares: np.ndarray, paths: Paths, path: int, roots: np.ndarray, start: int) -> None:
    """What each simplex of one path adds to its edges' conductances, from cube `start` on."""
    weights, first = paths.weights[start:], roots[start:]
    second, last = first[paths.offsets[path, 1] :], first[paths.offsets[path, -1] :]
    if paths.axes.shape[1] == 1:
        for cube in range(shares.size):
            shares[cube] = weights[cube] * (first[cube] * last[cube])
        return
    for cube in range(shares.size):
        shares[cube] = weights[cube] * (first[cube] * last[cube]) * second[cube]
    for corner in range(2, paths.axes.shape[1]):
        between = first[paths.offsets[path, corner] :]
        for cube in range(shares.size):
            shares[cube] *= between[cube]


@inlined
def _add(sums: np.ndarray, values: np.ndarray) -> None:
    for i in range(values.size):
        sums[i] += values[i]


@bare
def _conductance(
    paths: Paths, roots: np.ndarray, scratch: np.ndarray, conductance: np.ndarray
) -> None:
    cubes, reach = paths.weights.size, paths.offsets[0, -1]
    for sample in range(len(roots)):
        for start in range(0, cubes, _BLOCK):
            shares = scratch[: cubes - start]
            for axis in range(paths.axes.shape[1]):
                conductance[
                    sample, axis, start + reach if start else 0 : start + reach + _BLOCK
                ] = 0
            for path in range(len(paths.axes)):
                _set_shares(shares, paths, path, roots[sample], start)
                for step in range(paths.axes.shape[1]):
                    axis, offset = paths.axes[path, step], paths.offsets[path, step]
                    _add(conductance[sample, axis, start + offset :], shares)


@bare
def _apply(
    conductance: np.ndarray, strides: np.ndarray, function: np.ndarray, result: np.ndarray
) -> None:
    for sample in range(len(result)):
        for axis in range(strides.size):
            edges, ahead = conductance[sample, axis], function[strides[axis] :]
            starts, ends = result[sample], result[sample, strides[axis] :]
            for i in range(ahead.size):
                starts[i] += edges[i] * (function[i] - ahead[i])
            for i in range(ahead.size):
                ends[i] -= edges[i] * (function[i] - ahead[i])


@bare
def _energy(
    conductance: np.ndarray, strides: np.ndarray, heads: np.ndarray, energies: np.ndarray
) -> None:
    for sample in range(len(heads)):
        head, sums, rest = heads[sample], splat(0.0), 0.0
        for axis in range(strides.size):
            edges, ahead = conductance[sample, axis], head[strides[axis] :]
            whole = ahead.size // LANES * LANES
            for i in range(0, whole, LANES):
                drop = load(head, i) - load(ahead, i)
                sums += load(edges, i) * drop * drop
            for i in range(whole, ahead.size):
                rest += edges[i] * (head[i] - ahead[i]) ** 2
        energies[sample] = total(sums) + rest


@bare
def _sensitivity(
    paths: Paths,
    roots: np.ndarray,
    heads: np.ndarray,
    duals: np.ndarray,
    scratch: np.ndarray,
    gradients: np.ndarray,
) -> None:
    shares, energies, corners = scratch[0], scratch[1], paths.offsets.shape[1]
    for sample in range(len(roots)):
        for path in range(len(paths.axes)):
            _set_shares(shares, paths, path, roots[sample], 0)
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
