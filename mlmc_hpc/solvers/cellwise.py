"""Matrices that are a sum over cells of a coefficient times a fixed element matrix."""

from typing import Any, NamedTuple

import numpy as np


class Cellwise(NamedTuple):
    """The mesh's cells come first, and their matrices' rows add up to zero.

    Further elements, as for leakage or storage, have any symmetric matrix that is not negative.
    Each has the unknowns of the cell that it lies in, its host.
    """

    size: int
    unknowns: np.ndarray  # (elements, n), and −1 where the value is fixed
    matrices: np.ndarray  # (elements, n, n)
    hosts: np.ndarray = np.zeros(0, int)  # of the further elements

    @property
    def cells(self) -> int:
        return len(self.matrices) - len(self.hosts)

    def present(self) -> np.ndarray:
        """A symmetric mask. Right angles give some entries that are zero but for rounding."""
        sizes = abs(self.matrices)
        sizes = np.maximum(sizes, sizes.swapaxes(1, 2))
        return sizes > 1e-14 * sizes.max(axis=(1, 2), keepdims=True)

    def terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns, cells and weights: A[row, column] += weight · coefficient[cell]."""
        free = self.unknowns >= 0
        cells, i, j = np.nonzero(self.present() & free[:, :, None] & free[:, None])
        return self.unknowns[cells, i], self.unknowns[cells, j], cells, self.matrices[cells, i, j]

    def matrix(self, coefficients: np.ndarray) -> Any:
        """As SciPy's, by columns."""
        from scipy.sparse import csc_matrix

        rows, columns, cells, weights = self.terms()
        return csc_matrix((weights * coefficients[cells], (rows, columns)), (self.size,) * 2)
