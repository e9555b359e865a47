"""Sensitivities in a run: ranks, run files, failures, tables and refusals."""

import numpy as np
import pytest

import mlmc_hpc as mh
from benchmarks import sensitivity_models as models
from benchmarks.sensitivity_models import BOTH
from tests.support import assert_same_answer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODEL, SAMPLES = models.ishigami(None).model, [400, 100, 40]
FIRST = {"first": BOTH["first"]}


def assert_same(one, other, names, keys=("mean", "std_error", "bias")):
    for name in names:
        for key in keys:
            np.testing.assert_allclose(getattr(one[name], key), getattr(other[name], key), 1e-9)


def counted(calls, inputs=2, fault=lambda xi: 0, **keys):
    def simulate(level, xi):
        calls.append(len(xi))
        return {"y": xi[:, 0] * xi[:, 1] + xi[:, 0] + fault(xi)}

    return mh.FunctionModel(simulate, inputs, vectorized=True, levels=1, work=lambda n: 1, **keys)


@pytest.mark.parametrize("method", ["mlmc", "mlqmc"])
def test_other_quantities_keep_their_samples(method):
    others = {"median": {"kind": "quantile", "of": "y", "probability": 0.5}}
    plain = mh.estimate(MODEL, samples=SAMPLES, statistics=others, method=method)
    result = mh.estimate(MODEL, samples=SAMPLES, statistics=others | BOTH, method=method)
    assert_same(result, plain, ["y", "median"], ("mean", "std_error"))
    for name, values in plain.samples(2).items():
        assert (result.samples(2)[name] == values).all()


def test_both_kinds_share_d_plus_2_solves():
    result = mh.estimate(counted(calls := [], 3), samples=100, statistics=BOTH)
    assert sum(calls) == 100 * result.levels[0].cost == 500


def test_a_stored_run_takes_up_a_sensitivity_drops_it_and_extends(tmp_path):
    def both_ways(statistics, times):
        keys = {"samples": [times * each for each in SAMPLES], "statistics": statistics}
        stored = mh.estimate(MODEL, output=tmp_path / "run.h5", **keys)
        assert_same(stored, mh.estimate(MODEL, **keys), ["y", *statistics])
        return stored

    both_ways({}, 1)
    both_ways(FIRST, 1)
    assert both_ways(BOTH, 1).reloaded
    both_ways(BOTH, 2)
    both_ways({}, 3)
    both_ways(BOTH, 3)
    last = both_ways({"first": BOTH["first"] | {"groups": ["x3", "x2", "x1"]}}, 4)
    loaded = mh.load(tmp_path / "run.h5")
    assert loaded["first"].at == ["x3", "x2", "x1"]
    assert_same(loaded, last, ["first"])


def test_a_run_that_breaks_off_resumes(tmp_path):
    calls, broken = [], [True]

    def fault(xi):
        if broken and sum(calls) > 1000:
            raise OSError("the disk has gone")
        return 0

    model, keys = counted(calls, fault=fault), {"tolerance": 0.02, "statistics": FIRST}
    with pytest.raises(mh.RunError, match="the disk has gone"):
        mh.estimate(model, output=tmp_path / "run.h5", **keys)
    assert mh.load(tmp_path / "run.h5").levels[0].samples >= 128
    broken.clear()
    resumed = mh.estimate(model, output=tmp_path / "run.h5", **keys)
    assert_same(resumed, mh.estimate(model, **keys), ["y", "first"])


SHARED = """
import numpy as np
import mlmc_hpc as mh

class Level(mh.Level):
    inputs, batch = 5, 64

    def __init__(self, level, comm):
        self.level, self.comm = level, comm
        rank, size = (comm.rank, comm.size) if comm else (0, 1)
        self.own = np.arange(5)[rank::size]
        if size > 1:
            self.local_inputs = [range(n, n + 1) for n in self.own]

    def solve(self, level, xi):
        part = xi @ (self.own + 0.5**level)
        return {"y": self.comm.allreduce(part) if self.comm else part}

    def evaluate(self, xi):
        return self.solve(self.level, xi)

    def evaluate_pair(self, xi):
        return self.solve(self.level, xi), self.solve(self.level - 1, xi)

class Model(mh.Model):
    parallel = True
    build = staticmethod(Level)

    def work(self, level):
        return 4.0**level

model = Model()
"""


@pytest.mark.long
def test_one_answer_on_any_ranks_and_groups_and_its_report(box):
    statistic = '{ kind = "sensitivity", of = "y", groups = { "<$a$>" = "xi[:4]", b = "xi[4]" } }'
    goal = f'method = "mlqmc"\ntolerance = {{ s = 0.04 }}\n[statistics]\ns = {statistic}'
    box.python_study(goal, model=SHARED)
    alone = box.run(output="alone.h5").json
    assert_same_answer(box.run("parallel.ranks_per_sample=[1, 2]", ranks=3).json, alone, 1e-10)
    found = alone["quantities"]["s"]
    assert abs(found["mean"][1] - 16 / 30) < 4 * found["rmse"][1]
    box.command("report", "study.h5").expect(0)
    page = (box.directory / "study.html").read_text()
    assert "s(&lt;$a$&gt;)" in page
    assert "<$a$>" not in page


def test_names_in_tables_and_bars():
    result = mh.estimate(MODEL, samples=SAMPLES, statistics=BOTH)
    assert "\ntotal(x3) " in repr(result)
    frame = result.to_pandas().set_index(["quantity", "at"])
    assert frame["mean"]["total", "x3"] == result["total"].mean[2]
    (axes,) = mh.figures(result, "total")["sensitivity-total"].axes
    names = [each.get_text() for each in axes.get_yticklabels()]
    bars = dict(zip(names, (each.get_width() for each in axes.patches), strict=True))
    assert bars == dict(zip(result["total"].at, result["total"].mean, strict=True))
    assert list(bars.values()) == sorted(bars.values(), reverse=True)


def raising(xi):
    if (xi[:, 0] > 2.5).any():
        raise ArithmeticError("too steep")
    return 0


@pytest.mark.parametrize("fault", [raising, lambda xi: np.where(xi[:, 0] > 2.5, np.nan, 0)])
def test_a_sample_fails_with_any_of_its_solves(fault, tmp_path):
    model, keys = counted([], fault=fault), {"samples": 2000, "max_failures": 100}
    plain = mh.estimate(model, output=tmp_path / "run.h5", **keys)
    result = mh.estimate(model, statistics=BOTH, **keys)
    assert set(plain.samples(0).failed) < set(result.samples(0).failed)
    assert np.isfinite(result["total"].mean).all()
    with pytest.raises(mh.RunError, match=r"(?s)further solve.*a run with another output"):
        mh.estimate(model, output=tmp_path / "run.h5", statistics=BOTH, **keys)
    assert_same(mh.estimate(model, output=tmp_path / "run.h5", **keys), plain, ["y"])


NAMED = {"inputs": {"rate": 1, "b": 2}}
TIED = {"inputs": {"rate": 1, "c": 1, "b": 1}, "correlation": {("rate", "b"): 0.3}}
MESH = {"meshes": {"y": lambda level: (np.array([[0.0], [1]]), np.array([[0, 1]]))}}


@pytest.mark.parametrize(
    ("model", "statistic", "keys", "message"),
    [
        (TIED, {}, {}, r"'rate' has no index of its own, since 'rate\[0\]' is correlated with 'b"),
        (TIED, {"groups": {"g": ["b", "c"]}}, {}, "'g' has no index of its own"),
        (NAMED, {"groups": ["rates"]}, {}, "no uncertain input 'rates'; did you mean 'rate'"),
        (NAMED, {"groups": ["b[2]"]}, {}, "the entries of 'b' are 0 to 1"),
        (NAMED, {"groups": ["b[1:1]"]}, {}, "is empty"),
        (NAMED, {"groups": ["b[-1]"]}, {}, r"write a part of an array as b\[0\]"),
        ({"inputs": {f"a{n}": 1 for n in range(101)}}, {}, {}, "at most 100 groups"),
        ({}, {"groups": []}, {}, "groups: .*should be a list of inputs"),
        ({}, {"groups": {"g": 1}}, {}, "should be the name of an input"),
        (MESH, {}, {}, "is a whole field"),
        ({}, {}, {"samples": None, "relative_tolerance": 0.1}, "an index may be 0"),
        (
            {},
            {},
            {"observations": {"quantity": "y", "values": [1], "noise_std": 1}},
            "observations make them dependent",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_before_any_sample(model, statistic, keys, message):
    model, statistics = counted(calls := [], **model), {"s": BOTH["first"] | statistic}
    with pytest.raises(mh.InputError, match=rf"statistics\.s\b.*{message}"):
        mh.estimate(model, statistics=statistics, **{"samples": 10} | keys)
    assert not calls


@pytest.mark.parametrize(("of", "message"), [("z", "should be one of"), ("y", "12,000 indices")])
def test_outputs_that_do_not_serve(of, message):
    model = mh.FunctionModel(lambda level, xi: {"y": np.resize(xi, 6000)}, 2, levels=1)
    with pytest.raises(mh.InputError, match=message):
        mh.estimate(model, statistics={"s": {"kind": "sensitivity", "of": of}}, samples=4)
