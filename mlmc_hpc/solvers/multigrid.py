"""Conjugate gradients with a multigrid preconditioner, for grids too fine to factorise."""

from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers import ConvergenceError, Inverse
from mlmc_hpc.solvers.cholesky import LaneCholesky, Workspace, factorise, substitute
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.lanes import LANES, load, splat, store
from mlmc_hpc.solvers.redblack import (
    Coloured,
    Layer,
    colour,
    eliminate_black,
    recover_black,
    set_operator,
    smoothed_residual,
    sweep,
)
from mlmc_hpc.solvers.symbolic import Pattern
from mlmc_hpc.solvers.transfers import prolong, restrict, row_ends, upscale

TOLERANCE = 1e-10  # on the error in the energy norm, relative to the solution's
MAX_ITERATIONS = 1000
_COARSEST_CELLS = 4


class GridHierarchy(NamedTuple):
    layers: np.ndarray  # a `Layer` in each row, from the finest grid to the last but one
    grids: Coloured
    ends: np.ndarray
    edges: np.ndarray  # two rows, which the coarser grids take in turn for their conductances
    nodal: np.ndarray  # the source or the solution of one of the coarser grids
    coarsest: np.ndarray  # that grid's solution


class Multigrid:
    """Solves A u = source on a grid of two or three dimensions and an even number of cells.

    The preconditioner is a V-cycle with red–black Gauss–Seidel smoothing, multilinear transfers,
    upscaled conductances and a direct solve on the coarsest grid. Samples are solved one after
    another, vectorised along the grid, so that a solve's arrays stay in cache.
    """

    def __init__(self, grid: Grid) -> None:
        grids = [grid, grid.coarser()]
        while grids[-1].cells % 2 == 0 and grids[-1].cells > _COARSEST_CELLS:
            grids.append(grids[-1].coarser())
        layers, coloured = colour(grids[:-1])
        self._direct = LaneCholesky(grids[-1])
        self._hierarchy = GridHierarchy(
            np.array(layers),
            coloured,
            row_ends(grid.cells),
            np.zeros((2, grid.dimension * grids[1].nodes)),
            *(np.zeros((1, each.nodes + 2 * LANES)) for each in (grids[1], grids[-1])),
        )
        self.iterations = np.zeros(0, int)  # of the last batch

    def solve(self, conductance: np.ndarray, source: np.ndarray) -> np.ndarray:
        """u of shape (batch, nodes), zero on fixed nodes, for conductances (batch, axes, nodes)."""
        return self.minimise(conductance, source, np.zeros(len(source)))

    def minimise(
        self, conductance: np.ndarray, source: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        """As `solve`, but it may stop once offset + uᵀAu − 2 uᵀsource is within the tolerance.

        The error of that energy is the square of the solution's, so half the iterations will do.
        """
        return self._solve(conductance, source[:, None], offsets)[:, 0]

    def inverse(self, conductance: np.ndarray) -> Inverse:
        return lambda sources: self._solve(conductance, sources, np.zeros(len(sources)))

    def _solve(
        self, conductance: np.ndarray, sources: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        solutions, self.iterations = np.empty(sources.shape), np.zeros(len(sources), int)
        own = self._hierarchy, self._direct.pattern, self._direct.workspace
        given = conductance.reshape(len(sources), -1), sources, offsets
        _solve(*own, *map(np.ascontiguousarray, given), solutions, self.iterations)
        if self.iterations.min() < 0:
            # NaNs stay where no later solve writes.
            for array in (*self._hierarchy.grids[3:], *self._hierarchy[3:]):
                array.fill(0)
            raise ConvergenceError(f"multigrid broke down, or took {MAX_ITERATIONS} iterations")
        return solutions


@inlined
def _layer(hierarchy: GridHierarchy, k: int) -> Layer:
    row = hierarchy.layers[k]
    return Layer(row[0], row[1], row[2], row[3])


@bare
def _solve(
    hierarchy: GridHierarchy,
    pattern: Pattern,
    work: Workspace,
    conductance: np.ndarray,
    sources: np.ndarray,
    offsets: np.ndarray,
    solutions: np.ndarray,
    iterations: np.ndarray,
) -> None:
    """Stops at the first failure, whose count of iterations is −1."""
    grids, finest, depth = hierarchy.grids, _layer(hierarchy, 0), len(hierarchy.layers)
    for sample in range(len(sources)):
        edges = conductance[sample]
        for k in range(depth):
            layer, coarser = _layer(hierarchy, k), hierarchy.edges[(depth - 1 - k) % 2]
            set_operator(grids, layer, edges)
            upscale(grids.axes, layer.side, edges, coarser)
            edges = coarser
        factorise(pattern, work, hierarchy.edges[:1])
        for j in range(sources.shape[1]):
            energy = offsets[sample] - eliminate_black(grids, finest, sources[sample, j])
            iterations[sample] = _conjugate_gradients(hierarchy, pattern, work, energy)
            if iterations[sample] < 0:
                return
            recover_black(grids, finest, grids.iterate, solutions[sample, j])


@inlined
def _conjugate_gradients(
    hierarchy: GridHierarchy, pattern: Pattern, work: Workspace, energy: float
) -> int:
    """Solves S iterate = red_source, which becomes the residual. Each step lowers the `energy`."""
    grids, finest = hierarchy.grids, _layer(hierarchy, 0)
    x, direction, residual = grids.iterate, grids.direction, grids.red_source
    x[finest.start : finest.stop] = 0
    goal, previous, slowest = 0.0, np.inf, 0.0
    for iteration in range(MAX_ITERATIONS):
        error = _v_cycle(hierarchy, pattern, work)
        if iteration == 0:
            goal = TOLERANCE**2 * error
        if not 0 <= error < np.inf:
            break
        if error <= max(goal, TOLERANCE * energy):
            return iteration
        memory = splat(error / previous)
        for t in range(finest.start, finest.stop, LANES):
            store(direction, t, load(grids.red, t) + memory * load(direction, t))
        step = error / sweep(grids, finest, direction, -1.0, direction, grids.image)
        for t in range(finest.start, finest.stop, LANES):
            store(x, t, load(x, t) + splat(step) * load(direction, t))
            store(residual, t, load(residual, t) - splat(step) * load(grids.image, t))
        energy, previous, slowest = energy - step * error, error, max(slowest, error / previous)
        # A cycle would only confirm this, if the step gained half as much as the slowest so far.
        if iteration > 1 and 2 * slowest * error <= TOLERANCE * energy:
            return iteration + 1
    return -1


@inlined
def _v_cycle(hierarchy: GridHierarchy, pattern: Pattern, work: Workspace) -> float:
    """Approximates red = S⁻¹ red_source on the finest grid, and returns red · red_source."""
    grids, nodal, depth = hierarchy.grids, hierarchy.nodal[0], len(hierarchy.layers)
    for k in range(depth):
        layer = _layer(hierarchy, k)
        if k:
            eliminate_black(grids, layer, nodal)
        smoothed_residual(grids, layer)
        restrict(grids, layer, hierarchy.ends, nodal)
    substitute(pattern, work, hierarchy.nodal, hierarchy.coarsest)
    correction, product = hierarchy.coarsest[0], 0.0
    for k in range(depth - 1, -1, -1):
        layer = _layer(hierarchy, k)
        prolong(grids, layer, correction)
        product = sweep(grids, layer, grids.red_source, 1.0, grids.red, grids.red)
        if k:
            recover_black(grids, layer, grids.red, nodal)
            correction = nodal
    return product
