"""The bias that multilevel MCMC has because its coarse proposals are not quite independent.

Rejections move a level's mean by some D from that of its proposals. If successive proposals have
the correlation ρ, then to first order only (1 − ρ) of the full shift is found, and D ρ / (1 − ρ)
is missing. Both are measured; ρ is the largest of the component's, the misfit's and the probe's.
For a statistic or a whole field, the level's whole correction stands in for D.
"""

import math
from typing import NamedTuple

import numpy as np

from mlmc_hpc.mcmc.trace import JUMP, MISFIT, PROBE, SHIFT, TOP, Mixing

ALLOWED, AIMED_AT = 0.35, 0.1  # of the tolerance: for all levels together, and for one
MOST_RESTARTS = 4  # of a level's samples
_HIGHEST = 0.99


class Dependence(NamedTuple):
    """By component."""

    correlation: np.ndarray
    noise: float  # its standard error
    shift: np.ndarray

    @classmethod
    def of(
        cls, mixing: Mixing, samples: int, sources: np.ndarray, means: np.ndarray
    ) -> "Dependence":
        """`means` are the pair's. `sources` has each one's component in the trace, or else −1."""
        variance = np.where(np.isnan(mixing.r_hat[TOP + 1]), np.nan, mixing.variance[TOP + 1])
        own = np.nan_to_num(1 - mixing.mean[JUMP] / (2 * variance))
        least, noise, is_traced = max(own[MISFIT], own[PROBE]), 1.5 / samples**0.5, sources >= 0
        # A correction may be far larger than its error, so mere noise must not multiply it.
        correlation = np.where(is_traced, np.maximum(own[sources], least), own.max() - 2 * noise)
        shift = np.where(is_traced, mixing.mean[SHIFT, sources], means)
        return cls(np.clip(correlation, 0, _HIGHEST), noise, abs(shift))

    @property
    def bias(self) -> np.ndarray:
        return self.shift * self.correlation / (1 - self.correlation)

    def factor(self, component: int, goal: float) -> float:
        """On the subsampling, to bring a bias down to the goal; 1 if it may be mere noise."""
        correlation, bias = self.correlation[component], self.bias[component]
        if correlation < 2 * self.noise or bias <= goal:
            return 1
        wanted = correlation * goal / bias
        return min(max(math.log(wanted) / math.log(correlation), 1.5), 4)
