"""Every method and statistic gives one answer: serially, in groups, and stopped on the way."""

import signal
import sys

import pytest

from tests.support import assert_same_answer, until

pytestmark = pytest.mark.long

MODEL = """
import time
import numpy as np
import mlmc_hpc as mh

def line(level):
    return np.linspace(0, 1, (2 << level) + 1), np.arange(2 << level)[:, None] + [0, 1]

class Shared(mh.Level):
    '''Each rank returns every so-manyth point of the field.'''
    inputs, batch = 3, 256

    def __init__(self, level, comm):
        rank, size = (comm.rank, comm.size) if comm else (0, 1)
        self.level = level
        mine = [np.arange(rank, (2 << n) + 1, size) for n in (level, level - 1) if n >= 0]
        self.local_points = {"u": mine}

    def outputs(self, coarser, xi):
        h, x = 0.5 ** (self.level - coarser), line(self.level - coarser)[0]
        x = x[self.local_points["u"][coarser]]
        q = np.exp(xi[:, 0] / 4) + 0.1 * h * (1 + xi[:, 1]) + (h == 1) * xi[:, 2]
        return {"q": q, "u": np.sin(x + xi[:, :1]) / 4}

    def evaluate(self, xi):
        time.sleep(PAUSE)
        return self.outputs(0, xi)

    def evaluate_pair(self, xi):
        return self.evaluate(xi), self.outputs(1, xi)

class Model(mh.Model):
    parallel, meshes = True, {"u": line}

    def build(self, level, comm):
        return Shared(level, comm)

    def work(self, level):
        return 2**level

PAUSE, model = 0, Model()
STATISTICS = {
    "spread": {"kind": "variance", "of": "u"},
    "skew": {"kind": "central_moment", "of": "q", "order": 3},
    "high": {"kind": "exceedance", "of": "q", "threshold": 1.2},
    "median": {"kind": "quantile", "of": "q", "probability": 0.5},
}
"""

EVERY_METHOD = """
import warnings
from mpi4py import MPI

warnings.simplefilter("ignore")
for number, keys in enumerate([
    {"method": "mc", "antithetic": True},
    {"continuation": True, "confidence": 0.9},
    {"method": "qmc", "points": "sobol", "shifts": 8},
    {"method": "mlqmc", "generating_vector": [1, 433, 315]},
]):
    keys |= {"statistics": STATISTICS, "tolerance": 0.02}
    shared = mh.estimate(model, ranks_per_sample=[1, 2, 3], output=f"{number}.h5", **keys)
    alone = mh.estimate(model, comm=MPI.COMM_SELF, **keys)
    stored = mh.estimate(model, output=f"{number}.h5", **keys)
    for found in (shared, stored):
        assert found.converged
        assert [n.samples for n in found.levels] == [n.samples for n in alone.levels]
        for name in alone:
            for key in ("mean", "rmse"):
                assert abs(getattr(found[name], key) - getattr(alone[name], key)) < 1e-10
        for name in ("u", "spread"):
            assert abs(found.solutions[name].values - alone.solutions[name].values).max() < 1e-12
"""


def test_groups_and_a_stored_run_give_the_serial_answer(box):
    box.write("script.py", MODEL + EVERY_METHOD)
    box.launch([sys.executable, "-m", "mpi4py", "script.py"], ranks=3).wait().expect(0)


@pytest.mark.parametrize("method", ["mc", "mlqmc"])
def test_a_killed_run_with_statistics_resumes_to_the_same_answer(box, method):
    goal = f"""
    method = "{method}"
    tolerance = 0.01
    generating_vector = [1, 433, 315]
    [statistics]
    spread = {{ kind = "variance", of = "u" }}
    law = {{ kind = "distribution", of = "q", at = [0.9, 1.1] }}
    """
    box.python_study(goal, "import os; PAUSE = float(os.environ.get('PAUSE', 0))", MODEL)
    job = box.start("run.checkpoint_seconds=0.01", ranks=2, env={"PAUSE": "0.15"})
    until(lambda: box.samples_saved() > 300)
    job.ranks()[-1].send_signal(signal.SIGKILL)
    assert job.wait().status != 0
    assert box.command("status", "study.h5", "--json").json["state"] == "killed"
    assert_same_answer(box.run().json, box.run(output="whole.h5").json, 1e-10)
