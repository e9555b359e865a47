"""Conjugate gradients with a multigrid preconditioner, for grids too fine to factorise."""

from collections.abc import Sequence

import numpy as np
from numba.typed import List

from mlmc_hpc.machine.jit import kernel
from mlmc_hpc.solvers import ConvergenceError, Inverse, redblack
from mlmc_hpc.solvers.cholesky import LaneCholesky, Workspace, factorise, substitute
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, splat, total
from mlmc_hpc.solvers.redblack import Coloured
from mlmc_hpc.solvers.symbolic import Pattern

TOLERANCE = 1e-10  # on the error in the energy norm, relative to the solution's
MAX_ITERATIONS = 1000
_COARSEST_CELLS = 4


class Multigrid:
    """Solves A u = source on a grid of two or three dimensions and an even number of cells.

    The preconditioner is a V-cycle with red–black Gauss–Seidel smoothing, multilinear transfers,
    upscaled conductances and a direct solve on the coarsest grid. Samples are solved one after
    another, vectorised along the grid, so that a solve's arrays stay in cache.
    """

    def __init__(self, grid: Grid) -> None:
        self._grids = [grid, grid.coarser()]
        while self._grids[-1].cells % 2 == 0 and self._grids[-1].cells > _COARSEST_CELLS:
            self._grids.append(self._grids[-1].coarser())
        finest = redblack.colour(grid)
        self._hierarchy = _new_hierarchy(finest)
        for coarser in self._grids[1:-1]:
            _extend_hierarchy(self._hierarchy, redblack.colour(coarser))
        self._direct = LaneCholesky(self._grids[-1])
        self._vectors = tuple(_like(finest.red, finest.pitch) for _ in range(3))
        self.iterations = np.zeros(0, int)  # of the last batch

    def solve(self, conductance: np.ndarray, source: np.ndarray) -> np.ndarray:
        """u of shape (batch, nodes), zero on fixed nodes, for conductances (batch, axes, nodes)."""
        operators = [conductance]
        for grid in self._grids[:-1]:
            operators.append(upscale(grid, operators[-1]))
        joined = np.concatenate([each.reshape(len(source), -1) for each in operators], axis=1)
        solution = np.empty(source.shape)
        direct = self._direct.pattern, self._direct.workspace
        self.iterations = _solve(self._hierarchy, *direct, self._vectors, joined, source, solution)
        if self.iterations.min() < 0:
            raise ConvergenceError(f"multigrid broke down, or took {MAX_ITERATIONS} iterations")
        return solution

    def inverse(self, conductance: np.ndarray) -> Inverse:
        return lambda sources: np.stack(
            [self.solve(conductance, each.copy()) for each in sources.swapaxes(0, 1)], axis=1
        )


def upscale(grid: Grid, conductance: np.ndarray) -> np.ndarray:
    """Conductances of the next coarser grid: fine edges in parallel across, in series along."""
    batch, coarse = len(conductance), grid.coarser()
    result = np.zeros((batch, grid.dimension, *coarse.shape))
    for axis in range(grid.dimension):
        edges = conductance[:, axis].reshape(batch, *grid.shape).swapaxes(1, axis + 1)
        for across in range(2, edges.ndim):
            fine = edges.swapaxes(1, across)
            lumped, halves = fine[:, ::2].copy("K"), fine[:, 1::2] / 2
            lumped[:, 1:] += halves
            lumped[:, :-1] += halves
            edges = lumped.swapaxes(1, across)
        first, second = edges[:, :-1:2], edges[:, 1::2]
        result[:, axis].swapaxes(1, axis + 1)[:, :-1] = first * second / (first + second)
    return result.reshape(batch, grid.dimension, -1)


def _like(vector: np.ndarray, pitch: int) -> np.ndarray:
    margin = pitch - vector.size
    return aligned_zeros(pitch + margin)[margin:-margin]


# A typed list that is filled from Python would be compiled anew in every process.
@kernel
def _new_hierarchy(finest: Coloured) -> Sequence[Coloured]:
    return List([finest])


@kernel
def _extend_hierarchy(hierarchy: list[Coloured], grid: Coloured) -> None:
    hierarchy.append(grid)


@kernel
def _solve(
    hierarchy: Sequence[Coloured],
    pattern: Pattern,
    work: Workspace,
    vectors: tuple[np.ndarray, ...],
    operators: np.ndarray,
    source: np.ndarray,
    solution: np.ndarray,
) -> np.ndarray:
    """Returns each sample's number of iterations, or −1."""
    iterations = np.empty(len(source), np.int64)
    for sample in range(len(source)):
        start = 0
        for grid in hierarchy:
            redblack.set_operator(grid, operators[sample, start:])
            start += grid.strides.size * grid.free.size
        factorise(pattern, work, operators[sample, start:].reshape(1, -1))
        redblack.eliminate_black(hierarchy[0], source[sample])
        iterations[sample] = _conjugate_gradients(hierarchy, pattern, work, vectors)
        redblack.recover_black(hierarchy[0], vectors[0], solution[sample])
        if iterations[sample] < 0:
            for grid in hierarchy:
                redblack.clear(grid)
    return iterations


@kernel
def _conjugate_gradients(
    hierarchy: Sequence[Coloured],
    pattern: Pattern,
    work: Workspace,
    vectors: tuple[np.ndarray, ...],
) -> int:
    """Solves S x = red_source, which becomes the residual."""
    finest = hierarchy[0]
    x, direction, image = vectors
    residual, correction = finest.red_source, finest.red
    x[:] = 0
    direction[:] = 0
    goal, previous = 0.0, 1.0
    for iteration in range(MAX_ITERATIONS):
        _v_cycle(hierarchy, pattern, work)
        energy = _dot(residual, correction)
        if iteration == 0:
            goal = TOLERANCE**2 * energy
        if not 0 <= energy < np.inf:
            break
        if energy <= goal:
            return iteration
        for t in range(x.size):
            direction[t] = correction[t] + energy / previous * direction[t]
        redblack.to_black(finest, finest.zeros, direction, finest.black)
        redblack.to_red(finest, finest.zeros, finest.black, image)
        for t in range(x.size):
            image[t] = direction[t] - image[t]
        step = energy / _dot(direction, image)
        for t in range(x.size):
            x[t] += step * direction[t]
            residual[t] -= step * image[t]
        previous = energy
    return -1


@kernel
def _v_cycle(hierarchy: Sequence[Coloured], pattern: Pattern, work: Workspace) -> None:
    """Approximates red = S⁻¹ red_source on the finest grid."""
    last = len(hierarchy) - 1
    for k in range(last):
        redblack.smooth_and_restrict(hierarchy[k])
        redblack.eliminate_black(hierarchy[k + 1], hierarchy[k].coarse_source)
    bottom = hierarchy[last]
    redblack.smooth_and_restrict(bottom)
    substitute(
        pattern, work, bottom.coarse_source.reshape(1, -1), bottom.coarse_solution.reshape(1, -1)
    )
    redblack.prolong_and_smooth(bottom)
    for k in range(last - 1, -1, -1):
        redblack.recover_black(hierarchy[k + 1], hierarchy[k + 1].red, hierarchy[k].coarse_solution)
        redblack.prolong_and_smooth(hierarchy[k])


@kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    partial = splat(0.0)
    for t in range(0, left.size, LANES):
        partial += load(left, t) * load(right, t)
    return total(partial)
