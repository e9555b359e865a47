"""Conditioning and fitting, against GSTools and a plain search of the likelihood."""

import gstools
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats

from mlmc_hpc.fields.base import Derived
from mlmc_hpc.fields.choice import gaussian_field
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.fitting import fit
from mlmc_hpc.fields.kriging import Kriging, KrigingError, Measurements
from mlmc_hpc.fields.lattice import Domain
from mlmc_hpc.fields.linear import Linear
from mlmc_hpc.models.random_fields.boreholes import TableSection, read_boreholes
from mlmc_hpc.noise import sample_inputs
from tests.fields.linear_maps import box, factors, formula, means

SAMPLERS = ["circulant", "kl", "spde"]
TABLES = {
    "Huidong_county_CHI_T.csv": (["x", "y"], "T_m2/d"),
    "Dammam_aquifer_KUW_T.csv": (["East UTM km", "North UTM km"], "T m2/d"),
    "Snake_River_aquifer_US_T.csv": (
        ["Easting", "Northing depth"],
        "T (transmissivity) (feet2/day)",
    ),
    "Ferrara_site_ITA_T.csv": (["X_m", "Y_m"], "T_m2/s"),
}


def read(folder, file):
    coordinates, column = TABLES[file]
    keys = TableSection(
        file=file, coordinates=coordinates, column=column, scale="raw", duplicates="average"
    )
    return read_boreholes(keys, folder)[:2]


def conditioned(covariance, domain, sampler, data, mean=0.0):
    kriging = Kriging(covariance, Linear(mean), data)
    return Derived(gaussian_field(covariance, domain, sampler, kriging=kriging)[1], kriging.mean)


def by_gstools(covariance, data, mean, points):
    """Its Matérn has z = √ν r / len_scale."""
    scales = np.array(covariance.lengths) / 2**0.5
    model = gstools.Matern(
        dim=2,
        var=covariance.variance,
        len_scale=scales,
        nu=covariance.nu,
        angles=np.radians(covariance.angle),
    )
    origin = data.points[0]
    known = model, (data.points - origin).T, data.values
    options = {"cond_err": data.noise_std**2, "pseudo_inv": False}
    if data.kind == "simple":
        kriging = gstools.krige.Simple(*known, mean=mean, **options)
    elif data.kind == "ordinary":
        kriging = gstools.krige.Ordinary(*known, **options)
    else:
        kriging = gstools.krige.Universal(*known, "linear", **options)
    return kriging((points - origin).T)


def synthetic(count, covariance, noise_std=0.0, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    matrix = formula(covariance, points) + noise_std**2 * np.eye(count)
    return points, 3 + np.linalg.cholesky(matrix) @ rng.standard_normal(count)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sample_and_its_partner_pass_through_the_wells_also_outside_the_domain(sampler):
    covariance = Covariance("exponential", 2, (0.3, 0.3))
    points, values = synthetic(12, covariance)
    points[0] = [1.3, -0.2]
    field = conditioned(
        covariance, box(2, 4), sampler, Measurements(points, values, kind="ordinary")
    )
    built = field.build(1, [np.vstack([points, [0.5, 0.5]])] * 2, None)
    for found in built.sample(sample_inputs(0, 1, 0, 20, built.inputs)):
        np.testing.assert_allclose(found[:, :-1], np.tile(values, (20, 1)), atol=1e-8)
        assert found[:, -1].std() > 0.1


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("kind", "noise_std"), [("simple", 0), ("ordinary", 0.5), ("universal", 0.1)]
)
def test_the_conditioned_law_is_that_of_gstools(sampler, kind, noise_std):
    covariance = Covariance("matern", 2, (0.6, 0.4), 1.5, angle=20)
    data = Measurements(*synthetic(9, covariance), noise_std, kind)
    points = np.vstack([data.points, np.random.default_rng(1).random((30, 2))])
    built = conditioned(covariance, box(2, 6), sampler, data, 2.5).build(2, [points], None)
    mean, variance = by_gstools(covariance, data, 2.5, points)
    np.testing.assert_allclose(means(built)[0], mean, atol=1e-8)
    np.testing.assert_allclose((factors(built)[0] ** 2).sum(axis=0), variance, rtol=0.03, atol=0.03)


def test_conditioned_modes_hold_more_of_what_is_left_than_the_priors_would():
    covariance = Covariance("exponential", 1, (0.5, 0.5))
    data, points = (
        Measurements(*synthetic(38, covariance)),
        np.random.default_rng(1).random((500, 2)),
    )
    kriging = Kriging(covariance, Linear(3), data)
    built = gaussian_field(covariance, box(2, 8), "kl", 16, kriging)[1].build(0, [points], None)
    prior = gaussian_field(covariance, box(2, 8), "kl", 16)[1]
    modes, at_wells = (factors(prior.build(0, [x], None))[0] for x in (points, data.points))
    left = kriging.covariance(points, points).trace()
    retained = (factors(built)[0] ** 2).sum() / left
    assert built.facts["retained_variance"] == pytest.approx(retained, abs=0.03)
    assert retained > 2 * ((modes - at_wells @ kriging.weights(points)) ** 2).sum() / left


@pytest.mark.boreholes
@pytest.mark.parametrize("file", TABLES)
@pytest.mark.parametrize(("kind", "noise_std"), [("simple", 0), ("ordinary", 0), ("ordinary", 0.4)])
def test_kriging_of_real_wells_is_that_of_gstools(boreholes, file, kind, noise_std):
    data = Measurements(*read(boreholes, file), noise_std, kind)
    lower, extent = data.points.min(axis=0), np.ptp(data.points, axis=0)
    covariance = Covariance("matern", data.values.var(), (extent.max() / 8,) * 2, 0.5)
    points = lower + extent * np.random.default_rng(0).random((200, 2))
    kriging = Kriging(covariance, Linear(data.values.mean()), data)
    mean, variance = by_gstools(covariance, data, data.values.mean(), points)
    np.testing.assert_allclose(kriging.mean(points), mean, atol=1e-7)
    np.testing.assert_allclose(kriging.covariance(points, points).diagonal(), variance, atol=1e-7)


@pytest.mark.long
@pytest.mark.boreholes
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_samples_at_huidong_pass_through_the_wells_with_gstools_mean_and_variance(
    boreholes, sampler
):
    data, count = Measurements(*read(boreholes, "Huidong_county_CHI_T.csv"), kind="ordinary"), 1500
    lower, upper = data.points.min(axis=0), data.points.max(axis=0)
    covariance = Covariance("matern", 3, (120, 120), 1)
    points = lower + (upper - lower) * np.random.default_rng(0).random((20, 2))
    field = conditioned(covariance, Domain(lower, upper, (upper - lower) / 10), sampler, data)
    built = field.build(4, [np.vstack([points, data.points])], None)
    xi = (sample_inputs(1, 4, start, start + 50, built.inputs) for start in range(0, count, 50))
    between, at_wells = np.split(np.vstack([next(built.sample(each)) for each in xi]), [20], axis=1)
    assert abs(at_wells - data.values).max() < 1e-7
    mean, variance = by_gstools(covariance, data, 0, points)
    assert (abs(between.mean(axis=0) - mean) < 4 * np.sqrt(variance / count)).all()
    # A grid or a series misses the same small scales everywhere: 1% of the prior's variance.
    assert (abs(between.var(axis=0) - variance) < 4 * variance * np.sqrt(2 / count) + 0.03).all()


def assert_most_likely(points, values, free):
    start = Covariance("exponential", 1, (1, 1))
    found = fit(start, Measurements(points, values), ["mean", "variance", "length", *free])
    distances = np.linalg.norm(points[:, None] - points, axis=2)

    def cost(x):
        matrix = np.exp(x[1] - distances / np.exp(x[2])) + sum(x[3:] ** 2) * np.eye(len(values))
        return -scipy.stats.multivariate_normal.logpdf(values - x[0], cov=matrix)

    ours = [found.offset, np.log(found.covariance.variance), np.log(found.covariance.lengths[0])]
    ours = np.array(ours + [found.noise_std] * len(free))
    guess = [values.mean(), np.log(values.var()), np.log(distances.mean() / 4)] + [0.3] * len(free)
    theirs = scipy.optimize.minimize(cost, guess, method="BFGS")
    assert cost(ours) < theirs.fun + 1e-4
    np.testing.assert_allclose(ours[:3], theirs.x[:3], atol=0.02)
    return found


@pytest.mark.parametrize("noise_std", [0, 0.5])
def test_the_fit_is_the_most_likely_and_near_the_truth(noise_std):
    points, values = synthetic(150, Covariance("exponential", 2, (0.15, 0.15)), noise_std)
    found = assert_most_likely(points, values, ["noise_std"] * bool(noise_std))
    # Variance over length is what wells in a bounded area determine well.
    slope = found.covariance.variance / found.covariance.lengths[0]
    assert slope == pytest.approx(2 / 0.15, rel=4 * np.sqrt(2 / 150) * (1 + noise_std))
    assert not {"variance", "length"} & set(found.undetermined)


@pytest.mark.boreholes
@pytest.mark.parametrize("file", list(TABLES)[:3])
def test_the_fit_to_real_wells_is_the_most_likely(boreholes, file):
    assert_most_likely(*read(boreholes, file), ["noise_std"])


@pytest.mark.parametrize("kind", ["ordinary", "universal"])
def test_with_an_unknown_mean_the_fit_is_the_most_likely_for_the_wells_contrasts(kind):
    points, values = synthetic(40, Covariance("exponential", 2, (0.15, 0.15)))
    data = Measurements(points, values, kind=kind)
    found = fit(Covariance("exponential", 1, (1, 1)), data, ["variance", "length"]).covariance
    contrasts = scipy.linalg.null_space(data.drift(points))
    distances = np.linalg.norm(points[:, None] - points, axis=2)

    def cost(x):
        matrix = contrasts.T @ np.exp(x[0] - distances / np.exp(x[1])) @ contrasts
        return -scipy.stats.multivariate_normal.logpdf(values @ contrasts, cov=matrix)

    theirs = np.exp(scipy.optimize.minimize(cost, np.log([2, 0.15])).x)
    np.testing.assert_allclose([found.variance, found.lengths[0]], theirs, rtol=0.002)


def test_unrelated_wells_seldom_determine_a_length():
    flagged = 0
    for random in map(np.random.default_rng, range(30)):
        data = Measurements(random.random((20, 2)), random.standard_normal(20), kind="ordinary")
        found = fit(Covariance("gaussian", 1, (1, 1)), data, ["variance", "length"])
        flagged += "length" in found.undetermined
    assert flagged >= 30 * 0.95 - 3 * np.sqrt(30 * 0.95 * 0.05)


def test_a_fit_keeps_what_it_is_not_asked_for_and_the_ratio_of_the_lengths():
    points, values = synthetic(40, Covariance("exponential", 2, (0.4, 0.1)))
    found = fit(
        Covariance("exponential", 2, (8, 2)), Measurements(points, values - 3, 0.1), ["length"]
    )
    assert (found.offset, found.covariance.variance, found.noise_std) == (0, 2, 0.1)
    assert found.covariance.lengths[0] == pytest.approx(4 * found.covariance.lengths[1])
    assert 0.2 < found.covariance.lengths[0] < 0.8


def test_wells_that_cannot_determine_the_weights_are_refused():
    smooth, line = Covariance("gaussian", 1, (1, 1)), np.outer(np.arange(12) / 12, [1, 1])
    with pytest.raises(KrigingError, match="too close together"):
        Kriging(smooth, Linear(0), Measurements(line, np.arange(12.0)))
    with pytest.raises(KrigingError, match="lie on a line"):
        Kriging(smooth, Linear(0), Measurements(line, np.arange(12.0), 0.1, "universal"))


@pytest.mark.parametrize(("family", "length"), [("exponential", 0.3), ("gaussian", 0.9)])
def test_many_points_get_the_values_and_gradients_that_few_do(family, length):
    """Many are kriged in the dual form, unless the matrix is too ill-conditioned for it."""
    data = Measurements(*synthetic(20, Covariance("exponential", 1, (1, 1))), 1e-4, "universal")
    field = conditioned(Covariance(family, 2, (length,) * 2), box(2, 2), "circulant", data)
    rng = np.random.default_rng(2)
    points = rng.random((2000, 2))
    many, few = (field.build(0, [x], None) for x in (points, points[-5:]))
    xi, gradients = rng.standard_normal((2, few.inputs)), np.zeros((2, 3, 2000))
    gradients[..., -5:] = rng.standard_normal((2, 3, 5))
    (values, adjoint), (expected, plain) = many.differentiate(xi), few.differentiate(xi)
    np.testing.assert_allclose(values[:, -5:], expected, atol=1e-6)
    np.testing.assert_allclose(adjoint(gradients), plain(gradients[..., -5:]), atol=1e-9)
