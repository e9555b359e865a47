"""Named samples: `(seed, term, index)` determines a sample's standard normals.

Each term has one endless stream of normals, and sample i of n inputs is positions [i n, (i+1) n)
of it. Any stretch can be drawn on its own: positions 2c and 2c + 1 are the Box–Muller transform of
the Philox4x32-10 block with counter (c, term) and key `seed`.

NumPy's generators take several times as long and may change between releases. Here the loop
vectorises, and uses only arithmetic that IEEE 754 fixes, so every machine draws the same bits.
"""

import math
from collections.abc import Sequence

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined, interleaved, unrolled
from mlmc_hpc.machine.memory import keep_freed_memory

_BLOCK = 512  # pairs that stay in the first-level cache
_U = np.uint64
_WORD, _LOW = _U(32), _U(0xFFFFFFFF)
_MANTISSA_BITS, _MANTISSA = _U(52), _U(2**52 - 1)
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_BITS_OF_ROOT_HALF = np.sqrt(np.float64(0.5)).view(np.uint64)

# Taylor coefficients in x², highest first, each exact to rounding on the range where it is used.
_ATANH = tuple(1 / (2 * k + 1) for k in reversed(range(10)))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))


def sample_inputs(seed: int, term: int, start: int, stop: int, inputs: int) -> np.ndarray:
    """The inputs of samples [start, stop), with shape (stop − start, inputs)."""
    return normals(seed, term, start * inputs, stop * inputs).reshape(stop - start, inputs)


def partial_inputs(
    seed: int, term: int, start: int, stop: int, inputs: int, stretches: Sequence[range]
) -> np.ndarray:
    """Some stretches of the columns of `sample_inputs`, without drawing the rest."""
    return np.array(
        [
            np.concatenate([normals(seed, term, at + s.start, at + s.stop) for s in stretches])
            for at in range(start * inputs, stop * inputs, inputs)
        ]
    )


def normals(seed: int, term: int, start: int, stop: int) -> np.ndarray:
    """Positions [start, stop) of a term's stream."""
    keep_freed_memory()
    skip = start % 2
    pairs = np.empty(2 * ((stop + 1) // 2 - start // 2))
    _fill(pairs, np.empty((2, _BLOCK), _U), _U(seed), _U(term % 2**64), _U(start // 2))
    return pairs[skip : skip + stop - start]


def leading_normals(seed: int, streams: np.ndarray, count: int) -> np.ndarray:
    """Positions [0, count) of each of these streams, with shape (streams, count)."""
    keep_freed_memory()
    rows = np.empty((len(streams), count + count % 2))
    _fill_rows(rows, np.empty((2, _BLOCK), _U), _U(seed), np.array(streams, _U))
    return rows[:, :count]


def random_words(seed: int, term: int, start: int, stop: int) -> np.ndarray:
    """Positions [start, stop) of a second stream, of uniform 64-bit words."""
    words = np.empty(stop - start, np.uint64)
    _fill_words(words, _U(seed), _U((term + 2**63) % 2**64), _U(start))
    return words


@bare
def _fill_words(words: np.ndarray, seed: np.uint64, stream: np.uint64, first: np.uint64) -> None:
    for i in range(words.size):
        words[i] = philox(first + _U(i), stream, seed)[0]


@interleaved
def _fill(
    pairs: np.ndarray, scratch: np.ndarray, seed: np.uint64, term: np.uint64, first: np.uint64
) -> None:
    """In stages, since the processor cannot overlap the turns of one long loop."""
    radial, angular = scratch[0], scratch[1]
    for start in range(0, pairs.size // 2, _BLOCK):
        block, counter = pairs[2 * start : 2 * (start + _BLOCK)], first + _U(start)
        for i in range(block.size // 2):
            radial[i], angular[i] = philox(counter + _U(i), term, seed)
        for i in range(block.size // 2):
            radial[i] = np.float64(-2 * logarithm(uniform(radial[i]))).view(np.uint64)
        for i in range(block.size // 2):
            radius = math.sqrt(_U(radial[i]).view(np.float64))
            cosine, sine = _direction(angular[i])
            block[2 * i], block[2 * i + 1] = radius * cosine, radius * sine


@bare
def _fill_rows(rows: np.ndarray, scratch: np.ndarray, seed: np.uint64, streams: np.ndarray) -> None:
    for i in range(len(streams)):
        _fill(rows[i], scratch, seed, streams[i], _U(0))


@unrolled
def philox(low: np.uint64, high: np.uint64, key: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), with words packed in pairs."""
    a, b, c, d = low & _LOW, low >> _WORD, high & _LOW, high >> _WORD
    key0, key1 = key & _LOW, key >> _WORD
    for _ in range(10):
        p, q = _U(0xD2511F53) * a, _U(0xCD9E8D57) * c
        a, b, c, d = (q >> _WORD) ^ b ^ key0, q & _LOW, (p >> _WORD) ^ d ^ key1, p & _LOW
        key0, key1 = (key0 + _U(0x9E3779B9)) & _LOW, (key1 + _U(0xBB67AE85)) & _LOW
    return a | (b << _WORD), c | (d << _WORD)


@inlined
def uniform(bits: np.uint64) -> np.float64:
    """The low 52 bits as a number strictly between 0 and 1."""
    return _U((bits & _MANTISSA) | _BITS_OF_ONE).view(np.float64) - (1 - 2.0**-53)


@inlined
def logarithm(x: float) -> np.float64:
    """log x = e log 2 + 2 atanh((m − 1) / (m + 1)), for x = 2^e m and √½ ≤ m < √2."""
    shifted = np.float64(x).view(np.uint64) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    exponent = np.int32(np.int32(shifted >> _MANTISSA_BITS) - 1023)
    mantissa = _U((shifted & _MANTISSA) + _BITS_OF_ROOT_HALF).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + 2 * ratio * polynomial(_ATANH, ratio * ratio)


@inlined
def _direction(bits: np.uint64) -> tuple[float, float]:
    """A uniform point of the circle: an angle within ±π/4, turned by the two top bits."""
    angle = (uniform(bits) - 0.5) * (math.pi / 2)
    x, y = polynomial(_COSINE, angle * angle), angle * polynomial(_SINE, angle * angle)
    if bits & _U(1 << 62):
        x, y = -y, x
    return (-x, -y) if bits & _U(1 << 63) else (x, y)


@unrolled
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value
