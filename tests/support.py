"""Running the real command, with or without a real mpiexec, in a directory of the test's own."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from mlmc_hpc.machine.threads import ONE_THREAD
from mlmc_hpc.store import runfile

ROOT = Path(__file__).parent.parent
CASE_1 = ROOT / "drivers/case1.toml"
COMMAND = [sys.executable, "-m", "mlmc_hpc"]
TIME_LIMIT = 200

ENVIRONMENT = {
    "PYTHONFAULTHANDLER": "1",
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "PYTHONPATH": str(ROOT),
    "PYTHONDONTWRITEBYTECODE": "",  # or each of a thousand processes compiles the package anew
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}
# Taken now: once this process has started Open MPI, its children would take themselves for ranks.
_BASE_ENVIRONMENT = {key: value for key, value in os.environ.items() if key not in ONE_THREAD}

# E[q] tends to 1. `pause` and `trouble` may be redefined after this text.
MODEL = """
import os, sys, time
import numpy as np
import mlmc_hpc as mh

RANK = int(os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", 0)))

def hook(level, xi):
    pass

def simulate(level, xi):
    hook(level, xi)
    h = 0.5**level
    return {"q": xi[0] ** 2 + 0.1 * h * (1 + xi[1]), "v": xi * (1 + h * h)}

model = mh.FunctionModel(simulate, inputs=2, work=lambda level: 4.0**level)
"""


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    def expect(self, status):
        assert self.status == status, f"status {self.status}\n{self.out}\n{self.err}"
        return self


class Job:
    def __init__(self, command, directory, environment, **options):
        self._logs = [directory / f"{time.monotonic_ns()}.{name}" for name in ("out", "err")]
        with self._logs[0].open("w") as out, self._logs[1].open("w") as err:
            self.process = subprocess.Popen(
                list(map(str, command)),
                cwd=directory,
                env=_BASE_ENVIRONMENT | ENVIRONMENT | environment,
                start_new_session=True,
                **{"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err} | options,
            )
        self._family = {psutil.Process(self.process.pid)}

    def family(self):
        """The processes of this job, and no others."""
        for member in list(self._family):
            with contextlib.suppress(psutil.Error):
                self._family.update(member.children(recursive=True))
        return sorted(self._family, key=lambda member: member.pid)

    def ranks(self):
        found = []
        for member in self.family():
            with contextlib.suppress(psutil.Error):
                if member.cmdline()[:3] == COMMAND:
                    found.append(member)
        return found

    def kill(self):
        family = self.family()
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.send_signal(signal.SIGKILL)
        self.process.wait()
        until(lambda: not any(map(is_alive, family)))

    def wait(self, limit=TIME_LIMIT):
        try:
            self.process.wait(limit)
        except subprocess.TimeoutExpired as error:
            for member in self.family():  # so that each Python says where it hangs
                with contextlib.suppress(psutil.Error):
                    member.send_signal(signal.SIGABRT)
                    time.sleep(0.2)
            error.add_note(self._logs[1].read_text()[-8000:])
            raise
        finally:
            self.kill()
        return Finished(self.process.returncode, *(log.read_text() for log in self._logs))


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


class Sandbox:
    """`run` and `start` use study.toml, and so study.h5."""

    def __init__(self, directory):
        self.directory = directory
        self.run_file = directory / "study.h5"
        self._jobs = []

    def write(self, name, text):
        path = self.directory / name
        path.write_text(textwrap.dedent(text))
        return path

    def python_study(self, goal="samples = [200, 50, 10]", extra="", model=MODEL):
        self.write("model.py", textwrap.dedent(model) + textwrap.dedent(extra))
        head = 'seed = 1\n[model]\nkind = "python"\ntarget = "model.py:model"\n'
        self.write("study.toml", f"{head}[estimator]\n{goal}\n")

    def darcy_study(self):
        shutil.copy(CASE_1, self.directory / "study.toml")

    def launch(self, command, ranks=None, env=None, **options):
        launcher = [shutil.which("mpiexec", path=ENVIRONMENT["PATH"]), "-n", ranks] if ranks else []
        self._jobs.append(Job([*launcher, *command], self.directory, env or {}, **options))
        return self._jobs[-1]

    def command(self, *arguments, **options):
        return self.launch([*COMMAND, *arguments], **options).wait()

    def start(self, *settings, output="study.h5", **options):
        overrides = [word for setting in settings for word in ("--set", setting)]
        arguments = ["run", "study.toml", "--json", "--output", output, *overrides]
        return self.launch([*COMMAND, *arguments], **options)

    def run(self, *settings, status=0, **options):
        return self.start(*settings, **options).wait().expect(status)

    def samples_saved(self):
        if not self.run_file.exists():
            return 0
        accumulators = runfile.read(self.run_file).accumulators.values()
        return sum(stop - start for accumulator in accumulators for start, stop in accumulator.done)

    def end_jobs(self):
        for job in self._jobs:
            job.kill()


def until(condition, limit=TIME_LIMIT):
    end = time.monotonic() + limit
    while not condition():
        assert time.monotonic() < end, "waited too long"
        time.sleep(0.02)


def work_of(result):
    return sum(each.samples * each.cost for each in (*result.levels, *result.probes))


def assert_same_answer(first, second, tolerance=1e-12):
    """Of two JSON results."""
    assert [each["samples"] for each in first["levels"]] == [e["samples"] for e in second["levels"]]
    assert first["quantities"].keys() == second["quantities"].keys()
    for name, estimate in first["quantities"].items():
        for key in ("mean", "std_error"):
            other = second["quantities"][name][key]
            np.testing.assert_allclose(estimate[key], other, rtol=0, atol=tolerance)


def assert_trustworthy(found, truth, tolerance):
    errors = np.array([each.mean - truth for each in found])
    assert max(each.rmse for each in found) <= tolerance
    assert np.mean(errors**2) <= (1 + 3 * np.sqrt(2 / len(found))) * tolerance**2
    covered = np.mean(abs(errors) <= [each.error_bound for each in found])
    assert covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(found))
