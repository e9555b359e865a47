"""What mpiexec, srun and SLURM tell a process through its environment."""

import os
import re
import subprocess
import time
from typing import NamedTuple

# An mpiexec inside a SLURM job starts its helpers with srun, so its own variables come first.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)", "PMI_RANK", "PMI_SIZE"),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_OTHER_RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "MV2_COMM_WORLD_RANK")
_DURATION = re.compile(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)")


class Launch(NamedTuple):
    launcher: str
    rank: int
    size: int | None  # None if the launcher does not say


def launch() -> Launch | None:
    """How this process was started, or None if by no parallel launcher."""
    for name, rank, size in _LAUNCHERS:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return Launch(name, int(os.environ[rank]), int(os.environ[size]))
    for rank in _OTHER_RANK_VARIABLES:
        if os.environ.get(rank, "").isdigit():
            return Launch(f"a launcher that sets {rank}", int(os.environ[rank]), None)
    return None


def parse_duration(text: str) -> int | None:
    """The seconds in [[days-]hours:]minutes:seconds, as SLURM prints them."""
    match = _DURATION.fullmatch(text.strip())
    if not match:
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def slurm_seconds_left() -> float | None:
    """The time until SLURM ends this job, or None if there is no such limit to be found."""
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    if end.isdigit():
        return int(end) - time.time()
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdigit():
        return None
    command = ["squeue", "--noheader", "--format=%L", f"--jobs={job}"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
    # The last element of a job array shares its number with the whole array.
    return min(filter(None, map(parse_duration, answer.stdout.split())), default=None)
