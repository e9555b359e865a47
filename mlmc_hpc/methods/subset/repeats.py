"""Stored states of the pilot, solved for again to see whether the model is the same."""

import math
from collections.abc import Iterator

import numpy as np

from mlmc_hpc.methods.base import ChangedModelError, Repeated, missed_share
from mlmc_hpc.methods.subset.pilot import PROBES
from mlmc_hpc.methods.subset.rounds import Round, Solve, Visited
from mlmc_hpc.methods.subset.state import RunState
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.statistics.terms import Term

SAME_SCORE = 1e-6  # relative; leaves room for solver tolerances
LEAST_REPEATS = 4  # on a level


class Repeats:
    def __init__(self) -> None:
        self.rounds: dict[Term, Round] = {}
        self._expected: dict[Term, np.ndarray] = {}

    def choose(self, run: RunState, first: Solve, share: float) -> None:
        """`first` is the pilot's first request."""
        solves = run.solves().done
        for request, scores in _references(run, first):
            count = max(math.ceil(share * solves[request.level]), LEAST_REPEATS)
            if len(chosen := np.flatnonzero(np.isfinite(scores))[: min(count, PROBES)]):
                again = Round.of(request._replace(paths=request.paths.only(chosen)))
                self.rounds[again.term], self._expected[again.term] = again, scores[chosen]

    @property
    def are_done(self) -> bool:
        return all(each.is_complete for each in self.rounds.values())

    def record(self, task: Task, visited: Visited, cause: str) -> None:
        expected, found = self._expected[task.term], visited.scores[:, 0]
        if not np.isfinite(found).all():
            raise ChangedModelError(f"for a state of level {task.level}", cause)
        leeway = SAME_SCORE * abs(expected).max()
        if (abs(found - expected[task.start : task.stop]) > leeway).any():
            raise ChangedModelError(f"a state of level {task.level} no longer gives the value")
        self.rounds[task.term].record(task.start, task.stop, visited)

    def account(self) -> Repeated:
        if not (counts := [each.target for each in self.rounds.values()]):
            return Repeated()
        return Repeated(
            f"{sum(counts):,} stored states were solved for again, and agree. That could miss a "
            f"change to under {missed_share(min(counts))} of such states on a level.",
            sum(counts),
        )


def _references(run: RunState, first: Solve) -> Iterator[tuple[Solve, np.ndarray]]:
    """The probes on each level, or until there are any the first draws."""
    if plan := run.plan:
        for level, scores in enumerate(plan.probed[: run.levels.most - plan.base + 1], plan.base):
            yield Solve(plan.base, level, plan.probes), scores
    elif run.answers:
        yield first, run.answers[0].scores[:, 0]
    elif run.round:
        yield first, run.round.visited.scores[: run.round.done.first_gap()[0], 0]
