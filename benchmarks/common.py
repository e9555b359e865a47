"""What the benchmarks share: running the command, and printing a table."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mlmc_hpc.machine.threads import ONE_THREAD
from mlmc_hpc.runs.text import table

CASE_1 = Path(__file__).parent.parent / "drivers/case1.toml"
ENVIRONMENT = ONE_THREAD | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


class Measured(NamedTuple):
    """Of a whole process, from its start to its exit."""

    answer: dict[str, Any]
    seconds: float
    peak_bytes: int


def measure(command: Sequence[object], ranks: int | None = None) -> Measured:
    """Run a command that prints one JSON object."""
    launcher = [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-n", ranks] if ranks else []
    words = [str(word) for word in (*launcher, *command)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began = time.perf_counter()
        process = subprocess.Popen(words, stdout=out, stderr=err, env=os.environ | ENVIRONMENT)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        out.seek(0)
        err.seek(0)
        if status:
            sys.exit(f"{' '.join(words)} failed:\n{err.read()}")
        answer = json.JSONDecoder().raw_decode(out.read())[0]  # PETSc may add a colour code
        return Measured(answer, seconds, 1024 * usage.ru_maxrss)


def mlmc_hpc(*arguments: object, ranks: int | None = None) -> Measured:
    return measure([sys.executable, "-m", "mlmc_hpc", *arguments, "--json"], ranks)


def run(
    study: Path, *settings: str, ranks: int | None = None, keep: Path | None = None
) -> Measured:
    with scratch() as directory:
        overrides = ["--set", *settings] if settings else []
        output = keep or directory / "run.h5"
        return mlmc_hpc("run", study, "--output", output, *overrides, ranks=ranks)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def python_study(directory: Path, model: str) -> Path:
    """A study of one of the models in toy_models.py."""
    target = f"{Path(__file__).resolve().with_name('toy_models.py')}:{model}"
    path = directory / f"{model}.toml"
    path.write_text(f'[model]\nkind = "python"\ntarget = {json.dumps(target)}\n')
    return path


def show(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(table(header, [[str(cell) for cell in row] for row in rows]), end="\n\n", flush=True)
