"""Running a job: the checks before any sampling, the scheduler, and the outcome."""

import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Protocol, cast

from mlmc_hpc.errors import DONE, NOT_CONVERGED, STOPPED, InputError
from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.machine.launcher import slurm_seconds_left
from mlmc_hpc.machine.threads import one_thread
from mlmc_hpc.model import Readiness
from mlmc_hpc.noise import normals
from mlmc_hpc.parallel.coordinator import Ending
from mlmc_hpc.parallel.scheduler import Direction, schedule
from mlmc_hpc.parallel.signals import StopSignals
from mlmc_hpc.parallel.watchdog import watchdog
from mlmc_hpc.parallel.world import World
from mlmc_hpc.runs import resume
from mlmc_hpc.runs.campaign import Campaign
from mlmc_hpc.runs.checkpoints import Checkpoints
from mlmc_hpc.runs.job import Job
from mlmc_hpc.runs.result import Result
from mlmc_hpc.runs.sizing import Machine, Sizing, declared_costs, fit
from mlmc_hpc.runs.summary import Circumstances
from mlmc_hpc.store import runfile
from mlmc_hpc.store.lock import RunLock

SLURM_MARGIN = 30  # seconds before SLURM's limit, or a quarter of the time left if that is less


class Outcome(NamedTuple):
    result: Result
    ending: Ending

    @property
    def exit_status(self) -> int:
        if self.ending.error:
            return self.ending.error.status
        if self.ending.reason:
            return STOPPED
        return DONE if self.result.converged else NOT_CONVERGED


class Audience(Protocol):
    """Whoever started the run. Only rank 0 calls these, and from any thread."""

    owns_process: bool  # whether a stop that a sample holds up may end the process

    def note(self, text: str) -> None: ...

    def watch(self, result: Callable[[], Result]) -> None:
        """Called many times a second; asking for the result so far has a cost."""

    def abandon(self, outcome: Outcome) -> None:
        """The run is saved, but some samples will not end: break them off, or abort."""


def execute(
    job: Job, world: World, signals: StopSignals, audience: Audience, began: float
) -> Outcome:
    """Collective. `began` is the `time.monotonic()` from which the time limit counts."""
    nodes, memory = world.survey()
    machine = Machine(world.size, memory, world.allows_threads)
    with one_thread(), ExitStack() as held:
        opened = world.on_root(lambda: _open(job, machine, held))
        arrangement = world.from_root(lambda: cast(_Opened, opened).sizing.arrangement)
        readiness = world.everywhere(lambda: _start_up(job, arrangement.sizes, world.rank))
        campaign = world.on_root(
            lambda: _campaign(job, cast(_Opened, opened), readiness, world.size, audience)
        )
        direction = None
        if campaign:

            def abandon(ending: Ending) -> None:
                held.close()
                audience.abandon(Outcome(campaign.result(), ending))

            deadline = _deadline(job, began)
            direction = Direction(campaign, arrangement.groups(nodes), deadline, abandon)
            if audience.owns_process:
                held.enter_context(watchdog(signals, deadline, world.size))
        seed, max_failures = job.settings.seed, job.settings.run.max_failures
        ending = schedule(world, arrangement, direction, signals, job.model, seed, max_failures)
        return Outcome(world.from_root(lambda: cast(Campaign, campaign).result()), ending)


def _start_up(job: Job, sizes: Sequence[int], rank: int) -> Readiness:
    # The first draw starts Numba, which would otherwise count as the cost of a sample.
    normals(0, 0, 0, 2)
    return job.start_up(sizes, rank == 0)


class _Opened(NamedTuple):
    sizing: Sizing
    lock: RunLock | None
    stored: runfile.RunRecord | None


def _open(job: Job, machine: Machine, held: ExitStack) -> _Opened:
    """Check the job against its machine and its run file. This writes nothing but the lock."""
    lock, stored = None, None
    if job.output:
        lock = _lock(job.output, held)
        if job.output.exists():
            stored = runfile.read(job.output)
            resume.require_same_identity(job, stored)
    return _Opened(fit(job, machine, len(stored.tallies) if stored else 0), lock, stored)


def _campaign(
    job: Job, opened: _Opened, readiness: Readiness, ranks: int, audience: Audience
) -> Campaign:
    sizing, lock, stored = opened
    sizes = sizing.arrangement.sizes
    ledger = Ledger(sizing.estimator, declared_costs(job, len(sizes)), sizes)
    if stored:
        ledger.tallies, ledger.layout = resume.prepare_tallies(job, stored, sizes), stored.layout
    so_far = Circumstances(
        "running",
        job.settings.estimator.tolerance,
        stored.result["wall_seconds"] if stored else 0,
        stored.result["core_seconds"] if stored else 0,
        sizing.short_of_memory,
        job.model.resolved_level,
        readiness.solvers,
        sizing.notes + readiness.notes,
    )
    for note in so_far.notes:
        audience.note(note)
    checkpoints = Checkpoints(job, lock) if lock else None
    return Campaign(job, ledger, checkpoints, so_far, ranks, audience.watch)


def _lock(path: Path, held: ExitStack) -> RunLock:
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is a directory or a device, not a file")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError(0, "it is read-only")
        return held.enter_context(RunLock(path))
    except OSError as error:
        raise InputError(
            f"output: cannot write {path} ({error.strerror}). Give --output a file in a "
            "directory that exists and is writable."
        ) from None


def _deadline(job: Job, began: float) -> float:
    deadline = began + (job.settings.run.time_limit or math.inf)
    if (left := slurm_seconds_left()) is not None and left > 0:
        deadline = min(deadline, time.monotonic() + left - min(SLURM_MARGIN, left / 4))
    return deadline
