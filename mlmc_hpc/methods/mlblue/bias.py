"""The bias of the finest level, from the means of the differences between levels."""

import numpy as np

from mlmc_hpc.estimators.base import LevelLimits
from mlmc_hpc.estimators.bias import Bias, estimate_bias
from mlmc_hpc.estimators.rate_model import RateModel
from mlmc_hpc.estimators.rates import fit_alpha


class MeshBias:
    """`means` [pair, component] are weighted estimates of the differences, with these `variances`.

    The weights serve the finest level, so a plain mean of differences is often the surer one.
    """

    def __init__(
        self, plain: RateModel, means: np.ndarray, variances: np.ndarray, limits: LevelLimits
    ) -> None:
        plain_variances = plain.cautious_variances[1:] / plain.counts[1:, None]
        is_surer = variances < plain_variances
        means = np.where(is_surer, means, plain.means[1:])
        errors = np.sqrt(np.where(is_surer, variances, plain_variances))
        self._m = limits.refinement
        self.alpha = fit_alpha(means, errors, self._m)
        # The jump at a new feature says nothing of the decay after it.
        first = limits.min_level if len(means) >= limits.min_level + 2 else 0
        self._present = estimate_bias(means[first:], errors[first:], self._m)
        if len(means) + 1 == limits.levels:
            self._present = Bias(*np.zeros((4, means.shape[1])))

    def after(self, extra: int = 0) -> Bias:
        """With so many more levels."""
        likely, least, noise, alpha = self._present
        decay = self._m ** (-alpha * extra)
        return Bias(decay * likely, decay * least, decay * noise, alpha)
