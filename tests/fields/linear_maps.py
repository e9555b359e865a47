"""Gaussian samplers are linear, so their covariances can be computed rather than estimated."""

import numpy as np
from scipy.special import k1, kn

from mlmc_hpc.fields.lattice import Domain

# Of the lag along each axis, in units of its length.
FORMULAS = {
    ("exponential", 0.5): lambda x, r: np.exp(-r),
    ("separable_exponential", 0.5): lambda x, r: np.exp(-abs(x).sum(axis=-1)),
    ("gaussian", 0.5): lambda x, r: np.exp(-(r**2) / 2),
    ("spherical", 0.5): lambda x, r: (1 - 1.5 * r + 0.5 * r**3) * (r < 1),
    ("matern", 0.5): lambda x, r: np.exp(-r),
    ("matern", 1): lambda x, r: 2**0.5 * (r + 1e-30) * k1(2**0.5 * (r + 1e-30)),
    ("matern", 2): lambda x, r: 2 * (r + 1e-30) ** 2 * kn(2, 2 * (r + 1e-30)),
    ("matern", 1.5): lambda x, r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    ("matern", 2.5): lambda x, r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def formula(covariance, points):
    lags = points[:, None] - points
    if covariance.angle:
        turned = (lags[..., 0] + 1j * lags[..., 1]) * np.exp(-1j * np.radians(covariance.angle))
        lags[..., 0], lags[..., 1] = turned.real, turned.imag
    lags /= covariance.lengths
    shape = FORMULAS[covariance.family, covariance.nu]
    return covariance.variance * shape(lags, np.linalg.norm(lags, axis=-1))


def box(dimension, cells):
    return Domain(np.zeros(dimension), np.ones(dimension), np.full(dimension, 1 / cells))


def vertices(dimension, cells):
    return np.indices([cells + 1] * dimension).reshape(dimension, -1).T / cells


def means(sampler):
    return [values[0] for values in sampler.sample(np.zeros((1, sampler.inputs)))]


def factors(sampler):
    """For the level and its partner: F of shape (inputs, points), with the covariance FᵀF."""
    starts = range(0, sampler.inputs, 200)
    units = (np.eye(min(200, sampler.inputs - start), sampler.inputs, start) for start in starts)
    pieces = zip(*(list(sampler.sample(each)) for each in units), strict=True)
    return [np.vstack(rows) - mean for rows, mean in zip(pieces, means(sampler), strict=True)]
