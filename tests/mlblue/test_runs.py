"""Whole runs in this process."""

import shutil

import numpy as np
import pytest

import mlmc_hpc as mh
from benchmarks import fidelity_models as models
from benchmarks.known_answers import driver
from mlmc_hpc.report.closing import closing_report
from tests.support import ROOT, assert_trustworthy, work_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MONOMIALS = {"kind": "python", "target": f"{models.__file__}:monomials"}


def run(model, **keys):
    return mh.estimate(model, method="mlblue", **keys)


def meshes(simulate, inputs=2, **keys):
    return mh.FunctionModel(simulate, inputs, vectorized=True, work=lambda n: 4**n, **keys)


def smooth(level, xi):
    """E q tends to e^(1/8)."""
    h = 0.5**level
    return {"q": np.exp(xi[:, 0] / 2) * (1 + h / 4) + h * h * xi[:, 1]}


def counts(result):
    return {tuple(each["levels"]): each["samples"] for each in result.details["groups"]}


def assert_near(estimate, truth):
    assert np.all(abs(estimate.mean - truth) <= 4 * estimate.rmse)


def test_the_monomials_cost_an_eighth_of_what_mlmc_needs_at_least():
    result, tolerance = run(models.monomials, tolerance=3e-4), 3e-4
    assert result.converged
    assert not result.warnings
    assert_near(result["q"], 1 / 6)
    assert 8 * work_of(result) < (1 / 11 - 1 / 36) / 20.9 / tolerance**2
    for level in range(5):
        groups = [each for each in result.details["groups"] if level in each["levels"]]
        total = sum(each["weights"][each["levels"].index(level)] for each in groups)
        assert total == pytest.approx(float(level == 4), abs=1e-8)


def test_a_cheap_model_in_other_units_pays():
    result = run(models.other_scale, tolerance=0.004)
    assert_near(result["q"], 1)
    assert result["q"].rmse <= 0.004
    assert work_of(result) < 0.004**-2 / 30


def test_each_output_meets_its_own_tolerance():
    def simulate(level, xi):
        error = (0.3, 0.1, 0)[level]
        pair = np.column_stack([xi[:, 0] + error * xi[:, 1], 5 + xi[:, 1] / (1 + error)])
        return {"pair": pair, "square": (xi[:, 0] + error) ** 2, "free": 100 * xi[:, 2]}

    model = meshes(simulate, 3, levels=3)
    result = run(model, tolerance={"pair": 0.01}, relative_tolerance={"square": 0.02})
    assert result.converged
    for name, truth, tolerance in (("pair", [0, 5], 0.01), ("square", 1, 0.022)):
        assert_near(result[name], truth)
        assert tolerance / 3 < np.max(result[name].rmse) <= tolerance
    assert_near(result["free"], 0)


def test_levels_are_added_until_the_bias_fits():
    result = run(meshes(smooth), tolerance=0.01, confidence=0.95)
    bias = np.exp(1 / 8) / 4 * 0.5 ** result.levels[-1].level
    assert result.converged
    assert result["q"].error_bound <= 0.01
    assert bias / 1.5 < result["q"].bias < 2 * bias
    assert_near(result["q"], np.exp(1 / 8))
    capped = run(meshes(smooth), tolerance=0.01, max_level=2)
    assert not capped.converged
    assert "Raise max_level" in capped.warnings[0]


class Antithetic(mh.Level):
    """Its partner has the mean of the level below, but is no value of it."""

    inputs, batch = 2, 4096

    def __init__(self, level):
        self.level = level

    def evaluate(self, xi):
        return smooth(self.level, xi)

    def evaluate_pair(self, xi):
        one, other = (smooth(self.level - 1, xi * [1, sign])["q"] for sign in (1, -1))
        return self.evaluate(xi), {"q": (one + other) / 2}


class OwnModel(mh.Model):
    def build(self, level, comm):
        return Antithetic(level)

    def work(self, level):
        return 4**level


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (lambda: meshes(smooth, lambda level: 2 + level), "leading"),
        (lambda: driver("european_call"), "coarsening"),
        (
            lambda: meshes(smooth, coarsen=lambda level, xi: xi * np.sign(xi[:, :1] ** 2 - 1)),
            "none",
        ),
        (OwnModel, "none"),
    ],
)
def test_a_sample_goes_further_down_only_where_that_gives_its_partner(model, kind):
    result = run(model(), samples=[400, 200, 200, 200])
    assert set(result.details["links"].values()) == {kind}
    assert max(map(len, counts(result))) == (2 if kind == "none" else 3)
    assert [each.samples for each in result.levels] == [400, 200, 200, 200]


def test_a_broken_coupling_does_not_converge():
    result = run(meshes(smooth, coarsen=lambda level, xi: xi + 0.5), tolerance=0.02, max_level=5)
    assert not result.converged
    assert any("coupling is broken" in each for each in result.warnings)


def test_a_regime_that_the_cheap_model_misses_is_looked_for():
    """The pilot most likely shows a perfect fit, which must not end the run."""
    result = run(models.rare_regime, tolerance=0.004)
    assert result.levels[1].samples > 1 / 0.004
    assert_near(result["q"], 0.01)


def test_constants_and_zeros_end():
    model = meshes(lambda level, xi: {"q": xi[:, 0], "c": 3 + 0 * xi[:, 0]}, levels=2)
    result = run(model, tolerance=0.05)
    assert (result.converged, result["c"].mean, result["c"].rmse) == (True, 3, 0)
    assert any("'c' never varied" in each for each in result.warnings)
    zero = run(model, relative_tolerance=0.01)
    assert not zero.converged
    assert "'q' cannot be told from zero" in zero.warnings[0]


def test_a_budget_ends_a_run_that_follows_the_clock():
    model = mh.FunctionModel(smooth, 2, vectorized=True, levels=3)  # so that no bias ends it
    result = run(model, tolerance=1e-9, wall_time=0.3)
    assert (result.state, result.converged) == ("finished", False)
    assert "the end of the budget" in result.warnings[0]


def test_a_useless_model_is_left_out_and_another_method_is_named():
    result = run(meshes(lambda level, xi: {"q": xi[:, level]}, levels=2), tolerance=0.01)
    assert work_of(result) < 1.2 * 4 / 0.01**2
    assert '"mlmc" does as well' in result.warnings[-1]


@pytest.mark.parametrize(
    ("model", "keys", "complaint"),
    [
        (
            meshes(smooth),
            {"statistics": {"v": {"kind": "variance", "of": "q"}}},
            'statistics.v: .*"mlmc"',
        ),
        (meshes(smooth, meshes={"q": np.zeros}), {}, "whole field 'q'.*\"mlmc\""),
        (meshes(lambda level, xi: {"q": xi}, 1001), {}, 'up to 1,000 numbers.*"mlmc"'),
        (meshes(smooth), {"group_size": 9}, "group_size"),
        (meshes(smooth), {"richardson": True}, "richardson does not apply"),
        (meshes(smooth), {"tolerance": {"p": 1}}, "names 'p'"),
    ],
)
def test_what_does_not_suit_it_is_refused(model, keys, complaint):
    with pytest.raises(mh.InputError, match=complaint):
        run(model, **{"tolerance": 0.1} | keys)


def test_failed_samples_are_named_or_left_out():
    def simulate(level, xi):
        if level == 1 and np.any(xi[:, 1] > 2):
            raise ArithmeticError("diverged")
        return {"q": np.where(xi[:, 1] < -2, np.nan, xi[:, 0] * (1 + level) + xi[:, 2] * level / 4)}

    model = meshes(simulate, 3, levels=3)
    with pytest.raises(mh.RunError, match=r"sample \d+ of level \d failed"):
        run(model, tolerance=0.05)
    result = run(model, tolerance=0.05, max_failures=10_000)
    assert 0.015 < result.failed_share < 0.05
    assert "are left out" in result.warnings[0]
    assert result.converged
    assert_near(result["q"], 0)


def test_a_stored_run_is_checked_and_extended(tmp_path):
    keys, model = {"output": tmp_path / "run.h5"}, meshes(smooth)
    first = run(model, tolerance=0.03, **keys)
    again = run(model, tolerance=0.03, **keys)
    assert again.reloaded
    assert again["q"] == first["q"]
    later = run(model, tolerance=0.01, **keys)
    assert "were repeated, and agree" in later.repeats
    assert all(counts(later)[group] >= count for group, count in counts(first).items())
    assert work_of(later) < 1.5 * work_of(run(model, tolerance=0.01))
    assert later["q"].rmse <= 0.01
    assert mh.load(keys["output"]).details == later.details
    with pytest.raises(mh.InputError, match="model: has changed"):
        run(meshes(lambda level, xi: smooth(level, -xi)), tolerance=0.005, **keys)
    with pytest.raises(mh.InputError, match="max_level: the run file has samples on level"):
        run(model, tolerance=0.01, max_level=2, **keys)


def test_check_predicts_the_gain():
    study = mh.Study({"model": MONOMIALS, "estimator": {"method": "mlblue", "tolerance": 1e-4}})
    found = study.check()
    assert found.details["gain"]["q"] == pytest.approx(232.4 / 20.9, rel=0.15)
    assert '"mlblue" beats MLMC by a factor of' in repr(found)
    assert found.levels[-1].cost == 1.1
    plain = study.with_keys({"estimator.method": "mlmc"})
    other = plain.with_keys({"model.target": f"{models.__file__}:other_scale"}).check()
    limit = ((1 - 0.997**2) * 1.001) ** 0.5 + 0.997 * 1e-3**0.5
    assert other.details["gain"]["q"] == pytest.approx(limit**-2, rel=0.15)
    assert "That is with pairs alone" in repr(other)


def test_the_report_shows_the_groups():
    result = run(models.ishigami, tolerance=0.05)
    assert "group of levels" in closing_report(result)
    figures = mh.figures(result)
    assert len(figures["groups"].axes[0].lines) == len(counts(result))
    legend = figures["timeline"].legends[0]
    assert [each.get_text() for each in legend.get_texts()] == ["level 0", "level 1", "level 2"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "truth", "tolerance"),
    [(models.monomials, 1 / 6, 0.005), (meshes(smooth), np.exp(1 / 8), 0.02)],
)
def test_errors_are_honest_over_seeds(model, truth, tolerance):
    found = [run(model, tolerance=tolerance, seed=seed)["q"] for seed in range(40)]
    assert_trustworthy(found, truth, tolerance)


def test_a_released_run_file_opens_and_extends(tmp_path):
    stored = ROOT / "tests/store/formats/3-mlblue"
    output = shutil.copy(stored.with_suffix(".h5"), tmp_path)
    study = mh.Study(stored.with_suffix(".toml"))
    assert mh.load(output)["prey"].mean == pytest.approx(study.run()["prey"].mean, abs=1e-9)
    more = study.with_keys({"estimator.samples": [128, 64, 64, 32]})
    assert more.run(output=output)["prey"].mean == pytest.approx(more.run()["prey"].mean, abs=1e-9)
