"""Stationary covariance functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

Family = Literal["exponential", "matern", "gaussian", "separable_exponential"]


@dataclass(frozen=True)
class Covariance:
    """c(x) = variance · ρ(r), where r is the norm of x with each axis divided by its length.

    exponential            exp(−r)
    separable_exponential  exp(−r), with r the 1-norm
    gaussian               exp(−r² / 2)
    matern                 2^(1−ν) / Γ(ν) · z^ν K_ν(z), with z = √(2ν) r
    """

    family: Family
    variance: float
    lengths: tuple[float, ...]
    nu: float = 0.5

    def correlation(self, lags: Sequence[np.ndarray]) -> np.ndarray:
        """ρ on the tensor grid of one vector of lags per axis."""
        scaled = np.ix_(*(abs(lag) / size for lag, size in zip(lags, self.lengths, strict=True)))
        if self.family == "separable_exponential":
            return np.exp(-sum(scaled))
        squared = np.asarray(sum(axis**2 for axis in scaled))
        if self.family == "gaussian":
            return np.exp(-squared / 2)
        if self.family == "exponential":
            return np.exp(-np.sqrt(squared))
        return _matern(self.nu, np.sqrt(2 * self.nu * squared))


def _matern(nu: float, z: np.ndarray) -> np.ndarray:
    from scipy.special import kve

    # In logarithms, since z^ν and K_ν(z) leave the range of a float in opposite directions.
    z = np.minimum(z, 1e4)
    with np.errstate(divide="ignore", invalid="ignore"):
        log = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(z) + np.log(kve(nu, z)) - z
    return np.where(np.isfinite(log), np.exp(log), 1.0)
