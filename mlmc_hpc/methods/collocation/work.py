"""A group's side of collocation: the outputs at the points of some blocks."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.collocation.blocks import MOST_RANKS, Block, Stream
from mlmc_hpc.model import Facts, Level
from mlmc_hpc.parallel.evaluator import Evaluator
from mlmc_hpc.parallel.group_comm import Failure
from mlmc_hpc.parallel.level_evaluator import LevelEvaluator
from mlmc_hpc.parallel.tasks import Task, TaskResult
from mlmc_hpc.statistics.accumulator import Timing
from mlmc_hpc.statistics.terms import Term

Pieces = Sequence[tuple[Block, range]]
"""Blocks, each with the rows that are wanted of it."""


class Solved(NamedTuple):
    layout: Layout
    values: np.ndarray  # [point, member of the pair, component]
    inputs: int
    facts: Facts


@dataclass(frozen=True)
class Solver:
    seed: int

    def __call__(self, task: Task, pieces: Pieces, evaluate: Evaluator) -> TaskResult:
        """The task, or its beginning if it was cancelled."""
        level, term, parts = evaluate.level(task.level), task.term, []
        columns, began = _columns(level.built), time.perf_counter()
        for points in _batches(pieces, level.built, Stream(self.seed, term.stream)):
            parts.append(_solve(level, term, points[:, columns]))
            if evaluate.should_stop():
                break
        values, seconds = np.concatenate(parts), time.perf_counter() - began
        timing = Timing(len(values), seconds)
        if level.unreported.builds:
            timing = replace(level.unreported, cold_samples=len(values), cold_seconds=seconds)
            level.unreported = Timing()
        assert level.outputs.layout
        solved = Solved(level.outputs.layout, values, level.built.inputs, dict(level.built.facts))
        return TaskResult(task.until(task.start + len(values)), solved, timing, level.built.batch)


def _columns(level: Level) -> np.ndarray:
    """For each input that this rank holds, its column in a block's points."""
    count = min(level.inputs, MOST_RANKS)
    leading = np.asarray(level.important_inputs(count)) if count else np.zeros(0, int)
    others = np.setdiff1d(np.arange(level.inputs), leading)
    if leading.shape != (count,) or len(others) != level.inputs - count:
        raise ModelError(f"important_inputs({count}) must give {count} different input numbers")
    columns = np.argsort(np.concatenate([leading, others]))
    stretches = level.local_inputs or [range(level.inputs)]
    return np.concatenate([columns[each.start : each.stop] for each in stretches])


def _batches(pieces: Pieces, level: Level, stream: Stream) -> Iterator[np.ndarray]:
    parts, room = [], level.batch
    for block, rows in pieces:
        while rows:
            parts.append(block.points(rows[:room], level.inputs, stream))
            rows, room = rows[room:], room - len(parts[-1])
            if not room:
                yield np.concatenate(parts)
                parts, room = [], level.batch
    if parts:
        yield np.concatenate(parts)


def _solve(level: LevelEvaluator, term: Term, xi: np.ndarray) -> np.ndarray:
    def solve(start: int, stop: int) -> np.ndarray:
        # A copy, since a model may write into its argument.
        members = level.solve(xi[start:stop].copy(), term.is_pair)
        return np.stack([each.values for each in members], axis=1)

    parts = []
    for _, _, outcome in level.isolated(solve, xi, 0, len(xi)):
        if isinstance(outcome, Failure):
            raise _failed(term, outcome.details)
        if level.group_comm.any(not np.isfinite(outcome).all()):
            raise _failed(term, "an output is not finite")
        parts.append(outcome)
    return np.concatenate(parts)


def _failed(term: Term, cause: str) -> ModelError:
    return ModelError(
        f"a point of {term} failed. Collocation needs every point, and some lie many standard "
        'deviations out. Mend the model, or use method = "mlmc", which allows run.max_failures.\n'
        + cause
    )
