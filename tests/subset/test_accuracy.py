"""Against exact probabilities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import mlmc_hpc as mh
from mlmc_hpc.methods.subset import pilot, states
from mlmc_hpc.methods.subset.allocation import FIRST_TREES
from mlmc_hpc.methods.subset.names import derived, root_names, uniforms
from mlmc_hpc.methods.subset.plan import Forecast, Plan
from mlmc_hpc.noise import leading_normals, normals
from tests.subset.events import NORMAL, model, run, series_model, series_probability
from tests.support import assert_trustworthy, work_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_near(found, truth):
    assert abs(found.mean - truth) < 4 * np.fmax(found.rmse, found.std_error)


@pytest.mark.parametrize("inputs", [1, 300])
def test_one_in_a_million_is_cheap_in_any_dimension(inputs):
    total = model(lambda level, x: x.sum(axis=1) / inputs**0.5, inputs, levels=1)
    result = run(total, 4.753424)
    found = result["p"]
    assert result.converged
    assert not result.warnings
    assert found.rmse <= 0.2 * found.mean
    assert_near(found, 1e-6)
    assert work_of(result) == pytest.approx(result.details["work"])
    assert work_of(result) * (found.rmse / found.mean) ** 2 < 1e6 / 500


def test_the_steps_shrink_with_a_small_set():
    result = run(model(lambda level, x: np.sum((x - 1) ** 2, axis=1), 3, levels=1), 1e-3, True)
    assert_near(result["p"], stats.ncx2.cdf(1e-3, 3, 3))
    assert min(each["acceptance"] for each in result.details["stages"]) > 0.15


def test_only_states_near_the_threshold_are_refined():
    result = run(series_model(levels=4), 4, relative_tolerance=0.1)
    assert_near(result["p"], series_probability(4, 3))
    assert result["p"].bias == 0
    solves = [each["solves"] for each in result.details["levels"]]
    assert solves[-1] < solves[0] / 100


@pytest.mark.parametrize("wrong", [None, Forecast(5.5, 0.01), Forecast(30, 5)])
def test_the_estimate_is_right_whatever_the_forecasts(monkeypatch, wrong):
    if wrong:
        monkeypatch.setattr(Plan, "forecast", lambda *arguments: wrong)
    result = run(series_model(levels=3, work=lambda level: 1), 3, samples=[1, 60_000, 60_000])
    assert result["p"].std_error < 0.25 * series_probability(3, 2)
    assert_near(result["p"], series_probability(3, 2))
    # The levels' probabilities differ by a factor, of which the error takes account.
    ratio = result.details["levels"][2]
    exact = series_probability(3, 2) / series_probability(3, 1)
    assert abs(ratio["factor"] - exact) < 4 * ratio["factor_error"]


def test_the_bias_is_stated_and_levels_are_added_until_it_is_small():
    shifted = model(lambda level, x: x[:, 0] + 0.3 * 0.5**level)
    short = run(shifted, 3.5, relative_tolerance=0.1, max_level=2)
    assert not short.converged
    assert "raise max_level" in short.warnings[0]
    assert 0.6 < short["p"].bias / (ndtr(0.075 - 3.5) - ndtr(-3.5)) < 2.5
    whole = run(shifted, 3.5, relative_tolerance=0.1)
    assert whole.converged
    assert whole.levels[-1].level >= 4
    assert_near(whole["p"], ndtr(-3.5))


@pytest.mark.parametrize(
    "coarse",
    [lambda x: x[:, 1], lambda x: 0 * x[:, 0], lambda x: np.tanh(x[:, 0])],
    ids=["unrelated", "constant", "bounded"],
)
def test_chains_leave_a_level_that_cannot_guide_them(coarse):
    result = run(model(lambda level, x: x[:, 0] if level else coarse(x), levels=3), 4)
    assert result.details["base"] == 1
    assert_near(result["p"], ndtr(-4))


def test_examples_are_in_the_event_and_their_weights_give_means_in_it():
    inputs = {"k": stats.lognorm(1), "other": 1}
    named = mh.FunctionModel(
        lambda level, x: {"q": x["k"] * (1 + 0.1 * 0.5**level), "other": x["other"][:, 0]},
        inputs,
        vectorized=True,
        levels=2,
    )
    result = run(named, 1.05 * np.exp(3.5), samples=[20_000, 50_000], keep_samples=[0, 300])
    assert list(result.kept) == [1]
    examples = result.samples(1)
    assert len(set(examples.index)) == 300
    assert examples["q"].min() > 1.05 * np.exp(3.5)
    np.testing.assert_allclose(mh.evaluate(named, 1, examples["xi"])["q"], examples["q"])
    np.testing.assert_allclose(1.05 * examples["k"], examples["q"])
    given_event = stats.truncnorm(3.5, np.inf)
    error = given_event.std() * np.linalg.norm(examples.weights)
    assert abs(examples.weights @ np.log(examples["k"]) - given_event.mean()) < 4 * error


def test_the_answer_does_not_depend_on_how_states_are_batched(monkeypatch):
    monkeypatch.setattr(pilot, "STATES", 200)
    whole = run(series_model(), 3, samples=[600, 600, 600])
    monkeypatch.setattr(states, "MOST_NUMBERS", 150)
    parts = run(series_model(), 3, samples=[600, 600, 600])
    assert parts["p"].mean == pytest.approx(whole["p"].mean, rel=1e-12)
    assert parts.details["work"] == whole.details["work"]
    np.testing.assert_array_equal(parts.samples(0)["xi"], whole.samples(0)["xi"])


def test_other_goals():
    bounded = run(NORMAL, 3.5, relative_tolerance={"p": 0.2}, confidence=0.99)["p"]
    assert 2.5 * bounded.rmse < bounded.error_bound <= 0.2 * bounded.mean
    assert 1e-5 < run(NORMAL, 3.5, tolerance=2e-5)["p"].rmse <= 2e-5
    spent = run(NORMAL, 2.5, relative_tolerance=0.01, core_hours=1e-9)
    assert (spent.converged, spent.levels[0].samples) == (False, FIRST_TREES)
    assert "The budget ran out" in spent.warnings[0]


@given(st.integers(0, 2**64 - 1), st.integers(-12, 2**32), st.integers(1, 7))
def test_names_are_distinct_and_draw_their_own_streams(seed, stream, count):
    roots = root_names(seed, stream, 0, 50)
    names = np.concatenate([roots, *(derived(roots, tag) for tag in range(-6, 12))])
    assert len(set(names)) == len(names)
    assert list(root_names(seed, stream, 20, 30)) == list(roots[20:30])
    assert stats.kstest(uniforms(names, -1), "uniform").pvalue > 1e-6
    drawn = leading_normals(seed, roots[:2], count)
    assert list(drawn[1]) == list(normals(seed, int(roots[1]), 0, count))


@pytest.mark.long
@pytest.mark.parametrize(
    ("of", "threshold", "truth"),
    [
        (model(lambda level, x: abs(x[:, 0] * x[:, 1]), levels=1), 12.5, 8.035086e-7),
        (series_model(), 3.5, series_probability(3.5)),
    ],
    ids=["four regions", "levels"],
)
def test_the_true_error_is_within_the_tolerance(of, threshold, truth):
    found = [run(of, threshold, tolerance=0.2 * truth, seed=seed)["p"] for seed in range(40)]
    assert_trustworthy(found, truth, 0.2 * truth)
