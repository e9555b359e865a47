"""A vectorised exp. NumPy has one only for AVX-512, and elsewhere takes several times as long."""

import math

import numpy as np

from mlmc_hpc.machine.jit import inlined, interleaved
from mlmc_hpc.noise import polynomial

_WHOLE = 1.5 * 2.0**52  # adding it rounds to a whole number, which the low bits then hold
# The first part has so few bits that n times it is exact.
_LOG_TWO = (0.693359375, -2.1219444005469057e-4)
_BEYOND = 800.0  # where the result has long been zero or infinite
# Taylor coefficients in r², highest first, of cosh r and of sinh r / r.
_EVEN = tuple(1 / math.factorial(2 * k) for k in reversed(range(7)))
_ODD = tuple(1 / math.factorial(2 * k + 1) for k in reversed(range(7)))


def exponential(values: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """exp(scale · values), to two units in the last place."""
    result = np.empty(values.shape)
    exponentiate(np.ascontiguousarray(values, float).ravel(), scale, result.ravel())
    return result


@interleaved
def exponentiate(values: np.ndarray, scale: float, result: np.ndarray) -> None:
    """exp x = 2ⁿ exp r, for x = n log 2 + r. 2ⁿ is two factors, each of which is within range."""
    for i in range(values.size):
        x = scale * values[i]
        x = _BEYOND if x > _BEYOND else -_BEYOND if x < -_BEYOND else x
        n = x * (1 / math.log(2)) + _WHOLE - _WHOLE
        r, half = x - n * _LOG_TWO[0] - n * _LOG_TWO[1], 0.5 * n + _WHOLE - _WHOLE
        reduced = polynomial(_EVEN, r * r) + r * polynomial(_ODD, r * r)
        result[i] = reduced * _power_of_two(half) * _power_of_two(n - half)


@inlined
def _power_of_two(n: float) -> np.float64:
    biased = np.float64(n + (_WHOLE + 1023)).view(np.uint64)
    return np.uint64(biased << np.uint64(52)).view(np.float64)
