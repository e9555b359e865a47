"""Adding samples and levels until a tolerance is met, or a budget is spent."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

import numpy as np

from mlmc_hpc.estimators.accuracy import Accuracy
from mlmc_hpc.estimators.base import Assessment, Budget, Decision, Progress
from mlmc_hpc.estimators.goal import SAMPLES_TO_TELL_FROM_ZERO, Goal
from mlmc_hpc.estimators.rate_model import RateModel
from mlmc_hpc.estimators.structure import LevelStructure
from mlmc_hpc.statistics.levels import LevelStatistics
from mlmc_hpc.statistics.terms import Telescope, Term

PILOT_IF_CONSTANT = 1024  # on the base level; an output that seems constant may hide a rare event
SEARCH_BESIDE_OTHERS = 2**16
DEFAULT_CONTINUATION = 2
# A round takes at most this share of the time left, so that later ones can mend a wrong forecast.
ROUND_SHARE = 0.6
LAST_SHARE = 0.04  # the share of a budget that may stay unspent
_GAINS = 2 ** -np.geomspace(1, 1 / 128, 15)  # factors on the error that a round may aim at


@dataclass(frozen=True)
class Adaptive:
    """With `continuation`, the tolerance is reached through ones that fall by that factor."""

    structure: LevelStructure
    goal: Goal
    continuation: float | None = None
    tail_samples: int = 0  # the least on the base level
    density_samples: int = 0  # the same, and a quarter as many with each level above it
    adapts: ClassVar[bool] = True

    def start(self, earlier: Telescope | None, sampled: Collection[Term]) -> Telescope:
        return self.structure.start(earlier, sampled)

    def decide(self, progress: Progress) -> Decision:
        pilot = self._decision(Decision(self._pilot(progress), progress.telescope), progress)
        if pilot.targets or not progress.statistics:
            return pilot
        rates = self.structure.rate_model(progress.statistics)
        steps = (self.structure.step(rates, each) for each in self._stages(rates, progress.budget))
        checks = self._search(rates), self.structure.completed_pilots(rates)
        for wanted in chain((Decision(each, progress.telescope) for each in checks), steps):
            decision = self._decision(wanted, progress)
            if decision.targets and affordable(decision.targets, rates, progress.budget):
                return decision
        return pilot

    def forecast(self, progress: Progress) -> Mapping[Term, int]:
        if not progress.statistics:
            return {}
        rates = self.structure.rate_model(progress.statistics)
        accuracy = self.goal.accuracy(rates)
        if progress.budget or self.goal.relative:
            # Where these end is not known yet.
            if not (stage := next(self._stages(rates, progress.budget), None)):
                return {}
            accuracy = stage
        if self.structure.allocation.rate == 1:
            # The next decision starts from the targets, and may well leave the finest at theirs.
            due = [progress.targets.get(t, 0) - progress.failed.get(t, 0) for t in rates.terms]
            rates.counts = np.maximum(rates.counts, due)
        outlook = self.structure.early_outlook(rates, accuracy).items()
        counts = {term: n for term, n in outlook if term in progress.succeeded}
        return self._decision(Decision(counts, progress.telescope), progress).targets

    def assess(self, statistics: LevelStatistics) -> Assessment:
        return self.goal.assess(self.structure.rate_model(statistics))

    def _pilot(self, progress: Progress) -> dict[Term, float]:
        counts, base = self.structure.pilot(progress.telescope), progress.telescope.base_term
        rows = progress.statistics and progress.statistics.terms.get(base)
        constant = rows and np.any(rows.fine.is_constant)
        counts[base] = max(counts[base], self.tail_samples, PILOT_IF_CONSTANT if constant else 0)
        # Coarse levels may smear a narrow mode that finer ones show.
        for term in progress.telescope.weights.keys() & counts.keys():
            counts[term] = max(counts[term], self.density_samples // 4 ** (term.level - base.level))
        return counts

    def _search(self, rates: RateModel) -> dict[Term, float]:
        """The next counts in search of a value other than zero, with equal work on each term."""
        statistics = rates.statistics
        # A probability that was always zero has an error, which calls for its samples.
        if not (self.goal.stuck_at_zero(statistics) & ~statistics.is_probability).any():
            return {}
        # Beside outputs that vary, a zero is most often one by construction.
        most = SAMPLES_TO_TELL_FROM_ZERO if statistics.never_varied.all() else SEARCH_BESIDE_OTHERS
        on_base = min(self.structure.allocation.growth * rates.counts[0], most)
        counts = on_base * np.minimum(rates.costs[0] / rates.costs, 1)
        return dict(zip(rates.terms, counts, strict=True))

    def _stages(self, rates: RateModel, budget: Budget | None) -> Iterator[Accuracy]:
        """Accuracies to aim at, in order. The caller takes the first that calls for samples."""
        accuracy, bias = self.goal.accuracy(rates), rates.bias(rates.telescope.top).likely
        shortfall = accuracy.shortfall(bias, rates.cautious_variance)
        acceptable = 1.0 if self.goal.is_set else 0.0  # a budget alone accepts no error
        if shortfall <= acceptable:
            return
        # At max_level no samples can lower the bias, so aim at the variance alone.
        within_reach = self.goal.is_set and accuracy.passes(bias).all()
        if rates.finest >= self.structure.limits.max_level and not within_reach:
            shortfall = accuracy.shortfall(np.zeros(len(bias)), 2 * rates.cautious_variance)
        if shortfall == 0 and not self.goal.is_set:
            return
        shortfall = min(shortfall, 1e200)
        if budget:
            for gain in _GAINS if budget.left > LAST_SHARE * budget.total else ():
                stage = accuracy.scaled(max(gain * shortfall, acceptable))
                if affordable(self.structure.outlook(rates, stage), rates, budget, whole=True):
                    yield stage
            return
        # A relative tolerance rests on the estimate, which may be far too small at first.
        if factor := self.continuation or (DEFAULT_CONTINUATION if self.goal.relative else None):
            for power in range(math.ceil(math.log(max(shortfall, 1), factor)) - 1, 0, -1):
                yield accuracy.scaled(factor**power)
        yield accuracy

    def _decision(self, wanted: Decision, progress: Progress) -> Decision:
        """The wanted counts as targets that allow for failures, for the terms that need more."""
        targets = {}
        for term, count in wanted.targets.items():
            done, failed = progress.succeeded.get(term, 0), progress.failed.get(term, 0)
            if count > done:
                targets[term] = self.structure.allocation.target(count, done, failed)
        return Decision(targets, wanted.telescope)


def affordable(
    counts: Mapping[Term, float], rates: RateModel, budget: Budget | None, whole: bool = False
) -> bool:
    """Whether the counts can be reached in one round, or with `whole` in all the time left."""
    if budget is None:
        return True
    efforts, work, longest = rates.statistics.efforts, 0.0, 0.0
    for term, count in counts.items():
        known = efforts.get(term)
        if (added := count - (known.samples if known else 0)) > 0:
            like = known or efforts[rates.terms[-1]]
            growth = 1 if known else rates.cost_ratio ** (term.level - rates.finest)
            work += added * growth * like.seconds * like.ranks
            longest = max(longest, growth * like.seconds)
    return max(work / budget.ranks, longest) <= budget.left * (1 if whole else ROUND_SHARE)
