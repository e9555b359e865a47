"""The samples as multilevel Monte Carlo would see them, and what they may have missed."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mlmc_hpc.estimators.base import LevelLimits
from mlmc_hpc.estimators.rate_model import RateModel
from mlmc_hpc.estimators.tails import SAMPLES_PER_KURTOSIS
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.mlblue.regressions import RIDGE
from mlmc_hpc.methods.mlblue.samples import Samples
from mlmc_hpc.statistics.accumulator import FINE
from mlmc_hpc.statistics.levels import Effort, Functional, LevelStatistics, Rows, TermMoments
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.terms import Telescope, Term


class Floors(NamedTuple):
    """The least variance that m samples can vouch for in a residual. Arrays are [component, group].

    An event of probability 1 / m may not have been seen. If it leaves a residual of size J, it adds
    J² / m to the variance. J is taken to be the largest plain difference of the group's finest
    level, J² = κ Var Y, and the floor is never above Var Y itself.
    """

    jumps: np.ndarray  # J²
    caps: np.ndarray
    rounding: np.ndarray

    def at(self, counts: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(self.jumps / counts, self.caps), self.rounding)

    def of(self, components: np.ndarray) -> "Floors":
        return Floors(*(each[components] for each in self))


class Levels:
    """Each sample counts for its finest level. Arrays are [level, component].

    `moments` has those with the level below among the pairs, and the others as levels alone.
    """

    def __init__(
        self,
        samples: Mapping[Term, Samples],
        cost: Callable[[Term], float],
        layout: Layout,
        limits: LevelLimits,
    ) -> None:
        self._cost, self._layout, self._limits = cost, layout, limits
        self.moments: dict[Term, Moments] = {}
        for group, each in samples.items():
            pair = Term.pair(group.level)
            term = pair if group.levels[:2] == pair.levels else Term.alone(group.level)
            self.moments[term] = self.moments.get(term, Moments()) + each.moments
        self.top = max(group.level for group in samples)
        self._pairs = [Term.pair(level) for level in range(self.top + 1)]
        self.values = [
            sum((each[FINE] for term, each in self.moments.items() if term.level == n), Moments())
            for n in range(self.top + 1)
        ]
        spreads = [TermMoments.of_moments(self.moments[term]) for term in self._pairs]
        self.plain = self._rate_model(spreads)
        own = TermMoments(
            *map(np.array, zip(*map(TermMoments.of_moments, self.values), strict=True))
        )
        self._own_variances = np.where(own.is_constant, 0, own.variance)
        self._own_kurtoses = np.where(own.is_constant, 3, np.fmax(own.kurtosis, 3))
        self.varies = np.asarray((self._own_variances > 0).any(axis=0))
        self.difference_kurtoses = np.array([np.fmax(each.kurtosis[0], 3) for each in spreads])
        # N samples cannot show a kurtosis above N, so few inherit that of the level below.
        for level, count in enumerate(self.plain.counts[1:], 1):
            below = self.difference_kurtoses[level - 1]
            inherited = np.where(count < SAMPLES_PER_KURTOSIS * below, below, 0)
            self.difference_kurtoses[level] = np.maximum(self.difference_kurtoses[level], inherited)

    def kurtoses(self, groups: Sequence[Term]) -> np.ndarray:
        """[component, group]: of its finest level alone, or else of that level's differences."""
        return _by_group(groups, self._own_kurtoses, self.difference_kurtoses)

    def floors(self, groups: Sequence[Term]) -> Floors:
        own, plain = self._own_variances, self.plain.cautious_variances
        largest = (own * self._own_kurtoses).max(axis=0)
        jumps_alone = np.where(own > 0, own * self._own_kurtoses, largest)
        # A level of another scale differs by far more than any regression on it could leave.
        caps = np.where(own > 0, np.minimum(plain, own), plain)
        # Differences that were all zero already have the variance J² / N.
        is_zero = self.plain.sample_variances == 0
        jumps = caps * np.where(is_zero, self.plain.counts[:, None], self.difference_kurtoses)
        rounding = RIDGE * np.where(own > 0, own, np.where(self.varies, largest, 1))
        return Floors(
            _by_group(groups, jumps_alone, jumps),
            _by_group(groups, np.where(own > 0, own, largest), caps),
            _by_group(groups, rounding, rounding),
        )

    def _rate_model(self, spreads: Sequence[TermMoments]) -> RateModel:
        layout, pairs = self._layout, self._pairs
        by_name = {
            name: Functional(
                layout.shapes[name],
                {term: Rows.of(each, place) for term, each in zip(pairs, spreads, strict=True)},
            )
            for name, place in layout.places.items()
        }
        efforts = {term: Effort(self.moments[term].count, self._cost(term)) for term in pairs}
        statistics = LevelStatistics.of(by_name, efforts, Telescope(0, self.top))
        return RateModel(statistics, self._limits, 0)


def _by_group(groups: Sequence[Term], alone: np.ndarray, joined: np.ndarray) -> np.ndarray:
    return np.transpose([(joined if each.levels[1:] else alone)[each.level] for each in groups])
