"""What chains must notice of themselves, and what they must survive."""

import re

import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import mlmc_hpc as mh
from benchmarks.known_posteriors import LinearGaussian
from mlmc_hpc.methods.mcmc.trace import TOP, Stretch, Trace
from tests.mcmc.stored import stored_chains

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LINEAR = LinearGaussian(levels=2)


def traced(series, cuts=()):
    """Of one component, [step, chain]."""
    series = np.broadcast_to(series[:, :, None, None], (*series.shape, TOP + 1, 1))
    trace = Trace.empty(series.shape[1], series[0, 0].copy())
    for part in filter(len, np.split(series, sorted(cuts))):
        stretch = Stretch.of(part, trace.centre, trace.steps, trace.grain(len(part)))
        trace.extend(len(part), [(slice(None), [stretch])])
    return trace


def autoregression(correlation, steps, chains, seed=0):
    noise = np.random.default_rng(seed).normal(size=(steps + 500, chains))
    return signal.lfilter([1], [1, -correlation], noise, axis=0)[500:]


@pytest.mark.parametrize("correlation", [0, 0.5, 0.97])
def test_the_autocorrelation_time_of_an_autoregression(correlation):
    times = [
        traced(1e9 + autoregression(correlation, 2048, 32, n)).mixing().time for n in range(20)
    ]
    times = np.array(times)[:, TOP, 0] * (1 - correlation) / (1 + correlation)
    assert abs(times.mean() - 1) < 0.05 + 3 * times.std() / 20**0.5


def test_r_hat_is_that_of_arviz_and_chains_apart_widen_the_error():
    series = autoregression(0.9, 1024, 8) + np.arange(8)
    mixing = traced(series).mixing()
    assert mixing.r_hat[TOP, 0] == pytest.approx(arviz.rhat(series.T, method="split"))
    assert mixing.long_variance[TOP, 0] / series.size > 0.9 * np.var(series.mean(0), ddof=1) / 8


@given(st.lists(st.integers(0, 3000), max_size=4))
def test_a_trace_does_not_depend_on_where_the_chains_pause(cuts):
    series = autoregression(0.5, 3000, 4)
    whole, pieces = traced(series), traced(series, cuts)
    np.testing.assert_allclose(pieces.sums, whole.sums, atol=1e-9)
    np.testing.assert_array_equal(pieces.draws[..., 0], series[::4].T)


@pytest.mark.parametrize("goal", [{"tolerance": 10}, {"samples": 8000}], ids=str)
@pytest.mark.parametrize("proposal", ["pcn", "dili"])
def test_chains_in_different_modes_never_converge(goal, proposal):
    model = mh.FunctionModel(lambda n, xi: {"y": xi**2, "q": xi}, 1, vectorized=True, levels=1)
    observations = {"quantity": "y", "values": 4, "noise_std": 0.02}
    keys = {"method": "mcmc", "proposal": proposal, "burn_in": 1000}
    with pytest.warns(UserWarning, match="chains on level 0 disagree.*'q'"):
        result = mh.estimate(model, observations=observations, **keys, **goal)
    assert not result.converged
    assert result["q"].std_error > 0.25  # 32 tosses of ±2


@pytest.mark.parametrize(("start", "modes"), [(-2, [-2, -2]), ([2, -2, 5], [2, -2])])
def test_chains_that_start_in_one_mode_stay_there(tmp_path, start, modes):
    model = mh.FunctionModel(lambda n, xi: {"y": xi**2, "q": xi}, 2, vectorized=True, levels=1)
    observations = {"quantity": "y", "values": [4, 4], "noise_std": 0.02}
    keys = {"observations": observations, "method": "mcmc", "output": tmp_path / "run.h5"}
    result = mh.estimate(model, tolerance=0.001, start=start, **keys)
    assert result.converged
    np.testing.assert_allclose(result["q"].mean, modes, atol=0.0035)
    for other in (None, 2):
        with pytest.raises(mh.InputError, match="start: is"):
            mh.estimate(model, tolerance=0.001, start=other, **keys)


@pytest.mark.long
def test_the_bias_of_too_little_subsampling_is_stated_or_removed(monkeypatch):
    keys = {"observations": LINEAR.observations, "method": "mlmcmc", "chains": 128}
    truth = LINEAR.posterior()[0]
    with pytest.warns(UserWarning, match="coarse proposals are correlated"):
        hasty = mh.estimate(LINEAR.model, samples=[100_000, 100_000], subsampling=2, **keys)["q"]
    assert 5 * hasty.std_error < abs(hasty.mean - truth) < 1.5 * hasty.bias
    monkeypatch.setattr("mlmc_hpc.methods.mcmc.state.MOST_IN_LANES", 0)  # as for large states
    careful = mh.estimate(LINEAR.model, tolerance=0.005, **keys)
    assert careful.converged
    assert careful.chains[1].subsampling > 1.4 * careful.chains[0].autocorrelation_time["q"]
    assert abs(careful["q"].mean - truth) < 3 * careful["q"].rmse


@pytest.mark.long
def test_the_coarse_chain_of_a_pair_is_exact_however_far_apart_the_levels_are():
    """If its subchains ran on instead of restarting, it would be off by 80 of these errors."""
    matrix, data = np.array([[1, 0.5], [0.3, -1]]), np.array([1, 0.5])

    def simulate(level, x):
        return {"y": x @ matrix.T + 0.5 / 2**level, "q": x[:, 0]}

    model = mh.FunctionModel(simulate, inputs=2, vectorized=True, work=lambda level: 2**level)
    observations = {"quantity": "y", "values": data, "noise_std": 0.3}
    keys = {"method": "mlmcmc", "chains": 256, "samples": [4096, 4096, 4096, 32768]}
    found = mh.estimate(model, seed=0, observations=observations, **keys)
    gain = matrix.T @ np.linalg.inv(matrix @ matrix.T + 0.09 * np.eye(2))
    variance, pair = (np.eye(2) - gain @ matrix)[0, 0], found.levels[3]
    error = np.sqrt(variance / found.chains[3].effective_samples["q"])
    coarse = pair.fine_mean["q"] - pair.mean["q"]
    assert abs(coarse - gain[0] @ (data - 0.125)) < 4 * error < 0.015


def test_delayed_acceptance_is_exact_with_the_shortest_subchains():
    keys = {"method": "mlda", "chains": 128, "subsampling": 1, "error_model": False}
    found = mh.estimate(
        LINEAR.model, observations=LINEAR.observations, samples=[0, 200_000], **keys
    )
    assert abs(found["q"].mean - LINEAR.posterior()[0]) < 3.5 * found["q"].std_error < 0.025


@pytest.mark.long
def test_the_error_model_makes_up_for_a_coarse_level_that_is_far_off():
    problem = LinearGaussian(levels=2, error=4)
    keys = {"method": "mlda", "samples": [0, 512], "subsampling": 30, "burn_in": 256}
    plain, corrected = (
        mh.estimate(problem.model, observations=problem.observations, error_model=on, **keys)
        for on in (False, True)
    )
    assert corrected.chains[1].acceptance > 2 * plain.chains[1].acceptance


def test_corrected_coarse_levels_leave_the_telescoping_sum_right():
    problem = LinearGaussian(levels=3, error=4)
    keys = {"observations": problem.observations, "method": "mlmcmc", "proposal": "dili"}
    plain = mh.estimate(problem.model, samples=[512, 512], burn_in=256, **keys)
    # A tolerance lets the chains run until they agree, which no fixed count promises.
    corrected = mh.estimate(problem.model, correct_to=2, tolerance=0.04, **keys)
    assert corrected.converged
    assert corrected.chains[1].acceptance > 2 * plain.chains[1].acceptance
    assert abs(corrected["q"].mean - problem.posterior()[0]) < 3.5 * corrected["q"].rmse
    with pytest.raises(mh.InputError, match="correct_to: is 3, but the run ends at level 2"):
        mh.estimate(problem.model, correct_to=3, samples=[512] * 3, **keys)


@pytest.mark.long
def test_the_subchains_reduce_the_error_below_that_of_the_fine_states():
    keys = {"method": "mlda", "samples": [0, 1024], "subsampling": 100}
    found = mh.estimate(LINEAR.model, observations=LINEAR.observations, **keys)
    mean, variance, _ = LINEAR.posterior()
    of_states = (variance / found.chains[1].effective_samples["q"]) ** 0.5
    assert abs(found["q"].mean - mean) / 3.5 < found["q"].std_error < 0.8 * of_states


@pytest.mark.parametrize(("method", "raises"), [("mcmc", True), ("mlda", False), ("mlmcmc", False)])
def test_a_failed_solve_is_a_counted_rejection(method, raises):
    def simulate(level, xi):
        if raises and (xi < -0.2).any():
            raise ArithmeticError("too low")
        return {"y": xi, "q": np.where(xi[:, 0] < -0.2 - 0.3 * (1 - level), np.nan, xi[:, 0])}

    model = mh.FunctionModel(simulate, 1, vectorized=True, levels=2)
    observations = {"quantity": "y", "values": 0, "noise_std": 1}
    samples = [0, 1024] if raises else [16_000, 4000]
    with pytest.warns(UserWarning, match="proposals failed.*(too low|not finite)"):
        result = mh.estimate(
            model, observations=observations, method=method, samples=samples, chains=8
        )
    truth = stats.truncnorm(-0.2 * 2**0.5, np.inf, scale=0.5**0.5).mean()
    assert abs(result["q"].mean - truth) < 3.5 * result["q"].std_error < truth / 2
    assert 0 < result.chains[-1].failed < result.chains[-1].proposals


def test_every_stored_output_belongs_to_its_state_and_arviz_takes_the_draws(tmp_path):
    keys = {"method": "mlda", "samples": [0, 8192], "output": tmp_path / "run.h5"}
    result = mh.estimate(LINEAR.model, observations=LINEAR.observations, **keys)
    (term_chains,) = stored_chains(tmp_path / "run.h5").values()
    top = term_chains.levels[1].state
    for level, state in ((1, top), (0, top.coarse), (0, term_chains.levels[0].state)):
        np.testing.assert_allclose(state.values[:, -1], LINEAR.simulate(level, state.x)["q"])
    assert len(np.unique(top.x[:, 0])) == 32

    posterior = mh.load(tmp_path / "run.h5").to_arviz().posterior
    assert posterior["data"].shape == (32, 256, 3)
    np.testing.assert_array_equal(posterior["q"], result.draws["q"])
    theirs = arviz.ess(result.draws["q"], method="mean")
    assert result.chains[1].effective_samples["q"] == pytest.approx(theirs, rel=0.35)


def test_a_coarsening_by_sums_couples_the_chains_and_any_other_is_refused():
    def model(coarsen):
        def simulate(level, xi):
            return {"y": xi.sum(axis=1) / xi.shape[1] ** 0.5}

        return mh.FunctionModel(
            simulate, lambda n: 2 << n, vectorized=True, levels=2, coarsen=coarsen
        )

    keys = {"method": "mlmcmc", "samples": [4096, 1024]}
    keys["observations"] = {"quantity": "y", "values": 1, "noise_std": 0.3}
    result = mh.estimate(model(lambda n, xi: (xi[:, ::2] + xi[:, 1::2]) / 2**0.5), **keys)
    assert result.chains[1].acceptance == 1
    with pytest.raises(mh.RunError, match="orthonormal"):
        mh.estimate(model(lambda n, xi: xi[:, ::2] + xi[:, 1::2]), **keys)


@pytest.mark.parametrize("seed", range(3))
def test_a_level_in_several_ladders_is_said_to_disagree_once(seed):
    model = mh.FunctionModel(lambda n, xi: {"y": xi**2, "q": xi}, 1, vectorized=True, levels=3)
    observations = {"quantity": "y", "values": 4, "noise_std": 0.02}
    keys = {"method": "mlmcmc", "burn_in": 256, "subsampling": 2, "samples": [512] * 3}
    result = mh.estimate(model, observations=observations, seed=seed, **keys)
    levels = [re.search(r"level (\d) disagree", e)[1] for e in result.warnings if "disagree" in e]
    assert levels[0] == "0"
    assert len(set(levels)) == len(levels)


@pytest.mark.long
@pytest.mark.parametrize("method", ["mcmc", "mlmcmc"])
def test_inputs_that_hardly_move_keep_a_run_from_converging(method):
    """One sharp value makes every step tiny, and no output shows the other input."""

    def simulate(level, xi):
        return {"y": xi[:, 0], "q": xi[:, 0]}

    model = mh.FunctionModel(simulate, 2, vectorized=True, levels=2)
    observations = {"quantity": "y", "values": 0, "noise_std": 0.002}
    with pytest.warns(UserWarning, match="disagree.*a projection of the inputs"):
        result = mh.estimate(
            model, observations=observations, method=method, tolerance=0.01, burn_in=2000
        )
    assert not result.converged
    assert result.chains[0].r_hat["q"] < 1.05


def test_the_subsampling_bias_of_a_statistic_is_stated():
    keys = {"observations": LINEAR.observations, "method": "mlmcmc", "chains": 128}
    mean = LINEAR.posterior()[0]
    statistics = {"high": {"kind": "exceedance", "of": "q", "threshold": mean}}
    with pytest.warns(UserWarning, match="correlated, which biases '(high|q)'"):
        high = mh.estimate(
            LINEAR.model, samples=[100_000] * 2, subsampling=2, statistics=statistics, **keys
        )["high"]
    assert 5 * high.std_error < abs(high.mean - 0.5) < 1.5 * high.bias


@pytest.mark.parametrize(
    ("keys", "worth"), [({"method": "mcmc", "step_size": 0.1}, 400), ({"method": "ratio"}, 3000)]
)
def test_an_event_that_was_never_seen_is_as_uncertain_as_the_effective_samples_allow(keys, worth):
    model = mh.FunctionModel(lambda n, xi: {"y": xi, "q": xi}, 1, vectorized=True, levels=1)
    observations = {"quantity": "y", "values": 0, "noise_std": 0.1 + (keys["method"] == "mcmc")}
    statistics = {"rare": {"kind": "exceedance", "of": "q", "threshold": 9}}
    rare = mh.estimate(
        model, observations=observations, samples=16_384, statistics=statistics, **keys
    )["rare"]
    assert rare.mean == 0
    assert rare.std_error > 1 / worth


def test_a_budget_that_is_spent_ends_the_burn_in():
    model = mh.FunctionModel(lambda n, xi: {"y": xi**2, "q": xi}, 1, vectorized=True, levels=1)
    observations = {"quantity": "y", "values": 4, "noise_std": 0.02}
    with pytest.warns(UserWarning, match="disagree"):
        result = mh.estimate(model, observations=observations, method="mcmc", wall_time=1e-3)
    assert (result.chains[0].burn_in, result.chains[0].steps) == (64, 64)


def test_failures_on_a_coarser_level_are_said_to_bias_the_posterior():
    def simulate(level, xi):
        return {"y": xi, "q": np.where((xi[:, 0] < 0) & (level == 0), np.nan, xi[:, 0])}

    model = mh.FunctionModel(simulate, 1, vectorized=True, levels=2)
    observations = {"quantity": "y", "values": 0, "noise_std": 1}
    with pytest.warns(UserWarning, match="failed") as caught:
        mh.estimate(model, observations=observations, method="mlda", samples=[0, 4096])
    assert any("on a coarser level" in str(each.message) for each in caught)
