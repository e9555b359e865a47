"""Higher-order quasi-Monte Carlo: digital nets of order 2, by interlacing (Dick, 2008 and 2011).

Input j takes its binary digits in turns from coordinates 2j and 2j + 1 of a Sobol point. They are
scrambled before that: a scramble of the interlaced digits would lose the order.
"""

from dataclasses import dataclass

import numpy as np

from mlmc_hpc.points.rules import DIMENSION, Scrambles, Sobol


@dataclass(frozen=True)
class Interlaced:
    dimension: int = DIMENSION

    def bits(self, dimension: int) -> int:
        return Sobol().bits(dimension)

    def points(self, numbers: np.ndarray, shifts: np.ndarray, scrambles: Scrambles) -> np.ndarray:
        """A digital shift commutes with interlacing, so it may come last."""
        unshifted = np.zeros((len(numbers), 2 * shifts.shape[1]), np.uint64)
        spread = _spread(Sobol().points(numbers, unshifted, scrambles) >> np.uint64(32))
        return np.asarray((spread[:, ::2] << np.uint64(1) | spread[:, 1::2]) ^ shifts)


def _spread(words: np.ndarray) -> np.ndarray:
    """Moves bit i of 32 to bit 2i, in place."""
    for width in (16, 8, 4, 2, 1):
        words |= words << np.uint64(width)
        words &= np.uint64((2**64 - 1) // (2**width + 1))  # `width` zeros and ones, in turns
    return words
