"""What a posterior says of modes that it may have missed and of its fit, and what it advises."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlmc_hpc as mh
from benchmarks.known_posteriors import SEPARATE_MODES, LinearGaussian
from mlmc_hpc.inference.likelihood import chi_square_quantile
from tests.support import assert_trustworthy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RESONANCE = SEPARATE_MODES["resonance"]
TWO_MODES = mh.FunctionModel(lambda n, xi: {"y": xi**2, "q": xi}, 1, vectorized=True, levels=1)


def level_sensors(values, **noise):
    """Every sensor measures one number, so no inputs fit sensors that contradict each other."""

    def simulate(level, xi):
        return {"y": np.repeat(0.1 * xi[:, :1], len(values), axis=1), "q": xi[:, 0]}

    model = mh.FunctionModel(simulate, 2, vectorized=True, levels=2)
    return {"model": model, "observations": {"quantity": "y", "values": values, **noise}}


def said(result, words):
    return " ".join(text for text in result.warnings if words in text)


@given(st.integers(1, 20_000), st.sampled_from([0.99, 0.9995]))
def test_the_chi_square_quantile_is_that_of_scipy(dof, probability):
    exact = stats.chi2(dof).ppf(probability)
    assert chi_square_quantile(dof, probability) == pytest.approx(exact, rel=0.04 / dof**0.5)


def test_the_ratio_finds_a_rare_mode_that_has_most_of_the_posterior():
    model, name, truth, tolerance, observations = RESONANCE
    for seed in range(8):
        result = mh.estimate(model, observations=observations, tolerance=tolerance, seed=seed)
        assert result.converged
        assert not result.warnings
        assert abs(result[name].mean - truth) < 3.5 * tolerance


def test_a_pair_that_hits_a_mode_before_the_base_does_not_end_the_run():
    model, name, truth, tolerance, observations = SEPARATE_MODES["two barriers"]
    keys = {"observations": observations, "tolerance": {name: tolerance}}
    result = mh.estimate(model, seed=32, **keys)  # one seed in 25 meets them in that order
    assert result.converged
    assert abs(result[name].mean - truth) < 3.5 * tolerance


def test_too_few_samples_to_find_a_mode_say_how_many_would():
    keys = level_sensors([3.0], noise_std=1)
    few = mh.estimate(samples=100, **keys)
    wanted = re.search(r"About (\S+) samples", said(few, "may have missed a mode"))
    assert few.converged
    assert not said(mh.estimate(samples=int(1.1 * float(wanted[1])), **keys), "missed a mode")


def test_a_search_that_cannot_succeed_is_short_and_claims_nothing():
    result = mh.estimate(tolerance=0.1, **level_sensors([0, 9, 0], noise_std=1))
    assert not result.converged
    assert "Did not converge" in said(result, "may have missed a mode")
    assert result.levels[0].samples == 2**15


@pytest.mark.parametrize("method", ["ratio", "mcmc", "mlmcmc", "mlda"])
def test_every_method_names_the_values_that_cannot_be_fitted(method):
    keys = level_sensors([0.3, -6, 0.1, -0.8, 8, 0.5], noise_std=1)
    text = said(mh.estimate(method=method, samples=[2048, 1024], **keys), "not fit the data")
    assert re.findall(r"'y'\[(\d)\] is observed as (\S+)", text) == [("4", "8"), ("1", "-6")]


def test_noise_that_is_too_small_everywhere_is_a_poor_fit():
    keys = level_sensors(2.0 * (-1) ** np.arange(40), noise_std=1)
    assert "chi-square is 160" in said(mh.estimate(samples=512, **keys), "not fit the data")


def test_correlated_noise_shows_a_value_that_is_off_only_beside_its_neighbours():
    covariance = 0.98 ** abs(np.subtract.outer(*[np.arange(7)] * 2))
    keys = level_sensors([1, 1, 1, -0.5, 1, 1, 1], noise_covariance=covariance)
    assert "At worst, 'y'[3]" in said(mh.estimate(samples=512, **keys), "not fit the data")


@pytest.mark.parametrize("count", [1, 6, 300])
def test_data_from_the_model_seldom_raise_an_alarm(count):
    """Under one run in a hundred should."""
    generator, alarms = np.random.default_rng(count), 0
    for _ in range(15):
        values = 0.1 * generator.normal() + generator.normal(size=count)
        result = mh.estimate(tolerance=0.2, **level_sensors(values, noise_std=1))
        alarms += not result.converged or bool(said(result, "not fit"))
    assert alarms <= 1


@pytest.mark.parametrize("goal", [{"tolerance": 0.1}, {"samples": 8000}], ids=str)
@pytest.mark.parametrize("proposal", ["pcn", "dili"])
def test_chains_in_separate_modes_are_sent_to_the_ratio(goal, proposal):
    observations = {"quantity": "y", "values": 2, "noise_std": 0.04}
    keys = {"method": "mcmc", "proposal": proposal, "burn_in": 512}
    text = said(mh.estimate(TWO_MODES, observations=observations, **keys, **goal), "disagree")
    assert 'separate modes, whose weights no chain can tell. Use method = "ratio"' in text
    assert not re.search("dili|burn_in|more samples", text)


def test_the_ratio_weighs_separate_modes_and_does_not_send_them_to_chains():
    observations = {"quantity": "y", "values": 2, "noise_std": 0.04}
    result = mh.estimate(TWO_MODES, observations=observations, tolerance=0.05)
    assert result.converged
    assert not result.warnings
    assert abs(result["q"].mean) < 3.5 * 0.05


def test_the_advice_for_slow_chains_is_new_and_works():
    model = mh.FunctionModel(
        lambda n, xi: {"y": xi[:, 0], "q": xi[:, 1]}, 2, vectorized=True, levels=1
    )
    keys = {"method": "mcmc", "tolerance": 0.1, "burn_in": 512}
    keys["observations"] = {"quantity": "y", "values": 0, "noise_std": 0.005}
    slow = said(mh.estimate(model, **keys), "mix slowly")
    assert "dili" in slow
    assert "step_size" not in slow
    timid = said(mh.estimate(model, proposal="dili", step_size=0.005, **keys), "mix slowly")
    assert "step_size" in timid
    assert "dili" not in timid
    assert "raise burn_in" in said(mh.estimate(model, proposal="dili", **keys), "mix slowly")
    assert mh.estimate(model, proposal="dili", **keys | {"burn_in": 4096}).converged


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "advice", "followed"),
    [
        ({"method": "mlmcmc"}, "correct_to = 1", {"correct_to": 1}),
        ({"method": "mlda", "error_model": False}, "error_model = true", {"error_model": True}),
    ],
    ids=["mlmcmc", "mlda"],
)
def test_the_advice_for_a_level_that_is_far_off_works(keys, advice, followed):
    problem = LinearGaussian(levels=2, error=8)
    keys = keys | {"samples": [512, 512], "subsampling": 64, "burn_in": 256}
    before, after = (
        said(mh.estimate(problem.model, observations=problem.observations, **each), "accepts only")
        for each in (keys, keys | followed)
    )
    assert advice in before
    assert not after


@pytest.mark.long
def test_sensors_that_say_little_do_not_hide_a_mode_from_the_ratio():
    def response(x):
        return np.exp(-(((x + 3.3) / 0.3) ** 2) / 2)

    def simulate(level, xi):
        idle = np.repeat(0.02 * xi[:, 1:], 20, axis=1)
        return {"y": np.column_stack([response(xi[:, 0]), idle]), "x": xi[:, 0]}

    x = np.linspace(-8, 8, 4001)
    truth = np.average(x, weights=np.exp(-(x**2 + (response(x) - 0.8) ** 2 / 0.04) / 2))
    model = mh.FunctionModel(simulate, 2, vectorized=True, levels=1)
    data = {"quantity": "y", "values": [0.8, *[0.2, -0.2] * 10], "noise_std": 0.2}
    runs = [mh.estimate(model, observations=data, tolerance=0.15, seed=seed) for seed in range(20)]
    assert all(each.converged for each in runs)
    assert_trustworthy([each["x"] for each in runs], truth, 0.15)


def test_sensors_that_disagree_by_chance_do_not_stop_the_ratio():
    model = mh.FunctionModel(lambda level, xi: {"y": xi[:, [0] * 3]}, 1, vectorized=True, levels=1)
    data = {"quantity": "y", "values": [1.586, 0.287, 1.012], "noise_std": 0.3}
    result = mh.estimate(model, observations=data, tolerance=0.01)
    assert result.converged
    assert abs(result["y"].mean[0] - sum(data["values"]) / 3.09) < 0.035


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("is_coupled", [False, True])
def test_a_level_that_does_not_state_its_partners_inputs_is_told_to(is_coupled):
    field = mh.RandomField([0], [1], 8, variance=0.5, length=0.3, nested=True)

    class Rod(mh.Level):
        batch = 100

        def __init__(self, level):
            centres = [(np.arange(8 << n) + 0.5) / (8 << n) for n in (level, level - 1) if n >= 0]
            self.sampler = field.build(level, centres)
            self.inputs = self.sampler.inputs
            if is_coupled:
                self.coarsening = self.sampler.coarsening

        def evaluate(self, xi):
            return self.evaluate_pair(xi)[0]

        def evaluate_pair(self, xi):
            logs = (np.log(k).reshape(len(k), 4, -1) for k in self.sampler.sample(xi))
            return [{"y": each.mean(axis=2)} for each in logs]

    class Rods(mh.Model):
        def build(self, level, comm):
            return Rod(level)

    data = {"quantity": "y", "values": [0.5, -0.3, 0.2, -0.6], "noise_std": 0.3}
    result = mh.estimate(Rods(), observations=data, method="mlmcmc", samples=[2048, 512])
    assert any("give the Level a coarsening" in each for each in result.warnings) != is_coupled
