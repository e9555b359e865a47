"""Exact sampling of a stationary Gaussian field on the vertices of the unit box."""

import math

import numpy as np
import scipy.fft

from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.embedding import embed

# Up to this period, a matrix product with the rows that are needed beats a whole FFT.
LARGEST_DENSE_TRANSFORM = 80


class CirculantField:
    """Circulant embedding: g = mean + (H ⊗ … ⊗ H) √(λ / N) ξ, cut to the box.

    H is the Hartley matrix, H[j, k] = cos(2πjk/m) + sin(2πjk/m). It diagonalises every embedding
    that is even along each axis, and takes N real normals to one real field.
    """

    def __init__(self, covariance: Covariance, mean: float, cells: int) -> None:
        embedding = embed(covariance, cells)
        self.inputs = math.prod(embedding.shape)
        self._mean = mean
        self._points = cells + 1
        self._amplitudes = embedding.unfold(
            np.sqrt(covariance.variance / self.inputs * embedding.eigenvalues)
        )
        self._matrices = {
            size: _hartley_rows(self._points, size)
            for size in embedding.shape
            if size <= LARGEST_DENSE_TRANSFORM
        }

    def sample(self, xi: np.ndarray) -> np.ndarray:
        """Fields of shape (batch, cells + 1, …) from normals of shape (batch, inputs)."""
        field = xi.reshape(-1, *self._amplitudes.shape) * self._amplitudes
        for axis in reversed(range(1, field.ndim)):
            field = self._transform(field, axis)
        field += self._mean
        return field

    def _transform(self, values: np.ndarray, axis: int) -> np.ndarray:
        before, size, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
        stack = values.reshape(math.prod(before), size, -1)
        matrix = self._matrices.get(size)
        if matrix is None:
            spectrum = scipy.fft.rfft(stack, axis=1)[:, : self._points]
            result = spectrum.real - spectrum.imag
        else:
            result = matrix @ stack if after else stack[:, :, 0] @ matrix.T
        return result.reshape(*before, self._points, *after)


def _hartley_rows(rows: int, size: int) -> np.ndarray:
    angles = 2 * np.pi / size * (np.outer(np.arange(rows), np.arange(size)) % size)
    return np.cos(angles) + np.sin(angles)
