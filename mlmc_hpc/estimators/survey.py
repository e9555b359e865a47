"""The statistics of all levels, and what follows from them for levels not yet sampled."""

from collections.abc import Sequence

import numpy as np

from mlmc_hpc.estimators.base import Assessment, LevelData
from mlmc_hpc.estimators.bias import ALPHA_PRIOR, Bias, estimate_bias
from mlmc_hpc.estimators.rates import fit_alpha, fit_beta, fit_gamma
from mlmc_hpc.statistics.moments import Moments

PRIOR_SAMPLES = 16  # the weight of a variance extrapolated from the level below
RATE_PRIOR = (1.5, 1)  # the mean and deviation of β and γ, for want of levels to fit


class Survey:
    """Arrays are laid out [level, component]. With `exact_levels`, the last one has no bias."""

    def __init__(self, levels: Sequence[LevelData], exact_levels: int | None) -> None:
        self.counts = np.array([level.difference.count for level in levels], float)
        self.costs = np.array([level.cost for level in levels])
        self.means = np.array([level.difference.mean for level in levels])
        self.variances = np.array([level.difference.variance for level in levels])
        self.beta, self.gamma = fit_beta(self.variances, self.counts), fit_gamma(self.costs)
        for level in range(1, len(levels)):
            if self.counts[level] < 2:
                self.variances[level] = self.variances[level - 1]
        self.errors = np.sqrt(self.variances / self.counts[:, None])
        self._variance_ratio = 2 ** -np.clip(self.beta.with_prior(*RATE_PRIOR).value, 0, None)
        self._cost_ratio = 2 ** max(self.gamma.with_prior(*RATE_PRIOR).value[0], 0)
        self.cautious_variances = self._cautious([level.difference.kurtosis for level in levels])

        self.bias = estimate_bias(self.means, np.sqrt(self.cautious_variances.T / self.counts).T)
        if len(levels) == exact_levels:
            self.bias = Bias(*np.zeros((4, self.means.shape[1])))
        self._allow_for_rare_jumps(levels[0].difference)

    def _allow_for_rare_jumps(self, coarsest: Moments) -> None:
        """N differences that are all zero, as of an indicator, may hide a jump once in N.

        Its square is taken to be m₄ / m₂ of level 0, which is 1 for a rare event.
        """
        jump = np.nan_to_num(coarsest.kurtosis * coarsest.variance, posinf=0)
        unseen = (self.means == 0) & (self.variances == 0)
        floor = np.where(unseen, jump / self.counts[:, None], 0)
        self.cautious_variances = np.maximum(self.cautious_variances, floor)

    def _cautious(self, kurtoses: Sequence[np.ndarray]) -> np.ndarray:
        """Variances to plan with: few samples tend to miss the tail, and so to fall short.

        Each is raised by its own standard error, and towards what the level below predicts.
        """
        excess = np.nan_to_num(np.maximum(np.array(kurtoses) - 1, 2), nan=2, posinf=2)
        variances = self.variances * (1 + np.sqrt(excess / self.counts[:, None]))
        for level in range(2, len(variances)):
            shortfall = np.maximum(
                variances[level - 1] * self._variance_ratio - variances[level], 0
            )
            variances[level] += shortfall * PRIOR_SAMPLES / (PRIOR_SAMPLES + self.counts[level])
        return variances

    def extended_costs(self, extra: int) -> np.ndarray:
        return _extend(self.costs, self.costs[-1], self._cost_ratio, extra)

    def extended_variances(self, variances: np.ndarray, extra: int) -> np.ndarray:
        return _extend(variances, variances[-1], self._variance_ratio, extra)

    def extended_means(self, extra: int) -> np.ndarray:
        """A forecast, so with the likeliest α and not the cautious one of the bias."""
        alpha = fit_alpha(self.means, self.errors).with_prior(*ALPHA_PRIOR).value
        last = np.copysign(self.bias.likely * (2**self.bias.alpha - 1), self.means[-1])
        return _extend(self.means, last, 2 ** -np.maximum(alpha, self.bias.alpha), extra)

    def assessment(self) -> Assessment:
        return Assessment(
            mean=self.means.sum(axis=0),
            std_error=np.sqrt((self.errors**2).sum(axis=0)),
            bias=self.bias.likely,
            alpha=fit_alpha(self.means, self.errors).value,
            beta=self.beta.value,
            gamma=float(self.gamma.value[0]),
        )


def _extend(
    values: np.ndarray, last: np.ndarray, ratio: np.ndarray | float, extra: int
) -> np.ndarray:
    return np.array([*values, *(last * ratio**step for step in range(1, extra + 1))])
