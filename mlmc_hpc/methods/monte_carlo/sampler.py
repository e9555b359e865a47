"""A group's side of Monte Carlo: from a range of sample names to their statistics."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mlmc_hpc.errors import ModelError
from mlmc_hpc.methods.monte_carlo.batch import Batch
from mlmc_hpc.parallel.evaluator import Evaluator
from mlmc_hpc.parallel.group_comm import Failure, StrandedError
from mlmc_hpc.parallel.level_evaluator import LevelEvaluator
from mlmc_hpc.parallel.tasks import Task, TaskResult
from mlmc_hpc.points.inputs import Points
from mlmc_hpc.statistics.accumulator import FINE, BatchResult, Timing
from mlmc_hpc.statistics.kept import DEFAULT_KEPT, Kept
from mlmc_hpc.statistics.replicates import Sums
from mlmc_hpc.statistics.requests import Requests
from mlmc_hpc.statistics.terms import by_level


@dataclass(frozen=True)
class Sampler:
    points: Points
    requests: Requests
    max_failures: int
    keep: Sequence[int] | None = None  # by level; None for the default

    def __call__(self, task: Task, payload: None, evaluate: Evaluator) -> TaskResult:
        """The task, or its beginning if it was cancelled or too many samples failed."""
        level, done = evaluate.level(task.level), BatchResult(task.term, task.start, task.start)
        while done.stop < task.stop:
            began = time.perf_counter()
            part = Task(task.term, done.stop, min(done.stop + level.built.batch, task.stop))
            done += self._batch(level, part, self.max_failures - len(done.failures))
            count, seconds = done.stop - part.start, time.perf_counter() - began
            timing = Timing(count, seconds)
            if level.unreported.builds:
                timing = replace(level.unreported, cold_samples=count, cold_seconds=seconds)
                level.unreported = Timing()
            done = replace(done, timing=done.timing + timing)
            if evaluate.should_stop(len(done.failures) > self.max_failures):
                break
        sums, kept = _gathered(level, done.sums, self.requests), tuple(Kept.joined(done.kept))
        done = replace(done, facts=dict(level.built.facts), sums=sums, kept=kept)
        return TaskResult(
            task.until(done.stop), done, done.timing, level.built.batch, names_failures=True
        )

    def run_batch(self, level: LevelEvaluator, task: Task, keep: int) -> Batch:
        return Batch.run(level, self.points, task, keep)

    def _within_size(self, batch: BatchResult) -> BatchResult:
        """The default count depends on the size of a sample, which only its outputs show."""
        if self.keep or not batch.kept or batch.stop <= (count := batch.kept[0].default_count):
            return batch
        parts = (each[each.indices < count] for each in batch.kept)
        return replace(batch, kept=tuple(each for each in parts if len(each.indices)))

    def _batch(self, level: LevelEvaluator, task: Task, allowed: int) -> BatchResult:
        """It ends early once more than `allowed` samples have failed."""
        term, done = task.term, BatchResult(task.term, task.start, task.start)
        attempted = task
        keep = by_level(self.keep or [DEFAULT_KEPT], task.level)

        def run(start: int, stop: int) -> Batch:
            nonlocal attempted
            attempted = Task(term, start, stop)
            return self.run_batch(level, attempted, keep)

        def require_a_culprit(start: int, stop: int, failure: Failure) -> None:
            if not level.group_comm.any(max(done.failures, default=-1) >= start):
                raise ModelError(
                    f"samples {start} to {stop - 1} of {term} failed as a batch, but none of them "
                    "fails in a smaller one. A sample must depend on its own inputs alone.\n"
                    + failure.details
                )

        outcomes = level.isolated(run, term, task.start, task.stop, require_a_culprit)
        try:
            for start, stop, outcome in outcomes:
                if isinstance(outcome, Failure):
                    failures = {start: outcome.summary}
                    done += BatchResult(
                        term, start, stop, failures=failures, traceback=outcome.details
                    )
                else:
                    outcome.complete(level)
                    done += self._within_size(outcome.result(self.requests))
                if stop < task.stop and level.group_comm.any(len(done.failures) > allowed):
                    break
        except StrandedError as error:
            _, start, stop = attempted
            error.index = start if stop - start == 1 else None
            error.subject = (
                f"sample {start}" if stop - start == 1 else f"samples {start} to {stop - 1}"
            )
            raise
        return done


def _gathered(level: LevelEvaluator, sums: Sums, requests: Requests) -> Sums:
    """Each rank has summed its own part of a field, and the leader now gets the whole."""
    whole = Sums(sums)
    for channel, (name, maps) in requests.field_channels.items():
        for member, points in enumerate(level.built.local_points.get(name, ())):
            if own := sums.get(key := (channel, FINE + member)):
                parts = [
                    a.reshape(*a.shape[:-1], maps, len(points)) for a in (own.centre, own.sums)
                ]
                for joined in level.gather({(name, member): parts}).values():
                    centre, powers = (each.reshape(*each.shape[:-2], -1) for each in joined)
                    whole[key] = replace(own, centre=centre, sums=powers)
    return whole
