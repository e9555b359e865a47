"""Rank 0's side of a run: it feeds the ledger, enforces the failure allowance, and saves."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from mlmc_hpc.errors import RunError
from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.parallel.coordinator import Ending
from mlmc_hpc.runs.checkpoints import Checkpoints
from mlmc_hpc.runs.job import Job
from mlmc_hpc.runs.result import Result, State
from mlmc_hpc.runs.resume import require_same_sample
from mlmc_hpc.runs.summary import Circumstances, summarise
from mlmc_hpc.statistics.tally import Segment, Tally

# Called many times a second with a function that gives the result so far, at some cost.
Watcher = Callable[[Callable[[], Result]], None]


class Campaign:
    def __init__(
        self,
        job: Job,
        ledger: Ledger,
        checkpoints: Checkpoints | None,
        so_far: Circumstances,
        ranks: int,
        watcher: Watcher,
    ) -> None:
        self._job, self._ledger, self._checkpoints = job, ledger, checkpoints
        self._so_far, self._ranks, self._watcher = so_far, ranks, watcher
        self._began = 0.0  # when the first work is handed out
        self._final: Result | None = None

    def result(self) -> Result:
        return self._summarise("running") if self._final is None else self._final

    def _summarise(self, state: State) -> Result:
        seconds = time.monotonic() - self._began if self._began else 0
        now = replace(
            self._so_far,
            state=state,
            wall_seconds=self._so_far.wall_seconds + seconds,
            core_seconds=self._so_far.core_seconds + seconds * self._ranks,
        )
        return summarise(self._ledger, now)

    def record(self, segment: Segment) -> None:
        tally = self._ledger.tallies[segment.level]
        if tally.repeat and segment.start == tally.repeat.index < segment.stop:
            require_same_sample(self._job, self._ledger, segment)
            tally.repeat = None
            return
        self._ledger.record(segment)
        if segment.failures:
            self._enforce_allowance(segment)

    def advance(self) -> tuple[Sequence[Tally], Sequence[int]] | Ending | None:
        ledger, self._began = self._ledger, self._began or time.monotonic()
        if not ledger.advance():
            return None
        # New targets may take in failures that idle ranks met ahead of time.
        self._enforce_allowance()
        if not ledger.finished:
            return ledger.tallies, ledger.forecast
        for level, tally in enumerate(ledger.tallies):
            if not tally.moments.count:
                raise RunError(f"every sample of level {level} failed: {tally.failures[0]}")
        return Ending()

    def tick(self) -> None:
        if self._checkpoints and self._checkpoints.due() and self._model_is_confirmed:
            self._checkpoints.save(self._ledger, self.result())
        self._watcher(self.result)

    def conclude(self, ending: Ending) -> None:
        state: State = "failed" if ending.error else "stopped" if ending.reason else "finished"
        self._final = self._summarise(state)
        if self._checkpoints and self._model_is_confirmed:
            self._checkpoints.save(self._ledger, self.result())

    @property
    def _model_is_confirmed(self) -> bool:
        """Until then, new samples must not mix with those in the file."""
        return all(tally.repeat is None for tally in self._ledger.tallies)

    def _enforce_allowance(self, latest: Segment | None = None) -> None:
        allowed, tallies = self._job.settings.run.max_failures, self._ledger.tallies
        if sum(len(tally.failures) for tally in tallies) <= allowed:
            return
        failed = [(level, index) for level, tally in enumerate(tallies) for index in tally.failed]
        if len(failed) <= allowed:
            return
        level, index = failed[0]
        if latest:
            level, index = latest.level, max(latest.failures)
        cause = tallies[level].failures[index]
        if latest and latest.traceback and index == latest.stop - 1:
            cause = latest.traceback
        lines = [f"sample {index} of level {level} failed:", cause]
        if allowed:
            lines.append(f"That makes {len(failed)} failures, and max_failures is {allowed}.")
        if command := self._job.sample_command:
            lines.append(f"To rerun it alone: {command} --level {level} --index {index}")
            if (ranks := tallies[level].ranks) > 1:
                lines.append(f"To rerun it as it ran, put 'mpiexec -n {ranks}' in front.")
        lines.append(
            "Running again retries it. To leave failed samples out instead, at the risk of a "
            f"bias, {'raise' if allowed else 'set'} {'run.' if command else ''}max_failures."
        )
        raise RunError("\n".join(lines))
