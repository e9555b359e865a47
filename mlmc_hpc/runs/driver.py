"""Rank 0's side of a run: it joins the method to the scheduler, the file and the listener."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from mlmc_hpc.estimators.base import Budget
from mlmc_hpc.methods.base import Method
from mlmc_hpc.parallel.coordinator import Ending
from mlmc_hpc.parallel.groups import Group
from mlmc_hpc.parallel.tasks import Task, TaskResult
from mlmc_hpc.results.result import Result, RunContext, State
from mlmc_hpc.runs.briefing import with_briefing
from mlmc_hpc.runs.checkpoints import Checkpoints
from mlmc_hpc.runs.job import Job
from mlmc_hpc.runs.solutions import solutions_of, write_solutions
from mlmc_hpc.runs.solvers import Solvers
from mlmc_hpc.statistics.ranges import Demand
from mlmc_hpc.statistics.terms import Term
from mlmc_hpc.store.timeline import Recorder, Timeline

FIRST_LOOK, LONGEST_WAIT = 1, 60  # seconds until the tolerance's reach is looked at, and between


class Watcher(Protocol):
    def watch(self, result: Callable[[], Result]) -> None:
        """Called many times a second; asking for the result so far has a cost."""

    def warn(self, text: str) -> None:
        """Of something that cannot wait for the result."""


@dataclass(frozen=True)
class RunInfo:
    """What a result says that does not come from the method."""

    wall_seconds: float = 0
    core_seconds: float = 0
    solvers: Solvers = field(default_factory=Solvers)
    notes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()


class Driver:
    def __init__(
        self,
        job: Job,
        method: Method,
        checkpoints: Checkpoints | None,
        so_far: RunInfo,
        watcher: Watcher,
    ) -> None:
        self._job, self._method, self._checkpoints = job, method, checkpoints
        self._so_far, self._ranks, self._watcher = so_far, method.problem.resources.ranks, watcher
        self._check = checkpoints.check if checkpoints else None
        self._next_look, self._out_of_reach = float(FIRST_LOOK), ""
        self._suspected = self._has_warned = False
        self._began = 0.0  # when the first work is handed out
        self._final: Result | None = None
        timeline = checkpoints.timeline if checkpoints else Timeline()
        self._recorder = Recorder(timeline, self._ranks, so_far.wall_seconds)
        study = job.settings.model_dump(mode="json", exclude_none=True)
        self._context = RunContext(
            study, method.presentation, timeline, job.output is not None, job.overlay
        )

    def advance(self) -> Mapping[Term, Demand] | Ending | None:
        self._began = self._began or time.monotonic()
        demand = self._method.demand(self._budget())
        return Ending() if demand == {} else demand

    def payload(self, task: Task) -> Any:
        return with_briefing(self._job.origin, task, self._method.payload(task))

    def record(self, result: TaskResult) -> None:
        if self._check:
            self._check.record(self._method, result)
        else:
            self._method.record(result)

    def note(self, group: Group, term: Term, change: int) -> None:
        now = self._so_far.wall_seconds + (time.monotonic() - self._began)
        # The timeline is by level, also for a term whose stream has a number of its own.
        key = term.stream if abs(term.stream) == term.level else term.level
        self._recorder.note(group.ranks, key, change, now)

    def tick(self) -> None:
        if self._method.confirmed:
            self._look_ahead()
            if self._checkpoints and self._checkpoints.due():
                self._save()
        self._watcher.watch(self.result)

    def conclude(self, ending: Ending) -> None:
        state: State = "failed" if ending.error else "stopped" if ending.reason else "finished"
        self._final = self._summarise(state)
        self._recorder.until(self._final.wall_seconds)
        # Until the model is confirmed, new samples must not mix with those in the file.
        if not (self._checkpoints and self._method.confirmed):
            return
        if ending.error and (refusal := self._checkpoints.check.refusal):
            self._checkpoints.take_back(refusal)
            return
        self._checkpoints.check.end(in_haste=state != "finished")
        self._save()
        is_due = state == "finished" and not self._so_far.files
        if is_due and (found := solutions_of(self._job, self._method)):
            self._checkpoints.solutions = found
            files = write_solutions(self._job, found, self._checkpoints.path)
            self._so_far = replace(self._so_far, files=files)
            self.conclude(ending)

    def result(self) -> Result:
        return self._summarise("running") if self._final is None else self._final

    def _summarise(self, state: State) -> Result:
        keys, now = self._job.settings.estimator, self._now()
        found = self._method.summary(finished=state == "finished")
        if not self._method.confirmed:
            unsure = "There is no estimate until stored samples have been repeated with this model."
            found = Result(levels=found.levels, probes=found.probes, warnings=[unsure])
        result = replace(
            found,
            converged=found.converged and state == "finished",
            state=state,
            method=keys.method,
            tolerance=keys.tolerance,
            relative_tolerance=keys.relative_tolerance,
            confidence=keys.confidence or found.confidence,
            wall_seconds=now.wall_seconds,
            core_seconds=now.core_seconds,
            levels=[*map(now.solvers.named_in, found.levels)],
            probes=[*map(now.solvers.named_in, found.probes)],
            files=list(now.files),
            warnings=[*now.notes, *found.warnings],
            _context=self._context,
        )
        if not self._method.confirmed:
            return result
        if state != "finished" and result.quantities:
            result.warnings.append(
                "The run is not finished: the estimate is provisional, and favours fast samples."
            )
        if state in ("running", "stopped"):
            seconds, at_least = self._method.remaining(self._budget())
            result = replace(result, remaining_seconds=seconds, remaining_at_least=at_least)
            if self._out_of_reach:
                result.warnings.append(self._out_of_reach)
        return self._check.remarked(self._method, result) if self._check else result

    def _now(self) -> RunInfo:
        seconds = time.monotonic() - self._began if self._began else 0
        return replace(
            self._so_far,
            wall_seconds=self._so_far.wall_seconds + seconds,
            core_seconds=self._so_far.core_seconds + seconds * self._ranks,
        )

    def _budget(self) -> Budget | None:
        keys = self._job.settings.estimator
        if not keys.has_budget:
            return None
        now, wall, core = (
            self._now(),
            keys.wall_time or math.inf,
            3600 * (keys.core_hours or math.inf),
        )
        left = min(wall - now.wall_seconds, (core - now.core_seconds) / self._ranks)
        return Budget(left, min(wall, core / self._ranks), self._ranks)

    def _look_ahead(self) -> None:
        """The first timings are poor, so it takes two looks in a row to warn."""
        if (elapsed := time.monotonic() - self._began) < self._next_look:
            return
        self._next_look = elapsed + min(max(elapsed / 4, FIRST_LOOK), LONGEST_WAIT)
        text = self._method.out_of_reach()
        self._out_of_reach, self._suspected = text if self._suspected else "", bool(text)
        if self._out_of_reach and not self._has_warned:
            self._has_warned = True
            self._watcher.warn(text)

    def _save(self) -> None:
        assert self._checkpoints
        result = self.result()
        self._recorder.until(result.wall_seconds)
        # These are of the job, and not of the run.
        self._checkpoints.save(self._method, replace(result, reloaded=False, repeats=""))
