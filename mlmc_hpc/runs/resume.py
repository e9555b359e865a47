"""Whether a job may continue a stored run, and the state from which it does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.errors import InputError, describe
from mlmc_hpc.parallel.backlog import Task
from mlmc_hpc.parallel.sampler import evaluate
from mlmc_hpc.parallel.world import World
from mlmc_hpc.runs.checkpoints import identity
from mlmc_hpc.runs.job import Job
from mlmc_hpc.statistics.tally import FINE, Tally
from mlmc_hpc.store.runfile import RunRecord

_REMEDY = "Choose another output, or delete that file to start afresh."
_SAME_SAMPLE = 1e-6  # relative; leaves room for solver tolerances
_QUICK = 1  # seconds


def require_same_identity(job: Job, stored: RunRecord) -> None:
    ours, theirs = identity(job), stored.identity
    for key in ours | theirs:
        if ours.get(key) != theirs.get(key):
            was, now = (repr(side[key]) if key in side else "not set" for side in (theirs, ours))
            raise InputError(
                f"{key}: is {now}, but {job.output} holds the samples of a run where it was "
                f"{was}. {_REMEDY}"
            )


def require_same_samples(job: Job, stored: RunRecord, sizes: Sequence[int], world: World) -> None:
    """Repeat a stored sample of each one-rank level, to see that the model is the same.

    So a mended bug or a new comment resumes, and another model does not. If the code is known to
    be unchanged its data may still differ, but only quick samples are worth the wait.
    """
    same_code = bool(job.revision) and job.revision == stored.revision
    nothing_to_do = stored.result["state"] == "finished" and _same_goal(job, stored)
    if same_code and (nothing_to_do or job.self_contained):
        return
    for level, tally in enumerate(stored.tallies):
        slow = tally.timing.seconds_per_sample > _QUICK
        if tally.witness and sizes[level] == 1 and not (same_code and slow):
            _replay(job, stored, level, world)


def _replay(job: Job, stored: RunRecord, level: int, world: World) -> None:
    tally = stored.tallies[level]
    assert tally.witness
    index, expected = tally.witness.index, tally.witness.values
    try:
        built = job.model.build(level, world.own_comm())
        layout, values = evaluate(built, job.settings.seed, Task(level, index, index + 1))
        built.close()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"model: fails on sample {index} of level {level}, which {job.output} holds a value "
            f"for. Mend it, or choose another output.\n{describe(error)}"
        ) from None
    spread = np.nan_to_num(np.sqrt(tally.moments[FINE].variance))
    size = abs(expected[FINE])
    allowed = _SAME_SAMPLE * np.where(spread > 0, spread, size) + 1e-12 * size
    if layout != stored.layout or not np.all(abs(values[..., 0] - expected) <= allowed):
        raise InputError(
            f"model: has changed, and sample {index} of level {level} no longer has the outputs "
            f"that {job.output} holds. {_REMEDY}"
        )


def _same_goal(job: Job, stored: RunRecord) -> bool:
    return bool(job.settings.estimator.model_dump(mode="json") == stored.study["estimator"])


def prepare_tallies(job: Job, stored: RunRecord, sizes: Sequence[int]) -> list[Tally]:
    tallies = stored.tallies
    if not _same_goal(job, stored):
        # The stored targets served another goal.
        while tallies and not any(tallies[-1].done):
            tallies.pop()
        for tally in tallies:
            tally.trim_target()
    over_allowance = sum(len(tally.failed) for tally in tallies) > job.settings.run.max_failures
    for tally, size in zip(tallies, sizes, strict=False):
        if over_allowance or not tally.moments.count or job.revision != stored.revision:
            tally.retry_failures()
        timing, slower = tally.timing, tally.ranks / size
        tally.timing = replace(
            timing, seconds=timing.seconds * slower, cold_seconds=timing.cold_seconds * slower
        )
        tally.ranks = size
    return tallies
