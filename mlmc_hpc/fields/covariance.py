"""Stationary covariance functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

Family = Literal["exponential", "matern", "gaussian", "separable_exponential", "spherical"]

# For half-integer ν, ρ is one of these times exp(−z), which is far faster than a Bessel function.
_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


@dataclass(frozen=True)
class Covariance:
    """c(x) = variance · ρ(r), where r is the norm of x with each axis divided by its length.

    exponential            exp(−r)
    separable_exponential  exp(−r), with r the 1-norm
    gaussian               exp(−r² / 2)
    matern                 2^(1−ν) / Γ(ν) · z^ν K_ν(z), with z = √(2ν) r
    spherical              1 − 3r/2 + r³/2 up to r = 1, and 0 beyond: the length is the range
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
        matrix = self._at(cdist(x, y, norm))
        matrix *= self.variance
        return matrix

    def _at(self, r: np.ndarray) -> np.ndarray:
        """ρ(r), which overwrites r."""
        if self.family == "spherical":
            np.minimum(r, 1, out=r)
            return (1 - r) ** 2 * (1 + r / 2)
        if self.family == "gaussian":
            return np.exp(-(r**2) / 2)
        if self.family == "matern":
            r *= math.sqrt(2 * self.nu)
            return _matern(self.nu, np.minimum(r, 1e4, out=r))
        return np.exp(np.negative(r, out=r), out=r)


def _matern(nu: float, z: np.ndarray) -> np.ndarray:
    if nu in _POLYNOMIALS:
        first, *others = _POLYNOMIALS[nu]
        values = np.full_like(z, first)
        for coefficient in others:
            values *= z
            values += coefficient
        values *= np.exp(np.negative(z, out=z), out=z)
        return values
    from scipy.special import k1, kve

    if nu == 1:
        z = np.maximum(z, 1e-100)
        return z * k1(z)
    # In logarithms, since z^ν and K_ν(z) leave the range of a float in opposite directions.
    with np.errstate(divide="ignore", invalid="ignore"):
        log = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(z) + np.log(kve(nu, z)) - z
    return np.where(np.isfinite(log), np.exp(log), 1.0)
