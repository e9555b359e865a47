"""Multilevel collocation: E Q(base) + Σ E[Q(ℓ) − Q(ℓ − 1)], with a sparse grid for each term."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.estimators.base import Budget
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.base import ChangedModelError, Method, Problem, Repeated
from mlmc_hpc.methods.collocation.adaptation import Adaptation
from mlmc_hpc.methods.collocation.presentation import GridPresentation
from mlmc_hpc.methods.collocation.solves import Solves
from mlmc_hpc.methods.collocation.summary import summarise
from mlmc_hpc.methods.collocation.work import Pieces, Solved, Solver
from mlmc_hpc.parallel.tasks import Task, TaskResult
from mlmc_hpc.results.result import Result
from mlmc_hpc.statistics.ranges import Demand, Ranges
from mlmc_hpc.statistics.requests import naming_complaint
from mlmc_hpc.statistics.terms import Term
from mlmc_hpc.store.runfile import RunRecord

_LEAST_REPEATS = 3  # of each term: the centre and two random points
_SAME_POINT = 1e-6  # relative; leaves room for solver tolerances


class Collocation(Method):
    presentation = GridPresentation

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        _require_smooth_requests(problem)
        self._layout: Layout | None = None
        self._solves: defaultdict[Term, Solves] = defaultdict(Solves)
        self._adaptation = Adaptation(problem, self._solves)
        self._requests = self._adaptation.run(self._known_layout)
        self._targets: dict[Term, int] = {}
        self._repeats: dict[Term, Ranges] = {}  # that are still to come
        self._repeated, self._has_asked = 0, False

    def work(self) -> Solver:
        return Solver(self.problem.seed)

    def demand(self, budget: Budget | None) -> Mapping[Term, Demand] | None:
        """A resumed run takes all of its decisions again, from the stored points."""
        if not self.confirmed:
            if self._has_asked:
                return None
            self._has_asked = True
            return {
                term: Demand(0, self._solves[term].done, repeat=list(ranges))
                for term, ranges in self._repeats.items()
            }
        if self._is_waiting():
            return None
        for request in self._requests:
            self._targets = {term: self._solves[term].request(e) for term, e in request.items()}
            if self._is_waiting():
                return {t: Demand(n, self._solves[t].done) for t, n in self._targets.items()}
        return {}

    def payload(self, task: Task) -> Pieces:
        return self._solves[task.term].pieces(task.start, task.stop)

    def record(self, result: TaskResult) -> None:
        if not self.adds_samples(result):
            return self._compare(result.task, result.value)
        if self._layout:
            self._layout.require_same(result.value.layout, result.task.level)
        else:
            self._adopt(result.value.layout)
        self._solves[result.task.term].record(result)

    def summary(self, finished: bool) -> Result:
        return summarise(self._adaptation, self.problem, finished)

    def save(self, record: RunRecord) -> None:
        record.layout = self._layout
        record.state = {str(term.stream): each.tree() for term, each in self._solves.items()}

    def restore(self, stored: RunRecord, same_goal: bool, same_code: bool) -> None:
        if stored.layout:
            self._adopt(stored.layout)
        for stream, tree in stored.state.items():
            self._solves[Term.of_stream(int(stream))] = Solves.of(tree)

    def repeat(self, share: float, in_doubt: bool) -> None:
        for term, solves in self._solves.items():
            held = solves.done.first_gap()[0]
            count = min(max(math.floor(share * held), _LEAST_REPEATS), held)
            if count and term.level <= self.problem.resources.max_level:
                self._repeats[term] = Ranges([(0, count)])
                self._repeated += count

    @property
    def confirmed(self) -> bool:
        return not any(self._repeats.values())

    def repeated(self) -> Repeated:
        if not self._repeated:
            return Repeated()
        return Repeated(
            f"{self._repeated:,} stored points were repeated, and agree. That could miss any "
            "change that leaves those alone."
        )

    def adds_samples(self, result: TaskResult) -> bool:
        return result.task.start not in self._repeats.get(result.task.term, ())

    def _is_waiting(self) -> bool:
        targets = self._targets.items()
        return any(self._solves[term].done.first_gap()[0] < target for term, target in targets)

    def _known_layout(self) -> Layout:
        assert self._layout
        return self._layout

    def _adopt(self, layout: Layout) -> None:
        self.problem.require_outputs(layout.shapes)
        for name, statistic in self.problem.statistics.items():
            if complaint := naming_complaint(name, statistic.of, layout.shapes):
                raise InputError(complaint)
        self._layout = layout

    def _compare(self, task: Task, solved: Solved) -> None:
        solves = self._solves[task.term]
        stored = solves.values[task.start : task.stop]
        leeway = _SAME_POINT * abs(solves.values).max(axis=(0, 1))
        is_alike = (solved.layout, solved.inputs) == (self._layout, solves.inputs)
        if not is_alike or np.any(abs(solved.values - stored) > leeway):
            raise ChangedModelError(f"the points of {task.term} no longer have the values")
        self._repeats[task.term].remove(task.start, task.stop)


def _require_smooth_requests(problem: Problem) -> None:
    for name, statistic in problem.statistics.items():
        if (statistic.kind, statistic.order) != ("central_moment", 2):
            raise InputError(
                f'statistics.{name}: the method "collocation" gives only means and variances. Use '
                'method = "mlqmc" or "mlmc".'
            )
    for name in problem.model.meshes:
        raise InputError(
            f'estimator.method: "collocation" keeps every solve, so it takes no whole field, such '
            f'as {name!r}. Ask for its values at some points, or use "mlqmc".'
        )
