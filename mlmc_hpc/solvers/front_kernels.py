"""Multifrontal factorisation and substitution, with one matrix in each SIMD lane.

A factor holds 1 / D in the order of elimination, then L, and then Uᵀ unless that is L.
"""

from typing import Any

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers.fronts import TILE, Fronts
from mlmc_hpc.solvers.lanes import LANES, load, splat, store

_BAND = 32  # rows of a front, which stay in the cache while the factor's rows pass by


@bare
def factorise(
    fronts: Fronts,
    stack: np.ndarray,
    coefficients: np.ndarray,
    k: np.ndarray,
    factors: np.ndarray,
    growth: np.ndarray,
) -> None:
    """`k` is work space. `growth` gets the sum of the fourth powers of each one's multipliers."""
    lower = factors.shape[1] - fronts.halves * fronts.factor_starts[-1]
    for chunk in range(len(factors)):
        for i in range(fronts.slots.size):
            for lane in range(LANES):
                # Spare lanes repeat the last matrix, which keeps slow NaNs and denormals out.
                sample = np.uintp(min(chunk * LANES + lane, len(coefficients) - 1))
                k[np.uintp(fronts.slots[i] + lane)] = coefficients[sample, i]
        first, total = 0, splat(0.0)
        for front in range(fronts.pivots.size):
            _assemble(fronts, front, stack, k)
            total += _eliminate(fronts, front, stack, factors[chunk], first, lower)
            first += fronts.pivots[front] * LANES
        store(growth, chunk * LANES, total)


@inlined
def _assemble(fronts: Fronts, front: int, stack: np.ndarray, k: np.ndarray) -> None:
    place, stride, area = fronts.places[front], fronts.strides[front], fronts.areas[front]
    zero = splat(0.0 * place)  # a constant would become a call of memset for each short row
    for half in range(fronts.halves):
        for i in range(0, stride // LANES - 1, TILE):
            row = place + half * area + i * stride
            for j in range(row, row + (i + 1) * LANES, TILE * LANES):
                for down in range(TILE):
                    _store_four(stack, j + down * stride, (zero, zero, zero, zero))
    for term in range(np.uintp(fronts.term_starts[front]), np.uintp(fronts.term_starts[front + 1])):
        at, value = place + fronts.terms[term, 0], load(k, fronts.terms[term, 1])
        store(stack, at, load(stack, at) + splat(fronts.weights[term]) * value)

    for child in fronts.children[fronts.child_starts[front] : fronts.child_starts[front + 1]]:
        pivots = fronts.pivots[child]
        numbers = fronts.in_parent[fronts.row_starts[child] + pivots : fronts.row_starts[child + 1]]
        for half in range(fronts.halves):
            corner = fronts.places[child] + half * fronts.areas[child] + pivots * LANES
            for i in range(numbers.size):
                source = corner + (pivots + i) * fronts.strides[child]
                row = place + half * area + numbers[i] * stride
                for j in range(i + 1):
                    at = row + numbers[j] * LANES
                    store(stack, at, load(stack, at) + load(stack, source + j * LANES))


@inlined
def _eliminate(
    fronts: Fronts, front: int, stack: np.ndarray, factor: np.ndarray, first: int, lower: int
) -> Any:
    """Crout's method by tiles: F[i, j] −= Σₖ F[i, k] U[k, j], and L[i, j] = F[i, j] / D[j]."""
    place, stride, area = fronts.places[front], fronts.strides[front], fronts.areas[front]
    pivots, size = fronts.pivots[front], fronts.row_starts[front + 1] - fronts.row_starts[front]
    lower += fronts.factor_starts[front]
    upper, total = lower + (fronts.halves - 1) * fronts.factor_starts[-1], splat(0.0)
    for band in range(0, size, _BAND):
        stop = min(band + _BAND, size)
        for j in range(0, stop, TILE):
            top, depth = max(band, j), min(j, pivots)
            others = (
                _row(j, pivots),
                _row(min(j + 1, size - 1), pivots),
                _row(min(j + 2, size - 1), pivots),
                _row(min(j + 3, size - 1), pivots),
            )
            for half in range(fronts.halves if depth else 0):
                other = lower if half else upper
                for i in range(top, stop, TILE):
                    row = place + half * area + i * stride
                    _update(stack, row, stride, j, depth, factor, other, others)
            if j >= pivots:
                continue
            if j == top:
                corner, count = place + j * stride + j * LANES, min(size - j, TILE)
                starts = first + j * LANES, lower + j * LANES, upper + j * LANES
                total += _diagonal(
                    stack, corner, stride, area, count, pivots - j, factor, starts, others
                )
            for half in range(fronts.halves):
                own, other = (upper, lower) if half else (lower, upper)
                starts = first + j * LANES, own + j * LANES, other + j * LANES
                rows = max(top, j + TILE), stop
                total += _below(
                    stack, place + half * area, stride, j, rows, pivots, factor, starts, others
                )
    return total


@inlined
def _update(
    stack: np.ndarray,
    row: int,
    stride: int,
    j: int,
    depth: int,
    factor: np.ndarray,
    other: int,
    others: Any,
) -> None:
    """One tile, by the first `depth` pivots: 16 products for each 8 loads."""
    at = row + j * LANES
    a, b = _load_four(stack, at), _load_four(stack, at + stride)
    c, d = _load_four(stack, at + 2 * stride), _load_four(stack, at + 3 * stride)
    for k in range(0, depth * LANES, LANES):
        u = (
            load(factor, other + others[0] + k),
            load(factor, other + others[1] + k),
            load(factor, other + others[2] + k),
            load(factor, other + others[3] + k),
        )
        a = _less(a, load(stack, row + k), u)
        b = _less(b, load(stack, row + stride + k), u)
        c = _less(c, load(stack, row + 2 * stride + k), u)
        d = _less(d, load(stack, row + 3 * stride + k), u)
    _store_four(stack, at, a)
    _store_four(stack, at + stride, b)
    _store_four(stack, at + 2 * stride, c)
    _store_four(stack, at + 3 * stride, d)


@inlined
def _diagonal(
    stack: np.ndarray,
    corner: int,
    stride: int,
    area: int,
    rows: int,
    pivots: int,
    factor: np.ndarray,
    starts: Any,
    others: Any,
) -> Any:
    """Factorise a tile on the diagonal. `starts` are those of its columns in 1 / D, L and Uᵀ."""
    (inverses, lower, upper), total = starts, splat(0.0)
    for k in range(TILE):
        if k < pivots:
            at = k * LANES
            inverse = splat(1.0) / load(stack, corner + k * stride + at)
            store(factor, inverses + at, inverse)
            for i in range(k + 1, TILE):
                if i < rows:
                    row = corner + i * stride
                    left = load(stack, row + at)
                    store(factor, lower + others[i] + at, left * inverse)
                    total += _fourth(left * inverse)
                    if upper != lower:
                        above = load(stack, row + area + at)
                        store(factor, upper + others[i] + at, above * inverse)
                        total += _fourth(above * inverse)
                        for j in range(k + 1, i):
                            to, by = row + area + j * LANES, load(factor, lower + others[j] + at)
                            store(stack, to, load(stack, to) - above * by)
                    for j in range(k + 1, i + 1):
                        to, by = row + j * LANES, load(factor, upper + others[j] + at)
                        store(stack, to, load(stack, to) - left * by)
    return total


@inlined
def _below(
    stack: np.ndarray,
    place: int,
    stride: int,
    j: int,
    rows: Any,
    pivots: int,
    factor: np.ndarray,
    starts: Any,
    others: Any,
) -> Any:
    """Finish the columns from j on, in some rows below their diagonal tile."""
    (inverses, own, other), total = starts, splat(0.0)
    u1, u2, u3 = other + others[1], other + others[2], other + others[3]
    for i in range(rows[0], rows[1]):
        at, to = place + i * stride + j * LANES, own + _row(i, pivots)
        a, b, c, d = _load_four(stack, at)
        total += _divide(a, factor, inverses, to)
        b, c, d = b - a * load(factor, u1), c - a * load(factor, u2), d - a * load(factor, u3)
        if j + 1 < pivots:
            total += _divide(b, factor, inverses + LANES, to + LANES)
            c, d = c - b * load(factor, u2 + LANES), d - b * load(factor, u3 + LANES)
        if j + 2 < pivots:
            total += _divide(c, factor, inverses + 2 * LANES, to + 2 * LANES)
            d -= c * load(factor, u3 + 2 * LANES)
        if j + 3 < pivots:
            total += _divide(d, factor, inverses + 3 * LANES, to + 3 * LANES)
        _store_four(stack, at, (a, b, c, d))
    return total


@inlined
def _divide(value: Any, factor: np.ndarray, inverse: int, to: int) -> Any:
    multiplier = value * load(factor, inverse)
    store(factor, to, multiplier)
    return _fourth(multiplier)


@inlined
def _fourth(x: Any) -> Any:
    return (x * x) * (x * x)


@inlined
def _row(i: int, pivots: int) -> int:
    """Where row i of a front's part of the factor begins."""
    short = min(i, pivots)
    return ((short * (short - 1) >> 1) + (i - short) * pivots) * LANES


@inlined
def _less(four: Any, scale: Any, u: Any) -> Any:
    a, b, c, d = four
    return a - scale * u[0], b - scale * u[1], c - scale * u[2], d - scale * u[3]


@inlined
def _load_four(array: np.ndarray, at: int) -> Any:
    first, second = load(array, at), load(array, at + LANES)
    return first, second, load(array, at + 2 * LANES), load(array, at + 3 * LANES)


@inlined
def _store_four(array: np.ndarray, at: int, four: Any) -> None:
    store(array, at, four[0])
    store(array, at + LANES, four[1])
    store(array, at + 2 * LANES, four[2])
    store(array, at + 3 * LANES, four[3])


@bare
def substitute(
    fronts: Fronts, work: np.ndarray, factors: np.ndarray, transposed: int, vectors: np.ndarray
) -> None:
    """In place. A single factor serves all the vectors."""
    entries, rows = fronts.factor_starts[-1], fronts.rows
    lower, mirror = factors.shape[1] - fronts.halves * entries, (fronts.halves - 1) * entries
    for chunk in range(len(vectors)):
        factor, x = factors[min(chunk, len(factors) - 1)], vectors[chunk]
        first, at = 0, lower + transposed * mirror
        for front in range(fronts.pivots.size):
            pivots, start = fronts.pivots[front], fronts.row_starts[front]
            for i in range(fronts.row_starts[front + 1] - start):
                node = rows[np.uintp(start + i)]
                value = load(x, node)
                for k in range(min(i, pivots)):
                    value -= load(factor, at) * load(work, k * LANES)
                    at += LANES
                if i < pivots:
                    store(work, i * LANES, value)
                    value = value * load(factor, first)
                    first += LANES
                store(x, node, value)

        # Backwards through memory too, so that the processor can fetch the factor ahead.
        at = lower + (1 - transposed) * mirror + entries
        for front in range(fronts.pivots.size - 1, -1, -1):
            pivots, start = fronts.pivots[front], fronts.row_starts[front]
            for k in range(pivots):
                store(work, k * LANES, load(x, rows[np.uintp(start + k)]))
            for i in range(fronts.row_starts[front + 1] - start - 1, -1, -1):
                node = rows[np.uintp(start + i)]
                if i < pivots:
                    store(x, node, load(work, i * LANES))
                known = load(x, node)
                for k in range(min(i, pivots) - 1, -1, -1):
                    at -= LANES
                    store(work, k * LANES, load(work, k * LANES) - load(factor, at) * known)
