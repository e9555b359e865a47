"""Central moments up to the fourth that merge without cancellation."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

ROUNDING = 1e-13  # of the values' size: a spread below it is none


@dataclass(frozen=True)
class Moments:
    """`table` stacks the mean and the sums of (x − mean)^k for k = 2, 3, 4 along its first axis.

    Its other axes are those of one sample. `a + b` gives the moments of the pooled samples, by
    Pébay's update formulas.
    """

    count: int = 0
    table: np.ndarray = field(default_factory=lambda: np.zeros(4))

    @classmethod
    def of(cls, samples: np.ndarray) -> Moments:
        """The moments of samples that lie along the last axis."""
        count = samples.shape[-1]
        if count == 0:
            return cls()
        # Shifting by one sample first keeps a constant exact, and a large offset harmless.
        deviations = samples - samples[..., :1]
        shift = deviations.mean(axis=-1)
        deviations -= shift[..., None]
        with np.errstate(over="ignore", invalid="ignore"):
            squares = deviations * deviations
            higher = [np.einsum("...i,...i", squares, power) for power in (deviations, squares)]
            return cls(count, np.array([samples[..., 0] + shift, squares.sum(axis=-1), *higher]))

    def __add__(self, other: Moments) -> Moments:
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        a, b = self.count / count, other.count / count
        (mean, a2, a3, a4), (other_mean, b2, b3, b4) = self.table, other.table
        with np.errstate(over="ignore", invalid="ignore"):
            gap = other_mean - mean
            between = count * a * b * gap * gap
            third = (a - b) * between + 3 * (a * b2 - b * a2)
            fourth = (1 - 3 * a * b) * between + 6 * (a * a * b2 + b * b * a2)
            table = [
                mean + b * gap,
                a2 + b2 + between,
                a3 + b3 + gap * third,
                a4 + b4 + gap * (gap * fourth + 4 * (a * b3 - b * a3)),
            ]
        return Moments(count, np.array(table))

    def __getitem__(self, index: int) -> Moments:
        return Moments(self.count, self.table[:, index]) if self.count else self

    @property
    def mean(self) -> np.ndarray:
        return self.table[0]

    @property
    def variance(self) -> np.ndarray:
        """The unbiased sample variance; NaN with fewer than two samples."""
        return self.table[1] / (self.count - 1 if self.count > 1 else np.nan)

    @property
    def kurtosis(self) -> np.ndarray:
        """E(x − mean)⁴ / variance², which is 3 for a normal; NaN for a constant."""
        with np.errstate(all="ignore"):
            return self.count * self.table[3] / self.table[1] ** 2
