"""What every sampler of Gaussian fields must do, and what sets each apart."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

import mlmc_hpc as mh
from mlmc_hpc.fields.choice import gaussian_field
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.lattice import Domain, Interpolation
from mlmc_hpc.fields.nystrom import Nystrom
from mlmc_hpc.fields.products import SeparableExponential
from mlmc_hpc.fields.spde import grid
from mlmc_hpc.fields.spde.rational import inverse_power
from mlmc_hpc.noise import sample_inputs
from tests.fields.linear_maps import box, factors, formula, vertices

SAMPLERS = ["circulant", "kl", "spde"]
MAP = Domain(np.array([6e5, 4e6]), np.array([6e5 + 300, 4e6 + 200]), np.array([50.0, 50]))


def scattered(domain, count=25):
    unit = np.random.default_rng(0).random((count, len(domain.lower)))
    return np.vstack([domain.corners, domain.lower + unit * (domain.upper - domain.lower)])


def covariance_error(field, covariance, level, points):
    (factor,) = factors(field.build(level, [points], None))
    return abs(factor.T @ factor - formula(covariance, points)).max() / covariance.variance


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("angle", [0, 30])
def test_the_covariance_tends_to_the_formulas_in_map_coordinates(sampler, angle):
    covariance = Covariance("matern", 2.5, (120, 70), 1.5, angle)
    name, field = gaussian_field(covariance, MAP, sampler)
    errors = [covariance_error(field, covariance, level, scattered(MAP)) for level in (0, 2)]
    assert name == sampler
    assert errors[1] < min(errors[0] / 2, 0.04)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_empirical_covariance_of_named_samples_is_the_formulas(sampler):
    covariance, points, count = Covariance("matern", 2, (0.3, 0.3), 1), vertices(2, 2), 3000
    built = gaussian_field(covariance, box(2, 8), sampler)[1].build(3, [points], None)
    starts = range(0, count, 100)
    xi = (sample_inputs(1, 3, start, start + 100, built.inputs) for start in starts)
    values = np.vstack([next(built.sample(each)) for each in xi])
    products = values[:, :, None] * values[:, None]
    errors = abs(products.mean(axis=0) - formula(covariance, points))
    assert (errors < 4 * products.std(axis=0) / count**0.5).all()


@pytest.mark.parametrize(
    ("sampler", "family", "level"),
    [
        ("circulant", "exponential", 2),
        ("spde", "exponential", 2),
        ("kl", "separable_exponential", 2),
        ("kl", "exponential", 2),
        ("kl", "exponential", 4),  # with a larger eigenproblem than its partner
    ],
)
def test_a_partner_has_the_law_of_the_level_below_and_is_close(sampler, family, level):
    covariance, points = Covariance(family, 1, (0.4, 0.3)), scattered(box(2, 4))
    field = gaussian_field(covariance, box(2, 4), sampler)[1]
    fine, partner = factors(field.build(level, [points, points], None))
    (below,) = factors(field.build(level - 1, [points], None))
    np.testing.assert_allclose(partner.T @ partner, below.T @ below, rtol=0, atol=1e-9)
    # Independent fields would give nearly 2.
    assert ((fine - partner) ** 2).sum(axis=0).mean() < 0.4 / level


def spde_error(covariance, level):
    """Among the cells along the box's diagonal.

    The map from noise to cell values is symmetric but for the volumes, so the response to one
    cell's noise gives that cell's value as a function of all the noise.
    """
    domain = box(len(covariance.lengths), 4)
    edges, _ = grid.pad(domain.lattice(covariance), covariance)
    cells = grid.Volumes(tuple(edges)).refined(level)
    index = cells.indices(np.arange(cells.size))
    centres = np.column_stack([x[i] for x, i in zip(cells.centres, index, strict=True)])
    volumes = np.prod([width[i] for width, i in zip(cells.widths, index, strict=True)], axis=0)
    chosen = [np.linalg.norm(centres - t, axis=1).argmin() for t in (0.001, 0.251, 0.501, 0.999)]

    sampler = gaussian_field(covariance, domain, "spde")[1].build(level, [centres], None)
    responses = next(sampler.sample(1.0 * np.equal.outer(chosen, range(cells.size))))
    factor = responses * np.sqrt(volumes / volumes[chosen, None])
    return abs(factor @ factor.T - formula(covariance, centres[chosen])).max() / covariance.variance


@pytest.mark.parametrize(
    ("nu", "lengths", "level", "order"),
    [
        (0.5, (0.3,), 4, 1),
        (1.5, (0.3,), 3, 2),
        (1, (0.4, 0.4), 3, 2),
        (0.5, (0.4, 0.4), 3, 1),
        (2.5, (0.5, 0.3), 3, 2),
        (0.5, (0.4, 0.4, 0.4), 2, 1),
        (1, (0.4, 0.4, 0.4), 2, 2),
    ],
)
def test_the_spde_converges_like_h_to_the_lesser_of_2_nu_and_2(nu, lengths, level, order):
    coarse, fine = (
        spde_error(Covariance("matern", 1.5, lengths, nu), n) for n in (level, level + 1)
    )
    # ν = 1 has a logarithm too.
    assert np.log2(coarse / fine) > 0.7 * order
    assert fine < 0.04


@pytest.mark.parametrize("allowed", [0.2, 0.01, 1e-4])
def test_the_spdes_boundary_error_is_the_one_that_it_reports(monkeypatch, allowed):
    monkeypatch.setattr(grid, "BOUNDARY_ERROR", allowed)
    field = gaussian_field(Covariance("matern", 1, (0.5,), 1.5), box(1, 8), "spde")[1]
    sampler = field.build(7, [np.zeros((1, 1))], None)
    excess = (factors(sampler)[0] ** 2).sum() - 1
    assert excess == pytest.approx(sampler.facts["boundary_error"], rel=0.02, abs=2e-5)
    assert sampler.facts["boundary_error"] <= allowed


@given(st.floats(0.26, 26), st.floats(0, 12))
def test_the_rational_approximation_is_accurate_and_positive(beta, decades):
    values = np.geomspace(1, 10**decades, 300)
    power = inverse_power(beta, values[-1])
    exact_part = power._replace(whole=0)(values) * values ** (beta - power.whole)
    assert abs(exact_part - 1).max() < 1e-4
    assert (power.shifts > 0).all()
    assert (power.weights > 0).all()


@pytest.mark.parametrize("lengths", [(0.3,), (0.5, 2), (1, 0.5, 2)])
def test_analytic_modes_are_orthogonal_eigenfunctions_in_falling_order(lengths):
    dimension, terms = len(lengths), 8
    domain = Domain(np.full(dimension, 3.0), np.full(dimension, 5.0), np.ones(dimension))
    covariance = Covariance("separable_exponential", 2, lengths)
    count = {1: 2000, 2: 44, 3: 13}[dimension]
    points = 3 + 2 * (vertices(dimension, count - 1) * (count - 1) + 0.5) / count
    basis, volume = SeparableExponential(covariance, domain), (2 / count) ** dimension
    modes = basis.modes((terms,), points)
    values = np.diag(gram := volume * modes @ modes.T)
    slack = 10 / count**2
    np.testing.assert_allclose(gram, np.diag(values), atol=slack * values[0])
    images = volume * modes @ formula(covariance, points)
    np.testing.assert_allclose(images, values[:, None] * modes, atol=slack * abs(images).max())
    assert (np.diff(values) < slack * values[0]).all()
    assert basis.retained((terms,)) == pytest.approx(values.sum() / 2 / 2**dimension, rel=slack)


def test_numerical_modes_are_the_analytic_ones():
    covariance, points = Covariance("separable_exponential", 1, (0.9, 0.5)), vertices(2, 10)
    exact, found = (
        SeparableExponential(covariance, box(2, 4)),
        Nystrom(covariance.between, box(2, 4)),
    )
    a, b = exact.modes((4,), points), found.modes((4,), points)
    np.testing.assert_allclose(abs(a), abs(b), atol=0.02)
    assert found.retained((64,)) == pytest.approx(exact.retained((64,)), abs=0.005)


def test_modes_on_a_disc_spend_no_terms_outside_it():
    covariance, square = Covariance("exponential", 1, (0.2, 0.2)), box(2, 4)
    disc = Domain(
        square.lower, square.upper, square.spacing, lambda x: np.hypot(*(x - 0.5).T) < 0.25
    )
    basis, points = Nystrom(covariance.between, disc), vertices(2, 100)
    inside = (basis.modes((30,), points[disc.contains(points)]) ** 2).sum(axis=0).mean()
    assert basis.retained((30,)) == pytest.approx(inside, abs=0.005)
    assert inside > Nystrom(covariance.between, square).retained((30,)) + 0.1


@pytest.mark.parametrize("family", ["exponential", "gaussian"])
@pytest.mark.parametrize("side", [1, 1000])
def test_lengths_of_500_and_5_work_and_report_the_retained_variance(family, side):
    field = mh.RandomField(
        (0, 0),
        (side, side),
        8,
        covariance=family,
        length=(500, 5),
        sampler="kl",
        distribution="normal",
    )
    points = side * np.random.default_rng(0).random((2000, 2))
    sampler = field.build(3, [points])
    variances = (factors(sampler)[0] ** 2).sum(axis=0)
    assert variances.max() < 1 + 1e-9
    assert sampler.facts["retained_variance"] == pytest.approx(variances.mean(), abs=0.01)
    assert sampler.facts["terms"] == sampler.inputs == 512
    assert ("warning" in sampler.facts) == (variances.mean() < 0.8)


def test_auto_takes_the_exact_sampler_unless_it_needs_too_large_a_grid():
    def choice(**keys):
        return mh.RandomField((0, 0), (1, 1), 8, **keys).build(0, [vertices(2, 1)]).facts["sampler"]

    assert choice(length=0.3) == "circulant"
    assert choice(length=30, covariance="gaussian") == choice(length=(500, 5)) == "kl"


def test_terms_that_stop_growing_are_warned_of():
    field = mh.RandomField((0,), (1,), 8, length=0.3, terms=[10, 20])
    facts = [field.build(level, [np.zeros(1)]).facts for level in (1, 2)]
    assert [each["terms"] for each in facts] == [20, 20]
    assert ["warning" in each for each in facts] == [False, True]


def test_a_trend_and_a_minimum_enter_as_stated():
    mean = {"value": -1, "gradient": [0.01, -0.02], "at": [6e5, 4e6]}
    field = mh.RandomField(MAP.lower, MAP.upper, 4, length=50, mean=mean, minimum=0.25)
    plain = mh.RandomField(MAP.lower, MAP.upper, 4, length=50, distribution="normal")
    points = scattered(MAP)
    k, g = (each.build(1, [points]) for each in (field, plain))
    xi = sample_inputs(0, 0, 0, 3, k.inputs)
    expected = 0.25 + np.exp(next(g.sample(xi)) - 1 + (points - MAP.lower) @ [0.01, -0.02])
    np.testing.assert_allclose(next(k.sample(xi)), expected)


def test_the_uniform_prior_is_affine_in_uniform_weights_and_bounded():
    field = mh.RandomField(
        (0, 0), (1, 1), 4, distribution="uniform", mean=2, amplitude=1.5, terms=3
    )
    x, y = (points := vertices(2, 7)).T
    sampler, weights = field.build(0, [points]), np.array([0.5, -0.9, 0.2])
    waves = [np.sin(np.pi * a * x) * np.sin(np.pi * b * y) for a, b in ((1, 1), (1, 2), (2, 1))]
    expected = 2 + 1.5 / (np.pi**2 / 6) * (weights / [1, 4, 9]) @ waves
    np.testing.assert_allclose(next(sampler.sample(ndtri((weights[None] + 1) / 2)))[0], expected)
    fine = field.build(6, [points])
    assert abs(next(fine.sample(100 * sample_inputs(0, 0, 0, 500, fine.inputs))) - 2).max() < 1.5


@given(st.integers(1, 3), st.integers(0, 1000))
def test_interpolation_is_exact_for_linear_functions(dimension, seed):
    rng = np.random.default_rng(seed)
    axes = [np.sort([0, 1, *rng.random(rng.integers(4))]) for _ in range(dimension)]
    slope, points = rng.standard_normal(dimension), rng.random((9, dimension))
    values = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) @ slope
    np.testing.assert_allclose(
        Interpolation(axes, points)(values[None])[0], points @ slope, atol=1e-9
    )


@pytest.mark.parametrize(
    ("points", "message"),
    [([[[2, 0.5]]], "lie outside"), ([[0.5, 0.5]], "have the shape"), ([], "give a list")],
)
def test_points_that_the_field_cannot_serve_are_refused(points, message):
    with pytest.raises(mh.InputError, match=message):
        mh.RandomField((0, 0), (1, 1), 4, length=1).build(0, points)
