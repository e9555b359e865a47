"""From a range of sample names to its moments: noise, the model, and the failures set apart."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.model import Level, Model
from mlmc_hpc.noise import partial_inputs, sample_inputs
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.parallel.team import Team, Trouble
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.tally import COARSE, DIFFERENCE, FINE, Segment, Timing, Witness


def evaluate(built: Level, seed: int, task: Task) -> tuple[Layout, np.ndarray]:
    """The values of one batch, with shape (3, components, batch): difference, fine and coarse."""
    if built.local_inputs is None:
        xi = sample_inputs(seed, *task, built.inputs)
    else:
        xi = partial_inputs(seed, *task, built.inputs, built.local_inputs)
    fine, coarse = built.evaluate_pair(xi) if task.level else (built.evaluate(xi), None)
    layout = Layout.of(fine, len(xi))
    joined = layout.join(fine)
    values = np.zeros((3, *joined.shape))
    values[FINE] = joined
    if coarse is not None:
        Layout.of(coarse, len(xi)).require_same(layout, task.level)
        values[COARSE] = layout.join(coarse)
    with np.errstate(invalid="ignore", over="ignore"):
        np.subtract(values[FINE], values[COARSE], out=values[DIFFERENCE])
    return layout, values


def name_non_finite(layout: Layout, sample: np.ndarray, level: int) -> str:
    """What is wrong with one sample's values, of shape (3, components)."""
    for row, on_level in ((FINE, level), (COARSE, level - 1)):
        for name, values in layout.split(sample[row]).items():
            if (bad := values[~np.isfinite(values)]).size:
                return f"output {name!r} is {bad[0]} on level {on_level}"
    return "the difference between the levels overflows"


class Sampler:
    """Runs tasks of one level on one group. All of its ranks make the same calls."""

    def __init__(self, model: Model, seed: int, level: int, team: Team, max_failures: int) -> None:
        self._seed, self._team, self._max_failures = seed, team, max_failures
        self.attempted = Task(level, 0, 0)
        began = time.perf_counter()
        built = team.attempt(lambda: model.build(level, team.comm))
        if isinstance(built, Trouble):
            raise ModelError(f"level {level} could not be built:\n{built.details}")
        self._built = built
        self._build = Timing(builds=1, build_seconds=time.perf_counter() - began)

    def run(self, task: Task, cancelled: Callable[[], bool]) -> Segment:
        """The task, or its beginning if it was cancelled or too many samples failed."""
        done = Segment(task.level, task.start, task.start)
        while done.stop < task.stop:
            began = time.perf_counter()
            batch = Task(task.level, done.stop, min(done.stop + self._built.batch, task.stop))
            segment = self._batch(batch, self._max_failures - len(done.failures))
            seconds, count = time.perf_counter() - began, segment.stop - segment.start
            timing = Timing(count, seconds)
            if self._build.builds:
                timing = replace(self._build, cold_samples=count, cold_seconds=seconds)
                self._build = Timing()
            done += replace(segment, timing=timing, batch=self._built.batch)
            if self._team.any(cancelled() or len(done.failures) > self._max_failures):
                break
        return replace(done, facts=dict(self._built.facts))

    def close(self) -> None:
        self._built.close()

    def _batch(self, task: Task, allowed: int) -> Segment:
        """A batch that raises is halved until the samples to blame stand alone."""
        self.attempted = level, start, stop = task
        outcome = self._team.attempt(lambda: evaluate(self._built, self._seed, task))
        if not isinstance(outcome, Trouble):
            return _summarise(task, *outcome)
        if outcome.fatal:
            raise ModelError(outcome.details)
        if stop - start == 1:
            return Segment(*task, failures={start: outcome.summary}, traceback=outcome.details)
        middle = (start + stop) // 2
        segment = self._batch(Task(level, start, middle), allowed)
        if not self._team.any(len(segment.failures) > allowed):
            segment += self._batch(Task(level, middle, stop), allowed - len(segment.failures))
        if not self._team.any(bool(segment.failures)):
            raise ModelError(
                f"samples {start} to {stop - 1} of level {level} failed as a batch, but none of "
                "them fails in a smaller one. A sample must depend on its own inputs alone.\n"
                + outcome.details
            )
        return segment


def _summarise(task: Task, layout: Layout, values: np.ndarray) -> Segment:
    sizes = abs(values[DIFFERENCE]).max(axis=0)
    good = np.isfinite(sizes)
    largest = int(np.argmax(np.where(good, sizes, -1)))
    return Segment(
        *task,
        moments=Moments.of(values if good.all() else values[..., good]),
        layout=layout,
        failures={
            task.start + int(i): name_non_finite(layout, values[..., i], task.level)
            for i in np.flatnonzero(~good)
        },
        witness=Witness(task.start + largest, values[..., largest].copy()) if good.any() else None,
    )
