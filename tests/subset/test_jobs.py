"""Run files, ranks, groups and the report."""

import shutil
import signal

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.methods.subset.method import SubsetSimulation
from mlmc_hpc.report.closing import closing_report
from mlmc_hpc.store import runfile
from tests.subset.events import model, run
from tests.support import ROOT, assert_same_answer, until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STORED = ROOT / "tests/store/formats/3-subset.h5"
# Level 2 is off by 9% at the threshold 3.
BIASED = model(lambda level, x: x[:, 0] + 0.1 * 0.5**level * (1 + 0.3 * x[:, 1]))
GOAL = """
method = "subset"
relative_tolerance = 0.2
[statistics]
p = { kind = "exceedance", of = "q", threshold = 3.5 }
"""
SHARED = """
import os, time
import numpy as np
import mlmc_hpc as mh

class Shared(mh.Level):
    '''Each rank is given its own stretch of the inputs.'''
    inputs, batch = 4, 4096

    def __init__(self, level, comm):
        self.comm, h = comm, 0.5**level
        mine = np.array_split(range(4), comm.size)[comm.rank] if comm else range(4)
        self.local_inputs = [range(mine[0], mine[-1] + 1)]
        self.weights = np.array([0.6, 0.1 * h, 0.8, 0.05 * h])[mine]

    def evaluate(self, xi):
        time.sleep(float(os.environ.get("PAUSE", 0)))
        part = xi @ self.weights
        return {"q": self.comm.allreduce(part) if self.comm else part}

    def evaluate_pair(self, xi):
        raise NotImplementedError

class Model(mh.Model):
    parallel = True

    def build(self, level, comm):
        return Shared(level, comm)

model = Model()
"""


@pytest.mark.parametrize(
    ("stream", "start"),
    [(0, 1), (-2, 1), (1, 1), (-3, 1), (3, 1), (None, 2048)],
    ids=["draws", "probes", "trees", "later probes", "later trees", "second round"],
)
def test_a_run_that_is_cut_off_resumes_to_the_same_answer(tmp_path, monkeypatch, stream, start):
    goal, record = {"relative_tolerance": 0.05}, SubsetSimulation.record
    whole = run(BIASED, 3, **goal)

    def interrupted(self, result):
        if stream in (None, result.task.term.stream) and result.task.start >= start:
            raise mh.RunError("cut off")
        record(self, result)

    with monkeypatch.context() as patch:
        patch.setattr(SubsetSimulation, "record", interrupted)
        with pytest.raises(mh.RunError, match="cut off"):
            run(BIASED, 3, output=tmp_path / "run.h5", **goal)
    assert "Failed" in closing_report(mh.load(tmp_path / "run.h5"))
    resumed = run(BIASED, 3, output=tmp_path / "run.h5", **goal)
    assert resumed["p"].mean == pytest.approx(whole["p"].mean, rel=1e-12)
    assert resumed.details["work"] == whole.details["work"]


def test_a_run_reloads_and_extends(tmp_path):
    output = tmp_path / "run.h5"
    loose = run(BIASED, 3, output=output)
    again = run(BIASED, 3, output=output)
    assert (again.reloaded, again["p"].mean) == (True, loose["p"].mean)
    tight = run(BIASED, 3, output=output, relative_tolerance=0.05)
    assert tight.converged
    assert tight["p"].rmse <= 0.05 * tight["p"].mean
    assert tight.levels[-1].level > loose.levels[-1].level
    counts = [0] * tight.details["base"] + [each.samples for each in tight.levels]
    assert run(BIASED, 3, samples=counts)["p"].mean == pytest.approx(tight["p"].mean)
    stored = mh.load(output)
    np.testing.assert_array_equal(stored.samples(2)["xi"], tight.samples(2)["xi"])
    assert (
        closing_report(stored).split("Converged")[0] == closing_report(tight).split("Converged")[0]
    )


def test_a_run_file_refuses_another_event_base_or_model(tmp_path):
    def shifted(shift):
        return model(lambda level, x: x[:, 0] + level * shift, levels=2)

    output = tmp_path / "run.h5"
    before = run(shifted(0), 3, output=output)["p"].mean
    with pytest.raises(mh.InputError, match=r"statistics: is .* > 3\.5"):
        run(shifted(0), 3.5, output=output)
    with pytest.raises(mh.InputError, match="min_level: does not let the chains run on level 0"):
        run(shifted(0), 3, output=output, min_level=1)
    with pytest.raises(mh.InputError, match="model: has changed"):
        run(shifted(0.01), 3, output=output, relative_tolerance=0.1)
    assert mh.load(output)["p"].mean == before


@pytest.mark.long
def test_a_stored_run_of_a_site_opens_and_extends_with_the_same_trees(tmp_path):
    shutil.copy(STORED, tmp_path)
    study = mh.Study(STORED.with_suffix(".toml")).with_keys({"estimator.samples": [1536, 768]})
    extended, direct = study.run(output=tmp_path / STORED.name), study.run()
    assert extended["early"].mean != mh.load(STORED)["early"].mean
    assert extended["early"].mean == pytest.approx(direct["early"].mean)


@pytest.mark.long
def test_an_early_arrival_agrees_with_plain_sampling():
    study = mh.Study(STORED.with_suffix(".toml"))
    found = study.with_keys({"estimator.samples": [8192, 8192]}).run()["early"]
    plain = {"estimator.method": "mc", "estimator.samples": [0, 40_000]}
    sampled = study.with_keys(plain).run()["early"]
    error = np.hypot(found.std_error, sampled.std_error)
    assert abs(found.mean - sampled.mean) < 4 * error < 0.6 * sampled.mean


@pytest.mark.long
def test_groups_and_a_killed_job_give_the_serial_answer_and_a_report(box):
    def has_trees():
        state = runfile.read(box.run_file).state if box.run_file.exists() else None
        return state and any(each["done"] for each in state["trees"])

    box.python_study(GOAL, model=SHARED)
    serial = box.run(output="serial.h5").json
    groups = "parallel.ranks_per_sample=[1, 2]"
    job = box.start(groups, "run.checkpoint_seconds=0.01", ranks=3, env={"PAUSE": "0.005"})
    until(has_trees)
    job.ranks()[-1].send_signal(signal.SIGKILL)
    assert job.wait().status != 0
    assert "Killed" in box.command("status", "study.h5").out
    assert_same_answer(box.run(groups, ranks=2).json, serial, 1e-15)
    examples = [
        mh.load(box.directory / name).samples(2)["xi"] for name in ("study.h5", "serial.h5")
    ]
    np.testing.assert_array_equal(*examples)

    box.command("report", "study.h5").expect(0)
    page = (box.directory / "study.html").read_text()
    for name in ("stages", "refinement", "samples-in-the-event"):
        assert f'<figure id="{name}">' in page
