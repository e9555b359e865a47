import numpy as np
import pytest
from scipy.special import k1

from mlmc_hpc.fields import circulant
from mlmc_hpc.fields.circulant import CirculantField
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.embedding import EmbeddingError, embed

# Of the lag along each axis, in units of its length.
FORMULAS = {
    ("exponential", 0.5): lambda x, r: np.exp(-r),
    ("separable_exponential", 0.5): lambda x, r: np.exp(-abs(x).sum(axis=-1)),
    ("gaussian", 0.5): lambda x, r: np.exp(-(r**2) / 2),
    ("matern", 0.5): lambda x, r: np.exp(-r),
    ("matern", 1): lambda x, r: 2**0.5 * (r + 1e-30) * k1(2**0.5 * (r + 1e-30)),
    ("matern", 1.5): lambda x, r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    ("matern", 2.5): lambda x, r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def assert_exact(family, nu, lengths, cells):
    """The sampler is linear, so its covariance can be computed rather than estimated."""
    field = CirculantField(Covariance(family, 2.5, lengths, nu), mean=-1, cells=cells)
    factor = (field.sample(np.eye(field.inputs)) + 1).reshape(field.inputs, -1)
    points = np.indices([cells + 1] * len(lengths)).reshape(len(lengths), -1).T / cells
    lags = (points[:, None] - points) / lengths
    expected = 2.5 * FORMULAS[family, nu](lags, np.linalg.norm(lags, axis=-1))
    np.testing.assert_allclose(factor.T @ factor, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("family", "nu"), FORMULAS)
@pytest.mark.parametrize(
    ("lengths", "cells"), [((0.3,), 100), ((0.3, 0.3), 9), ((0.5, 0.1), 8), ((0.2, 0.3, 0.2), 3)]
)
def test_the_covariance_is_the_formulas(family, nu, lengths, cells):
    assert_exact(family, nu, lengths, cells)


def test_the_fft_gives_the_same_field_as_the_matrix(monkeypatch):
    covariance = Covariance("exponential", 1, (0.3, 0.2, 0.1))
    dense = CirculantField(covariance, 0, 6)
    monkeypatch.setattr(circulant, "LARGEST_DENSE_TRANSFORM", 0)
    xi = np.random.default_rng(0).standard_normal((3, dense.inputs))
    by_fft = CirculantField(covariance, 0, 6).sample(xi)
    np.testing.assert_allclose(by_fft, dense.sample(xi), atol=1e-13)


@pytest.mark.parametrize("lengths", [(1, 1), (50, 50), (5, 0.05)])
def test_long_and_strongly_anisotropic_lengths_are_padded_until_exact(lengths):
    assert_exact("exponential", 0.5, lengths, 4)
    assert embed(Covariance("exponential", 1, lengths), 128).eigenvalues.min() > 0


def test_padding_does_not_grow_with_the_level():
    assert embed(Covariance("exponential", 1, (0.3, 0.3)), 512).shape == (1152, 1152)


def test_an_embedding_that_cannot_be_exact_is_refused_with_its_error():
    with pytest.raises(EmbeddingError, match="would be wrong by up to"):
        embed(Covariance("gaussian", 1, (10, 10)), 16)


def test_matern_tends_to_gaussian():
    lags = [np.array([0, 1e-9, 0.1, 0.3, 1, 1e9])]
    smooth = Covariance("matern", 1, (0.3,), 50).correlation(lags)
    np.testing.assert_allclose(smooth, np.exp(-((lags[0] / 0.3) ** 2) / 2), atol=0.01)
