"""Conjugate gradients with a multigrid preconditioner, for uniformly refined meshes."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from mlmc_hpc.solvers import ConvergenceError, Inverse, patch_kernels, patch_layers
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.cholesky import LaneCholesky
from mlmc_hpc.solvers.lanes import aligned_zeros
from mlmc_hpc.solvers.patch_spaces import PatchSpace

TOLERANCE = 1e-10  # on the estimated error in the energy norm, relative to the solution's
_OF_A_FLUX, _LEAST_TOLERANCE = 1e-7, 1e-15
MAX_ITERATIONS = 10_000  # a field with σ² = 25 that the mesh hardly resolves takes nearly 1,000
# A layer is factorised if it has at most this share of the unknowns, and so many by dimension.
COARSEST_SHARE, LARGEST_COARSEST = 1 / 150, {2: 30_000, 3: 3_000}


class PatchMultigrid:
    """Solves for linear elements whose cells are numbered patch by patch.

    The preconditioner is a V-cycle through the nested `spaces`, with Galerkin's coarse matrices
    and a direct solve on the last. All structure is fixed, so a sample only computes the weights.
    `vertices` names each cell's vertices, in the same way for all cells that share one.
    """

    def __init__(
        self, system: Cellwise, spaces: Sequence[PatchSpace], vertices: np.ndarray
    ) -> None:
        cells = spaces[0].cells
        self._matrices = np.ascontiguousarray(system.matrices[: system.cells])
        self._cells, self._traces = len(cells), np.einsum("eii->e", system.matrices)
        pairs, self._terms, self._further = patch_layers.finest_links(system, cells)
        numbers = _by_patch(system.unknowns[: system.cells], cells)
        self._finest = _Numbering(packed := patch_layers.in_packs(numbers))
        self._layers = [patch_layers.make_layer(pairs, spaces[0].border, packed)]
        self._transfers: list[patch_layers.Transfer] = []

        coarsest = min(COARSEST_SHARE * system.size, LARGEST_COARSEST[cells.shape[1] - 1])
        for fine, coarse in itertools.pairwise(spaces):
            assert fine.prolongation is not None
            vertices = _coarse_vertices(vertices, fine, coarse)
            names = _by_patch(vertices, coarse.cells)
            numbers = patch_layers.coarse_numbers(numbers, fine.prolongation, names)
            pairs, transfer = patch_layers.coarsen(pairs, fine.prolongation)
            packed = patch_layers.in_packs(numbers)
            self._transfers.append(transfer)
            self._layers.append(patch_layers.make_layer(pairs, coarse.border, packed))
            if numbers.max() < coarsest:
                break
        self._coarsest = _Numbering(packed)
        self._direct = LaneCholesky(patch_layers.as_cellwise(pairs, packed))
        shape = self._layers[0].source.shape
        self._vectors = [aligned_zeros(shape[0] * shape[1]).reshape(shape) for _ in range(3)]
        self._tolerance = TOLERANCE
        self.iterations = 0  # of the last solve

    def solve(self, coefficients: np.ndarray, source: np.ndarray) -> np.ndarray:
        """u of shape (batch, unknowns), for coefficients (batch, elements)."""
        return self.inverse(coefficients)(source[:, None])[:, 0]

    def inverse(self, coefficients: np.ndarray) -> Inverse:
        set_up = functools.lru_cache(1)(lambda sample: self._set_up(coefficients[sample]))

        def solve(sources: np.ndarray) -> np.ndarray:
            solutions = np.empty(sources.shape)
            for sample, j in np.ndindex(sources.shape[:2]):
                solutions[sample, j] = self._conjugate_gradients(set_up(sample), sources[sample, j])
            return solutions

        return solve

    def _set_up(self, coefficients: np.ndarray) -> Inverse:
        """Gives the inverse on the coarsest layer."""
        cells, weights = len(self._matrices), self._layers[0].weights
        coefficients = np.ascontiguousarray(coefficients)
        self._tolerance = _tolerance(coefficients, self._traces, cells)
        given = coefficients[:cells], self._matrices
        patch_kernels.add_up_links(self._terms, self._cells, *given, weights)
        if cells < len(coefficients):
            patch_kernels.add_further(self._further, coefficients, weights.reshape(-1))
        for (fine, coarse), transfer in self._steps:
            patch_kernels.set_diagonal(fine)
            patch_kernels.multiply_all(transfer.galerkin, fine.weights, coarse.weights)
        return self._direct.inverse(self._layers[-1].weights.reshape(1, -1))

    def _conjugate_gradients(self, coarsest: Inverse, source: np.ndarray) -> np.ndarray:
        finest, (x, direction, image), energy = self._layers[0], self._vectors, np.zeros(1)
        flat = [each.reshape(-1) for each in (direction, image, x, finest.source)]
        x.fill(0)
        direction.fill(0)
        self._finest.put_source(source, finest.source)
        goal, previous = 0.0, np.inf
        for self.iterations in range(MAX_ITERATIONS):
            self._v_cycle(coarsest)
            error = float(np.vdot(finest.solution, finest.source))
            goal = goal or self._tolerance**2 * error
            if not 0 <= error < np.inf:
                break
            if error <= goal:
                return self._finest.solution(x)
            patch_kernels.turn(finest, error / previous, direction, image, energy)
            with np.errstate(all="ignore"):
                patch_kernels.advance(float(error / energy[0]), *flat)
            previous = error
        raise ConvergenceError(f"multigrid broke down, or took {MAX_ITERATIONS:,} iterations")

    def _v_cycle(self, coarsest: Inverse) -> None:
        for (fine, coarse), transfer in self._steps:
            patch_kernels.descend(fine, transfer.restriction, coarse.source)
        last = self._layers[-1]
        solution = coarsest(self._coarsest.source(last.source)[None, None])[0, 0]
        self._coarsest.put_solution(solution, last.solution)
        for (fine, coarse), transfer in reversed(self._steps):
            patch_kernels.ascend(fine, transfer.prolongation, coarse.solution)

    @functools.cached_property
    def _steps(self) -> list[tuple[tuple[patch_kernels.Layer, ...], patch_layers.Transfer]]:
        return list(zip(itertools.pairwise(self._layers), self._transfers, strict=True))


class _Numbering:
    """Between a layer's arrays, and vectors with one entry for each unknown."""

    def __init__(self, numbers: np.ndarray) -> None:
        self._places = np.flatnonzero(numbers >= 0)
        self._numbers = numbers.ravel()[self._places]
        self._one_copy = np.empty(numbers.max() + 1, np.intp)
        self._one_copy[self._numbers] = self._places

    def source(self, array: np.ndarray) -> np.ndarray:
        return np.bincount(self._numbers, array.take(self._places))

    def solution(self, array: np.ndarray) -> np.ndarray:
        return array.take(self._one_copy)

    def put_source(self, source: np.ndarray, array: np.ndarray) -> None:
        array.fill(0)
        array.reshape(-1)[self._one_copy] = source

    def put_solution(self, solution: np.ndarray, array: np.ndarray) -> None:
        array.reshape(-1)[self._places] = solution[self._numbers]


def _tolerance(coefficients: np.ndarray, traces: np.ndarray, cells: int) -> float:
    """Beside a barrier, a flux's relative error is about the tolerance times the contrast.

    Further elements that outweigh the cells hold most of the energy, and would hide their error.
    """
    with np.errstate(all="ignore"):
        wanted = _OF_A_FLUX * coefficients[:cells].min() / coefficients[:cells].max()
        tolerance = np.clip(wanted, _LEAST_TOLERANCE, TOLERANCE)
        if cells < len(coefficients):
            sizes = coefficients * traces
            tolerance *= np.sqrt(sizes[:cells].max() / sizes.max())
    return float(tolerance)


def _by_patch(by_cell: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From [cell, place] to [patch, value]."""
    _, seen_at = np.unique(cells, return_index=True)
    return by_cell.reshape(-1, cells.size)[:, seen_at]


def _coarse_vertices(vertices: np.ndarray, fine: PatchSpace, coarse: PatchSpace) -> np.ndarray:
    if len(fine.cells) == len(coarse.cells):
        return vertices
    assert fine.prolongation is not None
    same_vertex = np.asarray(fine.prolongation.argmax(axis=0)).ravel()
    return _by_patch(vertices, fine.cells)[:, same_vertex[coarse.cells]]
