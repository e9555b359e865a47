"""The embedded engine: P1 on the unit box with NumPy and Numba, a batch of samples at a time.

The gradient of a P1 function on a Kuhn simplex is read off its d edges that run along the axes,
so the stiffness matrix is a network of conductances on the grid's edges.
"""

import itertools
import math
from functools import cached_property

import numpy as np

from mlmc_hpc.model import Outputs
from mlmc_hpc.models.darcy.problem import (
    FluxNorm,
    Outflow,
    PressureAverages,
    PressureField,
    PressureNorm,
    Problem,
    average_weights,
    outflow_weight,
)
from mlmc_hpc.solvers.cholesky import LaneCholesky
from mlmc_hpc.solvers.multigrid import Multigrid

# Cells per side up to which factorising beats multigrid, by dimension.
LARGEST_DIRECT = {1: math.inf, 2: 32, 3: 6}


def solves_directly(dimension: int, cells: int) -> bool:
    return cells <= LARGEST_DIRECT[dimension] or cells % 2 == 1


def embedded_memory(dimension: int, cells: int, batch: int) -> float:
    """Bytes at the peak, from measurements: by node, and by entry of the Cholesky factor."""
    direct = cells
    while not solves_directly(dimension, direct):
        direct //= 2
    nodes = (direct + 1) ** dimension
    entries = {1: 5, 2: 3 * math.log2(nodes), 3: 8 * nodes ** (1 / 3)}[dimension] * nodes
    return (150 + 45 * dimension * batch) * (cells + 1) ** dimension + 200 * entries


class EmbeddedEngine:
    """Arrays by node have shape (batch, nodes); shifting one by a stride moves along an axis."""

    def __init__(self, problem: Problem, cells: int) -> None:
        self._problem = problem
        self._grid = grid = problem.grid(cells)
        self._solver = (LaneCholesky if solves_directly(grid.dimension, cells) else Multigrid)(grid)
        self._boundary_head = problem.boundary_head(grid.position(0) / cells)

        # A simplex is a path from a cube's first corner to its last, one step along each axis.
        self._paths = [
            (axes, np.cumsum([0, *(grid.strides[axis] for axis in axes)]))
            for axes in itertools.permutations(range(grid.dimension))
        ]
        inside = np.all([grid.position(axis) < cells for axis in range(grid.dimension)], axis=0)
        self._volume = inside[: -sum(grid.strides)] / (len(self._paths) * cells**grid.dimension)
        self._source = np.zeros(grid.nodes)
        for _, offsets in self._paths:
            for offset in offsets:
                self._at(self._source, offset)[...] += self._volume
        self._source *= (problem.source or 0) / (grid.dimension + 1)
        self._averages = {
            name: [average_weights(grid, *box) for box in quantity.boxes]
            for name, quantity in problem.quantities.items()
            if isinstance(quantity, PressureAverages)
        }

    @property
    def points(self) -> np.ndarray:
        return np.indices(self._grid.shape).reshape(self._grid.dimension, -1).T / self._grid.cells

    @property
    def field_points(self) -> np.ndarray:
        return np.arange(self._grid.nodes)

    def __call__(self, log_conductivity: np.ndarray) -> Outputs:
        conductance = self._conductance(log_conductivity)
        source = np.tile(self._source, (len(conductance), 1))
        boundary_flow = self._flow(conductance, self._boundary_head, 0)
        source[:, : boundary_flow.shape[1]] -= boundary_flow
        source[:, -boundary_flow.shape[1] :] += boundary_flow
        head = self._solver.solve(conductance, source)
        head += self._boundary_head
        return {name: self._measure(name, conductance, head) for name in self._problem.quantities}

    def close(self) -> None:
        pass

    def _at(self, values: np.ndarray, offset: int) -> np.ndarray:
        """The values at one corner of every cube."""
        return values[..., offset : offset + self._volume.size]

    def _conductance(self, log_conductivity: np.ndarray) -> np.ndarray:
        grid = self._grid
        root = np.exp(log_conductivity / (grid.dimension + 1)).reshape(-1, grid.nodes)
        conductance = np.zeros((len(root), grid.dimension, grid.nodes))
        diagonal = self._at(root, 0) * self._at(root, sum(grid.strides))
        diagonal *= self._volume * grid.cells**2
        for axes, offsets in self._paths:
            share = diagonal
            for offset in offsets[1:-1]:
                share = share * self._at(root, offset)
            for axis, offset in zip(axes, offsets, strict=False):
                self._at(conductance[:, axis], offset)[...] += share
        return conductance

    def _flow(self, conductance: np.ndarray, head: np.ndarray, axis: int) -> np.ndarray:
        stride = self._grid.strides[axis]
        return conductance[:, axis, :-stride] * (head[..., :-stride] - head[..., stride:])

    def _measure(self, name: str, conductance: np.ndarray, head: np.ndarray) -> np.ndarray:
        match self._problem.quantities[name]:
            case Outflow(logarithm):
                inflow, rises = self._outflow_terms
                outflow = inflow + sum(
                    self._flow(conductance, head, axis) @ rise for axis, rise in rises.items()
                )
                return np.log(outflow) if logarithm else np.asarray(outflow)
            case FluxNorm():
                return abs(self._flow(conductance, head, 0)).sum(axis=1) / self._grid.cells
            case PressureField():
                return head
            case PressureNorm():
                return np.sqrt(self._squared_norm(head))
            case PressureAverages(scalar=scalar):
                averages = [head[:, nodes] @ weights for nodes, weights in self._averages[name]]
                return averages[0] if scalar else np.column_stack(averages)

    @cached_property
    def _outflow_terms(self) -> tuple[float, dict[int, np.ndarray]]:
        """(f, ψ), and the rise of ψ over each edge, for the axes along which it varies."""
        grid = self._grid
        psi = outflow_weight(grid, np.indices(grid.shape)).ravel()
        return self._source @ psi, {
            axis: psi[grid.strides[axis] :] - psi[: -grid.strides[axis]] for axis in grid.fixed_axes
        }

    def _squared_norm(self, head: np.ndarray) -> np.ndarray:
        """Over a simplex, ∫p² = volume · ((Σ pᵢ)² + Σ pᵢ²) / ((d + 1)(d + 2))."""
        result = np.zeros(len(head))
        for _, offsets in self._paths:
            corners = [self._at(head, offset) for offset in offsets]
            result += (sum(corners) ** 2 + sum(p**2 for p in corners)) @ self._volume
        return result / ((self._grid.dimension + 1) * (self._grid.dimension + 2))
