"""The bias that multilevel MCMC has because its coarse proposals are not quite independent.

Rejections move a level's mean by some D from that of its proposals. If successive proposals have
the correlation ρ, then to first order only (1 − ρ) of the full shift is found, and D ρ / (1 − ρ)
is missing. Both are measured; ρ is the largest of the component's, the misfit's, the probe's and
the log weight's. For a statistic or a whole field, the level's whole correction stands in for D.

With K lanes, ρ is that within a lane, and about the share r / K of that bias remains, where r is
the share of rejections. That is empirical, and does not hold from a level on that `is_wider`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.mcmc.state import State
from mlmc_hpc.methods.mcmc.trace import (
    MISFIT,
    PROBE,
    SHIFT,
    WEIGHT_OF_PROPOSAL,
    WEIGHT_OF_STATE,
    Mixing,
)
from mlmc_hpc.statistics.levels import LevelStatistics

ALLOWED, AIMED_AT = 0.45, 0.4  # of the tolerance, for all levels together
MOST_RESTARTS = 4  # of a level's samples
# On Gaussian hierarchies the whole loss is up to 1.5 times the first-order one.
HIGHER_ORDERS = 1.3
WIDER, UNEVEN = 2, 0.3  # see `is_wider`; both are empirical
_HIGHEST = 0.99
_PRECISE = 0.01  # the error of a correlation, below which only the tolerance asks for samples


class Dependence(NamedTuple):
    """By component."""

    correlation: np.ndarray
    noise: float  # its standard error
    shift: np.ndarray  # times the share of the bias that lanes leave

    @classmethod
    def of(
        cls,
        mixing: Mixing,
        log_weights: np.ndarray,
        samples: int,
        sources: np.ndarray,
        means: np.ndarray,
        share: float,
    ) -> "Dependence":
        """`means` are the pair's. `sources` has each one's component in the trace, or else −1."""
        own = mixing.proposal_correlation
        least = max(own[MISFIT], own[PROBE], lag_correlation(log_weights))
        noise, is_traced = 1.5 / samples**0.5, sources >= 0
        # A correction may be far larger than its error, so mere noise must not multiply it.
        beyond_noise = max(own.max(), least) - 2 * noise
        correlation = np.where(is_traced, np.maximum(own[sources], least), beyond_noise)
        shift = np.where(is_traced, mixing.mean[SHIFT, sources], means)
        return cls(np.clip(correlation, 0, _HIGHEST), noise, share * shift)

    @property
    def missing(self) -> np.ndarray:
        """What the pair's mean lacks."""
        return HIGHER_ORDERS * self.shift * self.correlation / (1 - self.correlation)

    @property
    def bias(self) -> np.ndarray:
        return abs(self.missing)

    def factor(self, component: int, goal: float) -> float:
        """On the subsampling, to bring a bias down to the goal; 1 if it may be mere noise."""
        correlation, bias = self.correlation[component], self.bias[component]
        if correlation < 2 * self.noise or bias <= goal:
            return 1
        wanted = correlation * goal / bias
        return min(max(math.log(wanted) / math.log(correlation), 1.5), 4)

    def needs_samples(self, component: int, goal: float) -> bool:
        """To tell whether a bias above the goal is mere noise."""
        is_unsure = self.correlation[component] < 2 * self.noise and self.noise > _PRECISE
        return bool(is_unsure and self.bias[component] > goal)


def is_wider(mixing: Mixing) -> bool:
    """Whether a pair's fine posterior reaches where the coarse one seldom proposes.

    The log weight then varies more over the states than over the proposals; a mere shift leaves
    the two alike. Chains enter such a tail rarely and stay long, so short ones miss it.
    """
    of_states, of_proposals = mixing.variance[WEIGHT_OF_STATE], mixing.variance[WEIGHT_OF_PROPOSAL]
    return bool(of_states > max(WIDER * of_proposals, UNEVEN))


def with_bias(statistics: LevelStatistics) -> LevelStatistics:
    """The subsampling's bias adds to the levels' where the two have one sign.

    Elsewhere their squares add, since two rough estimates cannot be trusted to cancel.
    """
    missing, bias = statistics.missing, statistics.subsampling_bias
    lacking = sum(missing.get(term, 0) for term in statistics.telescope.weights)
    trend = sum(statistics.terms[t].difference.mean + missing[t] for t in sorted(missing)[-2:])
    added = np.where(lacking * trend < 0, 0, bias)
    return replace(statistics, added_bias=added, smoothing=statistics.smoothing + (bias - added))


def log_weights(states: Sequence[State]) -> np.ndarray:
    """Φ(ℓ − 1) − Φ(ℓ) by [state, chain], for states of the level ℓ. The base has none."""
    return np.array([each.coarse.misfit - each.misfit for each in states if each.coarse])


def lag_sums(origins: Sequence[State], proposals: Sequence[State]) -> np.ndarray:
    """Σ (1, u, u², (u − u′)²) over coarse proposals, where u′ is at their subchains' origins.

    The log weight u = Φ(ℓ − 1) − Φ(ℓ) decides what their own level ℓ accepts. It stays longest
    where u is large, so u is about twice as correlated as an output, and the next level's
    rejections, which make the shift, follow a function much like it.
    """
    u = log_weights(proposals)
    jumps = u - log_weights(origins)
    solved = np.isfinite(jumps)
    u, jumps = u[solved], jumps[solved]
    return np.array([len(u), u.sum(), u @ u, jumps @ jumps])


def lag_correlation(sums: np.ndarray) -> float:
    """From `lag_sums`. It is 0 if there are none, or if the weights vary only by rounding."""
    count, first, second, jumps = sums
    squares = second - first**2 / max(count, 1)
    return float(1 - jumps / (2 * squares)) if squares > 1e-12 * (count + second) else 0.0
