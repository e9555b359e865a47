"""The run on rank 0: first the pilot, then rounds of trees until the goal is met."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.estimators.base import Budget
from mlmc_hpc.methods.base import Method, Problem, Remaining, Repeated
from mlmc_hpc.methods.subset import allocation, stored, summary
from mlmc_hpc.methods.subset.estimate import TermTrees
from mlmc_hpc.methods.subset.event import Event
from mlmc_hpc.methods.subset.levels import Levels, work_by_level
from mlmc_hpc.methods.subset.pilot import Pilot
from mlmc_hpc.methods.subset.plan import Plan
from mlmc_hpc.methods.subset.presentation import SubsetPresentation
from mlmc_hpc.methods.subset.repeats import Repeats
from mlmc_hpc.methods.subset.rounds import Move, Round, Solve, Visited
from mlmc_hpc.methods.subset.state import RunState
from mlmc_hpc.methods.subset.states import Solves
from mlmc_hpc.methods.subset.trees import Grow, TreeSums
from mlmc_hpc.methods.subset.work import Found, SubsetWork
from mlmc_hpc.parallel.tasks import Task, TaskResult
from mlmc_hpc.results.result import Result
from mlmc_hpc.statistics.ranges import Demand
from mlmc_hpc.statistics.terms import Term, by_level
from mlmc_hpc.store.runfile import RunRecord


class SubsetSimulation(Method):
    presentation = SubsetPresentation

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._event = Event.among(problem.statistics, problem.model.meshes)
        self._event.require_tolerances(problem.keys)
        self._work, self._repeats = work_by_level(problem), Repeats()
        self._asked: Mapping[Term, Demand] = {}  # whose `done` grow as results come in
        self._begin(RunState(Levels.of(problem)))

    @property
    def identity(self) -> dict[str, Any]:
        return super().identity | self._event.identity

    def work(self) -> SubsetWork:
        return SubsetWork(self.problem.seed, self._event)

    def demand(self, budget: Budget | None) -> Mapping[Term, Demand] | None:
        if any(len(each.done) < each.target for each in self._asked.values()):
            return None
        while not self._missing() and self._advance(budget):
            pass
        self._asked = self._missing()
        return self._asked

    def payload(self, task: Task) -> Solve | Move | Grow:
        if current := self._rounds().get(task.term):
            return current.request.only(slice(task.start, task.stop))
        assert self._run.plan
        asked, kept = self._keep_samples(task.level), self._run.trees[task.level].sums.examples
        has_all = kept and len(kept.trees) >= kept.most(asked) and kept.trees[-1] < task.start
        return Grow(self._run.plan, self._work, 0 if has_all else asked)

    def record(self, result: TaskResult) -> None:
        run, task, seconds = self._run, result.task, result.timing.seconds
        found: Found = result.value
        if not (run.layout and found.answer):
            self.problem.require_outputs(found.layout.shapes)
            if complaint := self._event.complaint(found.layout):
                raise InputError(complaint)
        (run.layout or found.layout).require_same(found.layout, task.level)
        if isinstance(found.answer, Visited) and not self.confirmed:
            self._repeats.record(task, found.answer, found.solves.cause)
            return
        self._require_few_failures(found.solves)
        run.layout = found.layout
        if isinstance(found.answer, TreeSums):
            trees = run.trees[task.level]
            trees.sums.add(found.answer, self._keep_samples(task.level))
            trees.done.add(task.start, task.stop)
            trees.solves.add(found.solves)
            trees.seconds, trees.facts = trees.seconds + seconds, found.facts
        elif run.round and found.answer:
            run.round.record(task.start, task.stop, found.answer)
            run.pilot_solves.add(found.solves)
            run.pilot_seconds[task.level] = run.pilot_seconds.get(task.level, 0) + seconds

    def summary(self, finished: bool) -> Result:
        return summary.result_of(self._run, self.problem, self._event, self._work, finished)

    def remaining(self, budget: Budget | None) -> Remaining:
        """Up to the present targets."""
        begun = [each for each in self._run.used.values() if each.done]
        seconds = sum(e.seconds * (e.target / len(e.done) - 1) for e in begun) or math.nan
        return Remaining(seconds / self.problem.resources.workers, at_least=True)

    def save(self, record: RunRecord) -> None:
        stored.save(self._run, record)

    def restore(self, record: RunRecord, same_goal: bool, same_code: bool) -> None:
        run, levels = stored.restored(record), self._run.levels
        if run.plan:
            levels.require_base(run.plan.base, bool(self.problem.keys.samples))
        elif run.levels != levels:
            return  # that pilot had other levels to choose from
        self._begin(replace(run, levels=levels))
        if run.plan and record.state["round"] and run.plan.finest < levels.most:
            self._probe(run.plan)
        if self._run.round:
            stored.go_on_with(self._run.round, record)
        for each in () if same_goal else run.trees.values():
            each.target = max((stop for _, stop in each.done), default=0)

    def repeat(self, share: float, in_doubt: bool) -> None:
        assert isinstance(self._first_request, Solve)
        self._repeats.choose(self._run, self._first_request, share)

    @property
    def confirmed(self) -> bool:
        return self._repeats.are_done

    def repeated(self) -> Repeated:
        return self._repeats.account()

    def adds_samples(self, result: TaskResult) -> bool:
        return self.confirmed

    @staticmethod
    def reopened(result: Result, record: RunRecord) -> Result:
        kept = summary.examples_of(stored.restored(record), tuple(record.model["meshes"]))
        return replace(result, kept=kept)

    def _begin(self, run: RunState) -> None:
        self._run = run
        self._pilot = Pilot(self.problem.seed, self._event, run.levels, self._work).run()
        self._first_request = next(self._pilot)
        if not run.plan:
            run.round = Round.of(self._first_request)
            for answer in run.answers:
                self._answer_pilot(answer)

    def _answer_pilot(self, answer: Visited) -> None:
        run = self._run
        try:
            run.round = Round.of(self._pilot.send(answer))
        except StopIteration as end:
            run.round = None
            if isinstance(end.value, Plan):
                run.plan, run.answers = end.value, []
            else:
                run.refusal = end.value

    def _rounds(self) -> Mapping[Term, Round]:
        if not self.confirmed:
            return self._repeats.rounds
        return {current.term: current} if (current := self._run.round) else {}

    def _missing(self) -> dict[Term, Demand]:
        trees = {self._run.term(level): each for level, each in self._run.used.items()}
        wanted: Mapping[Term, Round | TermTrees] = self._rounds() or trees
        return {t: Demand(e.target, e.done) for t, e in wanted.items() if len(e.done) < e.target}

    def _advance(self, budget: Budget | None) -> bool:
        """Once nothing is missing. Whether the run goes on."""
        run, plan, samples = self._run, self._run.plan, self.problem.keys.samples
        if run.round and plan:
            plan.probed.append(run.round.visited.scores[:, 0])
            run.round = None
        elif run.round:
            run.answers.append(run.round.visited)
            self._answer_pilot(run.round.visited)
            return True
        if not plan:
            return False
        if plan.finest < run.levels.finest_above(plan.base):
            return self._probe(plan)
        for level in range(plan.base, min(plan.finest, run.levels.most) + 1):
            trees = run.trees.setdefault(level, TermTrees(TreeSums.empty(plan)))
            trees.target = max(trees.target, samples[level] if samples else allocation.FIRST_TREES)
        if self._missing() or samples:
            return bool(self._missing())
        found = summary.assessment(run.used, plan, self.problem, self._event, self._work)
        can_refine = plan.finest < run.levels.most
        targets = allocation.decide(found, run.used, self._work, can_refine, budget)
        if targets is allocation.ANOTHER_LEVEL:
            return self._probe(plan)
        for trees, target in zip(run.used.values(), targets, strict=True):
            trees.target = target
        return bool(self._missing())

    def _probe(self, plan: Plan) -> bool:
        self._run.round = Round.of(Solve(plan.base, plan.finest + 1, plan.probes))
        return True

    def _keep_samples(self, level: int) -> int | None:
        return by_level(counts, level) if (counts := self.problem.keep_samples) else None

    def _require_few_failures(self, new: Solves) -> None:
        """Before they are recorded, so that a mended model can go on."""
        allowed = self.problem.max_failures
        if (
            new.failed
            and (count := new.failed.total() + self._run.solves().failed.total()) > allowed
        ):
            raise RunError(
                f"a solve on level {max(new.failed)} failed: {new.cause}\nThat makes {count:,} "
                f"failures, and max_failures is {allowed:,}. Subset simulation seeks out extreme "
                "inputs. Mend the model, or raise max_failures to count failed solves as outside "
                "the event, which may make its probability too low."
            )
