"""Elimination in a dense front F, by Crout's method on tiles that stay in registers.

F[i, j] −= Σₖ F[i, k] U[k, j], and then L[i, j] = F[i, j] / D[j]. Each function that stores
multipliers returns the sum of their fourth powers.
"""

from typing import Any

import numpy as np

from mlmc_hpc.machine.jit import inlined
from mlmc_hpc.solvers.fronts import BAND, TILE, Fronts
from mlmc_hpc.solvers.lanes import LANES, load, splat, store


@inlined
def eliminate(
    fronts: Fronts, front: int, band: int, work: np.ndarray, factor: np.ndarray, first: int
) -> Any:
    """In the rows from `band` on, which `work` holds. `first` is the front's place in 1 / D."""
    pivots, size = fronts.pivots[front], fronts.row_starts[front + 1] - fronts.row_starts[front]
    stride, across = fronts.strides[front], half_row(fronts, front)
    lower = factor.size - fronts.halves * fronts.factor_starts[-1] + fronts.factor_starts[front]
    upper = lower + (fronts.halves - 1) * fronts.factor_starts[-1]
    place, stop, total = -band * stride, min(band + BAND, size), splat(0.0)
    for j in range(0, stop, TILE):
        top, depth, at = max(band, j), min(j, pivots), j * LANES
        others = (
            _row(j, pivots),
            _row(min(j + 1, size - 1), pivots),
            _row(min(j + 2, size - 1), pivots),
            _row(min(j + 3, size - 1), pivots),
        )
        for half in range(fronts.halves if depth else 0):
            for i in range(top, stop, TILE):
                row, other = place + half * across + i * stride, lower if half else upper
                _update(work, row, stride, j, depth, factor, other, others)
        if j == top and j < pivots:
            corner, count = place + j * stride + at, min(size - j, TILE)
            starts = first + at, lower + at, upper + at
            total += _diagonal(
                work, corner, stride, across, count, pivots - j, factor, starts, others
            )
        for half in range(fronts.halves if j < pivots else 0):
            own, other = (upper, lower) if half else (lower, upper)
            starts, rows = (first + at, own + at, other + at), (max(top, j + TILE), stop)
            total += _below(
                work, place + half * across, stride, j, rows, pivots, factor, starts, others
            )
    return total


@inlined
def half_row(fronts: Fronts, front: int) -> int:
    """From F[i, j] to F[j, i], if the front has both."""
    return (fronts.strides[front] - LANES) >> (fronts.halves - 1)


@inlined
def _update(
    work: np.ndarray,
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
    a, b = _load_four(work, at), _load_four(work, at + stride)
    c, d = _load_four(work, at + 2 * stride), _load_four(work, at + 3 * stride)
    for k in range(0, depth * LANES, LANES):
        u = (
            load(factor, other + others[0] + k),
            load(factor, other + others[1] + k),
            load(factor, other + others[2] + k),
            load(factor, other + others[3] + k),
        )
        a = _less(a, load(work, row + k), u)
        b = _less(b, load(work, row + stride + k), u)
        c = _less(c, load(work, row + 2 * stride + k), u)
        d = _less(d, load(work, row + 3 * stride + k), u)
    store_four(work, at, a)
    store_four(work, at + stride, b)
    store_four(work, at + 2 * stride, c)
    store_four(work, at + 3 * stride, d)


@inlined
def _diagonal(
    work: np.ndarray,
    corner: int,
    stride: int,
    across: int,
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
            inverse = splat(1.0) / load(work, corner + k * stride + at)
            store(factor, inverses + at, inverse)
            for i in range(k + 1, TILE):
                if i < rows:
                    row = corner + i * stride
                    left = load(work, row + at)
                    store(factor, lower + others[i] + at, left * inverse)
                    total += _fourth(left * inverse)
                    if upper != lower:
                        above = load(work, row + across + at)
                        store(factor, upper + others[i] + at, above * inverse)
                        total += _fourth(above * inverse)
                        for j in range(k + 1, i):
                            to, by = row + across + j * LANES, load(factor, lower + others[j] + at)
                            store(work, to, load(work, to) - above * by)
                    for j in range(k + 1, i + 1):
                        to, by = row + j * LANES, load(factor, upper + others[j] + at)
                        store(work, to, load(work, to) - left * by)
    return total


@inlined
def _below(
    work: np.ndarray,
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
        a, b, c, d = _load_four(work, at)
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
        store_four(work, at, (a, b, c, d))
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
def store_four(array: np.ndarray, at: int, four: Any) -> None:
    store(array, at, four[0])
    store(array, at + LANES, four[1])
    store(array, at + 2 * LANES, four[2])
    store(array, at + 3 * LANES, four[3])
