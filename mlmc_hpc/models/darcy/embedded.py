"""The embedded engine: P1 on the unit box with NumPy and Numba, a batch of samples at a time."""

import math
from functools import cached_property

import numpy as np

from mlmc_hpc.model import Outputs, PullBack
from mlmc_hpc.models.darcy.measures import State, measure
from mlmc_hpc.models.darcy.network import Network
from mlmc_hpc.models.darcy.problem import Outflow, Problem
from mlmc_hpc.solvers.cholesky import LaneCholesky
from mlmc_hpc.solvers.multigrid import Multigrid
from mlmc_hpc.solvers.star_mesh import StarMesh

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
    """Arrays by node have shape (batch, nodes)."""

    def __init__(self, problem: Problem, cells: int) -> None:
        self._grid = grid = problem.grid(cells)
        self._network = network = Network(grid)
        self._boundary_head = grid.along(0, problem.boundary_head(np.arange(cells + 1) / cells))
        self._source = np.zeros(grid.nodes)
        if problem.source:
            self._source = network.mass(np.full(grid.nodes, problem.source))
        self._measures = {
            name: measure(each, network, self._source) for name, each in problem.quantities.items()
        }
        outflows = (isinstance(each, Outflow) for each in problem.quantities.values())
        self._needs_only_energy = problem.source is None and all(outflows)
        self._quantities, self._star_mesh = problem.quantities, None
        if not solves_directly(grid.dimension, cells):
            self._solver = Multigrid(grid)
        elif self._needs_only_energy and StarMesh.suits(grid):
            self._star_mesh = StarMesh(grid)
        else:
            self._solver = LaneCholesky(grid)

    @cached_property
    def _solver(self) -> LaneCholesky | Multigrid:
        """Beside a star–mesh transform, only an adjoint has a use for it."""
        return LaneCholesky(self._grid)

    @property
    def points(self) -> np.ndarray:
        grid = self._grid
        x = np.arange(grid.cells + 1) / grid.cells
        return np.array([grid.along(axis, x) for axis in range(grid.dimension)]).T

    @property
    def field_points(self) -> np.ndarray:
        return np.arange(self._grid.nodes)

    def __call__(self, log_conductivity: np.ndarray) -> Outputs:
        if self._star_mesh:
            field = log_conductivity.reshape(-1, self._grid.nodes)
            outflow = self._star_mesh(self._network.conductance(field))
            return {
                name: np.log(outflow) if each == Outflow(logarithm=True) else outflow
                for name, each in self._quantities.items()
            }
        field, conductance, source = self._assemble(log_conductivity)
        if self._needs_only_energy and isinstance(self._solver, Multigrid):
            head = self._solver.minimise(conductance, source, -(source @ self._boundary_head))
        else:
            head = self._solver.solve(conductance, source)
        head += self._boundary_head
        return self._outputs(State(field, conductance, head))

    def differentiate(self, fields: np.ndarray, name: str) -> tuple[Outputs, PullBack] | None:
        if not (slopes := self._measures[name].slopes):
            return None
        field, conductance, source = self._assemble(fields)
        inverse = self._solver.inverse(conductance)
        state = State(field, conductance, inverse(source[:, None])[:, 0] + self._boundary_head)

        def pull_back(weights: np.ndarray) -> np.ndarray:
            """With A λ = ∂Q/∂p, dQ is (ψ − λ)ᵀ dA p."""
            by_head, psi = slopes(state, weights)
            return self._network.sensitivity(field, state.head, psi - inverse(by_head))

        return self._outputs(state), pull_back

    def close(self) -> None:
        pass

    def _assemble(self, log_conductivity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The field by node, and the system for the head less `_boundary_head`."""
        field = log_conductivity.reshape(-1, self._grid.nodes)
        conductance = self._network.conductance(field)
        source = self._network.apply(conductance, self._boundary_head)
        return field, conductance, np.subtract(self._source, source, out=source)

    def _outputs(self, state: State) -> Outputs:
        return {name: each.value(state) for name, each in self._measures.items()}
