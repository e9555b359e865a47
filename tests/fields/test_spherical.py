"""The spherical covariance and the nugget, against GSTools and a search of the likelihood."""

import gstools
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import mlmc_hpc as mh
from mlmc_hpc.errors import InputError
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.fitting import fit
from mlmc_hpc.fields.kriging import Measurements
from mlmc_hpc.models.random_fields.geometry import Geometry, unit_box
from mlmc_hpc.models.random_fields.keys import FieldSection
from mlmc_hpc.models.random_fields.spec import FieldSpec
from tests.fields.linear_maps import factors, means, vertices

SPHERICAL = {"distribution": "normal", "covariance": "spherical", "variance": 2}


def matrix_of(model, points):
    lags = (points[:, None] - points).reshape(-1, points.shape[1])
    return model.cov_spatial(lags.T).reshape(len(points), -1)


def wells(count, length=0.5, nugget=0.4, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    model = gstools.Spherical(dim=2, var=2, len_scale=length)
    factor = np.linalg.cholesky(matrix_of(model, points) + nugget * np.eye(count))
    return points, factor @ rng.standard_normal(count)


@pytest.mark.parametrize("length", [[0.3], [2.5], [0.4, 0.4], [1.6, 0.5], [0.7, 0.7, 0.3]])
def test_a_sample_and_its_partner_have_the_covariance_of_gstools(length):
    d = len(length)
    field = mh.RandomField([0] * d, [1] * d, 2, length=length, sampler="circulant", **SPHERICAL)
    points = [vertices(d, 4), vertices(d, 2)]
    model = gstools.Spherical(dim=d, var=2, len_scale=length)
    for factor, x in zip(factors(field.build(1, points)), points, strict=True):
        np.testing.assert_allclose(factor.T @ factor, matrix_of(model, x), atol=1e-9)


def test_modes_tend_to_it_and_the_spde_sampler_is_refused():
    keys, points = SPHERICAL | {"length": [1.2, 0.8], "angle": 30}, wells(20)[0]
    (factor,) = factors(mh.RandomField([0, 0], [1, 1], 2, terms=400, **keys).build(0, [points]))
    model = gstools.Spherical(dim=2, var=2, len_scale=[1.2, 0.8], angles=np.radians(30))
    errors = abs(factor.T @ factor - matrix_of(model, points))
    assert errors.max() < 0.1
    assert np.median(errors) < 0.002
    with pytest.raises(InputError, match='"spde" needs covariance'):
        mh.RandomField([0, 0], [1, 1], 2, sampler="spde", **keys)


@pytest.mark.parametrize(("kind", "noise_std"), [("simple", 0), ("ordinary", 0.5)])
def test_a_nugget_is_filtered_as_by_gstools(kind, noise_std):
    grid = vertices(2, 8)
    points, values = grid[3::11], wells(8)[1]
    given = {"points": points, "values": values, "kriging": kind, "noise_std": noise_std}
    field = mh.RandomField(
        [0, 0], [1, 1], 4, length=0.6, nugget=0.4, conditioning=given, **SPHERICAL
    )
    model = gstools.Spherical(dim=2, var=2, len_scale=0.6, nugget=0.4 + noise_std**2)
    kriging = gstools.krige.Krige(model, points.T, values, mean=0, unbiased=kind == "ordinary")
    mean, variance = kriging(grid.T)
    built = field.build(1, [grid, vertices(2, 4)])
    fine, coarse = factors(built)
    np.testing.assert_allclose(means(built)[0], mean, atol=1e-9)
    # Its variance is that of a further measurement.
    np.testing.assert_allclose((fine**2).sum(axis=0), variance - model.nugget, atol=1e-8)
    (below,) = factors(field.build(0, [vertices(2, 4)]))
    np.testing.assert_allclose(coarse.T @ coarse, below.T @ below, atol=1e-8)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_fit_finds_the_highest_of_the_likelihoods_maxima(seed):
    points, values = wells(50, seed=seed)

    def profile(length):
        shape = matrix_of(gstools.Spherical(dim=2, len_scale=length), points)
        spectrum, vectors = np.linalg.eigh(shape)

        def cost(log_ratio):
            sizes = spectrum + np.exp(log_ratio)
            squares = (values @ vectors) ** 2 / sizes
            return np.log(2 * np.pi * np.e * squares.mean() * sizes).sum() / 2

        return -scipy.optimize.minimize_scalar(cost, bounds=(-15, 3)).fun

    prior, free = Covariance("spherical", 1, (1, 1)), ["variance", "length", "nugget"]
    found = fit(prior, Measurements(points, values), free)
    model = gstools.Spherical(
        dim=2, var=found.covariance.variance, len_scale=found.covariance.lengths
    )
    law = scipy.stats.multivariate_normal(cov=matrix_of(model, points) + found.nugget * np.eye(50))
    assert law.logpdf(values) > max(map(profile, np.geomspace(0.05, 5, 150))) - 0.02


@pytest.mark.filterwarnings("ignore:conditioning.fit")
def test_a_fitted_nugget_is_what_a_stated_noise_leaves():
    points, values = wells(60, nugget=1)

    def fitted(**keys):
        given = {"points": points, "values": values, **keys}
        field = mh.RandomField([0, 0], [1, 1], 4, length=0.5, conditioning=given, **SPHERICAL)
        return field.build(0, [points]).facts

    total = fitted(fit="noise_std")["fitted_noise_std"] ** 2
    assert fitted(fit="nugget", noise_std=0.3)["fitted_nugget"] == pytest.approx(total - 0.09, 2e-3)
    with pytest.raises(InputError, match='cannot tell "nugget" from "noise_std"'):
        fitted(fit=["nugget", "noise_std"])


@pytest.mark.parametrize(
    ("dimension", "words"),
    [(1, "about 0.741 times"), (2, "has no effect"), (3, "about 1.11 times")],
)
def test_a_warning_says_what_an_unsimulated_nugget_means(dimension, words):
    section = FieldSection(length=[0.3], nugget=0.6, terms=4)
    (note,) = FieldSpec("field", section, Geometry(unit_box(dimension))).notes
    assert words in note
