"""Sparse LDLᵀ factorisation of many matrices of one pattern, one matrix per SIMD lane.

It goes column by column, which is fastest while columns are short. `multifrontal` does the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers import Inverse
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, splat, store
from mlmc_hpc.solvers.symbolic import Pattern, analyse, analyse_cellwise


class Workspace(NamedTuple):
    """Arrays laid out [entry, lane]."""

    coefficients: np.ndarray
    factor: np.ndarray  # L, with 1 / D on its diagonal
    pivots: np.ndarray  # D
    vector: np.ndarray


class LaneCholesky:
    """Solves A u = load directly, for a batch of operators."""

    def __init__(self, system: Grid | Cellwise) -> None:
        if isinstance(system, Grid):
            self.pattern, coefficients = analyse(system), system.dimension * system.nodes
        else:
            self.pattern, coefficients = analyse_cellwise(system), len(system.matrices)
        unknowns = self.pattern.nodes.size
        sizes = (coefficients, self.pattern.rows.size, unknowns, unknowns)
        self.workspace = Workspace(*(aligned_zeros(size * LANES) for size in sizes))
        self._factors = self.workspace.factor[None]  # a row for every LANES samples of `inverse`

    def solve(self, conductance: np.ndarray, source: np.ndarray) -> np.ndarray:
        """u of shape (batch, nodes), zero on fixed nodes, for a batch of coefficients."""
        solution = np.zeros(source.shape)
        coefficients = conductance.reshape(len(source), -1)
        _solve(self.pattern, self.workspace, coefficients, source, solution)
        return solution

    def inverse(self, coefficients: np.ndarray) -> Inverse:
        if (chunks := -(-len(coefficients) // LANES)) > len(self._factors):
            self._factors = aligned_zeros(chunks * self._factors.shape[1]).reshape(chunks, -1)
        kept = self.pattern, self.workspace, self._factors
        _factorise_all(*kept, coefficients.reshape(len(coefficients), -1))

        def solve(sources: np.ndarray) -> np.ndarray:
            solutions = np.zeros(sources.shape)
            _substitute_all(*kept, np.ascontiguousarray(sources), solutions)
            return solutions

        return solve

    def inverses(self, coefficients: np.ndarray) -> tuple[Inverse, Inverse]:
        """Of the matrices, and of their transposes."""
        inverse = self.inverse(coefficients)
        return inverse, inverse

    def pivots(self) -> np.ndarray:
        """D of the first matrix among the last LANES, by unknown."""
        return self.workspace.pivots[::LANES][np.argsort(self.pattern.nodes)]


@bare
def _solve(
    pattern: Pattern,
    work: Workspace,
    coefficients: np.ndarray,
    source: np.ndarray,
    solution: np.ndarray,
) -> None:
    for first in range(0, len(source), LANES):
        chunk = slice(first, first + LANES)
        factorise(pattern, work, coefficients[chunk])
        substitute(pattern, work, source[chunk], solution[chunk])


@bare
def _factorise_all(
    pattern: Pattern, work: Workspace, factors: np.ndarray, coefficients: np.ndarray
) -> None:
    for first in range(0, len(coefficients), LANES):
        own = Workspace(work.coefficients, factors[first // LANES], work.pivots, work.vector)
        factorise(pattern, own, coefficients[first : first + LANES])


@bare
def _substitute_all(
    pattern: Pattern,
    work: Workspace,
    factors: np.ndarray,
    sources: np.ndarray,
    solutions: np.ndarray,
) -> None:
    for first in range(0, len(sources), LANES):
        own = Workspace(work.coefficients, factors[first // LANES], work.pivots, work.vector)
        if first == len(sources) - 1:
            # A matrix that is alone fills all lanes, and so takes as many sources at a time.
            for j in range(0, sources.shape[1], LANES):
                some = slice(j, j + LANES)
                substitute(pattern, own, sources[first, some], solutions[first, some])
        else:
            chunk = slice(first, first + LANES)
            for j in range(sources.shape[1]):
                substitute(pattern, own, sources[chunk, j], solutions[chunk, j])


@bare
def factorise(pattern: Pattern, work: Workspace, coefficients: np.ndarray) -> None:
    """Assemble and factorise up to LANES matrices, column by column from the left."""
    for i in range(work.coefficients.size // LANES):
        for lane in range(LANES):
            # Spare lanes repeat the last matrix, which keeps slow NaNs and denormals out of them.
            work.coefficients[i * LANES + lane] = coefficients[min(lane, len(coefficients) - 1), i]

    for j in range(pattern.nodes.size):
        _column(pattern, work, j)


@inlined
def _column(pattern: Pattern, work: Workspace, j: int) -> None:
    factor, weights = work.factor, pattern.weights
    starts, rows, column = pattern.starts, pattern.rows, work.vector
    for entry in range(starts[j], starts[j + 1]):
        store(column, rows[entry] * LANES, splat(0.0))
    for term in range(pattern.term_starts[j], pattern.term_starts[j + 1]):
        at, coefficient = pattern.terms[term, 0] * LANES, pattern.terms[term, 1] * LANES
        value = splat(weights[term]) * load(work.coefficients, coefficient)
        store(column, at, load(column, at) + value)

    update = np.intp(pattern.update_starts[j])
    while update < pattern.update_starts[j + 1]:
        update += _subtract(pattern, work, update)

    pivot = load(column, j * LANES)
    inverse = splat(1.0) / pivot
    store(work.pivots, j * LANES, pivot)
    store(factor, starts[j] * LANES, inverse)
    for entry in range(starts[j] + 1, starts[j + 1]):
        store(factor, entry * LANES, inverse * load(column, rows[entry] * LANES))


@inlined
def _subtract(pattern: Pattern, work: Workspace, update: int) -> int:
    """Apply some updates to the column, and say how many. Those that are alike share a store."""
    rows, column, factor = pattern.rows, work.vector, work.factor
    k = pattern.updates[update, 0]
    first = pattern.updates[update, 1]
    alike = pattern.updates[update, 2]
    a, to_a = _multiplier(pattern, work, update)
    if alike >= 4:
        b, to_b = _multiplier(pattern, work, update + 1)
        c, to_c = _multiplier(pattern, work, update + 2)
        d, to_d = _multiplier(pattern, work, update + 3)
        for entry in range(first, pattern.starts[k + 1]):
            at, down = rows[np.uintp(entry)] * LANES, (entry - first) * LANES
            value = load(column, at) - a * load(factor, to_a + down) - b * load(factor, to_b + down)
            store(column, at, value - c * load(factor, to_c + down) - d * load(factor, to_d + down))
        return 4
    for entry in range(first, pattern.starts[k + 1]):
        at = rows[np.uintp(entry)] * LANES
        store(column, at, load(column, at) - a * load(factor, entry * LANES))
    return 1


@inlined
def _multiplier(pattern: Pattern, work: Workspace, update: int) -> tuple[Any, int]:
    """D[k] L[j, k], and where L[j, k] is stored."""
    k, entry = pattern.updates[np.uintp(update), 0], pattern.updates[np.uintp(update), 1]
    return load(work.factor, entry * LANES) * load(work.pivots, k * LANES), entry * LANES


@bare
def substitute(pattern: Pattern, work: Workspace, source: np.ndarray, solution: np.ndarray) -> None:
    """Solve with the factorised matrices, writing the free nodes of `solution`."""
    starts, rows, nodes = pattern.starts, pattern.rows, pattern.nodes
    factor, x = work.factor, work.vector
    for j in range(nodes.size):
        store(x, j * LANES, splat(0.0))
        for lane in range(len(source)):
            x[j * LANES + lane] = source[lane, nodes[j]]

    for j in range(nodes.size):
        known = load(x, j * LANES)
        for entry in range(starts[j] + 1, starts[j + 1]):
            at = rows[entry] * LANES
            store(x, at, load(x, at) - known * load(factor, entry * LANES))
    for j in range(nodes.size - 1, -1, -1):
        # Backwards here too, so that the processor can fetch the factor ahead.
        known = splat(0.0)
        for entry in range(np.intp(starts[j + 1]) - 1, np.intp(starts[j]), -1):
            known += load(factor, entry * LANES) * load(x, rows[np.uintp(entry)] * LANES)
        store(x, j * LANES, load(x, j * LANES) * load(factor, starts[j] * LANES) - known)

    for j in range(nodes.size):
        for lane in range(len(source)):
            solution[lane, nodes[j]] = x[j * LANES + lane]
