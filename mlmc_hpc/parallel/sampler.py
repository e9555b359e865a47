"""From a range of sample names to its statistics: inputs, the model, and failures set apart."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.mcmc.state import Scheme
from mlmc_hpc.model import Model
from mlmc_hpc.parallel.batch import Batch, point_order
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.parallel.team import Team, Trouble
from mlmc_hpc.points.inputs import Inputs, Points
from mlmc_hpc.statistics.replicates import Replicates, Sums
from mlmc_hpc.statistics.requests import Requests
from mlmc_hpc.statistics.tally import FINE, Segment, Timing
from mlmc_hpc.statistics.terms import name_of


@dataclass(frozen=True)
class Recipe:
    """All that a rank needs to take samples, besides the model."""

    points: Points
    requests: Requests = field(default_factory=Requests)
    max_failures: int = 0
    scheme: Scheme | None = None  # of Markov chains


class Sampler:
    """Runs tasks of one level on one group. All of its ranks make the same calls."""

    def __init__(self, model: Model, recipe: Recipe, level: int, team: Team) -> None:
        self._recipe, self._team = recipe, team
        self.attempted = Task(level, 0, 0)
        began = time.perf_counter()
        built = team.attempt(lambda: model.build(level, team.comm))
        if isinstance(built, Trouble):
            raise ModelError(f"level {level} could not be built:\n{built.details}")
        self._built = built
        self._inputs: dict[int, Inputs] = {}
        self._build = Timing(builds=1, build_seconds=time.perf_counter() - began)

    def run(self, task: Task, cancelled: Callable[[], bool]) -> Segment:
        """The task, or its beginning if it was cancelled or too many samples failed."""
        done, allowed = Segment(task.term, task.start, task.start), self._recipe.max_failures
        while done.stop < task.stop:
            began = time.perf_counter()
            batch = Task(task.term, done.stop, min(done.stop + self._built.batch, task.stop))
            segment = self._batch(batch, allowed - len(done.failures))
            done += replace(segment, batch=self._built.batch)
            seconds, count = time.perf_counter() - began, segment.stop - segment.start
            timing = Timing(count, seconds)
            if self._build.builds:
                timing = replace(self._build, cold_samples=count, cold_seconds=seconds)
                self._build = Timing()
            done = replace(done, timing=done.timing + timing)
            if self._team.any(cancelled() or len(done.failures) > allowed):
                break
        return replace(done, facts=dict(self._built.facts), sums=self._gathered(done.sums))

    def close(self) -> None:
        self._built.close()

    def _evaluate(self, task: Task) -> Batch:
        if task.term not in self._inputs:
            self._inputs[task.term] = Inputs(self._recipe.points, task.term, self._built)
        return Batch.run(
            self._built, self._inputs[task.term], task, self._recipe.requests.solutions
        )

    def _batch(self, task: Task, allowed: int) -> Segment:
        """A batch that raises is halved until the samples to blame stand alone."""
        self.attempted = term, start, stop = task
        outcome = self._team.attempt(lambda: self._evaluate(task))
        if not isinstance(outcome, Trouble):
            outcome.complete(self._built, self._team.total)
            return outcome.segment(self._recipe.requests)
        if outcome.fatal:
            raise ModelError(outcome.details)
        if stop - start == 1:
            return Segment(*task, failures={start: outcome.summary}, traceback=outcome.details)
        middle = (start + stop) // 2
        segment = self._batch(Task(term, start, middle), allowed)
        if not self._team.any(len(segment.failures) > allowed):
            segment += self._batch(Task(term, middle, stop), allowed - len(segment.failures))
        if not self._team.any(bool(segment.failures)):
            raise ModelError(
                f"samples {start} to {stop - 1} of {name_of(term)} failed as a batch, but none of "
                "them fails in a smaller one. A sample must depend on its own inputs alone.\n"
                + outcome.details
            )
        return segment

    def _gathered(self, sums: Sums) -> Sums:
        """Each rank has summed its own part of a field, and the leader now gets the whole."""
        parts = {
            key: (points, sums[key])
            for name, by_row in self._built.local_points.items()
            for row, points in enumerate(by_row, FINE)
            if (key := (f"powers {name}", row)) in sums
        }
        if not (parts and (everyone := self._team.gather(parts))):
            return sums
        return Sums(sums | {key: _joined([each[key] for each in everyone]) for key in parts})


def _joined(parts: list[tuple[np.ndarray, Replicates]]) -> Replicates:
    centre = np.concatenate([part.centre for _, part in parts])
    order = point_order([points for points, _ in parts], len(centre))
    sums = np.concatenate([part.sums for _, part in parts], axis=2)
    return replace(parts[0][1], centre=centre[order], sums=sums[..., order])
