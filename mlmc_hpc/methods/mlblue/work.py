"""The work of a group of ranks: from a range of sample names to their sums."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.mlblue.groups import needs_links
from mlmc_hpc.methods.mlblue.links import Link, find_link, is_link_term
from mlmc_hpc.methods.mlblue.samples import Samples
from mlmc_hpc.noise import sample_inputs
from mlmc_hpc.parallel.evaluator import Evaluator
from mlmc_hpc.parallel.group_comm import Failure
from mlmc_hpc.parallel.tasks import Task, TaskResult
from mlmc_hpc.points.inputs import Points
from mlmc_hpc.statistics.accumulator import Timing

LARGEST_VALUE = 1e70  # its fourth power must not overflow
_SUMMED_TOGETHER = 2**12  # values; a sum for each sample would take longer than a cheap model


class Found(NamedTuple):
    layout: Layout | None
    samples: Samples
    traceback: str = ""  # of the last sample that failed


class _Solved(NamedTuple):
    indices: np.ndarray
    values: np.ndarray  # [component, member, sample]


@dataclass(frozen=True)
class GroupSampler:
    """The payload is a group's links by level, or the stored samples to test a link with."""

    seed: int
    max_failures: int

    def __call__(self, task: Task, payload: Any, evaluate: Evaluator) -> TaskResult:
        if is_link_term(task.term):
            return TaskResult(task, find_link(evaluate, self.seed, task.level, payload))
        solver = _Solver(self.seed, evaluate, payload)
        level, timing = evaluate.level(task.level), solver.build(task)
        samples, waiting, stop = Samples(), list[_Solved](), task.start
        while stop < task.stop:
            began, part = time.perf_counter(), task._replace(start=stop)
            stop = min(stop + level.built.batch, task.stop)
            waiting += solver.solve(part.until(stop))
            is_last = evaluate.should_stop(len(solver.failures) > self.max_failures)
            if waiting and (is_last or stop == task.stop or _are_many(waiting)):
                indices, values = zip(*waiting, strict=True)
                samples += Samples.of(np.concatenate(indices), np.concatenate(values, axis=2))
                waiting = []
            spent = stop - part.start, time.perf_counter() - began
            is_cold = timing.builds and part.start == task.start
            timing += Timing(0, 0, *spent) if is_cold else Timing(*spent)
            if is_last:
                break
        samples = replace(samples, failures=solver.failures, facts=dict(level.built.facts))
        found = Found(solver.layout, samples, solver.traceback)
        return TaskResult(task.until(stop), found, timing, level.built.batch, names_failures=True)


def _are_many(waiting: list[_Solved]) -> bool:
    return len(waiting) * waiting[-1].values.size >= _SUMMED_TOGETHER


class _Solver:
    """Of one task. A sample fails if any of its levels does."""

    def __init__(self, seed: int, evaluate: Evaluator, links: Mapping[int, Link]) -> None:
        self._seed, self._evaluate, self._links = seed, evaluate, links
        self.layout: Layout | None = None
        self.failures: dict[int, str] = {}
        self.traceback = ""

    def build(self, task: Task) -> Timing:
        timing = Timing()
        for number in task.term.levels if needs_links(task.term) else [task.level]:
            level = self._evaluate.level(number)
            timing, level.unreported = timing + level.unreported, Timing()
        return timing

    def solve(self, task: Task) -> Iterator[_Solved]:
        """The successful samples of one batch."""
        parts = self._linked(task) if needs_links(task.term) else self._with_partner(task)
        for indices, values in parts:
            is_bad = ~(abs(values) < LARGEST_VALUE)
            if is_bad.any():
                assert self.layout
                for component, member, sample in np.argwhere(is_bad).tolist():
                    self.failures[int(indices[sample])] = self.traceback = (
                        f"output {self.layout.label(component)} is "
                        f"{values[component, member, sample]} on level {task.term.levels[member]}"
                    )
                good = ~is_bad.any(axis=(0, 1))
                indices, values = indices[good], values[..., good]
            yield _Solved(indices, values)

    def _with_partner(self, task: Task) -> Iterator[_Solved]:
        level = self._evaluate.level(task.level)
        inputs = level.inputs_of(Points(self._seed), task.term)

        def run(start: int, stop: int) -> np.ndarray:
            members = level.solve(inputs(start, stop)[0], task.term.is_pair)
            return np.stack([each.values.T for each in members], axis=1)

        for start, stop, outcome in level.isolated(run, *task):
            if isinstance(outcome, Failure):
                self.failures[start], self.traceback = outcome.summary, outcome.details
            else:
                self.layout = level.outputs.layout
                yield _Solved(np.arange(start, stop), outcome)

    def _linked(self, task: Task) -> Iterator[_Solved]:
        evaluate, (term, start, stop) = self._evaluate, task
        inputs = evaluate.level(term.level).built.inputs
        xi = sample_inputs(self._seed, term.stream, start, stop, inputs)
        indices, members = np.arange(start, stop), []
        for level in range(term.level, term.levels[-1] - 1, -1):
            if level < term.level:
                xi = self._links[level + 1].down(evaluate, level + 1, xi)
            if level not in term.levels:
                continue
            found = evaluate(level, xi)
            self.layout = self.layout or found.layout
            self.layout.require_same(found.layout, level)
            members.append(found.values.T)
            if found.failed.any():
                self.traceback = f"on level {level}, {evaluate.failure}"
                self.failures |= dict.fromkeys(indices[found.failed].tolist(), self.traceback)
                good = ~found.failed
                indices, xi, members = indices[good], xi[good], [each[:, good] for each in members]
                if not len(indices):
                    return
        yield _Solved(indices, np.stack(members, axis=1))
