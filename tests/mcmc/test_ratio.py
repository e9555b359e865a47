import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import mlmc_hpc as mh
from mlmc_hpc.noise import sample_inputs
from mlmc_hpc.statistics.requests import Requests

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def model(offset=0.0):
    def simulate(level, xi):
        return {"y": np.column_stack([xi[:, 0], 0 * xi[:, 0]]), "q": offset + xi[:, 0]}

    return mh.FunctionModel(simulate, 1, vectorized=True, levels=1)


def test_weights_that_underflow_and_a_large_offset():
    """The second value is 100 standard deviations off, so every likelihood is below 1e-2000."""
    observations = {"quantity": "y", "values": [1, 50], "noise_std": 0.5}
    result = mh.estimate(model(1e9), observations=observations, samples=50_000, seed=3)
    x = sample_inputs(3, 0, 0, 50_000, 1)[:, 0]
    logarithms = -((x - 1) ** 2 + 50**2) / (2 * 0.25) - np.log(2 * np.pi * 0.25)
    weights = np.exp(logarithms - logsumexp(logarithms))
    assert result["q"].mean - 1e9 == pytest.approx(weights @ x, abs=1e-6)
    assert result["log_evidence"].mean == pytest.approx(logsumexp(logarithms) - np.log(len(x)))
    # From 64 replicates, the error is itself uncertain by 9%.
    delta_method = np.linalg.norm(weights * (x - weights @ x))
    assert result["q"].std_error == pytest.approx(delta_method, rel=0.3)


@given(st.integers(0, 99), st.integers(1, 199), st.sampled_from([1, 30, 1e4]))
def test_weighted_sums_merge_whatever_their_scales(seed, cut, spread):
    x, logarithms = np.random.default_rng(seed).normal(size=(2, 200)) * [[1], [spread]]
    first, second = (
        dict(Requests(weighs=True).sums({"x": x[None, at]}, np.arange(200)[at], logarithms[at]))
        for at in (slice(cut), slice(cut, None))
    )
    merged = first["powers x"] + second["powers x"]
    mean = merged.centre + merged.sums.sum() / merged.masses.sum()
    assert merged.counts.sum() == 200
    assert merged.log_scale + np.log(merged.masses.sum()) == pytest.approx(logsumexp(logarithms))
    assert mean == pytest.approx(np.exp(logarithms - logsumexp(logarithms)) @ x)


@pytest.mark.parametrize("goal", [{"tolerance": 0.1}, {"samples": 1000}], ids=str)
def test_degenerate_weights_end_the_run_and_recommend_chains(goal):
    observations = {"quantity": "y", "values": [1, 0], "noise_std": 1e-6}
    with pytest.warns(UserWarning, match='weights have degenerated.*"mlmcmc"'):
        result = mh.estimate(model(), observations=observations, **goal)
    assert not result.converged
    assert result.levels[0].samples <= 2**15


def test_thin_weights_still_give_the_answer():
    observations = {"quantity": "y", "values": [1, 0], "noise_std": 0.005}
    with pytest.warns(UserWarning, match="close to degenerate"):
        result = mh.estimate(model(), observations=observations, tolerance=0.1)
    assert result.converged
    assert abs(result["q"].mean - 1) < 3.5 * result["q"].std_error < 0.005


def test_a_loose_tolerance_still_takes_enough_effective_samples():
    observations = {"quantity": "y", "values": [1, 0], "noise_std": 0.1}
    count = mh.estimate(model(), observations=observations, tolerance=10).levels[0].samples
    weights = np.exp(-((sample_inputs(0, 0, 0, count, 1) - 1) ** 2) / (2 * 0.1**2))
    assert weights.sum() ** 2 / (weights**2).sum() >= 128


@pytest.mark.parametrize("goal", [{"tolerance": 0.1}, {"samples": [4000, 400]}], ids=str)
def test_weights_that_degenerate_only_on_a_finer_level(goal):
    def simulate(level, xi):
        return {"y": xi[:, 0] * 1e6**level, "q": xi[:, 1]}

    sharpening = mh.FunctionModel(simulate, 2, vectorized=True, levels=2)
    observations = {"quantity": "y", "values": 0, "noise_std": 1}
    with pytest.warns(UserWarning, match="degenerated. On level 1"):
        assert not mh.estimate(sharpening, observations=observations, **goal).converged
