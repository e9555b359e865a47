"""The plan of a multifrontal factorisation, which all matrices of one pattern share.

A front is a dense matrix. Its first rows are its pivots, which it eliminates, and what remains of
the other rows is added to its parent (Duff and Reid, 1983).
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.solvers.lanes import LANES
from mlmc_hpc.solvers.symbolic import fill, minimum_degree

TILE = 4  # the rows and columns that are updated at a time, in registers
BAND = 16  # the rows of a front that are worked on at a time, in the cache
# A child joins its parent if that adds so few zeros to the factor, for each entry it would pass on.
_ZEROS = 0.06

Ordering = Callable[[Any], np.ndarray]
"""From a symmetric sparse matrix, the unknowns in the order of their elimination."""


class Fronts(NamedTuple):
    """Children come before parents. Each `*_starts` delimits the fronts in another array.

    Places are in arrays laid out [entry, lane], and are those of the first lane.
    """

    halves: int  # 1 for L D Lᵀ, and 2 for L D U, where a front's row i also has its column i
    pivots: np.ndarray  # their number
    strides: np.ndarray  # from one row of a front to the next
    places: np.ndarray  # on the stack, of what each passes to its parent; and last the stack's size
    row_starts: np.ndarray
    rows: np.ndarray  # places of the unknowns in a vector
    in_parent: np.ndarray  # by row, its number there
    child_starts: np.ndarray
    children: np.ndarray
    factor_starts: np.ndarray  # L is stored by rows, without its diagonal
    term_starts: np.ndarray
    terms: np.ndarray  # (p, q): the front's entry at p += weight · the coefficient at q
    weights: np.ndarray
    slots: np.ndarray  # the place of each coefficient


def plan(
    size: int, terms: tuple[np.ndarray, ...], halves: int, ordering: Ordering | None
) -> Fronts:
    """`terms` are those of `Cellwise`, whose pattern is symmetric."""
    import scipy.sparse

    links = scipy.sparse.csc_matrix((np.ones(len(terms[0])), terms[:2]), (size, size))
    links += scipy.sparse.identity(size, format="csc")
    order = ordering(links) if ordering else np.argsort(minimum_degree(links).perm_c)
    lower = scipy.sparse.tril(links[order][:, order], format="csc")
    structure = fill(lower.indices.tolist(), lower.indptr.tolist())
    members, parents = _tree(structure)

    # From here on, unknowns are numbered front by front.
    chosen = np.fromiter(itertools.chain.from_iterable(members), int)
    nodes, pivots = order[chosen], np.array([len(each) for each in members])
    lists = [each + structure[each[-1]][1:] for each in members]
    sizes, fronts = np.array([len(each) for each in lists]), np.arange(len(lists))
    row_starts, owners = _starts(sizes), np.repeat(fronts, sizes)
    rows = np.argsort(chosen)[np.fromiter(itertools.chain.from_iterable(lists), int)]
    keys = np.sort(owners * size + rows)
    rows = keys % size

    def number_in(front: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.asarray(np.searchsorted(keys, front * size + row) - row_starts[front])

    padded = -(-sizes // TILE) * TILE
    strides = (halves * padded + 1) * LANES  # odd, so that rows do not compete for the cache's sets

    i, j = (np.argsort(nodes)[each] for each in terms[:2])
    kept = (i >= j) | (halves == 2)
    i, j, coefficients, weights = (each[kept] for each in (i, j, *terms[2:]))
    row, column = np.maximum(i, j), np.minimum(i, j)
    front = np.repeat(fronts, pivots)[column]
    column += (i < j) * padded[front] - _starts(pivots)[front]
    at = number_in(front, row) * strides[front] + column * LANES
    # Terms with the same entry and coefficient are summed.
    firsts = _starts(sizes * strides)
    count = coefficients.max(initial=0) + 1
    sums, which = np.unique((firsts[front] + at) * count + coefficients, return_inverse=True)
    at, coefficients = np.divmod(sums, count)
    term_starts = np.searchsorted(at, firsts)
    at -= np.repeat(firsts[:-1], np.diff(term_starts))

    # In the order of their first use, the coefficients are read almost in sequence.
    used, firsts = np.unique(coefficients, return_index=True)
    slots = np.full(count, used.size)
    slots[used[np.argsort(firsts)]] = np.arange(used.size)

    children = np.argsort(parents, kind="stable")
    return Fronts(
        halves,
        pivots,
        strides,
        _stack(parents, halves * (sizes - pivots) * (sizes - pivots + 1) // 2 * LANES),
        row_starts,
        (nodes[rows] * LANES).astype(np.uint32),
        number_in(parents[owners], rows).astype(np.uint32),
        np.searchsorted(parents[children], np.arange(len(lists) + 1)),
        children,
        _starts(pivots * (2 * sizes - pivots - 1) // 2 * LANES),
        term_starts,
        np.column_stack([at, slots[coefficients] * LANES]).astype(np.uint32),
        np.bincount(which, weights).astype(float),
        (slots * LANES).astype(np.uint32),
    )


def _tree(structure: list[list[int]]) -> tuple[list[list[int]], np.ndarray]:
    """The pivots of each front, and its parent or −1. `structure` has the rows of L by column."""
    members = [[column] for column in range(len(structure))]
    below = [len(rows) - 1 for rows in structure]
    children: list[list[int]] = [[] for _ in structure]
    roots: list[int] = []
    for column, rows in enumerate(structure):
        apart = []
        for child in sorted(children[column], key=below.__getitem__, reverse=True):
            zeros = len(members[child]) * (len(members[column]) + below[column] - below[child])
            if zeros <= _ZEROS * (below[child] + TILE) ** 2:
                members[column] = members[child] + members[column]
                apart += children[child]
            else:
                apart.append(child)
        children[column] = apart
        (children[rows[1]] if below[column] else roots).append(column)

    # Parents before children, which is then reversed.
    found: list[tuple[int, int]] = []
    pending = [(root, -1) for root in roots]
    while pending:
        found.append(pending.pop())
        pending += [(child, len(found) - 1) for child in children[found[-1][0]]]
    tops, parents = np.array(found[::-1]).T
    return [members[top] for top in tops], np.where(parents < 0, -1, len(found) - 1 - parents)


def _stack(parents: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Generations take turns on two stacks, so that no front is moved before its parent uses it."""
    count = len(parents)
    sides, places, held = [0] * count, [0] * count, [0] * count
    for front, parent in reversed(list(enumerate(parents.tolist()))):
        sides[front] = 0 if parent < 0 else 1 - sides[parent]
    tops = [0, 0]
    for front, (parent, size) in enumerate(zip(parents.tolist(), sizes.tolist(), strict=True)):
        places[front] = tops[sides[front]]
        tops[1 - sides[front]] -= held[front]
        if parent >= 0:
            tops[sides[front]] += size
            held[parent] += size
    is_second = np.array(sides, bool)
    starts = places + is_second * (places + sizes)[~is_second].max()
    return np.append(starts, (starts + sizes).max())


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])
