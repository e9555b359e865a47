"""Multilevel Monte Carlo: E Q ≈ Σ over levels of the mean of Y = Q(level) − Q(level − 1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_hpc.estimators.allocation import optimal_counts, quick_counts
from mlmc_hpc.estimators.base import Assessment, LevelData
from mlmc_hpc.estimators.bias import POOLED_LEVELS
from mlmc_hpc.estimators.survey import Survey
from mlmc_hpc.statistics.ranges import rung_above

FIRST_LEVELS = 3
PILOT = (128, 64, 32, 16, 16, 8)  # the least samples by level; the last entry repeats
PILOT_IF_CONSTANT = 1024  # on level 0, since what has not varied yet may be a rare event
GROWTH = 8  # the most that a count grows before the variances are looked at again
LEAST_VARIANCE_SHARE = 0.1  # of tolerance²; a bias that leaves less fails the bias test
FORECAST_MARGIN = 1.1
MOST_SAMPLES = 2**50


@dataclass(frozen=True)
class FixedMLMC:
    """A given number of samples on each level. With `levels`, the last of those is the truth."""

    samples: Sequence[int]
    levels: int | None = None

    @property
    def max_level(self) -> int:
        return len(self.samples) - 1

    def decide(self, levels: Sequence[LevelData]) -> Sequence[int]:
        return self.samples

    def forecast(self, levels: Sequence[LevelData]) -> Sequence[int]:
        return ()

    def assess(self, levels: Sequence[LevelData]) -> Assessment:
        return Survey(levels, self.levels).assessment()


@dataclass(frozen=True)
class AdaptiveMLMC:
    """Adds samples and levels until bias² + variance ≤ tolerance² for every component."""

    tolerance: float
    max_level: int
    levels: int | None = None
    resolved_level: int = 0

    def decide(self, levels: Sequence[LevelData]) -> Sequence[int]:
        wanted = self._pilot(levels)
        if _satisfied(wanted, levels):
            wanted = self._refine(Survey(levels, self.levels))
        return _targets(wanted, levels)

    def forecast(self, levels: Sequence[LevelData]) -> Sequence[int]:
        survey = Survey(levels, self.levels)
        extra, budget = 0, np.array(self.tolerance**2)
        if len(levels) >= FIRST_LEVELS:
            extra, budget = self._cheapest_split(survey, survey.bias.likely)
        return _targets(FORECAST_MARGIN * _counts_for(survey, budget, extra)[: len(levels)], levels)

    def assess(self, levels: Sequence[LevelData]) -> Assessment:
        return Survey(levels, self.levels).assessment()

    def _pilot(self, levels: Sequence[LevelData]) -> np.ndarray:
        first = min(self.levels or max(FIRST_LEVELS, self.resolved_level + 1), self.max_level + 1)
        counts = _pilot_counts(max(first, len(levels)))
        if levels and np.any(levels[0].difference.variance == 0):
            counts[0] = PILOT_IF_CONSTANT
        return counts

    def _refine(self, survey: Survey) -> np.ndarray:
        done, known = survey.counts, len(survey.counts)
        variance = (survey.cautious_variances / done[:, None]).sum(axis=0)
        if np.all(survey.bias.likely**2 + variance <= self.tolerance**2):
            return done

        extra, budget = self._cheapest_split(survey, survey.bias.likely)
        if not extra:
            counts = quick_counts(survey.cautious_variances, survey.costs, budget, done)
            if self._bias_may_be_noise(survey):
                counts = _sharpen_bias(counts, done)
            return np.minimum(counts, GROWTH * done)
        # Samples cannot be taken back, so until the levels are settled take only the least needed.
        counts, (next_count,) = np.split(
            _counts_for(survey, np.array(self.tolerance**2), 1), [known]
        )
        wanted = np.minimum(counts, GROWTH * done)
        if not self._cheapest_split(survey, survey.bias.least)[0]:
            # The bias may be noise, so first take the samples that are due anyway, or are cheaper.
            if np.any(counts > 2 * done):
                return wanted
            sharper = _sharpen_bias(wanted, done)
            if (sharper - wanted) @ survey.costs < next_count * survey.extended_costs(1)[-1]:
                return sharper
        return np.append(wanted, _pilot_counts(known + 1)[-1])

    def _bias_may_be_noise(self, survey: Survey) -> bool:
        """Whether more samples might pass a bias test that has failed."""
        likely, least, noise, _ = survey.bias
        passing = self.tolerance * math.sqrt(1 - LEAST_VARIANCE_SHARE)
        unclear = (likely > passing) & (noise > self.tolerance / 8)
        return bool(np.any(unclear) and np.all(least < passing))

    def _cheapest_split(self, survey: Survey, bias: np.ndarray) -> tuple[int, np.ndarray]:
        """How many levels to add, and the variance budget that their bias leaves.

        This optimises the split of the tolerance: each further level leaves more for the variance.
        """
        options = []
        most = max(self.max_level + 1 - len(survey.counts), 0)
        for extra in range(most + 1):
            share = 1 - (bias * 2 ** (-survey.bias.alpha * extra) / self.tolerance) ** 2
            passes = share >= LEAST_VARIANCE_SHARE
            budget = np.where(passes, share, 0.5) * self.tolerance**2
            if passes.all():
                cost = _counts_for(survey, budget, extra) @ survey.extended_costs(extra)
                options.append((cost, extra, budget))
        return min(options)[1:] if options else (most, budget)


def _counts_for(survey: Survey, budget: np.ndarray, extra: int) -> np.ndarray:
    """The optimal counts with `extra` more levels."""
    least = _pilot_counts(len(survey.counts) + extra)
    least[: len(survey.counts)] = survey.counts
    variances = survey.extended_variances(survey.cautious_variances, extra)
    return optimal_counts(variances, survey.extended_costs(extra), budget, least)


def _sharpen_bias(counts: np.ndarray, done: np.ndarray) -> np.ndarray:
    """At least twice the samples on the levels that the bias is estimated from."""
    first = max(len(done) - POOLED_LEVELS, 1)
    return np.append(counts[:first], np.maximum(counts, 2 * done)[first:])


def _pilot_counts(levels: int) -> np.ndarray:
    return np.array([PILOT[min(level, len(PILOT) - 1)] for level in range(levels)], float)


def _satisfied(wanted: np.ndarray, levels: Sequence[LevelData]) -> bool:
    return len(wanted) == len(levels) and all(
        level.difference.count >= count for count, level in zip(wanted, levels, strict=True)
    )


def _targets(wanted: np.ndarray, levels: Sequence[LevelData]) -> list[int]:
    """Counts of successful samples as counts of all samples, on the ladder where they grow."""
    targets = []
    for number, count in enumerate(np.minimum(wanted, MOST_SAMPLES)):
        done, failed = 0, 0
        if number < len(levels):
            done, failed = levels[number].difference.count, levels[number].failed
        targets.append(rung_above(math.ceil(count) + failed) if count > done else done + failed)
    return targets
