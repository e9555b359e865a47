"""A group's side of subset simulation."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from mlmc_hpc.errors import ModelError
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.mcmc.forward import Forward
from mlmc_hpc.methods.mcmc.proposals.refining import Nesting
from mlmc_hpc.methods.subset.event import Event
from mlmc_hpc.methods.subset.rounds import Move, Solve, Visited
from mlmc_hpc.methods.subset.states import Cancelled, Solver, Solves
from mlmc_hpc.methods.subset.trees import Grow, TreeSums
from mlmc_hpc.model import Facts
from mlmc_hpc.parallel.evaluator import Evaluator
from mlmc_hpc.parallel.tasks import Task, TaskResult
from mlmc_hpc.statistics.accumulator import Timing


class Found(NamedTuple):
    layout: Layout
    facts: Facts  # of the task's level
    solves: Solves
    answer: Visited | TreeSums | None  # None if the outputs do not suit the event


@dataclass(frozen=True)
class SubsetWork:
    seed: int
    event: Event
    _forwards: dict[tuple[Evaluator, int], Forward] = field(default_factory=dict)
    _nestings: dict[tuple[Evaluator, int], Nesting] = field(default_factory=dict)

    def __call__(self, task: Task, request: Solve | Move | Grow, evaluate: Evaluator) -> TaskResult:
        """Builds are not timed: a task is short, but a group that joins stays for the next ones."""
        levels = range(request.base, task.level + 1)
        forwards = {level: self._forward(evaluate, level) for level in levels}
        layout = forwards[request.base].layout
        for level, each in forwards.items():
            layout.require_same(each.layout, level)
        if self.event.complaint(layout):  # for rank 0 to make
            return TaskResult(task, Found(layout, {}, Solves(), None))
        nestings = {level: self._nesting(evaluate, level) for level in levels[1:]}
        solve, began = Solver(self.seed, self.event, evaluate, forwards, nestings), time.monotonic()
        try:
            answer = request.run(solve, task) if isinstance(request, Grow) else request.run(solve)
        except Cancelled:
            return TaskResult(task.until(task.start))
        timing = Timing(task.stop - task.start, time.monotonic() - began)
        built = evaluate.level(task.level).built
        found = Found(layout, dict(built.facts), solve.solves, answer)
        return TaskResult(task, found, timing, built.batch)

    def _forward(self, evaluate: Evaluator, level: int) -> Forward:
        if (evaluate, level) not in self._forwards:
            self._forwards[evaluate, level] = Forward(evaluate, level, self.event.of)
        return self._forwards[evaluate, level]

    def _nesting(self, evaluate: Evaluator, level: int) -> Nesting:
        if (evaluate, level) not in self._nestings:
            fine, coarse = (self._forwards[evaluate, each] for each in (level, level - 1))
            try:
                self._nestings[evaluate, level] = Nesting(fine.coarsening(coarse.inputs))
            except ModelError as error:
                raise ModelError(
                    f"{error}\nWithout that, set min_level and max_level to one level, or use "
                    'method = "mlmc".'
                ) from None
        return self._nestings[evaluate, level]
