"""Maps of variance, exceedance and quantiles, against those of Gaussian and lognormal fields."""

import functools
import operator
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mlmc_hpc as mh
from mlmc_hpc.statistics.sketch import GROUPS, KNOTS, Sketch
from tests.sites.studies import model_of
from tests.support import CASE_1

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

P, THRESHOLDS = np.array([0.05, 0.5, 0.9]), np.array([900.5, 902])
STATISTICS = {
    "variance": {"kind": "variance", "of": "u"},
    "high": {"kind": "exceedance", "of": "u", "threshold": THRESHOLDS.tolist()},
    "range": {"kind": "quantile", "of": "u", "probability": P.tolist()},
}
MODES = np.arange(1, 7)


def line(level):
    points = np.linspace(0, 100, (8 << level) + 1)
    return points[:, None], np.arange(len(points) - 1)[:, None] + [0, 1]


def modes(x, h=0):
    return (1 + h * (-1) ** MODES[:, None]) * np.cos(np.outer(MODES, x) / 40) / MODES[:, None]


def simulate(level, xi):
    """Like a head: its mean is far from zero, and varies by more than its spread."""
    x, h = line(level)[0][:, 0], 0.4 / 2**level
    return {"u": 899 + x / 25 + h + xi @ modes(x, h), "q": xi[:, 0]}


MODEL = mh.FunctionModel(simulate, 6, vectorized=True, work=lambda n: 2**n, meshes={"u": line})


def truth(x, h=0, shift=0, first=1):
    """With `shift` and `first` as the mean and the deviation of the first input."""
    parts = modes(x, h)
    mean = (899 + x / 25 + h + shift * parts[0])[:, None]
    variance = first**2 * parts[0] ** 2 + (parts[1:] ** 2).sum(axis=0)
    law = stats.norm(mean, variance[:, None] ** 0.5)
    return {"u": mean[:, 0], "variance": variance, "high": law.sf(THRESHOLDS), "range": law.ppf(P)}


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


@pytest.mark.parametrize("samples", [[200, 40, 16], [3000, 400, 30]], ids=["kept", "histograms"])
def test_the_stated_errors_are_the_true_ones(samples):
    seeds, exact = 8, truth(line(2)[0][:, 0], 0.1)
    keys = {"samples": samples, "statistics": STATISTICS, "norm": "rms"}
    results = [mh.estimate(MODEL, seed=seed, **keys) for seed in range(seeds)]
    for name, values in exact.items():
        found = [each.solutions[name] for each in results]
        error = rms(np.concatenate([each.values - values for each in found]))
        by_point = rms(np.concatenate([each.std_error for each in found]))
        stated = rms(np.array([each[name].std_error for each in results]))
        # At worst an error has one mode, and its mean square is a χ² of `seeds` terms.
        assert np.all(error / stated < np.sqrt(stats.chi2.isf(1e-4, seeds) / seeds)), name
        assert np.all(error / stated > 0.35), name
        np.testing.assert_allclose(by_point, stated, rtol=0.35)


@pytest.mark.long
@pytest.mark.parametrize("method", ["mlmc", "mlqmc"])
@pytest.mark.parametrize(("name", "tolerance"), [("high", 0.02), ("range", 0.08)])
def test_the_true_error_of_each_map_meets_the_tolerance(method, name, tolerance):
    seeds, x, errors = 6, np.linspace(0, 100, 2001), []
    keys = {"method": method, "statistics": {name: STATISTICS[name]}, "norm": "rms"}
    for seed in range(seeds):
        result = mh.estimate(MODEL, tolerance={name: tolerance}, seed=seed, **keys)
        assert result.converged
        points, _, values = result.solutions[name]
        errors.append(np.transpose([np.interp(x, points[:, 0], each) for each in values.T]))
    error = rms(np.concatenate(np.array(errors) - truth(x)[name])) / tolerance
    assert 0.2 < error.max() < np.sqrt(1 + 3 * np.sqrt(2 / seeds))


def test_the_maps_of_a_rough_random_field_are_those_of_its_law():
    model = model_of(CASE_1, "quantities.u={kind='log_conductivity_field'}", "model.cells=4")
    statistics = STATISTICS | {"high": {"kind": "exceedance", "of": "u", "threshold": 1}}
    result = mh.estimate(model, samples=[2000, 1000], statistics=statistics, norm="rms")
    for name, exact in {
        "variance": 1,
        "high": stats.norm.sf(1),
        "range": stats.norm.ppf(P),
    }.items():
        solution = result.solutions[name]
        scores = rms((solution.values - exact) / solution.std_error)
        assert np.all((scores > 0.5) & (scores < 1.8)), name


def test_few_samples_still_give_maps_that_are_possible():
    def unrelated(level, xi):
        return {"u": 901 + xi[:, level, None] * np.linspace(1, 3, 9 + 8 * level) * (3 - 2 * level)}

    model = mh.FunctionModel(unrelated, 2, vectorized=True, meshes={"u": line})
    statistics = STATISTICS | {"low": {"kind": "quantile", "of": "u", "probability": 0.45}}
    zeros = 0
    for seed in range(6):
        found = mh.estimate(model, samples=[4, 4], statistics=statistics, seed=seed).solutions
        variance, high, band, low = (found[name].values for name in statistics)
        assert variance.min() >= 0
        assert np.all((high[:, 1] >= 0) & (high[:, 1] <= high[:, 0]) & (high[:, 0] <= 1))
        assert (np.diff(np.insert(band, 1, low, axis=1)) >= 0).all()
        zeros += (variance == 0).any()
    assert zeros


def test_a_tail_that_the_histograms_cannot_resolve_shows_in_the_bias():
    def lognormal(level, xi):
        return {"u": np.exp(2.5 * xi + 0 * line(0)[0].T) - 1}

    model = mh.FunctionModel(lognormal, 1, vectorized=True, meshes={"u": line}, levels=1)
    keys = {"statistics": {"range": STATISTICS["range"]}, "norm": "rms"}
    result = mh.estimate(model, tolerance={"range": 1}, **keys)
    error = rms(result.solutions["range"].values - np.expm1(2.5 * stats.norm.ppf(P)))
    assert not result.converged
    assert np.all(error < result["range"].error_bound)


def test_an_event_that_no_sample_shows_has_an_error():
    rare = {"rare": {"kind": "exceedance", "of": "u", "threshold": 880, "below": True}}
    result = mh.estimate(MODEL, samples=[100], statistics=rare, norm="rms")
    assert not result.solutions["rare"].values.any()
    assert result["rare"].std_error == pytest.approx(0.01)
    np.testing.assert_allclose(result.solutions["rare"].std_error, 0.01)


@pytest.mark.parametrize(("method", "samples"), [("ratio", [4000, 500]), ("mlmcmc", [4096, 2048])])
def test_posterior_maps(method, samples):
    statistics = {n: each for n, each in STATISTICS.items() if (method, n) != ("ratio", "range")}
    keys = {"observations": {"quantity": "q", "values": [1], "noise_std": 1}, "norm": "rms"}
    result = mh.estimate(MODEL, method=method, samples=samples, statistics=statistics, **keys)
    exact = truth(line(1)[0][:, 0], 0.2, 0.5, 0.5**0.5)
    for name in statistics:
        error = rms(result.solutions[name].values - exact[name])
        assert np.all(error < 3.5 * result[name].std_error), name
        assert np.all(result[name].std_error < 0.15), name


def test_maps_can_be_added_to_a_run_and_extended(tmp_path):
    output = tmp_path / "run.h5"
    mh.estimate(MODEL, samples=[300, 20], output=output)
    mh.estimate(MODEL, samples=[300, 20], statistics=STATISTICS, output=output)
    mh.estimate(MODEL, samples=[600, 40], statistics=STATISTICS, output=output)
    direct, stored = mh.estimate(MODEL, samples=[600, 40], statistics=STATISTICS), mh.load(output)
    for name, solution in direct.solutions.items():
        np.testing.assert_allclose(stored.solutions[name].values, solution.values, atol=1e-9)
        np.testing.assert_allclose(stored.solutions[name].std_error, solution.std_error, atol=1e-9)
    table = stored.to_pandas().set_index("quantity")
    assert table.loc["range", "at"].tolist() == P.tolist()
    assert mh.estimate(MODEL, samples=[700, 40], output=output).solutions.keys() == {"u"}


SHARED = """
import warnings
import numpy as np
from mpi4py import MPI
import mlmc_hpc as mh
from tests.functionals.test_field_statistics import MODEL, STATISTICS, line, simulate

class Part(mh.Level):
    inputs, batch = 6, 16

    def __init__(self, level, comm):
        self.level, share = level, slice(comm.rank, None, comm.size)
        self.points = [np.arange(len(line(n)[0]))[share] for n in (level, max(level - 1, 0))]
        self.local_points = {"u": self.points}

    def evaluate(self, xi, member=0):
        return {"u": simulate(self.level - member, xi)["u"][:, self.points[member]]}

    def evaluate_pair(self, xi):
        return self.evaluate(xi), self.evaluate(xi, 1)

class Shared(mh.Model):
    parallel, meshes = True, {"u": line}

    def build(self, level, comm):
        return Part(level, comm)

warnings.simplefilter("ignore")
keys = {"samples": [900, 40], "statistics": STATISTICS}
shared = mh.estimate(Shared(), ranks_per_sample=[2], **keys)
for name, alone in mh.estimate(MODEL, comm=MPI.COMM_SELF, **keys).solutions.items():
    assert abs(shared.solutions[name].values - alone.values).max() < 1e-9
    assert abs(shared.solutions[name].std_error - alone.std_error).max() < 1e-9
"""


@pytest.mark.long
def test_ranks_that_share_a_field_give_the_serial_maps(box):
    box.write("script.py", SHARED)
    box.launch([sys.executable, "-m", "mpi4py", "script.py"], ranks=2).wait().expect(0)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.lists(st.integers(1, 400), min_size=2, max_size=6))
def test_a_sketch_is_bounded_and_does_not_depend_on_how_its_samples_arrive(seed, sizes):
    rng, ids = np.random.default_rng(seed), np.arange(sum(sizes))
    z = rng.standard_normal(len(ids))
    values = np.array([z, 1e6 + z / 100, np.exp(3 * z), -1.0 * (z > 0), 0 * z, z + 2.8])
    batches = np.split(ids, np.cumsum(sizes)[:-1])
    parts = [Sketch.of_samples(values[:, each], each, None) for each in batches]
    merged = functools.reduce(operator.add, [parts[k] for k in rng.permutation(len(parts))])
    assert merged.sums.size <= 2 * GROUPS * KNOTS * len(values)
    whole = Sketch.of_samples(values, ids, None)
    np.testing.assert_allclose(merged.quantiles(P)[0], whole.quantiles(P)[0], 1e-9, 1e-9)


@pytest.mark.parametrize("law", [stats.norm(900, 0.7), stats.gamma(4), stats.uniform(-3, 5)])
def test_a_histogram_is_within_its_stated_bias_of_the_quantiles(law):
    ids, scales = np.arange(20000), 2 ** np.linspace(0, 1, 9)[:, None]
    sketch = Sketch.of_samples(scales * law.ppf((ids + 0.5) / len(ids)), ids, None)
    found, change, hidden = sketch.quantiles(P)[0][0].swapaxes(1, 2) / scales
    assert np.all(rms(found - law.ppf(P)) <= rms(np.hypot(change, hidden)))
    assert rms(np.hypot(change, hidden)).max() < 0.04 * law.std()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_of_one_sign_is_resolved(sign):
    ids = np.arange(20000)
    values = sign * np.exp(2.5 * stats.norm.ppf((ids + 0.5) / len(ids)))
    found, change, hidden = Sketch.of_samples(values[None], ids, None).quantiles(P)[0][0, ..., 0]
    np.testing.assert_allclose(found, sign * np.exp(2.5 * sign * stats.norm.ppf(P)), rtol=0.01)
    assert np.all(np.hypot(change, hidden) < 0.05 * abs(found))


@pytest.mark.parametrize(
    ("statistic", "keys", "message"),
    [
        ({"kind": "density"}, {}, "a whole field has no density"),
        ({"kind": "exceedance", "threshold": [*range(11)]}, {}, "asks for 11 maps; 10 at most"),
        ({"kind": "quantile", "probability": 0.001}, {}, "from 0.01 to 0.99"),
        (
            {"kind": "quantile", "probability": 0.5},
            {"method": "ratio", "observations": {"quantity": "q", "values": [1], "noise_std": 1}},
            "has no quantiles of a whole field",
        ),
    ],
)
def test_what_a_field_cannot_have_is_refused(statistic, keys, message):
    with pytest.raises(mh.InputError, match=message):
        mh.estimate(MODEL, samples=[8], statistics={"s": statistic | {"of": "u"}}, **keys)
