"""What the multilevel and the single-level methods share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlmc_hpc.estimators.accuracy import Accuracy
from mlmc_hpc.estimators.allocation import SMALL_SHARE, Allocation, Independent
from mlmc_hpc.estimators.base import Decision, LevelLimits
from mlmc_hpc.estimators.bias import POOLED_LEVELS
from mlmc_hpc.estimators.rate_model import RateModel
from mlmc_hpc.model import FIRST_LEVELS
from mlmc_hpc.statistics.levels import LevelStatistics
from mlmc_hpc.statistics.terms import Telescope, Term

LEAST_BASE_LEVEL_PILOT = 2  # a finer base level still starts with this level's count


@dataclass(frozen=True)
class LevelStructure(ABC):
    """`order` is the power of h that Richardson's extrapolation removes from the bias."""

    limits: LevelLimits
    allocation: Allocation = field(default_factory=Independent)
    order: float | None = None
    drops_levels: bool = True  # Markov chains do not, being built on the coarser ones

    @property
    @abstractmethod
    def depth(self) -> int:
        """The least number of pairs from which the bias is estimated."""

    @abstractmethod
    def start(self, earlier: Telescope | None, sampled: Collection[Term]) -> Telescope: ...

    @abstractmethod
    def fixed(self, samples: Sequence[int], sampled: Collection[Term]) -> Decision:
        """The terms and their targets, for counts that the user gives by level."""

    @abstractmethod
    def step(self, rates: RateModel, accuracy: Accuracy) -> Decision:
        """The next round, for an accuracy that has not been reached."""

    @abstractmethod
    def outlook(self, rates: RateModel, accuracy: Accuracy) -> Mapping[Term, float]:
        """The final counts that an accuracy is expected to take, with levels not yet sampled."""

    def early_outlook(self, rates: RateModel, accuracy: Accuracy) -> Mapping[Term, float]:
        """The same, with a guess for the levels whose pilots are still running."""
        return self.outlook(rates, accuracy)

    def rate_model(self, statistics: LevelStatistics) -> RateModel:
        return RateModel(statistics, self.limits, self.depth)

    def pilot(self, telescope: Telescope) -> dict[Term, float]:
        lowest = max(min(telescope.base, telescope.top - self.depth), 0)
        counts = self.pilot_pairs(lowest + 1, telescope.top)
        base = self.allocation.pilot(min(telescope.base, LEAST_BASE_LEVEL_PILOT))
        counts = {telescope.base_term: base, **counts}
        # Coarser levels say nothing of a new feature's variance, and few samples may have it.
        if first := self.limits.min_level:
            term = Term.pair(first) if first > telescope.base else telescope.base_term
            if term in counts:
                counts[term] = max(counts[term], self.allocation.pilot(0))
        return counts

    def pilot_pairs(self, first: int, last: int) -> dict[Term, float]:
        return {Term.pair(n): self.fewest(n) for n in range(first, last + 1)}

    def fewest(self, level: int) -> int:
        """The samples that a pair must have, whatever they cost."""
        return self.allocation.pilot(level)

    def completed_pilots(self, rates: RateModel) -> dict[Term, float]:
        """Counts for the pilots that were cut, but may add more than a small share to an error.

        Few samples cannot show that a variance has fallen, so that of the level below counts too.
        """
        squared_error = rates.cautious_variance + np.nan_to_num(rates.tail.likely) ** 2
        variances = np.maximum(rates.cautious_variances[1:], rates.cautious_variances[:-1])
        with np.errstate(all="ignore"):
            counts = np.nan_to_num(variances / (SMALL_SHARE * squared_error)).max(axis=1)
        wanted = {
            term: min(count, self.allocation.pilot(term.level))
            for term, count in zip(rates.terms[1:], counts, strict=True)
        }
        return {t: n for t, n in wanted.items() if n > rates.statistics.efforts[t].samples}

    def telescope(self, base: int, top: int) -> Telescope:
        extrapolates = self.order and top and top + 1 != self.limits.levels
        ratio = self.limits.refinement ** (self.order or 1)
        return Telescope(base, top, 1 / (ratio - 1) if extrapolates else 0)

    @property
    def _extra_levels(self) -> int:
        """An extrapolated value takes two levels, so its bias needs one level more."""
        return 1 if self.order else 0

    @property
    def first_top(self) -> int:
        max_level, levels, resolved_level, *_ = self.limits
        least = max(FIRST_LEVELS + self._extra_levels, resolved_level + 1)
        return min((levels or least) - 1, max_level)

    def sharpened(self, counts: np.ndarray, done: np.ndarray) -> np.ndarray:
        """At least twice the samples in the rows that the bias is estimated from."""
        first = max(len(done) - POOLED_LEVELS - self._extra_levels, 1)
        return np.append(counts[:first], np.maximum(counts, 2 * done)[first:])

    def bias_may_be_noise(self, rates: RateModel, accuracy: Accuracy) -> bool:
        """Whether more samples might pass a bias test that has failed."""
        likely, least, noise, _ = rates.tail
        unclear = ~accuracy.passes(likely) & (noise > accuracy.tolerance / 8)
        return bool(np.any(unclear) and np.all(accuracy.passes(least)))
