"""Collocation's answers and errors against the truth."""

import numpy as np
import pytest
from scipy import special, stats

import mlmc_hpc as mh
from benchmarks.known_integrals import draw
from benchmarks.smooth_problems import flow, lognormal, uniform, work

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def collocate(model, **keys):
    return mh.estimate(model, method="collocation", **keys)


def one_level(function, inputs):
    return mh.FunctionModel(lambda _, x: {"q": function(x)}, inputs, vectorized=True, levels=1)


def growth(level, xi):
    """Its terms double with the level, and E q tends to exp(π⁶ / 945 / 8)."""
    weights = 0.5 / np.arange(1, xi.shape[1] + 1) ** 3
    q = np.exp(xi @ weights) * (1 + 0.1 * 0.25**level)
    return {"q": q, "pair": np.stack([q, 2 * q], axis=1)}


GROWTH = mh.FunctionModel(growth, lambda n: 4 << n, vectorized=True, work=lambda n: 2**n)
MEAN = np.exp(np.pi**6 / 945 / 8)


@pytest.mark.parametrize("family", ["exponential", "bent wave", "oscillatory", "corner peak"])
def test_smooth_functions_converge_within_their_error(family):
    model, mean = draw(family, seed=0, inputs=30, decay=3)
    result = collocate(model, tolerance=1e-5)
    assert result.converged
    assert abs(result["q"].mean - mean) <= result["q"].rmse <= 1e-5
    assert result.levels[0].samples < 10_000


@pytest.mark.parametrize(
    ("family", "inputs", "decay"),
    [("jump", 1, 0), ("kink", 4, 1), ("discontinuous", 4, 0), ("cusp", 2, 0), ("logistic", 100, 0)],
)
def test_it_says_when_it_does_not_suit(family, inputs, decay):
    model, mean = draw(family, 0, inputs, decay)
    result = collocate(model, tolerance=1e-5, max_points=1000)
    assert not result.converged
    assert "does not suit" in result.warnings[0]
    assert '"mlqmc"' in result.warnings[0]
    assert abs(result["q"].mean - mean) <= result["q"].error_bound


@pytest.mark.long
@pytest.mark.parametrize("family", ["continuous", "discontinuous", "small jump", "rough", "wave"])
def test_no_wrong_answer_is_called_converged(family):
    converged = 0
    for seed in range(8):
        model, mean = draw(family, seed)
        tolerance = 0.2 * 0.4**seed
        result = collocate(model, tolerance=tolerance, seed=seed, max_points=1000)
        converged += result.converged
        assert not result.converged or abs(result["q"].mean - mean) <= tolerance
    assert converged


@pytest.mark.long
def test_a_slow_grid_is_given_up_long_before_max_points():
    result = collocate(draw("jump", 0, 4, 0)[0], tolerance=1e-5)
    assert "more slowly than that of random points" in result.warnings[0]
    assert result.levels[0].samples < 20_000


def test_a_slight_kink_is_not_taken_for_a_bend():
    """Five nodes, which look converged, are off by twice this tolerance."""
    model, mean = draw("small kink", 112)
    result = collocate(model, tolerance=4.35e-4, seed=112, max_points=3000)
    assert not result.converged or abs(result["q"].mean - mean) <= 4.35e-4


def test_what_vanishes_on_every_axis_is_found():
    result = collocate(one_level(lambda xi: (xi[:, 0] * xi[:, 2]) ** 2, 3), tolerance=1e-9)
    assert result.converged
    assert result["q"].mean == pytest.approx(1, abs=1e-9)


def test_an_event_that_no_point_meets_is_not_converged():
    result = collocate(one_level(lambda xi: 1.0 * (xi.sum(axis=1) > 15), 9), tolerance=1e-8)
    assert not result.converged
    assert "rare event" in result.warnings[0]


@pytest.mark.parametrize(
    "goal", [{"tolerance": 1e-5}, {"relative_tolerance": 1e-5, "confidence": 0.95, "min_level": 1}]
)
def test_levels_are_added_until_the_bias_is_small(goal):
    result = collocate(GROWTH, **goal)
    assert result.converged
    assert result.levels[0].level == goal.get("min_level", 0)
    assert abs(result["q"].mean - MEAN) <= min(1e-5, result["q"].error_bound)
    np.testing.assert_allclose(result["pair"].mean, [MEAN, 2 * MEAN], atol=2e-5)
    assert result["q"].std_dev == pytest.approx(MEAN * np.sqrt(MEAN**2 - 1), rel=1e-3)
    assert result.levels[-1].samples < result.levels[0].samples / 4


def test_a_variance_meets_its_own_tolerance():
    statistics = {"spread": {"kind": "variance", "of": "q"}}
    found = collocate(GROWTH, tolerance={"spread": 1e-4}, statistics=statistics)["spread"]
    assert abs(found.mean - MEAN**2 * (MEAN**2 - 1)) <= found.error_bound
    assert found.rmse <= 1e-4


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"max_level": 0}, "says nothing of the bias"),
        ({"max_level": 2}, "bias of level 2 is too large"),
    ],
)
def test_too_few_levels_do_not_converge(keys, reason):
    result = collocate(GROWTH, tolerance=1e-3, **keys)
    assert not result.converged
    assert reason in result.warnings[0]


@pytest.mark.parametrize(
    ("offset", "goal", "reason"),
    [(1, {"tolerance": 1e-20}, "rounding"), (0, {"relative_tolerance": 0.1}, "zero within")],
)
def test_a_tolerance_that_cannot_be_met_ends_the_run(offset, goal, reason):
    result = collocate(one_level(lambda xi: offset + np.sin(xi[:, 0]), 1), **goal)
    assert not result.converged
    assert reason in result.warnings[0]


def test_each_input_gets_the_rule_of_its_distribution():
    inputs = {"a": stats.uniform(1, 2), "b": stats.lognorm(0.3), "c": stats.uniform(0, 1)}
    result = collocate(
        one_level(lambda x: x["b"] * np.exp(x["c"]) / x["a"], inputs), tolerance=1e-9
    )
    assert result["q"].mean == pytest.approx(np.exp(0.045) * (np.e - 1) * np.log(3) / 2, abs=1e-9)
    assert result.details["grids"][0]["uniform"] == 2


def test_the_important_inputs_come_first():
    class Reversed(mh.Level, mh.Model):
        inputs, levels, batch, evaluate_pair = 5000, 1, 64, None

        def build(self, level, comm):
            return self

        def important_inputs(self, count):
            return self.inputs - 1 - np.arange(count)

        def evaluate(self, xi):
            return {"q": np.exp(xi[:, -1] / 2) * special.ndtr(xi[:, -2])}

    result = collocate(Reversed(), tolerance=1e-10)
    assert result["q"].mean == pytest.approx(np.exp(1 / 8) / 2, abs=1e-10)
    assert result.details["grids"][0]["spanned"] == 4


@pytest.mark.long
def test_the_published_mean_and_variance_of_the_prey():
    estimator = {"method": "collocation", "tolerance": {"prey": 1e-3, "v": 1e-3}, "max_level": 16}
    keys = {
        "model": {"kind": "predator_prey"},
        "statistics": {"v": {"kind": "variance", "of": "prey"}},
    }
    result = mh.Study(keys | {"estimator": estimator}).run()
    assert result.converged
    assert abs(result["prey"].mean - 1.492200) <= result["prey"].error_bound
    assert abs(result["v"].mean - 0.077807) <= result["v"].error_bound


@pytest.mark.long
@pytest.mark.parametrize(("field", "tolerance"), [(uniform(3), 1e-6), (lognormal(0.25, 0.5), 1e-5)])
def test_smooth_flow_takes_a_tenth_of_the_work_of_lattice_rules(field, tolerance):
    ours, theirs = (
        flow(field, method=e, tolerance=tolerance).run() for e in ("collocation", "mlqmc")
    )
    assert ours.converged
    assert abs(ours["outflow"].mean - theirs["outflow"].mean) < 3 * tolerance
    assert 10 * work(ours) < work(theirs)
