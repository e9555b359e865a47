"""A group's side of Sobol' indices, by Jansen's (1999) form of the pick-freeze estimator.

A is a sample's own inputs, B is a second draw, and C is A with one group's inputs taken from B.
For an output f:

    v = (f(B) − f(A))² / 2         has the mean Var f
    t = (f(C) − f(A))² / 2         has the mean E Var(f | all but the group)
    s = v − (f(B) − f(C))² / 2     has the mean Var E(f | the group)

None of them needs the mean of f, so each telescopes over the levels as an output does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlmc_hpc.errors import ModelError, SampleError, describe
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.monte_carlo.batch import Batch
from mlmc_hpc.methods.monte_carlo.sampler import Sampler
from mlmc_hpc.methods.sensitivity.draws import columns_of, second_draws
from mlmc_hpc.model import InputGroup
from mlmc_hpc.parallel.group_comm import Failure
from mlmc_hpc.parallel.level_evaluator import LevelEvaluator
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.statistics.accumulator import FINE
from mlmc_hpc.statistics.replicates import Replicates, Sums
from mlmc_hpc.statistics.requests import MOST_COMPONENTS, REPLICATES, Requests

FURTHER_SOLVE = "a further solve for the sensitivity"


class Design(NamedTuple):
    """An output, and the groups of inputs among which its variance is shared out."""

    of: str
    groups: tuple[InputGroup, ...]

    def size(self, layout: Layout) -> int:
        """The number of indices; 0 if there is no such output."""
        place = layout.places.get(self.of, slice(0, 0))
        return (place.stop - place.start) * len(self.groups)


def distinct_groups(designs: Mapping[str, Design]) -> list[InputGroup]:
    return list(dict.fromkeys(group for each in designs.values() for group in each.groups))


def products(a: np.ndarray, b: np.ndarray, mixed: Sequence[np.ndarray]) -> np.ndarray:
    """From f(A), f(B) and each f(C): v, then each s, then each t, along a new first axis."""
    c = np.array(mixed)
    with np.errstate(invalid="ignore", over="ignore"):
        # This form of s is exactly 0 for an input without effect.
        first = (c - a) * ((b - a) + (b - c))
        return np.concatenate([[(b - a) ** 2], first, (c - a) ** 2]) / 2


@dataclass
class SensitivityBatch(Batch):
    """`products` is by channel, and laid out [v, s or t; member; component; copy; sample]."""

    products: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def samples(self) -> np.ndarray:
        """A sample fails as a whole if any of its solves does."""
        finite = [np.isfinite(each).all(axis=(0, 1, 2, 3)) for each in self.products.values()]
        return np.where(np.all(finite, axis=0), super().samples, np.nan)

    def fault(self, sample: int) -> str:
        if not np.isfinite(self.values[..., sample]).all():
            return super().fault(sample)
        return f"an output, or its square, is not finite in {FURTHER_SOLVE}"

    def _sums(self, requests: Requests, kept: np.ndarray | slice) -> Sums:
        sums = super()._sums(requests, kept)
        indices = np.tile(np.arange(self.task.start, self.task.stop)[kept], self.values.shape[2])
        ids = indices % (requests.shifts or REPLICATES)
        for channel, values in self.products.items():
            for member, own in enumerate(values[..., kept].swapaxes(0, 1)):
                sums[channel, FINE + member] = Replicates.of(own.reshape(-1, len(ids)), ids, 1)
        return sums


@dataclass(frozen=True)
class SensitivitySampler(Sampler):
    designs: Mapping[str, Design] = field(default_factory=dict)  # by channel

    def run_batch(self, level: LevelEvaluator, task: Task, keep: int) -> Batch:
        batch = SensitivityBatch.run(level, self.points, task, keep)
        assert isinstance(batch, SensitivityBatch)
        # Rank 0 makes the complaint.
        if not all(0 < e.size(batch.layout) <= MOST_COMPONENTS for e in self.designs.values()):
            return batch
        first = level.inputs_of(self.points, task.term)(task.start, task.stop)
        second = second_draws(level, self.points, task)
        a = batch.values[FINE : FINE + len(task.term.levels)]
        b = _solved(level, task, [each.copy() for each in second], "all inputs")
        mixed = {}
        for group in distinct_groups(self.designs):
            columns, count = columns_of(level.built, group)
            if count in (0, level.built.inputs):
                mixed[group] = b if count else a
            else:
                inputs = [_mixed(*each, columns) for each in zip(first, second, strict=True)]
                mixed[group] = _solved(level, task, inputs, ", ".join(map(str, group)))
        for channel, (of, groups) in self.designs.items():
            at = batch.layout.places[of]
            batch.products[channel] = products(
                a[:, at], b[:, at], [mixed[g][:, at] for g in groups]
            )
        return batch


def _mixed(a: np.ndarray, b: np.ndarray, columns: Sequence[slice]) -> np.ndarray:
    c = a.copy()
    for each in columns:
        c[:, each] = b[:, each]
    return c


def _solved(level: LevelEvaluator, task: Task, copies: list[np.ndarray], anew: str) -> np.ndarray:
    """The outputs, laid out [member, component, copy, sample]."""
    try:
        solved = [level.solve(xi, task.term.is_pair) for xi in copies]
    except ModelError:
        raise
    except Exception as error:
        where = f"in {FURTHER_SOLVE}, with {anew:.80} drawn anew"
        details = "" if isinstance(error, SampleError) else f"\n{describe(error)}"
        cause = Failure.of(error).summary if details else error
        raise SampleError(f"{where}: {cause}{details}") from None
    return np.array([[member.values for member in each] for each in solved]).transpose(1, 3, 0, 2)
