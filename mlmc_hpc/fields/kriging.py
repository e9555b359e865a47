"""Conditioning a Gaussian field on measurements of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from mlmc_hpc.fields.base import Combined, Field, Load, Normals, Points, Sampler, by_rows
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.transforms import Function

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Kind = Literal["simple", "ordinary", "universal"]

LARGEST_CONDITION = 1e11
_DUAL_CONDITION = 1e6  # up to which the dual form rounds to within 10⁻¹⁰
_DUAL_POINTS = 8  # per well, from which on a solve for each sample costs little
_CHUNK = 2**15  # covariances at a time, so that they stay in the cache


class KrigingError(ValueError):
    """The measurements do not determine the weights."""


class Measurements(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    noise_std: float = 0
    kind: Kind = "simple"
    decade: int = 0  # the power of ten of the values' spread, to which a fitted mean is rounded
    nugget: float = 0  # the variance at scales below any cell

    @property
    def scatter(self) -> float:
        """The standard deviation of a value about the field that is sampled."""
        return math.hypot(self.noise_std, math.sqrt(self.nugget))

    def drift(self, points: np.ndarray) -> np.ndarray:
        """The functions whose weights in the mean are unknown: none, 1, or 1 and x. By rows."""
        if self.kind != "universal":
            return np.ones((int(self.kind == "ordinary"), len(points)))
        spread = np.ptp(self.points, axis=0).max() or 1
        return np.vstack([np.ones(len(points)), (points - self.points[0]).T / spread])


class Kriging:
    """The weights w and multipliers μ at x solve [K Fᵀ; F 0] [w; μ] = [C(X, x); f(x)].

    The matrix is symmetric. So values v at the wells are also kriged in the dual form, with one
    solve for all x: v · w = a · [C(X, x); f(x)], where [K Fᵀ; F 0] a = [v; 0].
    """

    def __init__(self, covariance: Covariance, mean: Function, data: Measurements) -> None:
        from scipy.linalg import lu_factor

        self.data, self.prior, self._mean = data, covariance, mean
        wells, drift = len(data.points), data.drift(data.points)
        if len(drift) and np.linalg.matrix_rank(drift, 1e-8) < len(drift):
            raise KrigingError("the wells lie on a line or plane, so they do not fix a trend")
        matrix = np.zeros((wells + len(drift),) * 2)
        matrix[:, :wells] = self._right_side(data.points)
        matrix[:wells, :wells] += data.scatter**2 * np.eye(wells)
        matrix[:wells, wells:] = matrix[wells:, :wells].T
        spectrum = np.linalg.eigvalsh(matrix[:wells, :wells])
        if spectrum[0] * LARGEST_CONDITION <= spectrum[-1]:
            raise KrigingError("some wells are too close together for a field to pass through all")
        self._factors = lu_factor(matrix)
        self._suits_dual = spectrum[0] * _DUAL_CONDITION > spectrum[-1]
        self.residuals = data.values - mean(data.points)

    def weights(self, points: np.ndarray) -> np.ndarray:
        """The kriging weights w, of shape (wells, points)."""
        weights = np.empty((len(self.residuals), len(points)))
        for chunk in self._chunks(points):
            weights[:, chunk] = self._solve(points[chunk])[: len(weights)]
        return weights

    def mean(self, points: np.ndarray) -> np.ndarray:
        kriged, is_dual = np.empty(len(points)), self.is_dual(points)
        row = self.dual(self.residuals[None])[0] if is_dual else self.residuals
        for chunk in self._chunks(points):
            kriged[chunk] = row @ (self._right_side if is_dual else self.weights)(points[chunk])
        return self._mean(points) + kriged

    def is_dual(self, points: np.ndarray) -> bool:
        """Whether the dual form is both accurate and faster."""
        return bool(self._suits_dual) and len(points) >= _DUAL_POINTS * len(self.residuals)

    def dual(self, values: np.ndarray) -> np.ndarray:
        """From rows v to rows a. Rows as long as a are taken whole, which gives the transpose."""
        from scipy.linalg.lapack import dgetrs

        padded = np.zeros((len(values), len(self._factors[0])))
        padded[:, : values.shape[1]] = values
        return dgetrs(*self._factors, padded.T, overwrite_b=True)[0].T

    def right_sides(self, points: np.ndarray) -> np.ndarray:
        """[C(X, x); f(x)], with a column for each point."""
        sides = np.empty((len(self._factors[0]), len(points)))
        for chunk in self._chunks(points):
            sides[:, chunk] = self._right_side(points[chunk])
        return sides

    def covariance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.prior.between(x, y) - self._right_side(x).T @ self._solve(y)

    def precision(self) -> np.ndarray:
        """The measurements' precision matrix: K⁻¹, less what the unknown mean takes."""
        from scipy.linalg import lu_solve

        wells = len(self.residuals)
        return lu_solve(self._factors, np.eye(len(self._factors[0]), wells))[:wells]

    def _chunks(self, points: np.ndarray) -> Iterator[slice]:
        step = max(_CHUNK // len(self.residuals), 512)
        return (slice(start, start + step) for start in range(0, len(points), step))

    def _solve(self, points: np.ndarray) -> np.ndarray:
        from scipy.linalg import lu_solve

        return lu_solve(self._factors, self._right_side(points))

    def _right_side(self, points: np.ndarray) -> np.ndarray:
        drift = self.prior.variance * self.data.drift(points)
        return np.vstack([self.prior.between(self.data.points, points), drift])


@dataclass(frozen=True)
class KrigingResidual(Field):
    """A field less the kriging of its own noisy values at the wells (Matheron's rule).

    With the kriged mean added, it has the conditional law. If `is_centred` is false, it has the
    wells' part of that mean already, at no cost, and lacks only the prior mean.
    """

    prior: Field
    kriging: Kriging
    is_centred: bool = True

    def build(self, level: int, points: Points, comm: Intracomm | None) -> Sampler:
        data = self.kriging.data
        prior = self.prior.build(level, [np.vstack([data.points, x]) for x in points], comm)
        steps = [_Correction(self.kriging, x, self.is_centred) for x in points]
        return Combined([prior, Normals(len(data.points) if data.scatter else 0)], steps)

    def memory(self, load: Load) -> float:
        weights = 18 * len(self.kriging.data.points) * load.points / load.ranks
        return self.prior.memory(load) + weights


class _Correction:
    def __init__(self, kriging: Kriging, points: np.ndarray, is_centred: bool) -> None:
        self._targets = np.zeros_like(kriging.residuals) if is_centred else kriging.residuals
        self._scatter, is_dual = kriging.data.scatter, kriging.is_dual(points)
        self._solve: Function = kriging.dual if is_dual else np.asarray
        self._columns = kriging.right_sides(points) if is_dual else kriging.weights(points)

    def __call__(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        wells = len(self._targets)
        misses = self._targets - values[:, :wells]
        if self._scatter:
            misses -= self._scatter * noise
        corrected = self._solve(misses) @ self._columns
        corrected += values[:, wells:]
        return corrected

    def pull_back(self, values: Sequence[np.ndarray], gradients: np.ndarray) -> list[np.ndarray]:
        transpose = by_rows(lambda rows: self._solve(rows @ self._columns.T))
        at_wells = -transpose(gradients)[..., : len(self._targets)]
        by_noise = self._scatter * at_wells[..., : values[1].shape[1]]
        return [np.concatenate([at_wells, gradients], axis=2), by_noise]
