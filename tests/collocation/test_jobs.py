"""Collocation on ranks and groups, resumed, extended, refused and reported."""

import shutil
import sys

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.store import runfile
from tests.support import ROOT, assert_same_answer, until

GOAL = 'method = "collocation"\ntolerance = 1e-4'
SHARED = """
import os, time
import numpy as np
import mlmc_hpc as mh

class Part(mh.Level):
    '''Each rank holds some of the inputs, of which the last matter most.'''
    inputs, batch = 12, 16

    def __init__(self, level, comm):
        rank, size = (comm.rank, comm.size) if comm else (0, 1)
        self.level, self.comm = level, comm
        self.local_inputs = [range(12 * rank // size, 12 * (rank + 1) // size)]

    def important_inputs(self, count):
        return 11 - np.arange(count)

    def outputs(self, level, xi):
        time.sleep(float(os.environ.get("PAUSE", 0)))
        if self.comm:
            xi = np.hstack(self.comm.allgather(xi))
        return {"q": np.exp((xi / np.arange(12, 0, -1) ** 2).sum(axis=1) / 2) + 0.25**level / 50}

    def evaluate(self, xi):
        return self.outputs(self.level, xi)

    def evaluate_pair(self, xi):
        return self.evaluate(xi), self.outputs(self.level - 1, xi)

class Model(mh.Model):
    parallel = True

    def build(self, level, comm):
        return Part(level, comm)

model = Model()
"""


class Counted:
    def __init__(self):
        self.calls, self.scale = 0, 1
        self.model = mh.FunctionModel(self.simulate, 6, vectorized=True, work=lambda n: 2**n)

    def simulate(self, level, xi):
        self.calls += len(xi)
        return {"q": self.scale * np.exp(xi @ 0.4 ** np.arange(1, 7)) * (1 + 0.25**level / 10)}

    def run(self, tolerance, **keys):
        self.calls = 0
        return mh.estimate(self.model, method="collocation", tolerance=tolerance, **keys)


@pytest.mark.filterwarnings("ignore:The model was changed")
def test_an_extended_run_is_the_direct_one_and_keeps_its_solves(tmp_path):
    counted, output = Counted(), tmp_path / "run.h5"
    direct, all_calls = counted.run(1e-5), counted.calls
    counted.run(1e-4, output=output)
    first_calls = counted.calls
    extended = counted.run(1e-5, output=output)
    assert counted.calls < all_calls - first_calls / 2
    again = counted.run(1e-5, output=output)
    assert again.reloaded
    assert counted.calls < all_calls / 10
    for result in (extended, again, mh.load(output)):
        assert (result["q"].mean, result["q"].rmse) == (direct["q"].mean, direct["q"].rmse)
        assert result.details == direct.details
    counted.scale = 1.001
    with pytest.raises(mh.InputError, match="model: has changed"):
        counted.run(1e-6, output=output)
    assert mh.load(output)["q"].mean == direct["q"].mean


@pytest.mark.long
def test_groups_a_kill_and_a_tighter_tolerance_give_the_serial_answer(box):
    box.python_study(GOAL, model=SHARED)
    serial = box.run(output="serial.h5").json
    truth = np.exp((np.arange(1.0, 13) ** -4).sum() / 8)
    assert abs(serial["quantities"]["q"]["mean"] - truth) < 1e-4

    def saved():
        terms = runfile.read(box.run_file).state if box.run_file.exists() else {}
        return sum(stop - start for each in terms.values() for start, stop in each["done"])

    job = box.start("estimator.tolerance=1e-3", "run.checkpoint_seconds=0.1", env={"PAUSE": "0.2"})
    until(lambda: saved() > 100)
    job.kill()
    assert mh.load(box.run_file).state == "killed"
    assert_same_answer(serial, box.run("parallel.ranks_per_sample=[1, 2, 3]", ranks=3).json, 0)


@pytest.mark.long
def test_the_closing_table_and_the_report_show_the_grids(box):
    box.python_study(GOAL, model=SHARED)
    assert "in the grid" in box.command("run", "study.toml").expect(0).out
    box.command("report", "study.h5").expect(0)
    assert "Sparse grids" in (box.directory / "study.html").read_text()
    script = "import mlmc_hpc as mh; print(len(mh.load('study.h5').to_pandas('grids')))"
    assert int(box.launch([sys.executable, "-c", script]).wait().expect(0).out) >= 3


def never(level, xi):
    raise AssertionError("sampled")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"samples": [100]}, "samples does not apply"),
        ({"tolerance": 1, "wall_time": 5}, "wall_time does not apply"),
        ({"tolerance": 1, "checks": 2}, "checks"),
        (
            {
                "tolerance": 1,
                "statistics": {"p": {"kind": "exceedance", "of": "q", "threshold": 1}},
            },
            'statistics.p: .* "mlqmc"',
        ),
    ],
)
def test_other_goals_are_refused_before_any_solve(keys, message):
    with pytest.raises(mh.InputError, match=message):
        mh.estimate(mh.FunctionModel(never, 2), method="collocation", **keys)


def test_a_whole_field_is_refused_before_any_solve():
    model = mh.FunctionModel(never, 2, meshes={"u": lambda level: ([0, 1], [[0, 1]])})
    with pytest.raises(mh.InputError, match=r"whole field, such as 'u'.*\"mlqmc\""):
        mh.estimate(model, method="collocation", tolerance=1)


@pytest.mark.parametrize("far_out", [lambda: np.nan, lambda: 1 / 0])
def test_a_failed_point_ends_the_run(far_out):
    model = mh.FunctionModel(lambda _, xi: {"q": far_out() if xi[0] > 3 else np.exp(xi[0])}, 1)
    with pytest.raises(mh.RunError, match=r'(?s)needs every point.*"mlmc"'):
        mh.estimate(model, method="collocation", tolerance=1e-6)


def test_a_stored_run_of_this_release_opens_and_extends(tmp_path):
    stored = ROOT / "tests/store/formats/3-collocation.h5"
    study = mh.Study(stored.with_suffix(".toml")).with_keys({"estimator.tolerance": 1e-4})
    extended, direct = study.run(output=shutil.copy(stored, tmp_path)), study.run()
    assert extended["outflow"].mean == pytest.approx(direct["outflow"].mean, abs=1e-10)
    assert mh.load(stored)["outflow"].mean == pytest.approx(direct["outflow"].mean, abs=1e-3)


def collocate(simulate, **keys):
    model = mh.FunctionModel(simulate, 1, vectorized=True, **keys)
    return mh.estimate(model, method="collocation", tolerance=0.01)


def test_a_models_last_level_is_always_reached():
    result = collocate(lambda n, x: {"q": x[:, 0] + 1e-4 * 0.5**n + (n == 3)}, levels=4)
    assert result.converged
    assert result["q"].mean == pytest.approx(1, abs=0.01)


def test_a_model_that_ignores_its_level_gets_a_warning():
    with pytest.warns(UserWarning, match="All levels give the same values"):
        collocate(lambda level, x: {"q": x[:, 0] ** 2})


def test_a_broken_coupling_is_not_called_converged():
    class Offset(mh.Level):
        inputs, batch = 1, 64

        def __init__(self, level):
            self.level = level

        def evaluate(self, xi):
            return {"q": 0.01 * xi[:, 0]}

        def evaluate_pair(self, xi):
            return self.evaluate(xi), {"q": 0.01 * xi[:, 0] + 0.25**self.level}

    class Offsets(mh.Model):
        def build(self, level, comm):
            return Offset(level)

    with pytest.warns(UserWarning, match="The coupling is broken"):
        assert not mh.estimate(Offsets(), method="collocation", tolerance=0.01).converged
