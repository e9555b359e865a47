"""The cheapest sample counts of the groups: minimise Σ n c, subject to eᵀ Ψ(n)⁻¹ e ≤ budget.

The best weights for given counts are known, and so are the best counts for given weights:
n ∝ √(V / c), where V is the variance of one weighted sample. The two are found in turn. Each
component has a Lagrange multiplier, which grows while its variance exceeds its budget.

The number of steps is fixed. The counts are then a continuous function of the covariances, and do
not change with the order in which samples were summed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlmc_hpc.methods.mlblue.levels import Floors
from mlmc_hpc.methods.mlblue.regressions import Regressions, solve
from mlmc_hpc.methods.mlblue.sums import FOLDS

STEPS, STEPS_AFTER_PRUNING = 48, 16
FEWEST = 2 * FOLDS  # samples for which a new group is begun
LEAST_SHARE = 0.05  # of the most samples that any group with the same finest level has


@dataclass(frozen=True)
class Allocation:
    """For some `components`. Arrays are [component, group].

    A variance from n samples is raised by the factor 1 + `margins` / √n.
    """

    learnt: Regressions
    components: np.ndarray
    costs: np.ndarray
    floors: Floors
    margins: np.ndarray

    def parts(self, counts: np.ndarray) -> np.ndarray:
        """Each group's part in the variance of the finest level's estimate."""
        learnt = self.learnt
        rows = learnt.rows[-1, self.components]
        pooled = learnt.within @ np.maximum(counts, learnt.counts)
        variances = np.maximum(learnt.variances[-1, self.components], self.floors.at(pooled))
        variances *= 1 + self._leverages / pooled
        worth = counts / (1 + self.margins / np.sqrt(np.maximum(counts, FOLDS)))
        information = (rows * (worth @ learnt.tails.T / variances)[..., None]).swapaxes(1, 2) @ rows
        finest = np.zeros((rows.shape[2], 1))
        finest[-1] = 1
        effects = (rows @ solve(information, finest))[..., 0]
        parts: np.ndarray = effects**2 / variances @ learnt.tails * worth
        return parts

    @cached_property
    def _leverages(self) -> np.ndarray:
        """Times the samples that they are from."""
        learnt = self.learnt
        return np.asarray(learnt.leverages[-1, self.components] * (learnt.within @ learnt.counts))

    def cheapest(self, budget: np.ndarray) -> np.ndarray:
        """At least the present counts, and no new group for the sake of a few samples."""
        done = self.learnt.counts
        counts = self.improve(done, budget, STEPS)
        levels = np.array([group.level for group in self.learnt.groups])
        most = np.where(levels[:, None] == levels, counts, 0).max(axis=1)
        counts[(done == 0) & (counts < np.maximum(FEWEST, LEAST_SHARE * most))] = 0
        return self.improve(done, budget, STEPS_AFTER_PRUNING, counts)

    def improve(
        self, least: np.ndarray, budget: np.ndarray, steps: int, counts: np.ndarray | None = None
    ) -> np.ndarray:
        """From `counts`, or else from the same cost for every group. A count of zero stays so."""
        if counts is None:
            counts = np.maximum(least, self.learnt.counts @ self.costs / self.costs)
            counts *= (self.parts(counts).sum(axis=1) / budget).max()
            counts = np.maximum(counts, least)
        shares = self.parts(counts) / budget[:, None]
        # At the optimum, Σ multiplier × share = n c for each group that is above its least count.
        multipliers, free = shares.sum(axis=1) ** 8, counts > least
        free = free if (multipliers @ shares)[free].any() else counts > 0
        multipliers *= (counts * self.costs)[free].sum() / (multipliers @ shares)[free].sum()
        for _ in range(steps):
            counts = np.maximum(least, np.sqrt(multipliers @ shares * counts / self.costs))
            shares = self.parts(counts) / budget[:, None]
            multipliers *= np.sqrt(shares.sum(axis=1))
        return counts
