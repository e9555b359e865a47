"""Stationary covariance functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

Family = Literal["exponential", "matern", "gaussian", "separable_exponential"]

# For half-integer ν, ρ is one of these times exp(−z), which is far faster than a Bessel function.
_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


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
    angle: float = 0  # of the first length's axis, in degrees from x₁ towards x₂

    def along_axes(self, points: np.ndarray) -> np.ndarray:
        """Coordinates along the axes of the lengths."""
        if not self.angle:
            return points
        cosine, sine = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        rotation = np.eye(len(self.lengths))
        rotation[:2, :2] = [[cosine, -sine], [sine, cosine]]
        return points @ rotation

    def correlation(self, lags: Sequence[np.ndarray]) -> np.ndarray:
        """ρ on the tensor grid of one vector of lags per axis of the lengths."""
        scaled = np.ix_(*(abs(lag) / size for lag, size in zip(lags, self.lengths, strict=True)))
        if self.family == "separable_exponential":
            return self._at(np.asarray(sum(scaled)))
        return self._at(np.sqrt(sum(axis**2 for axis in scaled)))

    def between(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The matrix of c for points of shapes (m, d) and (n, d)."""
        from scipy.spatial.distance import cdist

        # From a point nearby, since map coordinates have few digits to spare.
        x, y = (self.along_axes(each - x[0]) / self.lengths for each in (x, y))
        norm = "cityblock" if self.family == "separable_exponential" else "euclidean"
        return self.variance * self._at(cdist(x, y, norm))

    def _at(self, r: np.ndarray) -> np.ndarray:
        if self.family == "gaussian":
            return np.exp(-(r**2) / 2)
        if self.family == "matern":
            return _matern(self.nu, math.sqrt(2 * self.nu) * r)
        return np.exp(-r)


def _matern(nu: float, z: np.ndarray) -> np.ndarray:
    from scipy.special import k1, kve

    if nu in _POLYNOMIALS:
        return np.polyval(_POLYNOMIALS[nu], np.minimum(z, 1e4)) * np.exp(-z)
    if nu == 1:
        z = np.clip(z, 1e-100, 1e4)
        return z * k1(z)
    # In logarithms, since z^ν and K_ν(z) leave the range of a float in opposite directions.
    z = np.minimum(z, 1e4)
    with np.errstate(divide="ignore", invalid="ignore"):
        log = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(z) + np.log(kve(nu, z)) - z
    return np.where(np.isfinite(log), np.exp(log), 1.0)
