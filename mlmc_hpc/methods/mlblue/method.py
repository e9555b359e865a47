"""Rank 0's side: it asks for the planner's samples, adds them up, and counts their failures."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.estimators.base import MOST_SAMPLES, Budget
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.base import (
    ChangedModelError,
    Method,
    Problem,
    Remaining,
    Repeated,
    missed_share,
)
from mlmc_hpc.methods.mlblue.groups import name_of, needs_links
from mlmc_hpc.methods.mlblue.links import is_link_term, link_term, references
from mlmc_hpc.methods.mlblue.planning import Planner
from mlmc_hpc.methods.mlblue.presentation import GroupPresentation
from mlmc_hpc.methods.mlblue.state import Group, State
from mlmc_hpc.methods.mlblue.summary import summarise
from mlmc_hpc.methods.mlblue.sums import FOLDS
from mlmc_hpc.methods.mlblue.work import Found, GroupSampler
from mlmc_hpc.methods.telescoping.choices import declared_cost, limits_of
from mlmc_hpc.parallel.tasks import Task, TaskResult
from mlmc_hpc.results.result import Result
from mlmc_hpc.statistics.accumulator import FINE
from mlmc_hpc.statistics.ranges import Demand, Ranges, count_above
from mlmc_hpc.statistics.terms import Term
from mlmc_hpc.store.runfile import RunRecord

MOST_COMPONENTS = 1000
_SAME_SAMPLE = 1e-6  # of an output's spread, which leaves room for solver tolerances


class BestLinearUnbiased(Method):
    presentation = GroupPresentation

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if name := next(iter(problem.statistics), None):
            raise InputError(
                f'statistics.{name}: the method "mlblue" gives only means. Use "mlmc" or "mlqmc".'
            )
        if name := next(iter(problem.model.meshes), None):
            raise InputError(
                f'estimator.method: "mlblue" cannot weigh the whole field {name!r}, which has '
                'other points on each level. Use "mlmc" or "mlqmc", or ask for values at points.'
            )
        self._limits, self._state = limits_of(problem), State(declared_cost(problem))
        self._planner = Planner(self._state, problem.keys, self._limits)
        self._has_asked = False
        self._repeats: dict[Term, set[int]] = {}  # the stored samples that are still to come again
        self._repeated = Repeated()

    def work(self) -> GroupSampler:
        return GroupSampler(self.problem.seed, self.problem.max_failures)

    def payload(self, task: Task) -> Any:
        if is_link_term(task.term):
            return references(self._state.groups[Term.pair(task.level)].samples)
        return self._state.links if needs_links(task.term) else None

    def demand(self, budget: Budget | None) -> Mapping[Term, Demand] | None:
        if self._has_asked and (self._repeats or self._missing()):
            return None
        if not (self._repeats or self._missing()):
            for term, count in self._planner.decide(budget).items():
                self._raise_target(term, count)
        self._has_asked = True
        if self._repeats:
            return {
                term: Demand(0, Ranges(), repeat=list(Ranges((i, i + 1) for i in indices)))
                for term, indices in self._repeats.items()
            }
        return self._missing()

    def record(self, result: TaskResult) -> None:
        (term, start, stop), state = result.task, self._state
        if is_link_term(term):
            state.links[term.level] = result.value
            return
        found: Found = result.value
        if self._repeats:
            return self._compare(term, found)
        self._accept(found.layout, term.level)
        group, ranks = state.groups[term], self.problem.resources.ranks_per_sample[term.level]
        timing = result.timing
        timing = replace(
            timing, seconds=ranks * timing.seconds, cold_seconds=ranks * timing.cold_seconds
        )
        group.samples += replace(found.samples, timing=timing)
        group.done.add(start, stop)
        if found.samples.failures:
            self._enforce_allowance(term, found)

    def summary(self, finished: bool) -> Result:
        return summarise(self._state, self.problem, self._limits, finished)

    def remaining(self, budget: Budget | None) -> Remaining:
        """Of the present round."""
        state = self._state
        seconds = sum((e.target - len(e.done)) * state.seconds(g) for g, e in state.groups.items())
        is_timed = seconds and state.usable()
        return Remaining(seconds / self.problem.resources.workers if is_timed else math.nan, True)

    def save(self, record: RunRecord) -> None:
        record.layout, record.state = self._state.layout, self._state.tree()

    def restore(self, stored: RunRecord, same_goal: bool, same_code: bool) -> None:
        state = self._state
        state.restore(None, stored.state)
        self._accept(stored.layout, 0)
        if not same_goal:
            # The targets served another goal, so only the gaps among the samples are still filled.
            state.groups = {term: each for term, each in state.groups.items() if any(each.done)}
            for group in state.groups.values():
                group.target = min(group.target, _on_the_grid(max(stop for _, stop in group.done)))
        if (top := max((each.level for each in state.groups), default=0)) > self._limits.max_level:
            key = "samples" if self.problem.keys.samples else "max_level"
            raise InputError(
                f"estimator.{key}: the run file has samples on level {top}, but this job ends at "
                f"level {self._limits.max_level}. Allow that level, or choose another output."
            )
        # Whatever ended the last job may have caused a failure, as by killing a child process.
        is_settled = same_goal and same_code and stored.result["state"] == "finished"
        if not is_settled or self._failed() > self.problem.max_failures:
            for group in state.groups.values():
                for index in group.samples.failures:
                    group.done.remove(index, index + 1)
                group.samples = replace(group.samples, failures={})

    def repeat(self, share: float, in_doubt: bool) -> None:
        for term, group in self._state.groups.items():
            count = max(int(share * group.samples.count), 1 if in_doubt else 0)
            if indices := sorted(group.samples.kept)[:count]:
                self._repeats[term] = set(indices)
        if count := sum(map(len, self._repeats.values())):
            account = (
                f"{count:,} stored samples were repeated, and agree. That could miss a change to "
                f"under {missed_share(count)} of the samples, or a larger one on a single level."
            )
            self._repeated = Repeated(account, count)

    @property
    def confirmed(self) -> bool:
        return not self._repeats

    def repeated(self) -> Repeated:
        return self._repeated

    def adds_samples(self, result: TaskResult) -> bool:
        return self.confirmed and (is_link_term(result.task.term) or result.value.samples.count > 0)

    def _missing(self) -> dict[Term, Demand]:
        state = self._state
        tests = [link_term(level) for level, link in state.links.items() if link is None]
        return {term: Demand(1, Ranges()) for term in tests} | {
            term: Demand(each.target, each.done)
            for term, each in state.groups.items()
            if not each.is_complete
        }

    def _raise_target(self, term: Term, count: float) -> None:
        if is_link_term(term):
            self._state.links[term.level] = None
            return
        group = self._state.groups.setdefault(term, Group())
        target = math.ceil(min(count, MOST_SAMPLES)) + len(group.samples.failures)
        group.target = _in_folds(target) if self.problem.keys.samples else _on_the_grid(target)

    def _accept(self, layout: Layout | None, level: int) -> None:
        if layout and self._state.layout:
            self._state.layout.require_same(layout, level)
        elif layout:
            self.problem.require_outputs(layout.shapes)
            if layout.size > MOST_COMPONENTS:
                raise InputError(
                    f'estimator.method: "mlblue" takes up to {MOST_COMPONENTS:,} numbers in all '
                    f'outputs, but the model has {layout.size:,}. Use "mlmc" or "mlqmc".'
                )
            self._state.layout = layout

    def _compare(self, term: Term, found: Found) -> None:
        stored, name = self._state.groups[term].samples, name_of(term)
        if failures := found.samples.failures:
            raise ChangedModelError(f"on sample {max(failures)} of {name}", found.traceback)
        spread = np.sqrt(np.nan_to_num(stored.moments[FINE].variance))[:, None]
        for index, values in found.samples.kept.items():
            if found.layout != self._state.layout:
                raise ChangedModelError(f"sample {index} of {name} no longer has the outputs")
            size = abs(stored.kept[index])
            leeway = _SAME_SAMPLE * np.where(spread > 0, spread, size) + 1e-9 * size
            if (abs(values - stored.kept[index]) > leeway).any():
                raise ChangedModelError(f"sample {index} of {name} no longer has the values")
            self._repeats[term].remove(index)
        self._repeats = {each: indices for each, indices in self._repeats.items() if indices}
        if not self._repeats:
            self._has_asked = False

    def _failed(self) -> int:
        return sum(len(each.samples.failures) for each in self._state.groups.values())

    def _enforce_allowance(self, term: Term, found: Found) -> None:
        if (failed := self._failed()) <= (allowed := self.problem.max_failures):
            return
        index = max(found.samples.failures)
        cause = (
            found.traceback if len(found.samples.failures) == 1 else found.samples.failures[index]
        )
        lines = [f"sample {index} of {name_of(term)} failed:", cause]
        if (command := self.problem.sample_command) and not needs_links(term):
            alone = " --alone" if term.could_be_paired else ""
            lines.append(f"To rerun it: {command} --level {term.level} --index {index}{alone}")
        lines.append(
            f"That makes {failed}, and max_failures is {allowed}. Running again retries it. To "
            "leave failed samples out instead, at the risk of a bias, raise max_failures."
        )
        raise RunError("\n".join(lines))


def _in_folds(count: int) -> int:
    return -(-count // FOLDS) * FOLDS


def _on_the_grid(count: int) -> int:
    """Coarse steps keep a count from depending on the last digits of the sums."""
    return count_above(_in_folds(count))
