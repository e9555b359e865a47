"""One answer: serially, in groups of ranks, and killed on the way."""

import signal
import sys

import pytest

import mlmc_hpc as mh
from tests.support import assert_same_answer, until

MODEL = """
import os, time
import numpy as np
import mlmc_hpc as mh

class Shared(mh.Level):
    '''Each rank holds every so-manyth input.'''
    inputs, batch = 3, 64

    def __init__(self, level, comm):
        self.level, self.comm = level, comm
        self.mine = range(comm.rank, 3, comm.size) if comm else range(3)
        self.local_inputs = [range(n, n + 1) for n in self.mine]

    def outputs(self, level, xi):
        whole = np.zeros((len(xi), 3))
        whole[:, self.mine] = xi
        x, y, z = (self.comm.allreduce(whole) if self.comm else whole).T
        h = 0.5**level
        return {"q": np.exp(x / 4) + h * (0.1 + y / 2) + h * h * z / 50}

    def evaluate(self, xi):
        time.sleep(float(os.environ.get("PAUSE", 0)))
        return self.outputs(self.level, xi)

    def evaluate_pair(self, xi):
        return self.evaluate(xi), self.outputs(self.level - 1, xi)

class Model(mh.Model):
    parallel = True

    def build(self, level, comm):
        return Shared(level, comm)

    def work(self, level):
        return 2**level

model = Model()
"""

IN_GROUPS = """
from mpi4py import MPI

keys = {"method": "mlblue", "tolerance": 0.01}
shared = mh.estimate(model, ranks_per_sample=[1, 2, 3], **keys)
alone = mh.estimate(model, comm=MPI.COMM_SELF, **keys)
groups = [[(e["levels"], e["samples"]) for e in r.details["groups"]] for r in (shared, alone)]
assert shared.converged and groups[0] == groups[1]
assert any(len(levels) == 3 for levels, _ in groups[0])
assert abs(shared["q"].mean - alone["q"].mean) < 1e-10
"""


@pytest.mark.long
def test_groups_of_ranks_give_the_serial_answer(box):
    box.write("script.py", MODEL + IN_GROUPS)
    box.launch([sys.executable, "-m", "mpi4py", "script.py"], ranks=3).wait().expect(0)


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_answer(box):
    def has_wide_groups():
        groups = mh.load(box.run_file).details.get("groups", []) if box.run_file.exists() else []
        return any(len(each["levels"]) == 3 for each in groups)

    box.python_study('method = "mlblue"\ntolerance = 0.005', model=MODEL)
    job = box.start("run.checkpoint_seconds=0.01", ranks=2, env={"PAUSE": "0.05"})
    until(has_wide_groups)
    job.ranks()[-1].send_signal(signal.SIGKILL)
    assert job.wait().status != 0
    assert mh.load(box.run_file).state == "killed"
    assert_same_answer(box.run().json, box.run(output="whole.h5").json, 1e-10)
    box.command("report", "study.h5").expect(0)
    assert "group of levels" in (box.directory / "study.html").read_text()


@pytest.mark.long
def test_darcy_flow_agrees_with_mlmc(box):
    box.darcy_study()
    found, plain = (
        box.run(f"estimator.method={name}", "estimator.tolerance=0.02", output=f"{name}.h5").json
        for name in ("mlblue", "mlmc")
    )
    ours, theirs = found["quantities"]["outflow"], plain["quantities"]["outflow"]
    assert found["converged"]
    assert abs(ours["mean"] - theirs["mean"]) < 3 * (ours["rmse"] + theirs["rmse"]) / 2**0.5


@pytest.mark.firedrake
def test_groups_on_petsc_find_the_same_links_and_answer(box):
    box.darcy_study()
    keys = (
        "estimator.method=mlblue",
        "estimator.samples=[64, 24, 24]",
        "field.sampler=kl",
        "field.terms=20",
    )
    shared = box.run(*keys, "parallel.ranks_per_sample=[1, 2]", ranks=2).json
    alone = box.run(*keys, output="alone.h5").json
    assert [each["ranks"] for each in shared["levels"]] == [1, 2, 2]
    assert shared["details"]["links"] == alone["details"]["links"]
    assert [0, 1, 2] in [each["levels"] for each in shared["details"]["groups"]]
    assert_same_answer(shared, alone, 1e-5)
