"""P1 on the unit box as a network of conductances.

The gradient of a P1 function on a Kuhn simplex is read off its d edges that run along the axes,
so the stiffness matrix A is a network of conductances on the grid's edges. The loops are compiled
because on small grids NumPy takes longer over its short rows than the solver over the solve.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers.exponential import exponential, exponentiate
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.lanes import LANES, load, splat, store, total

# By axis and simplex around an edge: where its corners lie from the edge's start, in rising order.
Stencil = tuple[tuple[tuple[int, ...], ...], ...]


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
        before_end = np.arange(grid.cells + 1) < grid.cells
        inside = np.all([grid.along(a, before_end) for a in range(grid.dimension)], axis=0)
        reach, weight = sum(grid.strides), grid.cells ** (2 - grid.dimension) / len(axes)
        # With margins, so that the nodes on the faces are like all others.
        self._weights = weight * np.pad(inside, (reach, reach + LANES))
        self._padded_roots = np.zeros(self._weights.size)
        self._paths = Paths(axes, offsets, self._weights[reach : grid.nodes])
        starts = np.take_along_axis(offsets, axes.argsort(axis=1), axis=1)
        around = reach + offsets - starts.T[:, :, None]
        self._stencil = tuple(tuple(map(tuple, each)) for each in around.tolist())

    def conductance(self, log_conductivity: np.ndarray) -> np.ndarray:
        """Of shape (batch, axes, nodes)."""
        fields = np.ascontiguousarray(log_conductivity, float)
        edges = np.empty(self.grid.dimension * fields.size + LANES)
        _conductance(self._stencil, self._weights, fields, self._padded_roots, edges)
        return edges[:-LANES].reshape(len(fields), self.grid.dimension, self.grid.nodes)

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
        gradients, scratch = np.zeros(duals.shape), np.empty((2, self._paths.weights.size))
        _sensitivity(self._paths, self._roots(log_conductivity), head, duals, scratch, gradients)
        gradients *= 1 / (self.grid.dimension + 1)
        return gradients

    def mass(self, values: np.ndarray) -> np.ndarray:
        """(p, φᵢ). Over a simplex it is volume · (pᵢ + Σ pⱼ) / ((d + 1)(d + 2))."""
        result, volume = np.zeros(values.shape), self._paths.weights / self.grid.cells**2
        for offsets in self._paths.offsets:
            corners = [np.s_[..., offset : offset + volume.size] for offset in offsets]
            summed = sum(values[corner] for corner in corners)
            for corner in corners:
                result[corner] += volume * (summed + values[corner])
        return result / ((self.grid.dimension + 1) * (self.grid.dimension + 2))

    def _roots(self, log_conductivity: np.ndarray) -> np.ndarray:
        """A simplex's conductivity is the product of these at its corners."""
        return exponential(log_conductivity, 1 / (self.grid.dimension + 1))


@inlined
def _set_shares(shares: np.ndarray, paths: Paths, path: int, roots: np.ndarray) -> None:
    """What each simplex of one path adds to its edges' conductances."""
    for cube in range(shares.size):
        shares[cube] = paths.weights[cube] * roots[cube]
    for corner in range(1, paths.offsets.shape[1]):
        others = roots[paths.offsets[path, corner] :]
        for cube in range(shares.size):
            shares[cube] *= others[cube]


@inlined
def _add(sums: np.ndarray, values: np.ndarray) -> None:
    for i in range(values.size):
        sums[i] += values[i]


@bare
def _conductance(
    stencil: Stencil, weights: np.ndarray, fields: np.ndarray, roots: np.ndarray, edges: np.ndarray
) -> None:
    """Rows are done by whole vectors, and each overwrites the overrun of the last."""
    dimension, nodes = len(stencil), fields.shape[1]
    reach = stencil[0][0][-1] - stencil[0][0][0]
    for sample in range(len(fields)):
        exponentiate(fields[sample], 1 / (dimension + 1), roots[reach:])
        for axis in range(dimension):
            simplices, first = stencil[axis], (sample * dimension + axis) * nodes
            for node in range(0, nodes, LANES):
                value = splat(0.0)
                for simplex in range(len(simplices)):
                    corners = simplices[simplex]
                    share = load(weights, node + corners[0])
                    for corner in range(dimension + 1):
                        share = share * load(roots, node + corners[corner])
                    value += share
                store(edges, first + node, value)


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
