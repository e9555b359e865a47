"""The means and covariances of a group's samples, fold by fold. Sample i is in fold i mod 8."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

FOLDS = 8
_TRAINING = np.vstack([1 - np.eye(FOLDS), np.ones(FOLDS)])


@dataclass(frozen=True)
class FoldSums:
    counts: np.ndarray  # [fold]
    means: np.ndarray  # [fold, component, member]
    scatters: np.ndarray  # Σ (x − mean)(x − mean)ᵀ, [fold, component, member, member]

    @classmethod
    def of(cls, indices: np.ndarray, values: np.ndarray) -> FoldSums:
        """For rising indices, and their samples' values [component, member, sample]."""
        rows, folds = np.divmod(indices - indices[0] // FOLDS * FOLDS, FOLDS)
        present = np.zeros((FOLDS, 1, 1, rows[-1] + 1))
        present[folds, 0, 0, rows] = 1
        # Shifting by one sample first keeps a constant exact, and a large offset harmless.
        origin, shifted = values[..., 0], np.zeros((FOLDS, *values.shape[:2], rows[-1] + 1))
        shifted[folds, :, :, rows] = np.moveaxis(values, 2, 0) - origin
        counts = present.sum(axis=3)
        shifts = shifted.sum(axis=3) / np.maximum(counts, 1)
        deviations = (shifted - shifts[..., None]) * present
        means = np.where(counts > 0, origin + shifts, 0)
        return cls(counts.ravel(), means, deviations @ deviations.swapaxes(2, 3))

    def __add__(self, other: FoldSums) -> FoldSums:
        counts, gaps = self.counts + other.counts, other.means - self.means
        shares = (other.counts / np.maximum(counts, 1))[:, None, None]
        between = (self.counts[:, None, None] * shares * gaps)[..., None] * gaps[..., None, :]
        return FoldSums(
            counts, self.means + shares * gaps, self.scatters + other.scatters + between
        )

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    def training(self) -> FoldSums:
        """The sums without the first fold, without the second, and so on; and then of all."""
        sizes, offsets = _TRAINING * self.counts, self.means - self.means[0]
        counts = sizes.sum(axis=1)
        shifts = np.tensordot(sizes / counts[:, None], offsets, 1)
        gaps = np.moveaxis(offsets - shifts[:, None], 1, 3)  # [set, component, member, fold]
        between = (gaps * sizes[:, None, None]) @ gaps.swapaxes(2, 3)
        within = np.tensordot(_TRAINING, self.scatters, 1)
        return FoldSums(counts, self.means[0] + shifts, within + between)
