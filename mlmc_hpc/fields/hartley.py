"""Hartley transforms, H[j, k] = cos(2πjk/m) + sin(2πjk/m), of which only a corner is needed.

Sixteen columns at a time make one vector of complex numbers. It goes through an FFT in place, by
decimation in frequency, whose butterflies are listed beforehand so that no loop is short.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.machine.prefetch import prefetch
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, splat, store
from mlmc_hpc.solvers.tiles import transposed

_PAIR = 2 * LANES  # the real parts, then the imaginary ones
_ROOTS = 6  # doubles for each power
_CACHED = 160  # the length of a transform that stays in the first-level cache
_SINE_OF_A_THIRD = math.sqrt(3) / 2
_UNWEIGHTED = np.zeros(0)

Complex = tuple[Any, Any]


class Plan(NamedTuple):
    """Places and steps count doubles."""

    butterflies: np.ndarray  # for each its radix, first place, step, and the place of its roots
    places: np.ndarray  # where the frequencies 0 to m end up
    roots: np.ndarray  # for each power of ω = exp(2πi / m): it, its square and its cube
    buffer: np.ndarray  # of m pairs, and spare ones for the largest radix


def _plan(period: int) -> Plan:
    passes, length, radix = [np.zeros((0, 5), int)], period, 4
    digits, places = np.arange(period + 1), np.zeros(period + 1, int)
    while length > 1:
        while length % radix:
            radix = {4: 2, 2: 3}.get(radix, radix + 2)
        step = length // radix
        block, j = np.divmod(np.arange(period // radix), step)
        columns = radix, block * length + j, step, j * (period // length), block * length // _CACHED
        passes.append(np.stack(np.broadcast_arrays(*columns), axis=1))
        digits, places, length = digits // radix, places + digits % radix * step, step
    # One stretch is finished before the next. A block still precedes its parts, which start later.
    rows = np.concatenate(passes)
    butterflies = rows[np.argsort(rows[:, 4], kind="stable"), :4] * [1, _PAIR, _PAIR, _ROOTS]
    powers = np.outer(np.arange(period), [1, 2, 3]) % period
    roots = np.exp(2j * np.pi / period * powers).view(float).ravel()
    buffer = aligned_zeros((period + radix) * _PAIR)
    return Plan(butterflies.astype(np.int32).ravel(), places * _PAIR, roots, buffer)


class Hartley:
    """Of one period."""

    def __init__(self, period: int) -> None:
        self._period = period

    @cached_property
    def _plan(self) -> Plan:
        return _plan(self._period)

    def __call__(
        self, values: np.ndarray, count: int, weights: np.ndarray = _UNWEIGHTED
    ) -> np.ndarray:
        """From [sample, row, column] to [sample, column, first `count` frequencies].

        Missing rows are zero. The flat `weights` multiply each sample first.
        """
        batch, rows, columns = values.shape
        if min(columns, count) < LANES:
            values = values * weights.reshape(rows, columns) if weights.size else values
            spectrum = np.fft.rfft(values.swapaxes(1, 2), self._period)
            result = (spectrum.real - spectrum.imag)[..., :count]
            mirrored = spectrum[..., -2 + self._period % 2 : 0 : -1][..., : count - result.shape[2]]
            return np.concatenate([result, mirrored.real + mirrored.imag], axis=2)
        result = np.empty((batch, columns, count))
        flat = np.ascontiguousarray(values, float).reshape(batch, rows * columns)
        _transform(self._plan, flat, weights, result)
        return result


def transform_axes(
    transforms: Sequence[Hartley],
    values: np.ndarray,
    counts: Sequence[int],
    weights: np.ndarray = _UNWEIGHTED,
) -> np.ndarray:
    """From (batch, *rows) to (batch, *counts), with a transform for each axis but the batch.

    Each moves its axis to the end, so the last one restores their order.
    """
    for transform, count in zip(transforms, counts, strict=True):
        batch, rows, *others = values.shape
        values = transform(values.reshape(batch, rows, math.prod(others)), count, weights)
        values, weights = values.reshape(batch, *others, count), _UNWEIGHTED
    return values


@bare
def _transform(plan: Plan, values: np.ndarray, weights: np.ndarray, result: np.ndarray) -> None:
    """The last columns overlap, so that a sample never meets the numbers of another."""
    period, (_, columns, count), x = plan.places.size - 1, result.shape, plan.buffer
    size, last = values.shape[1], columns - LANES
    rows = size // columns
    for sample in range(len(values)):
        given, found = values[sample], result[sample]
        for first in range(0, columns, _PAIR):
            real, imaginary = min(first, last), min(first + LANES, last)
            for row in range(rows):
                i, j = row * columns + real, row * columns + imaginary
                a, b = load(given, i), load(given, j)
                if weights.size:
                    a, b = a * load(weights, i), b * load(weights, j)
                _put(x, row * _PAIR, (a, b))
            x[rows * _PAIR : period * _PAIR] = 0

            # Short pieces of long rows arrive slowly, so the next are fetched meanwhile.
            ahead = first + _PAIR if first + _PAIR < columns else size
            written = real * count
            for row in range(plan.butterflies.size // 4):
                if row < rows:
                    prefetch(given, ahead + row * columns + LANES - 1)
                    prefetch(given, ahead + row * columns + _PAIR - 1)
                    prefetch(weights, ahead + row * columns + LANES - 1)
                    prefetch(weights, ahead + row * columns + _PAIR - 1)
                    prefetch(found, written + row * LANES)
                _butterfly(plan, np.uintp(4 * row))

            for block in range(0, count, LANES):
                _write_tiles(plan, min(block, count - LANES), found, real, imaginary)


@inlined
def _write_tiles(plan: Plan, k: int, found: np.ndarray, real: int, imaginary: int) -> None:
    """Eight frequencies from k on, to eight rows from `real` on and eight from `imaginary` on."""
    a, b = _hartley(plan, k), _hartley(plan, k + 1)
    c, d = _hartley(plan, k + 2), _hartley(plan, k + 3)
    e, f = _hartley(plan, k + 4), _hartley(plan, k + 5)
    g, h = _hartley(plan, k + 6), _hartley(plan, k + 7)
    _write(found, real, k, transposed(a[0], b[0], c[0], d[0], e[0], f[0], g[0], h[0]))
    if imaginary > real:
        _write(found, imaginary, k, transposed(a[1], b[1], c[1], d[1], e[1], f[1], g[1], h[1]))


@inlined
def _write(matrix: np.ndarray, row: int, column: int, tile: tuple[Any, ...]) -> None:
    for lane in range(LANES):
        store(matrix, (row + lane) * matrix.shape[1] + column, tile[lane])


@inlined
def _hartley(plan: Plan, k: int) -> tuple[Any, Any]:
    """Frequency k of the real parts and of the imaginary ones, from their Fourier transform."""
    a, b = _get(plan.buffer, plan.places[np.uintp(k)])
    c, d = _get(plan.buffer, plan.places[np.uintp(plan.places.size - 1 - k)])
    mean, gap = splat(0.5) * (b + c), splat(0.5) * (a - d)
    return mean + gap, mean - gap


@inlined
def _butterfly(plan: Plan, entry: np.uintp) -> None:
    table, x, roots = plan.butterflies, plan.buffer, plan.roots
    radix, at = np.intp(table[entry]), np.intp(table[entry + np.uintp(1)])
    step, root = np.intp(table[entry + np.uintp(2)]), np.intp(table[entry + np.uintp(3)])
    a, b = _get(x, at), _get(x, at + step)
    if radix == 4:
        (p, q), (r, s) = _both(a, _get(x, at + 2 * step)), _both(b, _get(x, at + 3 * step))
        (a, c), (b, d) = _both(p, r), _both_turned(q, s)
        if step > _PAIR:
            b, c, d = (
                _turned(b, roots, root),
                _turned(c, roots, root + 2),
                _turned(d, roots, root + 4),
            )
        _put(x, at + 2 * step, c)
        _put(x, at + 3 * step, d)
    elif radix == 3:
        r, s = _both(b, _get(x, at + 2 * step))
        half, sine = splat(0.5), splat(_SINE_OF_A_THIRD)
        middle = a[0] - half * r[0], a[1] - half * r[1]
        a, (b, c) = _both(a, r)[0], _both_turned(middle, (sine * s[0], sine * s[1]))
        if step > _PAIR:
            b, c = _turned(b, roots, root), _turned(c, roots, root + 2)
        _put(x, at + 2 * step, c)
    elif radix == 2:
        a, b = _both(a, b)
        b = _turned(b, roots, root)
    else:
        _any_butterfly(plan, radix, at, step, root)
        return
    _put(x, at, a)
    _put(x, at + step, b)


@inlined
def _any_butterfly(plan: Plan, radix: int, at: int, step: int, root: int) -> None:
    """By Horner's rule in the root of unity."""
    x, roots = plan.buffer, plan.roots
    unit, spare = roots.size // radix, (plan.places.size - 1) * _PAIR
    for r in range(radix):
        _put(x, spare + r * _PAIR, _get(x, at + r * step))
    for q in range(radix):
        value = _get(x, spare + (radix - 1) * _PAIR)
        for r in range(radix - 2, -1, -1):
            value = _both(_get(x, spare + r * _PAIR), _turned(value, roots, q * unit))[0]
        _put(x, at + q * step, _turned(value, roots, q * root))


@inlined
def _get(x: np.ndarray, at: int) -> Complex:
    return load(x, at), load(x, at + LANES)


@inlined
def _put(x: np.ndarray, at: int, z: Complex) -> None:
    store(x, at, z[0])
    store(x, at + LANES, z[1])


@inlined
def _both(z: Complex, w: Complex) -> tuple[Complex, Complex]:
    """z ± w"""
    return (z[0] + w[0], z[1] + w[1]), (z[0] - w[0], z[1] - w[1])


@inlined
def _both_turned(z: Complex, w: Complex) -> tuple[Complex, Complex]:
    """z ± i w"""
    return (z[0] - w[1], z[1] + w[0]), (z[0] + w[1], z[1] - w[0])


@inlined
def _turned(z: Complex, roots: np.ndarray, at: int) -> Complex:
    """z times the root at that place"""
    cosine, sine = splat(roots[np.uintp(at)]), splat(roots[np.uintp(at + 1)])
    return z[0] * cosine - z[1] * sine, z[0] * sine + z[1] * cosine
