"""What all Cholesky factorisations on one mesh share: the order and the sparsity pattern."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.grid import Grid


class Pattern(NamedTuple):
    """The factor L by columns, in elimination order. Each `*starts` delimits the columns."""

    nodes: np.ndarray  # the grid node of each unknown
    starts: np.ndarray
    rows: np.ndarray  # ascending, so the diagonal comes first
    term_starts: np.ndarray
    terms: np.ndarray  # (i, e): A[i, j] += weight · coefficient[e]
    weights: np.ndarray
    update_starts: np.ndarray
    # (k, entry, alike): L[j, k] is nonzero and stored at `entry`. So many updates from this one on
    # have the same rows from j down.
    updates: np.ndarray


def analyse(grid: Grid) -> Pattern:
    nodes = np.flatnonzero(grid.free)
    if grid.dimension > 1:  # a chain has no fill in its own order
        # Edges run along the axes, so diagonal planes also separate, and with fewer nodes.
        signs = itertools.product((1, 0, -1), repeat=grid.dimension)
        normals = np.array([each for each in signs if each > (0,) * grid.dimension])
        heights = normals @ np.indices(grid.shape).reshape(grid.dimension, -1)
        nodes = np.concatenate(_nested_dissection(nodes, heights))
    terms = _matrix_terms(grid, nodes)
    term_starts = np.searchsorted(terms[0], np.arange(nodes.size + 1))
    structure = fill(terms[1].tolist(), term_starts.tolist())
    starts = np.cumsum([0, *map(len, structure)])
    return _pattern(
        nodes, starts, np.fromiter(itertools.chain.from_iterable(structure), int), terms
    )


def minimum_degree(links: Any) -> Any:
    """SuperLU's order and factors, for a matrix of this pattern in which nothing cancels."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

    laplacian = scipy.sparse.diags((1 + 1e-9) * (links @ np.ones(links.shape[0]))) - links
    # Relaxed supernodes would pad this order with so many zeros that it takes 100 times as long.
    return splu(laplacian.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, options={"SymmetricMode": True})


def analyse_cellwise(system: Cellwise) -> Pattern:
    import scipy.sparse

    rows, columns, cells, weights = system.terms()
    links = scipy.sparse.csc_matrix((np.ones(rows.size), (rows, columns)), (system.size,) * 2)
    factors = minimum_degree(links)
    lower = factors.L.sorted_indices()

    rows, columns = factors.perm_c[rows], factors.perm_c[columns]
    kept = np.flatnonzero(rows >= columns)
    kept = kept[np.argsort(columns[kept], kind="stable")]
    terms = [each[kept] for each in (columns, rows, cells, weights)]
    return _pattern(np.argsort(factors.perm_c), lower.indptr, lower.indices, terms)


def _pattern(
    nodes: np.ndarray, starts: np.ndarray, rows: np.ndarray, terms: Iterable[np.ndarray]
) -> Pattern:
    term_columns, term_rows, coefficients, weights = terms
    columns = np.arange(nodes.size + 1)
    entry_columns = np.repeat(columns[:-1], np.diff(starts))
    below = np.flatnonzero(rows > entry_columns)
    by_row = below[np.argsort(rows[below], kind="stable")]
    sources = entry_columns[by_row]
    # A column's rows are among those of its parent, so as many of them are the same ones.
    lengths, parents = starts[sources + 1] - by_row, rows[starts[sources] + 1]
    alike = (parents[:-1] == sources[1:]) & (np.diff(lengths) == 0) & (np.diff(rows[by_row]) == 0)
    ends, places = np.append(np.flatnonzero(~alike), alike.size), np.arange(by_row.size)
    counts = ends[np.searchsorted(ends, places)] - places + 1
    # Unsigned indices spare the kernels a test for negative ones.
    return Pattern(
        nodes.astype(np.uint32),
        starts.astype(np.uint32),
        rows.astype(np.uint32),
        np.searchsorted(term_columns, columns).astype(np.uint32),
        np.column_stack([term_rows, coefficients]).astype(np.uint32),
        weights.astype(float),
        np.searchsorted(rows[by_row], columns).astype(np.uint32),
        np.column_stack([sources, by_row, counts]).astype(np.uint32),
    )


def _nested_dissection(nodes: np.ndarray, heights: np.ndarray) -> list[np.ndarray]:
    """The nodes on either side of the best plane of equal [direction, node] height, then on it."""
    if nodes.size < 3:
        return [nodes]
    own = heights[:, nodes]
    own -= np.partition(own, nodes.size // 2)[:, nodes.size // 2, None]
    below, above = (own < 0).sum(axis=1), (own > 0).sum(axis=1)
    side = own[np.argmin((nodes.size - below - above) / (below * above + 0.5))]
    low, high = (_nested_dissection(nodes[half], heights) for half in (side < 0, side > 0))
    return [*low, *high, nodes[side == 0]]


def _matrix_terms(grid: Grid, nodes: np.ndarray) -> np.ndarray:
    """Rows (column, row, coefficient, weight) for the lower triangle of A, sorted by column."""
    unknown = np.full(grid.nodes, -1)
    unknown[nodes] = np.arange(nodes.size)
    parts = []
    for axis, stride in enumerate(grid.strides):
        tails = np.flatnonzero(grid.position(axis) < grid.cells)
        low, high = np.sort([unknown[tails], unknown[tails + stride]], axis=0)
        edges, one = axis * grid.nodes + tails, np.ones_like(tails)
        parts += [[low, low, edges, one], [high, high, edges, one], [low, high, edges, -one]]
    terms = np.concatenate(parts, axis=1)
    terms = terms[:, terms[0] >= 0]
    return terms[:, np.argsort(terms[0], kind="stable")]


def fill(rows: list[int], starts: list[int]) -> list[list[int]]:
    """The rows of each column of L: its own, and those of its children in the elimination tree."""
    pending = [set(rows[start:stop]) for start, stop in itertools.pairwise(starts)]
    structure = []
    for column in pending:
        structure.append(sorted(column))
        if below := structure[-1][1:]:
            pending[below[0]].update(below)
    return structure
