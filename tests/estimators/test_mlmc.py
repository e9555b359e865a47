import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import mlmc_hpc as mh
from mlmc_hpc.estimators.allocation import optimal_counts
from mlmc_hpc.estimators.diagnosis import MEAN_ALARM, telescoping
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.terms import Term
from tests.estimators.synthetic import Hierarchy, adaptive, fixed

ROUGH = np.cumprod([1, 1, 0.8, 0.73, 0.64, 0.6] + [0.57] * 200)
HIERARCHIES = {
    "first order": Hierarchy(lambda n: 0.3 * 2.0**-n, lambda n: 0.3 * 4.0**-n, 1),
    "second order": Hierarchy(lambda n: 4.0**-n, lambda n: 0.3 * 16.0**-n, 1),
    "no bias": Hierarchy(lambda n: 0, lambda n: 0.3 if n == 0 else 0.04 * 4.0**-n, 2),
    "means cross zero": Hierarchy(lambda n: 2.0**-n - 8 * 4.0**-n, lambda n: 0.3 * 4.0**-n, 1),
    "slow": Hierarchy(lambda n: 0.1 * 2 ** (-0.5 * n), lambda n: 0.3 * 4.0**-n, 1),
    "rough field": Hierarchy(lambda n: 0.02 * ROUGH[n], lambda n: 0.03 * 5.0**-n if n else 0.3, 2),
    "skewed": Hierarchy(lambda n: 0.05 * 2.0**-n, lambda n: 0.05 * 2.0**-n if n else 1, 1, True),
    "variance stalls": Hierarchy(lambda n: 0.4 * 2.0**-n, lambda n: max(8.0**-n, 1e-4), 2.2, True),
}


@pytest.mark.long
@pytest.mark.parametrize("name", HIERARCHIES)
def test_the_true_error_meets_the_tolerance_without_much_waste(name):
    hierarchy, tolerance = HIERARCHIES[name], 0.01
    runs = [hierarchy.run(adaptive(tolerance, 20), seed) for seed in range(100)]
    assert all(found.rmse <= tolerance for found, _ in runs)
    squares = np.array([(found.mean[0] - hierarchy.truth) ** 2 for found, _ in runs]) / tolerance**2
    # The square of a normal error of RMS 1 has the variance 2.
    assert squares.mean() <= 1 + 3 * np.sqrt(2 / len(runs))
    costs = [sum(e.samples * e.cost for e in statistics.efforts.values()) for _, statistics in runs]
    # Finding out the bias takes further levels, which is dear where its decay is slow and unsteady.
    assert np.mean(costs) < (8 if name == "rough field" else 4) * hierarchy.least_cost(tolerance)


def last_counts(hierarchy, tolerance, seeds):
    """Of the finest level, with the true errors in tolerances."""
    runs = [hierarchy.run(adaptive(tolerance, 20), seed) for seed in seeds]
    counts = [each.efforts[Term.pair(each.telescope.top)].samples for _, each in runs]
    return np.array(counts), np.array([e.mean[0] - hierarchy.truth for e, _ in runs]) / tolerance


def test_a_dear_level_that_hardly_varies_takes_few_samples():
    hierarchy = Hierarchy(lambda n: 0.1 * 2.0**-n, lambda n: 0.1 * 16.0**-n, 3)
    counts, errors = last_counts(hierarchy, 0.005, range(20))
    assert 3 <= counts.min() <= counts.mean() < 4
    assert np.mean(errors**2) <= 1 + 3 * np.sqrt(2 / len(errors))


def test_a_pilot_is_whole_if_it_is_cheap_or_the_variance_has_stopped_falling():
    cheap = Hierarchy(lambda n: 0.1 * 2.0**-n, lambda n: 0.1 * 16.0**-n, 0.5)
    stalled = Hierarchy(cheap.mean, lambda n: max(cheap.variance(n), 4e-5), 3)
    for hierarchy in (cheap, stalled):
        assert last_counts(hierarchy, 0.005, range(8))[0].min() >= 8


def test_a_cut_pilot_gets_no_warning():
    def simulate(level, xi):
        return {"q": xi[:, 0] / 8 + 2.0**-level * (1 + 4.0**-level * xi[:, 1] / 8)}

    model = mh.FunctionModel(simulate, inputs=2, vectorized=True, work=lambda level: 8**level)
    result = mh.estimate(model, tolerance=0.02, seed=1)
    assert result.levels[-1].samples < 8
    assert result.converged
    assert not result.warnings


def test_three_values_that_agree_by_chance_do_not_show_a_broken_coupling():
    def score(last):
        rng = np.random.default_rng(0)
        values = {1: rng.normal(size=64), 2: [-0.5, -0.51, -0.52], 3: last + np.arange(3) / 100}
        moments = {Term.pair(n): Moments.of(np.tile(x, (3, 1, 1))) for n, x in values.items()}
        return telescoping(moments, Term.pair(3))[0]

    assert score(0.5) < MEAN_ALARM < score(6)


def test_noise_at_max_level_is_sampled_away_rather_than_called_a_bias():
    estimator = adaptive(0.02, max_level=1)
    converged = [HIERARCHIES["no bias"].run(estimator, seed)[0].rmse <= 0.02 for seed in range(60)]
    # A level mean that is two standard errors from zero, once in 20, may end a run.
    assert sum(converged) >= 55


def test_the_split_gives_the_variance_most_of_the_tolerance_when_levels_are_cheap():
    found, _ = HIERARCHIES["second order"].run(adaptive(0.001, 20), seed=0)
    assert found.std_error**2 > 0.8 * 0.001**2


def test_rates_and_bias_are_recovered():
    hierarchy = Hierarchy(lambda n: 2 ** (-1.5 * n), lambda n: 0.01 * 2 ** (-2.5 * n), 1.75)
    found, _ = hierarchy.run(fixed([20000] * 6), seed=0)
    assert (found.alpha[0], found.beta[0], found.gamma) == pytest.approx((1.5, 2.5, 1.75), abs=0.02)
    bias = sum(map(hierarchy.mean, range(6, 99)))
    assert bias <= found.bias[0] <= 1.25 * bias


def test_a_last_mean_of_zero_does_not_pass_for_no_bias():
    hierarchy = HIERARCHIES["means cross zero"]
    assert hierarchy.mean(3) == 0
    found, _ = hierarchy.run(fixed([10000] * 4), seed=0)
    assert found.bias[0] >= sum(map(hierarchy.mean, range(4, 99)))


def test_a_few_samples_that_happen_to_agree_do_not_pass_for_no_variance():
    hierarchy, estimator = (
        Hierarchy(lambda n: 0.01, lambda n: (n < 3) / 4**n, 2),
        fixed([999, 999, 999, 8]),
    )
    rates = estimator.structure.rate_model(hierarchy.run(estimator, seed=0)[1])
    assert rates.cautious_variances[3, 0] > 0.5 / 4**3


@given(st.integers(0, 2**32))
def test_counts_are_those_that_a_numerical_optimiser_finds(seed):
    rng = np.random.default_rng(seed)
    variances, costs, done = rng.lognormal(size=(3, 4))
    counts = optimal_counts(variances[:, None], costs, np.array([2.0]), done)
    assert (variances / counts).sum() <= 2 * (1 + 1e-12)
    assert (counts >= done).all()
    budget = {"type": "ineq", "fun": lambda n: 2 - (variances / n).sum()}
    best = minimize(costs.dot, 2 * counts, bounds=[(n, None) for n in done], constraints=budget)
    assert costs @ counts <= best.fun * (1 + 1e-4)
