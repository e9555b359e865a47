"""Coarse chains that take turns to propose, and step side by side."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlmc_hpc as mh
from benchmarks.known_posteriors import LinearGaussian, far_apart, widening
from mlmc_hpc.methods.mcmc import dispatch, state, subchains
from mlmc_hpc.methods.mcmc.state import LANES
from mlmc_hpc.methods.mcmc.step_noise import StepNoise
from mlmc_hpc.methods.mcmc.trace import TOP
from mlmc_hpc.noise import sample_inputs
from tests.mcmc.stored import states, stored_chains
from tests.mcmc.test_chains import autoregression, traced
from tests.support import assert_trustworthy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FAR, SEED = far_apart(), 0


@given(st.sampled_from([1, 3, 700, 5000]), st.integers(0, 3), st.integers(1, 3), st.integers(1, 5))
def test_a_lane_has_the_noise_of_its_own_steps(inputs, first, lanes, gap):
    noise = StepNoise(7, 1, 4, slice(first, 4), inputs, lanes, gap)
    for step in range(2, 2 + gap):
        starts = [4 * (step + lane * gap) for lane in range(lanes)]
        named = np.vstack([sample_inputs(7, 1, at + first, at + 4, inputs + 4) for at in starts])
        normals, exponentials = noise(step)
        np.testing.assert_array_equal(normals, named[:, :-4])
        np.testing.assert_allclose(2 * exponentials[0], (named[:, -4:-2] ** 2).sum(axis=1))
        np.testing.assert_allclose(2 * exponentials[1], (named[:, -2:] ** 2).sum(axis=1))


@pytest.mark.parametrize("proposal", ["pcn", "langevin", "dili"])
def test_no_state_depends_on_how_many_lanes_step_together(tmp_path, monkeypatch, proposal):
    problem = LinearGaussian(levels=3)
    keys = {"method": "mlmcmc", "proposal": proposal, "samples": [80] * 3, "chains": 4}
    keys |= {"observations": problem.observations, "burn_in": 256, "seed": SEED}
    together = mh.estimate(problem.model, output=tmp_path / "together.h5", **keys)
    monkeypatch.setattr(dispatch, "FIRST_STEPS", 3)
    monkeypatch.setattr(dispatch, "GROWTH", 1)
    apart = mh.estimate(problem.model, output=tmp_path / "apart.h5", **keys)
    assert stored_chains(tmp_path / "apart.h5")[2].levels[-1].turns == LANES
    np.testing.assert_allclose(*map(states, sorted(tmp_path.glob("*.h5"))), atol=1e-9)
    found = [[r["q"].mean, r["q"].rmse, r.chains[2].acceptance] for r in (together, apart)]
    np.testing.assert_allclose(*found)


def test_lanes_remove_most_of_the_bias_of_short_subchains_and_the_rest_is_stated(monkeypatch):
    def run():
        keys = {"method": "mlmcmc", "samples": [2**18, 2**17], "chains": 256, "seed": SEED}
        return mh.estimate(problem.model, observations=problem.observations, **keys)["q"]

    problem = LinearGaussian(levels=2, error=1)
    truth = problem.posterior()[0]
    monkeypatch.setattr(subchains, "MOST_SUBSAMPLING", 2)
    with_lanes = run()
    monkeypatch.setattr(state, "MOST_IN_LANES", 0)
    without = run()
    assert abs(with_lanes.mean - truth) < with_lanes.bias + 3 * with_lanes.std_error
    assert abs(with_lanes.mean - truth) < abs(without.mean - truth) / 4
    assert 0 < with_lanes.bias < without.bias / 4


def test_only_a_posterior_that_widens_is_reported_and_its_stated_bias_covers_the_missed_tail():
    def run(problem):
        keys = {"method": "mlmcmc", "samples": [2**15, 2**13, 2**12], "chains": 64, "burn_in": 256}
        result = mh.estimate(problem.model, observations=problem.observations, seed=SEED, **keys)
        return result["q"], any("seldom proposes" in text for text in result.warnings)

    problem = widening(gain=0.9)
    found, warned = run(problem)
    assert warned
    assert found.bias > max(abs(found.mean - problem.truth), 3 * found.std_error)
    assert not run(FAR)[1]


@pytest.mark.parametrize("steps", [32, 96, 1024])
def test_the_error_allows_for_the_correlation_within_a_lane(steps):
    correlation, chains, turns = 0.5, 2048, steps // LANES
    lanes = autoregression(correlation, turns, LANES * chains, SEED)
    series = lanes.reshape(steps, chains)
    true = steps * series.mean(axis=0).var()
    assert true > 1.7 * series.var()
    found = traced(series).mixing(LANES).long_variance[TOP, 0]
    assert found == pytest.approx(true, rel=4 * (2 / chains) ** 0.5)


@pytest.mark.long
def test_levels_that_are_far_apart_are_within_their_error_after_few_solves():
    solves = []

    def simulate(level, xi):
        solves.append(len(xi))
        return FAR.model._simulate(level, xi)

    model = mh.FunctionModel(simulate, 3, vectorized=True, work=FAR.model.work)
    keys = {"method": "mlmcmc", "observations": FAR.observations, "tolerance": FAR.tolerance}
    runs = [mh.estimate(model, seed=SEED + n, **keys) for n in range(6)]
    assert all(each.converged for each in runs)
    assert_trustworthy([each["q"] for each in runs], FAR.truth, FAR.tolerance)
    assert sum(solves) / len(runs) < 3e6  # one coarse chain for each fine one takes 10 million
