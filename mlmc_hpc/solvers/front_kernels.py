"""Multifrontal factorisation and substitution, with one matrix in each SIMD lane.

A factor holds 1 / D in the order of elimination, then L, and then Uᵀ unless that is L.
"""

from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers.front_tiles import eliminate, half_row, store_four
from mlmc_hpc.solvers.fronts import BAND, TILE, Fronts
from mlmc_hpc.solvers.lanes import LANES, load, splat, store


class Room(NamedTuple):
    """Work space, laid out [entry, lane]."""

    coefficients: np.ndarray
    band: np.ndarray
    stack: np.ndarray


@bare
def factorise(
    fronts: Fronts, room: Room, coefficients: np.ndarray, factors: np.ndarray, growth: np.ndarray
) -> None:
    """`growth` gets the sum of the fourth powers of each matrix's multipliers."""
    for chunk in range(len(factors)):
        for i in range(fronts.slots.size):
            for lane in range(LANES):
                # Spare lanes repeat the last matrix, which keeps slow NaNs and denormals out.
                sample = np.uintp(min(chunk * LANES + lane, len(coefficients) - 1))
                room.coefficients[np.uintp(fronts.slots[i] + lane)] = coefficients[sample, i]
        first, term, total = 0, 0, splat(0.0)
        for front in range(fronts.pivots.size):
            size = fronts.row_starts[front + 1] - fronts.row_starts[front]
            for band in range(0, size, BAND):
                stop = min(band + BAND, size)
                term = _assemble(fronts, front, band, stop, room, term)
                _add_children(fronts, front, band, stop, room)
                total += eliminate(fronts, front, band, room.band, factors[chunk], first)
                _pass_on(fronts, front, band, stop, room)
            first += fronts.pivots[front] * LANES
        store(growth, chunk * LANES, total)


@inlined
def _assemble(fronts: Fronts, front: int, band: int, stop: int, room: Room, term: int) -> int:
    """The matrix's own entries in the rows from `band` to `stop`. Returns the next term."""
    work, stride, across = room.band, fronts.strides[front], half_row(fronts, front)
    zero = splat(0.0 * band)  # a constant would become a call of memset for each short row
    for half in range(fronts.halves):
        for i in range(band, stop, TILE):
            row = half * across + (i - band) * stride
            for j in range(row, row + (i + 1) * LANES, TILE * LANES):
                for down in range(TILE):
                    store_four(work, j + down * stride, (zero, zero, zero, zero))
    last = fronts.term_starts[front + 1]
    while term < last and fronts.terms[np.uintp(term), 0] < stop * stride:
        at = fronts.terms[np.uintp(term), 0] - band * stride
        value = load(room.coefficients, fronts.terms[np.uintp(term), 1])
        store(work, at, load(work, at) + splat(fronts.weights[np.uintp(term)]) * value)
        term += 1
    return term


@inlined
def _add_children(fronts: Fronts, front: int, band: int, stop: int, room: Room) -> None:
    work, stride, across = room.band, fronts.strides[front], half_row(fronts, front)
    for child in fronts.children[fronts.child_starts[front] : fronts.child_starts[front + 1]]:
        start = fronts.row_starts[child] + fronts.pivots[child]
        numbers = fronts.in_parent[start : fronts.row_starts[child + 1]]
        for i in range(numbers.size):
            if band <= numbers[i] < stop:
                source = fronts.places[child] + fronts.halves * (i * (i + 1) >> 1) * LANES
                for half in range(fronts.halves):
                    row = half * across + (numbers[i] - band) * stride
                    for j in range(i + 1):
                        at = row + numbers[j] * LANES
                        store(work, at, load(work, at) + load(room.stack, source))
                        source += LANES


@inlined
def _pass_on(fronts: Fronts, front: int, band: int, stop: int, room: Room) -> None:
    """Stack what remains beside the pivots, as a triangle by rows."""
    pivots, stride, across = fronts.pivots[front], fronts.strides[front], half_row(fronts, front)
    for i in range(max(band - pivots, 0), stop - pivots):
        to = fronts.places[front] + fronts.halves * (i * (i + 1) >> 1) * LANES
        for half in range(fronts.halves):
            row = half * across + (pivots + i - band) * stride + pivots * LANES
            for j in range(i + 1):
                store(room.stack, to, load(room.band, row + j * LANES))
                to += LANES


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
