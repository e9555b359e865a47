"""Sparse maps that are linear in each of two vectors, and their adjoints."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from mlmc_hpc.machine.jit import bare, kernel
from mlmc_hpc.solvers.lanes import LANES, load, splat, store


class Bilinear(NamedTuple):
    """y[output] += weight · k[coefficient] · u[unknown]. All vectors have the batch as first axis.

    The last entries of k and of u are 1, so that the map may be affine in either.
    """

    size: int
    outputs: np.ndarray
    coefficients: np.ndarray
    unknowns: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, size: int, parts: Iterable[Iterable[np.ndarray | int]]) -> Self:
        """Each part has four arrays, which broadcast. Terms with a negative index are dropped."""
        flat = ([each.ravel() for each in np.broadcast_arrays(*part)] for part in parts)
        *indices, weights = map(np.concatenate, zip(*flat, strict=True))
        kept = (weights != 0) & (np.min(indices, axis=0) >= 0)
        shape = np.max(indices, axis=1, initial=0) + 1
        keys = np.ravel_multi_index([each[kept] for each in indices], shape)
        keys, places = np.unique(keys, return_inverse=True)
        outputs, coefficients, unknowns = np.array(np.unravel_index(keys, shape), np.uint32)
        merged = np.bincount(places, weights[kept]).astype(float)
        return cls(size, outputs, coefficients, unknowns, merged)

    def __call__(self, k: np.ndarray, u: np.ndarray) -> np.ndarray:
        y = np.zeros((len(k), 1, self.size))
        _contract(y, self.outputs, u[:, None], self.unknowns, k, self.coefficients, self.weights)
        return y[:, 0]

    def subtract_from(self, y: np.ndarray, k: np.ndarray, u: np.ndarray) -> None:
        """All three have the shape (chunks, n, LANES)."""
        _subtract(y, self.outputs, k, self.coefficients, u, self.unknowns, self.weights)

    def by_unknowns(self, w: np.ndarray, k: np.ndarray, gradient: np.ndarray) -> None:
        """Add the gradients of w · y in u, for w of shape (batch, directions, size)."""
        _contract(gradient, self.unknowns, w, self.outputs, k, self.coefficients, self.weights)

    def by_coefficients(self, w: np.ndarray, u: np.ndarray, gradient: np.ndarray) -> None:
        """Likewise in k."""
        _contract(gradient, self.coefficients, w, self.outputs, u, self.unknowns, self.weights)


@bare
def _subtract(
    y: np.ndarray,
    outputs: np.ndarray,
    k: np.ndarray,
    coefficients: np.ndarray,
    u: np.ndarray,
    unknowns: np.ndarray,
    weights: np.ndarray,
) -> None:
    for chunk in range(len(y)):
        totals, left, right, total = y[chunk], k[chunk], u[chunk], splat(0.0)
        for term in range(weights.size):
            scale = splat(weights[term]) * load(left, coefficients[term] * LANES)
            total += scale * load(right, unknowns[term] * LANES)
            if term + 1 == weights.size or outputs[term + 1] != outputs[term]:
                store(totals, outputs[term] * LANES, load(totals, outputs[term] * LANES) - total)
                total = splat(0.0)


@kernel
def _contract(
    totals: np.ndarray,
    i: np.ndarray,
    many: np.ndarray,
    j: np.ndarray,
    single: np.ndarray,
    k: np.ndarray,
    weights: np.ndarray,
) -> None:
    for sample in range(len(totals)):
        for direction in range(totals.shape[1]):
            total, left, right = totals[sample, direction], many[sample, direction], single[sample]
            for term in range(weights.size):
                total[i[term]] += weights[term] * left[j[term]] * right[k[term]]
