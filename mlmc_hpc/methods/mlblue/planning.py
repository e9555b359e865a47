"""The next round: more samples, a finer level, or a first look at a wider group."""

from collections.abc import Iterator, Mapping

import numpy as np

from mlmc_hpc.estimators.accuracy import Accuracy
from mlmc_hpc.estimators.adaptive import LAST_SHARE, PILOT_IF_CONSTANT, ROUND_SHARE
from mlmc_hpc.estimators.allocation import Independent
from mlmc_hpc.estimators.base import Budget, LevelLimits
from mlmc_hpc.estimators.bias import POOLED_LEVELS
from mlmc_hpc.estimators.goal import SAMPLES_TO_TELL_FROM_ZERO
from mlmc_hpc.estimators.multilevel import Multilevel
from mlmc_hpc.methods.mlblue.accuracy import Errors
from mlmc_hpc.methods.mlblue.allocation import Allocation
from mlmc_hpc.methods.mlblue.estimate import Estimate
from mlmc_hpc.methods.mlblue.groups import group_of
from mlmc_hpc.methods.mlblue.keys import Keys
from mlmc_hpc.methods.mlblue.links import link_term
from mlmc_hpc.methods.mlblue.split import Split
from mlmc_hpc.methods.mlblue.state import State
from mlmc_hpc.methods.mlblue.sums import FOLDS
from mlmc_hpc.statistics.terms import Telescope, Term

MESH_GROUP, MODEL_GROUP = 3, 6  # the default group_size without a last level, and with one
MOST_PLANNED = 16  # components in one allocation; the others get their turn in later rounds
AIM = 0.98  # of the variance budget, so that noise calls for fewer further rounds
LAST_STEP = 2.5  # the factor by which a count may grow, when it goes all the way
WORTH_A_LOOK = 2  # times a wider group's pilot, that its finest level is about to cost anyway
_GAINS = (0.5, 0.7, 0.85, 0.95)  # factors on the error that a round within a budget may aim at

Counts = Mapping[Term, float]  # of successful samples


class Planner:
    def __init__(self, state: State, keys: Keys, limits: LevelLimits) -> None:
        self._state, self._keys, self._structure = state, keys, Multilevel(limits)
        self._size = keys.group_size or (MODEL_GROUP if limits.levels else MESH_GROUP)

    def decide(self, budget: Budget | None) -> Counts:
        """The groups that need more samples, once all have reached their targets."""
        state, given = self._state, self._keys.samples
        if unmet := self._unmet(self._pilot()):
            return unmet
        if given:
            return self._unmet(self._given_counts(given))
        estimate = Estimate(state, self._structure.limits)
        if not estimate.levels.varies.all() and state.count(Term.alone(0)) < PILOT_IF_CONSTANT:
            return {Term.alone(0): PILOT_IF_CONSTANT}
        for accuracy in self._stages(estimate, budget):
            counts = self._unmet(self._step(estimate, accuracy))
            if counts and self._is_affordable(counts, budget):
                return counts
        return {}

    def _unmet(self, counts: Counts) -> Counts:
        return {group: n for group, n in counts.items() if n > self._state.count(group)}

    def _pilot(self) -> Counts:
        """That of multilevel Monte Carlo, and a few more where failures have left too few."""
        groups, given = self._state.groups, self._keys.samples
        first_top = len(given) - 1 if given else self._structure.first_top
        telescope = Telescope(0, max([first_top, *(group.level for group in groups)]))
        counts = self._structure.pilot(telescope)
        if given:
            counts = dict.fromkeys(counts, FOLDS)
        for group, each in groups.items():
            if not each.samples.are_enough:
                counts[group] = max(counts.get(group, 0), each.samples.count + 1)
        return counts

    def _given_counts(self, given: list[int]) -> Counts:
        """Each level's samples go to its widest group, apart from those that test its link."""
        widest = [self._widest(level) for level in range(len(given))]
        if tests := self._tests(widest):
            return tests
        counts: dict[Term, float] = {}
        for group, count in zip(widest, given, strict=True):
            others = [g for g in self._state.groups if g.level == group.level and g != group]
            counts[group] = max(count - sum(map(self._state.count, others)), _pilot_of(group))
        return counts

    def _widest(self, level: int) -> Term:
        """The level and those below it, as far as their links are exact or not yet tested."""
        lowest, links = level, self._state.links
        while lowest > max(level + 1 - self._size, 0):
            if (link := links.get(lowest)) and not link.is_exact:
                break
            lowest -= 1
        return group_of(range(max(min(lowest, level - 1), 0), level + 1))

    def _tests(self, groups: list[Term]) -> Counts:
        levels = {level for group in groups if group.levels[2:] for level in group.levels[:-1]}
        return {link_term(level): 1 for level in sorted(levels - self._state.links.keys())}

    def _stages(self, estimate: Estimate, budget: Budget | None) -> Iterator[Accuracy]:
        """Accuracies to aim at, in order. The caller takes the first that calls for samples."""
        keys, errors = self._keys, Errors.of(estimate, self._keys)
        has_tolerance = bool(keys.tolerance or keys.relative_tolerance)
        tolerance = errors.tolerance if has_tolerance else np.ones(len(errors.tolerance))
        if estimate.regressions.counts.sum() >= SAMPLES_TO_TELL_FROM_ZERO:
            tolerance = np.where(errors.at_zero, np.inf, tolerance)
        accuracy, variance = Accuracy(tolerance, keys.confidence), self._variance(estimate)
        acceptable = 1.0 if has_tolerance else 0.0
        if (shortfall := accuracy.shortfall(errors.bias, variance)) <= acceptable:
            return
        # At max_level no samples can lower the bias, so steps are measured by the variance alone.
        if estimate.levels.top >= self._structure.limits.max_level:
            without_bias = accuracy.shortfall(np.zeros(len(variance)), 2 * variance)
            shortfall = min(shortfall, without_bias) or acceptable
        if budget:
            gains = _GAINS if shortfall and budget.left > LAST_SHARE * budget.total else ()
            yield from (accuracy.scaled(max(gain * shortfall, acceptable)) for gain in gains)
            return
        # A relative tolerance rests on the estimate, which may be far too small at first.
        if keys.relative_tolerance and shortfall > 3:
            yield accuracy.scaled(shortfall / 3)
        yield accuracy

    def _variance(self, estimate: Estimate) -> np.ndarray:
        return estimate.safe_variance(self._keys.confidence)

    def _step(self, estimate: Estimate, accuracy: Accuracy) -> Counts:
        bias, learnt, top = estimate.bias.after(), estimate.regressions, estimate.levels.top
        room, variance = accuracy.budget(bias.likely), self._variance(estimate)
        allocation = self._allocation(estimate, np.argsort(-variance / room)[:MOST_PLANNED])
        chosen = allocation.components
        wanted = self._cheapest(estimate, allocation, variance[chosen], AIM * room[chosen])
        plan = Split(estimate, accuracy, allocation, wanted, self._structure.limits.max_level)
        if extra := plan.levels_to_add(sure_only=False):
            # Samples cannot be taken back, so until the levels are settled take only the least.
            worst, whole = chosen[0], accuracy.budget(np.zeros(len(room)))
            share = room[worst] / whole[worst] if np.isfinite(whole[worst]) else 1
            wanted = np.maximum(share * wanted, learnt.counts)
        if exploration := self._exploration(allocation, wanted):
            return exploration
        counts = _next_round(allocation, wanted)
        sharper = self._sharpened(counts, top)
        if not extra:
            # Only at max_level can a bias fail here, and more samples may yet clear it.
            is_unclear = ~accuracy.passes(bias.likely) & (bias.noise > accuracy.tolerance / 8)
            return sharper if is_unclear.any() and accuracy.passes(bias.least).all() else counts
        if not plan.levels_to_add(sure_only=True):
            # The bias may be noise, so first take the samples that are due anyway, or are cheaper.
            if np.any(wanted > 2 * (learnt.within @ learnt.counts)):
                return counts
            price = sum((sharper[g] - counts[g]) * self._state.cost(g) for g in counts)
            if 0 < price < plan.cost_of_next_level():
                return sharper
        return counts | {Term.pair(top + 1): Independent().pilot(top + 1)}

    def _allocation(self, estimate: Estimate, components: np.ndarray) -> Allocation:
        """A sampled group's margin is what its held-out samples call for."""
        learnt, predicted = estimate.regressions, estimate.predicted[components]
        ratios = estimate.cautious_parts[components] / np.where(predicted > 0, predicted, np.inf)
        measured = np.clip(ratios - 1, 0, 1e4) * np.sqrt(learnt.counts)
        margins = np.where(learnt.counts, measured, np.sqrt(estimate.kurtoses[components] - 1))
        costs = np.array([self._state.cost(group) for group in learnt.groups])
        return Allocation(learnt, components, costs, estimate.floors.of(components), margins)

    def _cheapest(
        self, estimate: Estimate, allocation: Allocation, variance: np.ndarray, room: np.ndarray
    ) -> np.ndarray:
        """Where the allocation's own variance is too hopeful, it must still fall by what lacks."""
        done = allocation.learnt.counts
        if not (misses := variance > room).any():
            return done
        present = allocation.parts(done).sum(axis=1)
        lacking = np.clip(room / np.where(misses, variance, 1), 0.5, 1)
        budget = np.where(misses, np.minimum(room, present * lacking), 2 * present)
        counts = allocation.cheapest(np.maximum(budget, 1e-12 * present))
        if not np.any(counts > done):
            parts = estimate.cautious_parts[allocation.components[0]]
            counts[np.argmax(parts / np.maximum(done, 1) / allocation.costs)] += 1
        return counts

    def _exploration(self, allocation: Allocation, wanted: np.ndarray) -> Counts:
        """Only a group's samples tell whether it pays, so each level tries its widest one."""
        learnt, state = allocation.learnt, self._state
        levels = [group.level for group in learnt.groups]
        due = np.bincount(levels, (wanted - learnt.counts) * allocation.costs)
        groups = [
            group
            for level in range(2, len(due))
            if (group := self._widest(level)) not in learnt.place
            and due[level] >= WORTH_A_LOOK * _pilot_of(group) * state.cost(group)
        ]
        return self._tests(groups) or {group: _pilot_of(group) for group in groups}

    def _sharpened(self, counts: Counts, top: int) -> Counts:
        """At least twice the samples on the levels that the bias is estimated from."""
        sharper = dict(counts)
        for level in range(max(top + 1 - POOLED_LEVELS, 1), top + 1):
            groups = [group for group in counts if group.level == level and group.levels[1:]]
            lacking = sum(2 * self._state.count(group) - counts[group] for group in groups)
            sharper[Term.pair(level)] += max(lacking, 0)
        return sharper

    def _is_affordable(self, counts: Counts, budget: Budget | None) -> bool:
        if budget is None:
            return True
        state = self._state
        seconds = sum((n - state.count(g)) * state.seconds(g) for g, n in counts.items())
        return seconds / budget.ranks <= ROUND_SHARE * budget.left


def _pilot_of(group: Term) -> int:
    return FOLDS * max(len(group.levels) - 1, 1)


def _next_round(allocation: Allocation, wanted: np.ndarray) -> dict[Term, float]:
    """A count that is far off goes half the way at most, since its variance is not yet sure."""
    learnt = allocation.learnt
    known = learnt.within @ learnt.counts
    limited = np.minimum(Independent.growth * known, wanted / 2)
    counts = np.maximum(np.where(wanted > LAST_STEP * known, limited, wanted), learnt.counts)
    return dict(zip(learnt.groups, counts.tolist(), strict=True))
