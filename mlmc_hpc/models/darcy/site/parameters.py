"""Numbers of a site that may vary in space, and may be uncertain."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlmc_hpc.fields.linear import Linear
from mlmc_hpc.fields.transforms import Function

if TYPE_CHECKING:
    import scipy.sparse


@dataclass(frozen=True, eq=False)
class Parameter:
    """known(x) + θ · shape(x), where θ is one of the site's uncertain numbers, if it has one."""

    known: Function
    typical: float  # any value that it takes
    number: int | None = None
    shape: Function = field(default=Linear(1))

    @classmethod
    def constant(cls, value: float) -> Parameter:
        return cls(Linear(value), value)


class Placed(NamedTuple):
    """A parameter at some points, which are these rows of a longer array."""

    parameter: Parameter | None
    rows: np.ndarray
    points: np.ndarray


class Affine:
    """The sum of placed parameters, as a function of the uncertain numbers θ (count, batch)."""

    def __init__(self, size: int, count: int, terms: Iterable[Placed]) -> None:
        import scipy.sparse

        self.known, self.slopes = np.zeros(size), scipy.sparse.csr_array((size, count))
        for parameter, rows, points in terms:
            if parameter is None or not rows.size:
                continue
            self.known[rows] += parameter.known(points)
            if parameter.number is not None:
                places = rows, np.full(rows.size, parameter.number)
                entries = np.array(parameter.shape(points)), places
                self.slopes += scipy.sparse.csr_array(entries, (size, count))

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        """Of shape (size, batch), or (size, 1) if nothing in it is uncertain."""
        known = self.known[:, None]
        return known + self.slopes @ numbers if self.slopes.nnz else known

    def __bool__(self) -> bool:
        return bool(self.slopes.nnz or self.known.any())

    def pull_back(self, gradients: np.ndarray) -> np.ndarray:
        """From gradients in the values (size, batch, k) to those in θ."""
        return transposed(self.slopes, gradients)


def transposed(matrix: scipy.sparse.sparray, values: np.ndarray) -> np.ndarray:
    """matrixᵀ · values, whose last two axes are (batch, k) and whose others are flattened."""
    batch, k = values.shape[-2:]
    return (matrix.T @ values.reshape(-1, batch * k)).reshape(-1, batch, k)
