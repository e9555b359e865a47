"""Running a job: the checks before any sampling, the scheduler, and the outcome."""

import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol, cast

from mlmc_hpc.errors import DONE, NOT_CONVERGED, STOPPED, InputError
from mlmc_hpc.estimators.base import MOST_SAMPLES
from mlmc_hpc.machine.data_files import opened_files
from mlmc_hpc.machine.launcher import slurm_seconds_left
from mlmc_hpc.machine.notices import explaining_delays
from mlmc_hpc.machine.threads import one_thread
from mlmc_hpc.methods.base import Method
from mlmc_hpc.methods.table import method_named
from mlmc_hpc.model import Readiness
from mlmc_hpc.noise import normals
from mlmc_hpc.parallel.coordinator import Ending
from mlmc_hpc.parallel.groups import Nodes
from mlmc_hpc.parallel.scheduler import Coordination, schedule
from mlmc_hpc.parallel.signals import StopSignals
from mlmc_hpc.parallel.watchdog import watchdog
from mlmc_hpc.parallel.world import World
from mlmc_hpc.results.result import Result
from mlmc_hpc.runs import resume
from mlmc_hpc.runs.briefing import after_briefing
from mlmc_hpc.runs.checkpoints import Checkpoints
from mlmc_hpc.runs.crashes import CrashWatch
from mlmc_hpc.runs.driver import Driver, RunInfo, Watcher
from mlmc_hpc.runs.job import Job
from mlmc_hpc.runs.model_check import ModelCheck
from mlmc_hpc.runs.sizing import Machine, Sizing, fit
from mlmc_hpc.runs.solutions import solutions_of
from mlmc_hpc.runs.solvers import Solvers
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


class Listener(Watcher, Protocol):
    """Whoever started the run. Only rank 0 calls these, and from any thread."""

    owns_process: bool  # whether a stop that a sample holds up may end the process
    keeps_time: bool  # whether its `watch` stops the run at run.time_limit

    def note(self, text: str) -> None: ...

    def say(self, text: str) -> None:
        """A line for whoever watches the progress."""

    def abandon(self, outcome: Outcome) -> None:
        """The run is saved, but some samples will not end: break them off, or abort."""


def execute(
    job: Job,
    world: World,
    signals: StopSignals,
    listener: Listener,
    began: float,
    with_arrays: bool = False,
    is_watched: bool = False,
) -> Outcome:
    """Collective. `began` is the `time.monotonic()` from which the time limit counts.

    `with_arrays` gives every rank a copy of the whole fields, and of the kept samples unless those
    are all samples. `is_watched` is what `crashes.watch_if_needed` returned.
    """
    nodes, memory = world.nodes_and_memory()
    machine = Machine(world.size, memory, world.allows_threads)
    with one_thread(), ExitStack() as held:
        if world.rank == 0:
            held.enter_context(explaining_delays(listener.say))
        # Only rank 0 has `opened`, and the methods.
        opened = cast(_Opened, world.on_root(lambda: _open(job, machine, nodes, held)))
        arrangement = world.from_root(lambda: opened.sizing.arrangement)
        readiness = world.everywhere(lambda: _start_up(job, arrangement.sizes, world.rank))
        world.on_root(lambda: job.overlay)  # so that it fails, if at all, before any sampling
        limit = began + (job.settings.run.time_limit or math.inf)
        deadline, so_far = math.inf if listener.keeps_time else limit, RunInfo()
        method = cast(Method, world.on_root(lambda: opened.method))
        pilot = cast(Method, world.on_root(lambda: method.pilot()))
        crashes = CrashWatch(job, world, nodes, is_watched)
        last_job = world.on_root(lambda: _begin_watch(crashes, job, opened, pilot)) or []
        crashes.open_mark()
        if world.rank == 0:
            deadline, so_far = _deadline(deadline), _run_info(opened, readiness)
            if listener.owns_process:
                held.enter_context(watchdog(signals, deadline, world.size, crashes.mark))
        # A warning can be turned into an error, which every rank must then raise.
        world.on_root(lambda: [*map(listener.note, [*so_far.notes, *last_job])])

        def drive(method: Method, checkpoints: Checkpoints | None) -> Outcome:
            def abandon(ending: Ending) -> None:
                ending = ending._replace(broken_off=crashes.running())
                crashes.end(ending, is_idle=False)
                held.close()
                listener.abandon(Outcome(driver.result(), ending))

            work = after_briefing(job.origin, world.from_root(lambda: method.work()))
            coordination = None
            if world.rank == 0:
                driver = Driver(job, method, checkpoints, so_far, listener)
                coordination = Coordination(driver, arrangement.groups(nodes), deadline, abandon)
            in_pilot = world.from_root(lambda: method is pilot)
            with crashes.guarding(work, arrangement, in_pilot) as work:
                ending = schedule(world, arrangement, coordination, signals, job.model, work)
            if world.rank == 0 and not (in_pilot and ending == Ending()):
                crashes.end(ending, is_idle=True)
            with_kept = with_arrays and job.settings.run.keep_samples != [MOST_SAMPLES]
            return Outcome(_shared(world, lambda: driver.result(), with_kept), ending)

        if world.from_root(lambda: pilot is not None):
            result, ending = outcome = drive(pilot, None)
            if ending != Ending():
                return outcome
            so_far = replace(
                so_far, wall_seconds=result.wall_seconds, core_seconds=result.core_seconds
            )
        core_seconds = (min(deadline, limit) - time.monotonic()) * world.size
        result, ending = drive(
            method, world.on_root(lambda: _checkpoints(job, opened, core_seconds))
        )
        if with_arrays and job.model.meshes and ending == Ending():
            result = replace(result, solutions=world.from_root(lambda: solutions_of(job, method)))
        return Outcome(result, ending)


def _shared(world: World, result: Callable[[], Result], with_kept: bool) -> Result:
    """Collective. Rank 0's result, which always has its kept samples there."""
    own = cast(Result, world.on_root(result))

    def without_kept() -> Result:
        return replace(own, kept={n: each._replace(parts=None) for n, each in own.kept.items()})

    copy = world.from_root((lambda: own) if with_kept else without_kept)
    return copy if world.rank else own


def _start_up(job: Job, sizes: Sequence[int], rank: int) -> Readiness:
    # The first draw starts Numba, which would otherwise count as the cost of a sample.
    normals(0, 0, 0, 2)
    return job.start_up(sizes, rank == 0)


class _Opened(NamedTuple):
    sizing: Sizing
    method: Method
    notes: tuple[str, ...]
    lock: RunLock | None
    stored: runfile.RunRecord | None
    check: ModelCheck | None
    found: BinaryIO | None  # the file that `stored` is from


def _open(job: Job, machine: Machine, nodes: Nodes, held: ExitStack) -> _Opened:
    """Check the job against its machine and its run file. This writes nothing but the lock."""
    lock = _lock(job.output, held) if job.output else None
    stored = runfile.read(job.output) if job.output and job.output.exists() else None
    found = held.enter_context(job.output.open("rb")) if job.output and stored else None
    check = None
    # Before any call of the model, which may read its data only once.
    if job.output:
        check = ModelCheck(
            job, stored, {} if job.origin.self_contained else held.enter_context(opened_files())
        )
    levels = max((term.level + 1 for term in stored.accumulators), default=0) if stored else 0
    sizing, notes = fit(job, machine, levels), list[str]()
    problem = job.problem(sizing.resources(nodes), notes.append)
    method = method_named(job.settings.estimator.method, job.settings.sensitivities)(problem)
    if stored:
        resume.require_same_identity(job, method, stored)
    if stored and check:
        resume.restore(job, method, stored, bool(check.changes))
    return _Opened(sizing, method, (*notes, *sizing.notes), lock, stored, check, found)


def _run_info(opened: _Opened, readiness: Readiness) -> RunInfo:
    spent = opened.stored.result if opened.stored else {}
    wall, core = (spent.get(key, 0) for key in ("wall_seconds", "core_seconds"))
    solvers = Solvers(readiness.solvers, [*spent.get("levels", ()), *spent.get("probes", ())])
    return RunInfo(wall, core, solvers, opened.notes + readiness.notes)


def _begin_watch(crashes: CrashWatch, job: Job, opened: _Opened, pilot: Method | None) -> list[str]:
    changes = opened.check.changes if opened.check else []
    model = resume.identity_of(job, opened.method), job.origin.revision, changes
    commands = [each.problem.sample_command if each else "" for each in (opened.method, pilot)]
    return crashes.begin(model, commands)


def _checkpoints(job: Job, opened: _Opened, core_seconds: float) -> Checkpoints | None:
    """They begin with the check of the model, which may use a share of the job's `core_seconds`."""
    if not (opened.lock and opened.check):
        return None
    opened.check.begin(opened.method, core_seconds)
    return Checkpoints(job, opened.method, opened.lock, opened.check, opened.found)


def _lock(path: Path, held: ExitStack) -> RunLock:
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is a directory or a device, not a file")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError(0, "it is read-only")
        return held.enter_context(RunLock(path))
    except OSError as error:
        raise InputError(
            f"output: cannot write {path} ({error.strerror}). Choose a file in a "
            "directory that exists and is writable."
        ) from None


def _deadline(deadline: float) -> float:
    """That time, or the one at which to stop for SLURM if it is sooner."""
    if (left := slurm_seconds_left()) is not None and left > 0:
        deadline = min(deadline, time.monotonic() + left - min(SLURM_MARGIN, left / 4))
    return deadline
