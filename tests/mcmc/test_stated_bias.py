"""What subsampling takes from a pair's mean must not be taken from the stated bias too."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import mlmc_hpc as mh
from benchmarks.known_posteriors import OPEN_POSTERIORS
from mlmc_hpc.methods.mcmc.state import State
from mlmc_hpc.methods.mcmc.subsampling import lag_correlation, lag_sums
from tests.support import assert_trustworthy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DRIFT = OPEN_POSTERIORS["common drift"]


def run(**keys):
    return mh.estimate(DRIFT.model, observations=DRIFT.observations, **keys)


def proposals(log_weights):
    """From an array [step, chain]."""
    nothing = np.zeros((log_weights.shape[1], 0))
    coarse = State(nothing, nothing, {}, np.zeros(len(nothing)))
    return [State(nothing, nothing, {}, -each, coarse=coarse) for each in log_weights]


@given(st.floats(0, 0.9), st.floats(-1e3, 1e3), st.integers(1, 198))
def test_the_correlation_of_log_weights_is_found_wherever_chains_pause(correlation, offset, cut):
    noise = np.random.default_rng(0).normal(size=(300, 64))
    series = offset + signal.lfilter([1], [1, -correlation], noise, axis=0)[100:]
    series[50, 0] = -np.inf  # a failed solve
    states = proposals(series)
    sums = lag_sums(states[:cut], states[1 : cut + 1]) + lag_sums(states[cut:-1], states[cut + 1 :])
    assert lag_correlation(sums) == pytest.approx(correlation, abs=4 / series.size**0.5)


def test_weights_that_never_change_have_no_correlation():
    states = proposals(np.full((9, 4), 0.1))
    assert lag_correlation(lag_sums(states[:-1], states[1:])) == 0
    assert lag_correlation(np.zeros(4)) == 0  # as in a run file that has no such sums


def test_hasty_multichains_state_their_whole_bias():
    result = run(method="mlmcmc", samples=[65_536] + [8192] * 3, chains=256, subsampling=[12, 1])
    found, of_the_level = result["total"], 8 * 0.3 * 2 ** (-0.75 * 3) / 1.64
    error = DRIFT.truth - found.mean
    assert error > of_the_level + 3 * found.std_error
    assert error - 3 * found.std_error < found.bias < 2 * error


@pytest.mark.parametrize("method", ["mlda", "mcmc"])
def test_short_subchains_do_not_hide_the_bias_of_the_finest_level(method):
    result = run(method=method, tolerance=0.6, subsampling=1, chains=64)
    found, bias = result["total"], 8 * 0.3 * 2 ** (-0.75 * result.levels[-1].level) / 1.64
    assert result.converged
    assert bias < 0.6
    assert 0.7 * bias < found.bias < 2 * bias


@pytest.mark.long
@pytest.mark.parametrize("method", ["ratio", "mlmcmc", "mlda"])
def test_a_hierarchy_without_a_last_level_is_within_its_stated_error(method):
    runs = [run(method=method, tolerance=DRIFT.tolerance, seed=seed) for seed in range(8)]
    assert all(each.converged for each in runs)
    assert_trustworthy([each["total"] for each in runs], DRIFT.truth, DRIFT.tolerance)
    of_the_levels = [8 * 0.3 * 2 ** (-0.75 * each.levels[-1].level) / 1.64 for each in runs]
    assert np.mean([each["total"].bias for each in runs]) > 0.7 * np.mean(of_the_levels)
