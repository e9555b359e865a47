"""Whether a job may continue a stored run, and the state from which it does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.runs.checkpoints import identity
from mlmc_hpc.runs.job import Job
from mlmc_hpc.statistics.tally import FINE, Segment, Tally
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


def require_same_sample(job: Job, ledger: Ledger, repeated: Segment) -> None:
    """So a mended bug or a new comment resumes, and another model does not."""
    tally, name = (
        ledger.tallies[repeated.level],
        f"sample {repeated.start} of level {repeated.level}",
    )
    if not (repeated.witness and tally.repeat):
        cause = repeated.traceback or repeated.failures[repeated.start]
        raise InputError(
            f"model: fails on {name}, which {job.output} holds a value for. "
            f"Mend it, or choose another output.\n{cause}"
        )
    expected = tally.repeat.values
    spread, size = np.nan_to_num(np.sqrt(tally.moments[FINE].variance)), abs(expected[FINE])
    allowed = _SAME_SAMPLE * np.where(spread > 0, spread, size) + 1e-12 * size
    if repeated.layout != ledger.layout or np.any(
        abs(repeated.witness.values - expected) > allowed
    ):
        raise InputError(
            f"model: has changed, and {name} no longer has the outputs that {job.output} holds. "
            + _REMEDY
        )


def _same_goal(job: Job, stored: RunRecord) -> bool:
    goal = job.settings.estimator.model_dump(mode="json", exclude_none=True)
    return bool(goal == stored.study["estimator"])


def prepare_tallies(job: Job, stored: RunRecord, sizes: Sequence[int]) -> list[Tally]:
    tallies = stored.tallies
    if not _same_goal(job, stored):
        # The stored targets served another goal.
        while tallies and not any(tallies[-1].done):
            tallies.pop()
        for tally in tallies:
            tally.trim_target()
    same_code = bool(job.revision) and job.revision == stored.revision
    settled = same_code and stored.result["state"] == "finished" and _same_goal(job, stored)
    over_allowance = sum(len(tally.failed) for tally in tallies) > job.settings.run.max_failures
    for tally, size in zip(tallies, sizes, strict=False):
        # A failure may have come from whatever ended the last job, as by killing a child process.
        if over_allowance or not settled:
            tally.retry_failures()
        # Unchanged code may still read changed data, but only quick samples are worth that check.
        slow = tally.timing.seconds_per_sample > _QUICK
        if tally.witness and not (same_code and (settled or slow or job.self_contained)):
            tally.repeat = tally.witness
        timing, slower = tally.timing, tally.ranks / size
        tally.timing = replace(
            timing, seconds=timing.seconds * slower, cold_seconds=timing.cold_seconds * slower
        )
        tally.ranks = size
    return tallies
