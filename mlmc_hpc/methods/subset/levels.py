"""The levels that a run may use, and their work."""

import math
from typing import NamedTuple

from mlmc_hpc.errors import START_AFRESH, InputError
from mlmc_hpc.methods.base import Problem

BIAS_LEVELS = 2  # above the base, which a rate of convergence takes


class Levels(NamedTuple):
    """The base lies from `first` to `last`, and the finest level from `least` to `most`."""

    first: int
    last: int
    least: int
    most: int

    @classmethod
    def of(cls, problem: Problem) -> "Levels":
        model, most = problem.model, problem.resources.max_level
        if samples := problem.keys.samples:
            base = next(level for level, count in enumerate(samples) if count)
            return cls(base, base, most, most)
        least = model.levels - 1 if model.levels else model.resolved_level
        return cls(problem.keys.min_level or 0, most, least, most)

    def finest_above(self, base: int) -> int:
        return min(max(base + BIAS_LEVELS, self.least), self.most)

    def require_base(self, base: int, has_samples: bool) -> None:
        """That of a stored run."""
        if not self.first <= base <= self.last:
            key = "samples" if has_samples else "min_level" if base < self.first else "max_level"
            raise InputError(
                f"estimator.{key}: does not let the chains run on level {base}, as those of the "
                f"run file did. {START_AFRESH}"
            )


def work_by_level(problem: Problem) -> list[float]:
    """If none is declared, that of a mesh in two dimensions: times would change the samples."""
    model, levels = problem.model, range(problem.resources.max_level + 1)
    if model.work(0) is None:
        return [float(model.refinement) ** (2 * level) for level in levels]
    work = []
    for level in levels:
        if (value := model.work(level)) is None or not 0 < value < math.inf:
            raise InputError(f"work: must be positive and finite, but is {value} on level {level}")
        work.append(float(value))
    return work
