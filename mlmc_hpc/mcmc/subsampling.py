"""The bias that multilevel MCMC has because its coarse proposals are not quite independent.

Rejections move a level's mean by some D from that of its proposals. If successive proposals have
the correlation ρ, then to first order only (1 − ρ) of the full shift is found, and D ρ / (1 − ρ)
is missing. Both are measured; ρ is that of the component or of the misfit, whichever is larger.
"""

import math
from typing import NamedTuple

import numpy as np

from mlmc_hpc.mcmc.trace import JUMP, SHIFT, TOP, Mixing

ALLOWED, AIMED_AT = 0.35, 0.1  # of the tolerance: for all levels together, and for one
_HIGHEST = 0.99


class Dependence(NamedTuple):
    """By component."""

    correlation: np.ndarray
    noise: float  # its standard error
    shift: np.ndarray

    @classmethod
    def of(cls, mixing: Mixing, samples: int) -> "Dependence":
        variance = np.where(np.isnan(mixing.r_hat[TOP + 1]), np.nan, mixing.variance[TOP + 1])
        own = np.nan_to_num(1 - mixing.mean[JUMP] / (2 * variance))
        correlation = np.clip(np.maximum(own[:-1], own[-1]), 0, _HIGHEST)
        return cls(correlation, 1.5 / math.sqrt(samples), abs(mixing.mean[SHIFT, :-1]))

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
