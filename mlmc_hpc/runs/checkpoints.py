"""When and what a run writes to its file."""

import importlib.metadata
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from mlmc_hpc import __version__
from mlmc_hpc.errors import RunError
from mlmc_hpc.methods.base import ChangedModelError, Method
from mlmc_hpc.results.result import Result, Solution, to_json
from mlmc_hpc.runs.job import Job
from mlmc_hpc.runs.model_check import ModelCheck
from mlmc_hpc.runs.resume import identity_of
from mlmc_hpc.store import runfile
from mlmc_hpc.store.lock import RunLock
from mlmc_hpc.store.timeline import Timeline

SHORTEST_INTERVAL, LONGEST_INTERVAL = 2, 120  # seconds
LARGEST_SHARE = 0.01  # of the time, unless the interval is set


def software_versions() -> dict[str, str]:
    versions = {"mlmc_hpc": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "numba", "h5py", "mpi4py", "petsc4py", "firedrake"):
        if name in sys.modules or name in ("numpy", "scipy", "numba"):
            try:
                versions[name] = importlib.metadata.version(name)
            except importlib.metadata.PackageNotFoundError:
                versions[name] = str(getattr(sys.modules.get(name), "__version__", "unknown"))
    if mpi := sys.modules.get("mpi4py.MPI"):
        vendor, release = mpi.get_vendor()
        versions["mpi"] = f"{vendor} {'.'.join(map(str, release))}"
    return versions


class Checkpoints:
    """`found` is the file as this job found it: while open, it outlasts being replaced."""

    def __init__(
        self, job: Job, method: Method, lock: RunLock, check: ModelCheck, found: BinaryIO | None
    ) -> None:
        self.path, self._lock, self.check, self._found = lock.run_file, lock, check, found
        self._interval = job.settings.run.checkpoint_seconds
        study = job.settings.model_dump(mode="json", exclude_none=True)
        traits = ("levels", "resolved_level", "refinement", "parallel")
        model = {name: getattr(job.model, name) for name in traits}
        model |= {"meshes": list(job.model.meshes), "directory": str(job.directory)}
        self._record = runfile.RunRecord(
            study, identity_of(job, method), model, software_versions(), overlay=job.overlay
        )
        self._next = 0.0
        earlier = runfile.read_timeline(self.path) if self.path.exists() else None
        self.timeline = self._record.timeline = earlier or Timeline()
        self.solutions: dict[str, Solution] = {}  # once the run has finished

    def due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, method: Method, result: Result) -> None:
        began = time.monotonic()
        record = self._record
        method.save(record)
        record.result, record.solutions = to_json(result), dict(self.solutions)
        self.check.sign(method, record)
        if self._found and not self.check.reloads:
            self._found.close()  # no refusal comes after a new sample
        with self._writing():
            runfile.write(self.path, record)
        spent = time.monotonic() - began
        self._next = time.monotonic() + (
            self._interval or min(max(spent / LARGEST_SHARE, SHORTEST_INTERVAL), LONGEST_INTERVAL)
        )

    def take_back(self, refusal: ChangedModelError) -> None:
        """Undo this job's checkpoints. A changed model may also have begun an earlier replay."""
        if self._found and not self._found.closed:
            with self._found, self._writing():
                runfile.put_back(self.path, self._found.read(), with_replays=bool(refusal.cause))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        self._lock.confirm()
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write the checkpoint {self.path}: {error.strerror}. The one before it "
                "is intact; mend the cause and run again to resume from there."
            ) from None
