"""The estimator on hierarchies whose level means and variances are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlmc_hpc.estimators.base import LevelData
from mlmc_hpc.statistics.moments import Moments


class Hierarchy(NamedTuple):
    mean: Callable
    variance: Callable
    gamma: float
    skewed: bool = False

    @property
    def truth(self):
        return sum(self.mean(level) for level in range(200))

    def run(self, estimator, seed):
        rng, moments = np.random.default_rng(seed), []
        while True:
            levels = [LevelData(each, 2 ** (self.gamma * n)) for n, each in enumerate(moments)]
            targets = list(estimator.decide(levels))
            if targets == [each.count for each in moments]:
                return estimator.assess(levels), levels
            moments += [Moments()] * (len(targets) - len(moments))
            for level, target in enumerate(targets):
                noise = rng.standard_normal((1, target - moments[level].count))
                if self.skewed:
                    noise = (np.exp(noise) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
                moments[level] += Moments.of(self.mean(level) + self.variance(level) ** 0.5 * noise)

    def least_cost(self, tolerance):
        """With the true means and variances, and the best split of the tolerance."""
        costs = []
        for finest in range(2, 25):
            bias = self.truth - sum(map(self.mean, range(finest + 1)))
            effort = sum(
                (self.variance(n) * 2 ** (self.gamma * n)) ** 0.5 for n in range(finest + 1)
            )
            if abs(bias) < tolerance:
                costs.append(effort**2 / (tolerance**2 - bias**2))
        return min(costs)
