"""Extensible quasi-Monte Carlo rules in base 2. Points are 64-bit fractions, [sample, input]."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mlmc_hpc.noise import random_words

DIMENSION = 1024
_SOBOL_BITS = 30
_SCRAMBLES = 2**62  # where the seeds of scrambles start in a term's stream of words


class Scrambles(NamedTuple):
    """Names the randomisation of each sample."""

    seed: int
    term: int
    replicates: np.ndarray


class Rule(Protocol):
    @property
    def dimension(self) -> int: ...

    def bits(self, dimension: int) -> int:
        """The rule has 2^bits points."""

    def points(self, numbers: np.ndarray, shifts: np.ndarray, scrambles: Scrambles) -> np.ndarray:
        """The points with these numbers, each randomised by its row of uniform `shifts`."""


def _affordable_bits(dimension: int) -> int:
    """Making a rule takes points × dimension steps, which this keeps to a second or two."""
    return min(26 - (dimension - 1).bit_length(), 20)


@dataclass(frozen=True)
class Lattice:
    """Point k is {φ(k) z + shift}, where φ mirrors the bits of k. z is given, or else searched."""

    weights: tuple[float, ...] = ()
    vector: tuple[int, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.vector or self.weights)

    def bits(self, dimension: int) -> int:
        # Published vectors for n points have components up to n / 2, or up to n.
        return (2 * max(self.vector)).bit_length() if self.vector else _affordable_bits(dimension)

    def points(self, numbers: np.ndarray, shifts: np.ndarray, scrambles: Scrambles) -> np.ndarray:
        mirrored = np.zeros(len(numbers), np.uint64)
        for bit in range(int(numbers.max()).bit_length()):
            mirrored |= (numbers >> bit & 1).astype(np.uint64) << np.uint64(63 - bit)
        return mirrored[:, None] * _vector(self, shifts.shape[1]) + shifts


@functools.lru_cache(maxsize=64)
def _vector(lattice: Lattice, dimension: int) -> np.ndarray:
    if lattice.vector:
        return np.array(lattice.vector[:dimension], np.uint64)
    from mlmc_hpc.points.cbc import generating_vector

    return generating_vector(lattice.weights[:dimension], lattice.bits(dimension))


@dataclass(frozen=True)
class Sobol:
    """SciPy's scrambled points, with a digital shift that also fills their lowest bits."""

    dimension: int = DIMENSION

    def bits(self, dimension: int) -> int:
        return _affordable_bits(dimension)

    def points(self, numbers: np.ndarray, shifts: np.ndarray, scrambles: Scrambles) -> np.ndarray:
        seed, term, replicates = scrambles
        present, rows = np.unique(replicates, return_inverse=True)
        ours = [_scramble(shifts.shape[1], seed, term, each) for each in present.tolist()]
        points = shifts.copy()
        for bit in range(int(numbers.max()).bit_length()):
            directions, set_in = np.array([e.direction(bit) for e in ours]), numbers >> bit & 1 > 0
            points[set_in] ^= directions[rows[set_in]]
        return points


class _Scramble:
    """SciPy reaches a point only by passing all before it, so its direction numbers are kept."""

    def __init__(self, dimension: int, seed: int) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(dimension, bits=_SOBOL_BITS, seed=np.random.default_rng(seed))
        self._directions: list[np.ndarray] = []
        self._last = self._engine.random(1)

    def direction(self, bit: int) -> np.ndarray:
        """In Gray code order, it is all that points 2^bit − 1 and 2^bit differ by."""
        engine = self._engine
        while (known := len(self._directions)) <= bit:
            if (gap := 2**known - engine.num_generated) > 0:
                self._last = engine.fast_forward(gap - 1).random(1)
            before, self._last = self._last, engine.random(1)
            words = (np.vstack([before, self._last]) * 2**_SOBOL_BITS).astype(np.uint64)
            self._directions.append((words[0] ^ words[1]) << np.uint64(64 - _SOBOL_BITS))
        return self._directions[bit]


@functools.lru_cache(maxsize=512)
def _scramble(dimension: int, seed: int, term: int, replicate: int) -> _Scramble:
    (word,) = random_words(seed, term, _SCRAMBLES + replicate, _SCRAMBLES + replicate + 1)
    return _Scramble(dimension, int(word))
