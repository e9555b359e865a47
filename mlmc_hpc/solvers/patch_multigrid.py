"""Conjugate gradients with a multigrid preconditioner, for uniformly refined meshes."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from mlmc_hpc.machine.jit import Function
from mlmc_hpc.solvers import (
    ConvergenceError,
    Inverse,
    patch_assembly,
    patch_elimination,
    patch_kernels,
    patch_layers,
)
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.cholesky import LaneCholesky
from mlmc_hpc.solvers.patch_ordering import in_sweep_order
from mlmc_hpc.solvers.patch_spaces import PatchSpace

TOLERANCE = 1e-10  # on the estimated error in the energy norm, relative to the solution's
_OF_A_FLUX, _LEAST_TOLERANCE = 1e-7, 1e-15
MAX_ITERATIONS = 10_000  # a field with σ² = 25 that the mesh hardly resolves takes nearly 1,000
# A layer is factorised if it has at most this share of the unknowns, and so many by dimension.
COARSEST_SHARE, LARGEST_COARSEST = 1 / 150, {2: 30_000, 3: 3_000}
_LARGEST_SECOND = 0.5  # the second space is skipped if it has more than this share of the values


class PatchMultigrid:
    """Solves for linear elements whose cells are numbered patch by patch.

    Values with few links are eliminated. For the rest, the preconditioner is a V-cycle through the
    nested `spaces`, with Galerkin's coarse matrices and a direct solve on the last. All structure
    is fixed, so a sample only computes the weights. `vertices` names each cell's vertices, in the
    same way for all cells that share one. Values may be fixed on the patches' borders only.
    """

    def __init__(
        self, system: Cellwise, spaces: Sequence[PatchSpace], vertices: np.ndarray
    ) -> None:
        links = patch_assembly.ElementLinks(system, len(spaces[0].cells))
        first, kept = in_sweep_order(spaces[0], links.pairs(spaces[0].cells)[0])
        cells, border = first.cells, first.border
        self._cell_terms, self._further_terms = links.terms(cells)
        self._cells = system.cells, len(cells)  # of the mesh, and of a patch
        self._traces = np.einsum("eii->e", system.matrices) if system.hosts.size else None

        pairs, numbers = links.pairs(cells)[0], _by_patch(system.unknowns[: system.cells], cells)
        if (numbers[:, border:] < 0).any():
            raise ValueError("multigrid takes no fixed values inside its patches")
        self._whole, finest = patch_elimination.split(pairs, border, kept, numbers)
        self._layers, self._transfers = [finest], list[patch_layers.Transfer]()
        self._add_coarse_layers([first, *spaces[1:]], pairs, numbers, vertices)
        self._iterates = [patch_layers.zeros(len(finest.weights), kept) for _ in range(2)]
        self._turn = patch_kernels.turn.bind(finest)
        self._descents, self._ascents = list[Function](), list[Function]()
        for (fine, coarse), by in self._steps:
            self._descents.append(patch_kernels.descend.bind(fine, by.restriction, coarse.vectors))
            self._ascents.insert(
                0, patch_kernels.ascend.bind(fine, by.prolongation, coarse.vectors)
            )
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
                source = np.ascontiguousarray(sources[sample, j], float)
                self._conjugate_gradients(set_up(sample), source, solutions[sample, j])
            return solutions

        return solve

    def _add_coarse_layers(
        self,
        spaces: Sequence[PatchSpace],
        pairs: np.ndarray,
        numbers: np.ndarray,
        vertices: np.ndarray,
    ) -> None:
        dimension = spaces[0].cells.shape[1] - 1
        coarsest = min(COARSEST_SHARE * numbers.max(), LARGEST_COARSEST[dimension])
        prolongation = None
        for fine, coarse in itertools.pairwise(spaces):
            assert fine.prolongation is not None
            vertices = _coarse_vertices(vertices, fine, coarse)
            names = _by_patch(vertices, coarse.cells)
            numbers = patch_layers.coarse_numbers(numbers, fine.prolongation, names)
            step = fine.prolongation
            prolongation = step if prolongation is None else prolongation @ step
            graph = self._layers[-1].graph
            is_last = coarse.prolongation is None or numbers.max() < coarsest
            if (
                not is_last
                and fine is spaces[0]
                and coarse.size > _LARGEST_SECOND * len(graph.later)
            ):
                continue
            pairs, galerkin = patch_layers.coarsen(pairs, prolongation)
            self._transfers.append(patch_layers.make_transfer(graph, prolongation, galerkin))
            # As borders, the last layer's values are gathered into one vector and handed out again.
            border = coarse.size if is_last else coarse.border
            self._layers.append(patch_layers.make_layer(pairs, border, numbers))
            prolongation = None
            if is_last:
                break
        last = self._layers[-1].vectors
        last.shares.fill(1)
        last.inverse.fill(1)
        self._direct = LaneCholesky(patch_layers.as_cellwise(pairs, last))

    def _set_up(self, coefficients: np.ndarray) -> Inverse:
        """Gives the inverse on the coarsest layer."""
        (cells, per_patch), weights = self._cells, self._whole.weights
        coefficients = np.ascontiguousarray(coefficients, float)
        self._tolerance = _tolerance(coefficients, self._traces, cells)
        by_patch = coefficients[:cells].reshape(-1, per_patch)
        patch_assembly.add_up_cells(self._cell_terms, by_patch, weights)
        if cells < len(coefficients):
            patch_assembly.add_further(self._further_terms, coefficients[cells:], weights.ravel())
        if weights is not self._layers[0].weights:
            patch_elimination.eliminate(self._whole, self._layers[0].weights)
        for (fine, coarse), transfer in self._steps:
            patch_kernels.set_diagonal(fine)
            patch_kernels.multiply_all(transfer.galerkin, weights, coarse.weights)
            weights = coarse.weights
        return self._direct.inverse(weights.reshape(1, -1))

    def _conjugate_gradients(
        self, coarsest: Inverse, source: np.ndarray, solution: np.ndarray
    ) -> None:
        finest, (x, direction), energy = self._layers[0], self._iterates, np.zeros(1)
        x.fill(0)
        direction.fill(0)
        patch_elimination.condense(self._whole, source, finest.vectors)
        goal, previous, step = 0.0, np.inf, 0.0
        for self.iterations in range(MAX_ITERATIONS):
            error = self._descend(coarsest, step)
            goal = goal or self._tolerance**2 * error
            if not 0 <= error < np.inf:
                break
            if error <= goal:
                patch_elimination.expand(self._whole, source, x, step, direction, solution)
                return
            for ascend in self._ascents:
                ascend()
            self._turn(step, error / previous, x, direction, energy)
            if not 0 < energy[0] < np.inf:
                break
            previous, step = error, error / float(energy[0])
        raise ConvergenceError(f"multigrid broke down, or took {MAX_ITERATIONS:,} iterations")

    def _descend(self, coarsest: Inverse, step: float) -> float:
        """The first half of a V-cycle. Gives residual · (V-cycle of it), the squared error."""
        error = np.zeros(1)
        for descend in self._descents:
            descend(step, error)
            step = 0.0
        last = self._layers[-1].vectors
        last.solution.fill(0)
        last.mean_residual[1:] = coarsest(last.mean_source[None, None, 1:])[0, 0]
        return float(error[0]) + float(np.vdot(last.mean_source, last.mean_residual))

    @functools.cached_property
    def _steps(self) -> list[tuple[tuple[patch_kernels.Layer, ...], patch_layers.Transfer]]:
        return list(zip(itertools.pairwise(self._layers), self._transfers, strict=True))


def _tolerance(coefficients: np.ndarray, traces: np.ndarray | None, cells: int) -> float:
    """Beside a barrier, a flux's relative error is about the tolerance times the contrast.

    Further elements that outweigh the cells hold most of the energy, and would hide their error.
    """
    with np.errstate(all="ignore"):
        wanted = _OF_A_FLUX * coefficients[:cells].min() / coefficients[:cells].max()
        tolerance = np.clip(wanted, _LEAST_TOLERANCE, TOLERANCE)
        if traces is not None:
            sizes = coefficients * traces
            tolerance *= np.sqrt(sizes[:cells].max() / sizes.max())
    return float(tolerance)


def _by_patch(by_cell: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From [cell, place] to [patch, value], with −1 for the ground."""
    _, seen_at = np.unique(cells, return_index=True)
    by_patch = by_cell.reshape(-1, cells.size)[:, seen_at]
    return np.pad(by_patch, [(0, 0), (1, 0)], constant_values=-1)


def _coarse_vertices(vertices: np.ndarray, fine: PatchSpace, coarse: PatchSpace) -> np.ndarray:
    if len(fine.cells) == len(coarse.cells):
        return vertices
    assert fine.prolongation is not None
    same_vertex = np.asarray(fine.prolongation.argmax(axis=0)).ravel()
    return _by_patch(vertices, fine.cells)[:, same_vertex[coarse.cells]]
