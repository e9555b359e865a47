"""Sobol' indices and their errors, against exact values and SciPy's estimator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlmc_hpc as mh
from benchmarks import sensitivity_models as models
from benchmarks.sensitivity_models import BOTH
from mlmc_hpc.model import Stretch, places_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def run(model, tolerance=None, groups=None, seed=0, **keys):
    statistics = {name: each | {"groups": groups} for name, each in BOTH.items()}
    tolerances = tolerance and dict.fromkeys(BOTH, tolerance)
    return mh.estimate(model, statistics=statistics, tolerance=tolerances, seed=seed, **keys)


def both(result, key="mean"):
    return np.concatenate([getattr(result[name], key) for name in BOTH], axis=-1)


def assert_near(result, first, total, most=0.02):
    error = np.fmax(both(result, "rmse"), both(result, "std_error"))
    assert error.max() <= most
    assert (abs(both(result) - np.concatenate([first, total], axis=-1)) <= 4 * error).all()


def linear(weights, inputs=None, **keys):
    def simulate(level, x):
        return {"y": (np.column_stack([*x.values()]) if inputs else x) @ weights}

    return mh.FunctionModel(simulate, inputs or len(weights), vectorized=True, levels=1, **keys)


@pytest.mark.parametrize(
    "keys",
    [{}, {"antithetic": True}, {"method": "qmc"}, {"method": "mlqmc", "points": "sobol"}],
    ids=str,
)
def test_ishigami(keys):
    result = run(models.ishigami().model, 0.005, **keys)
    assert result.converged
    assert result["first"].at == result["total"].at == ["x1", "x2", "x3"]
    assert_near(result, [0.31391, 0.44241, 0], [0.55759, 0.44241, 0.24368], 0.005)


def test_a_rule_serves_both_draws():
    model = models.ishigami().model
    errors = [both(run(model, samples=2**14, method=m), "std_error").max() for m in ("qmc", "mc")]
    assert errors[0] < errors[1] / 3


def test_a_rule_that_has_no_room_for_the_second_draw():
    weights = np.append([3, 4], np.ones(38) * (25 / 38) ** 0.5)
    result = run(linear(weights), samples=4096, groups=["xi[0]", "xi[2:]"], method="qmc")
    assert_near(result, [0.18, 0.5], [0.18, 0.5], 0.03)


def test_against_scipy_on_a_function_without_exact_values():
    laws = {"a": stats.gamma(3), "b": stats.beta(2, 5), "c": stats.triang(0.2, 1, 2)}

    def f(a, b, c):
        return np.log1p(a * b) / c + np.sin(3 * b * c)

    theirs = stats.sobol_indices(func=lambda x: f(*x), n=2**14, dists=[*laws.values()], rng=0)
    model = mh.FunctionModel(lambda level, x: {"y": f(**x)}, laws, vectorized=True, levels=1)
    assert_near(run(model, samples=20_000), theirs.first_order, theirs.total_order)


def test_levels_remove_the_bias_and_state_what_is_left():
    model, *exact = models.ishigami(None)
    assert_near(run(model, 0.01), *exact, 0.01)
    short = run(model, samples=[200_000, 20_000, 10_000, 5000])
    assert short["first"].std_error.max() < 0.005
    on_level_3 = np.concatenate(models.ishigami_indices(a=7.25))
    assert (abs(both(short) - on_level_3) <= 4 * both(short, "std_error")).all()
    true_bias = abs(on_level_3 - np.concatenate(exact))
    large = true_bias > 0.005
    assert large.sum() == 5
    assert (both(short, "bias")[large] / true_bias[large] > 0.7).all()
    assert (both(short, "bias")[large] / true_bias[large] < 2.5).all()


def test_an_input_that_grows_with_the_level():
    model, *exact = models.series()
    assert_near(run(model, 0.025), *exact, 0.025)


def test_groups_may_overlap_and_show_an_interaction():
    groups = {"ends": ["x1", "x3"], "x1": "x1", "all": ["x1", "x2", "x3", "x1"]}
    result = run(models.ishigami().model, 0.01, groups)
    assert result["first"].at == list(groups)
    assert_near(result, [0.55759, 0.31391, 1], [0.55759, 0.55759, 1])


def test_an_array_with_a_large_offset_and_a_constant():
    def simulate(level, xi):
        return {"y": 1e9 + xi @ [[3, 0, 0], [4, 1, 0]]}

    result = run(mh.FunctionModel(simulate, 2, vectorized=True, levels=1), 0.01)
    assert result["first"].at == ["xi[0]", "xi[1]"]
    expected = [[0.36, 0.64] * 2, [0, 1] * 2, [np.nan] * 4]
    np.testing.assert_allclose(both(result), expected, atol=0.04)
    assert "'first' has no value where 'y' never varied." in result.warnings


def test_correlated_inputs_have_an_index_together():
    model = linear([1, 1, 1], {"a": 1, "b": 1, "c": 1}, correlation={("a", "c"): 0.5})
    assert_near(run(model, 0.01, {"ac": ["a", "c"], "b": "b"}), [0.75, 0.25], [0.75, 0.25])


def test_a_path_that_coarsen_sums_has_an_index_as_a_whole():
    def coarsen(level, xi):
        return np.hstack([xi[:, :1], (xi[:, 1::2] + xi[:, 2::2]) / 2**0.5])

    def simulate(level, xi):
        return {"y": (1 + 0.5**level) * xi[:, 0] + 2 * xi[:, 1:].sum(axis=1) / 2 ** (level / 2)}

    keys = {"vectorized": True, "coarsen": coarsen, "work": lambda level: 2**level}
    model = mh.FunctionModel(simulate, lambda level: 1 + 2**level, **keys)
    assert_near(run(model, 0.02, ["xi[0]", "xi[1:]"]), [0.2, 0.8], [0.2, 0.8])
    with pytest.raises(mh.InputError, match=r"'xi\[1\]' has no index of its own, since coarsen"):
        run(model, 0.02, ["xi[1]"])


def test_one_event_is_not_taken_for_certainty():
    """With it alone, every index is exactly 0 or 1, and no replicate disagrees."""
    top = mh.estimate(linear([1, 0]), samples=500).samples(0)["y"].max()

    def simulate(level, xi):
        return {"y": 1.0 * (xi[:, 0] == top)}

    result = run(mh.FunctionModel(simulate, 2, vectorized=True, levels=1), samples=500)
    assert both(result).tolist() == [1, 0, 1, 0]
    assert both(result, "std_error").min() > 0.5


def test_the_standard_error_is_that_of_the_theory():
    """For a sum of normals, one sample has the variances 4 S (1 − S)² and 4 S² (1 − S)."""
    shares, count = np.array([0.2, 0.3, 0.5]), 4000
    exact = np.sqrt(np.append(4 * shares * (1 - shares) ** 2, 4 * shares**2 * (1 - shares)) / count)
    runs = [run(linear(shares**0.5), samples=count, seed=seed) for seed in range(8)]
    stated = np.mean([both(each, "std_error") for each in runs], axis=0)
    np.testing.assert_allclose(stated, exact, rtol=4 / np.sqrt(2 * 63 * len(runs)))


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "tolerance"),
    [(models.ishigami(None), 0.03), (models.rare_event(0.05, 0.5), 0.05)],
    ids=["levels", "event"],
)
def test_the_errors_hold_over_seeds(case, tolerance):
    runs = [run(case.model, tolerance, seed=seed) for seed in range(50)]
    assert all(each.converged for each in runs)
    errors = np.array([both(each) for each in runs]) - np.append(case.first, case.total)
    assert np.mean(errors**2, axis=0).max() <= (1 + 3 * np.sqrt(2 / len(runs))) * tolerance**2
    covered = np.mean(abs(errors) <= [both(each, "error_bound") for each in runs])
    assert covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(runs))


@given(
    st.dictionaries(st.sampled_from("abc"), st.integers(0, 6)),
    st.lists(
        st.builds(Stretch, st.sampled_from("abc"), st.integers(0, 7), st.none() | st.integers(0, 7))
    ),
)
def test_a_group_lies_where_its_entries_do(counts, group):
    entries = [(name, entry) for name, count in counts.items() for entry in range(count)]
    expected = [
        column
        for column, (name, entry) in enumerate(entries)
        if any(e.name == name and entry in range(9)[e.start : e.stop] for e in group)
    ]
    assert [column for each in places_of(tuple(group), counts) for column in each] == expected
