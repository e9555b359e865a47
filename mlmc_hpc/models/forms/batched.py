"""A symmetric definite problem on one rank, many samples at a time, without Firedrake."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from mlmc_hpc.model import Outputs, PullBack
from mlmc_hpc.models.forms.bilinear import Bilinear
from mlmc_hpc.models.forms.degree import is_affine, is_cell_local
from mlmc_hpc.models.forms.probing import Probe
from mlmc_hpc.models.forms.problem import Problem
from mlmc_hpc.models.forms.quantities import Integral, PointValues
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.cholesky import LaneCholesky
from mlmc_hpc.solvers.lanes import LANES

_ROUNDING = 1e-11  # relative
_BATCH_UNKNOWNS = 2**14  # a batch's arrays then stay in the second-level cache


class UnfitError(Exception):
    """The problem has failed a check, and is left to PETSc."""


class BatchedEngine:
    """`trials` are two samples: one gives the probes their size, and the other checks them."""

    def __init__(self, problem: Problem, trials: np.ndarray) -> None:
        if not np.isfinite(trials).all():
            raise UnfitError("a trial sample is not finite")
        self._problem, self._probe = problem, Probe(problem, trials[0])
        probe, self._size = self._probe, self._probe.free.size
        first, second = map(probe.boundary_data, trials)
        if not np.array_equal(first, second, equal_nan=True):
            raise UnfitError("its boundary data are random")
        if not self._size:
            raise UnfitError("it has no unknowns")
        self._elements = elements = probe.elements()
        self._load = Bilinear.of(
            self._size + 1,
            [(elements.unknowns, elements.coefficients[:, None], 0, -elements.vectors)],
        )
        matrix, residual = probe.system(trials[1])
        matrix, residual = matrix[probe.free][:, probe.free], residual[probe.free]
        self._solver = self._cholesky(matrix.diagonal())

        u = self._solve(trials[1:])[0]
        pivots = self._solver.workspace.pivots[::LANES]
        if not (pivots / matrix.diagonal()[self._solver.pattern.nodes] > _ROUNDING).all():
            raise UnfitError("it is not definite")
        terms = abs(matrix) @ abs(u[:-1]) + abs(residual)
        if not abs(matrix @ u[:-1] + residual).max() <= _ROUNDING * terms.max():
            raise UnfitError("its element matrices do not give Firedrake's answer")

        self._weights = self._linear_quantities(trials[1], u)
        self._others = [name for name in problem.quantities if name not in self._weights]
        self.facts: dict[str, str | float] = {"solver": "batched: cholesky"}
        self.batch = LANES * max(_BATCH_UNKNOWNS // self._size // LANES, 1)
        if self._others:
            self.facts["quantities_by_firedrake"], self.batch = " ".join(self._others), LANES

    def __call__(self, k: np.ndarray) -> Outputs:
        return self._measure(k, self._solve(k))

    def can_differentiate(self, name: str) -> bool:
        return name in self._weights

    def differentiate(self, k: np.ndarray, name: str) -> tuple[Outputs, PullBack]:
        """The gradient of w · Q(k, u) in k is ∂ₖ(w · Q + λ · F), where A λ = −∂ᵤ(w · Q)."""
        quantity, inverse = self._weights[name], self._solver.inverse(k.take(self._in_matrix, 1))
        u = inverse(self._load(k, np.ones((len(k), 1)))[:, None])[:, 0]
        u[:, -1] = 1

        def pull_back(w: np.ndarray) -> np.ndarray:
            w = np.ascontiguousarray(w, float)
            sources, gradient = (np.zeros((*w.shape[:2], each.shape[1])) for each in (u, k))
            quantity.by_unknowns(-w, k, sources)
            quantity.by_coefficients(w, u, gradient)
            self._residual.by_coefficients(inverse(sources), u, gradient)
            return gradient

        return self._measure(k, u), pull_back

    def _cholesky(self, diagonal: np.ndarray) -> LaneCholesky:
        coefficients, unknowns, matrices, _ = self._elements
        sizes, mirrored = abs(matrices).max(axis=(1, 2)), matrices.transpose(0, 2, 1)
        if not (abs(matrices - mirrored).max(axis=(1, 2)) <= _ROUNDING * sizes).all():
            raise UnfitError("it is not symmetric")
        # F == 0 may as well be written with the other sign.
        if not ((diagonal > 0).all() or (diagonal < 0).all()):
            raise UnfitError("it is not definite")
        kept = np.flatnonzero(sizes)
        kept = kept[np.argsort(coefficients[kept], kind="stable")]
        self._in_matrix = coefficients[kept]
        return LaneCholesky(Cellwise(self._size, unknowns[kept], (matrices + mirrored)[kept] / 2))

    def _linear_quantities(self, k: np.ndarray, u: np.ndarray) -> dict[str, Bilinear]:
        problem, scale = self._problem, abs(u[:-1]).max() or 1
        self._probe.set(k, u)
        expected = {name: np.ravel(each()) for name, each in problem.quantities.items()}
        found = {}
        for name, quantity in problem.quantities.items():
            if (
                isinstance(quantity, PointValues)
                or (isinstance(quantity, Integral) and is_cell_local(quantity.expression))
            ) and all(
                is_affine(quantity.expression, each)
                for each in ([problem.solution], problem.coefficients)
            ):
                weights = self._probe.weights(quantity, scale)
                sizes = weights._replace(weights=abs(weights.weights))(abs(k[None]), abs(u[None]))
                if abs(weights(k[None], u[None]) - expected[name]).max() <= _ROUNDING * sizes.max():
                    found[name] = weights
        return found

    def _solve(self, k: np.ndarray) -> np.ndarray:
        load = self._load(k, np.ones((len(k), 1)))
        u = self._solver.solve(k.take(self._in_matrix, axis=1), load)
        u[:, -1] = 1
        return u

    def _measure(self, k: np.ndarray, u: np.ndarray) -> Outputs:
        quantities: dict[str, Any] = self._problem.quantities
        outputs: dict[str, Any] = {name: [] for name in quantities}
        for name, weights in self._weights.items():
            outputs[name] = weights(k, u).reshape(len(k), *quantities[name].shape)
        for sample in zip(k, u, strict=True) if self._others else ():
            self._probe.set(*sample)
            for name in self._others:
                outputs[name].append(np.array(quantities[name]()))
        return {name: np.asarray(values) for name, values in outputs.items()}

    @cached_property
    def _residual(self) -> Bilinear:
        """Its terms that have a coefficient."""
        constant = self._elements.coefficients.max()
        kept = self._elements.coefficients < constant
        coefficients, unknowns, matrices, vectors = (each[kept] for each in self._elements)
        products = (unknowns[:, :, None], coefficients[:, None, None], unknowns[:, None], matrices)
        loads = (unknowns, coefficients[:, None], self._size, vectors)
        return Bilinear.of(self._size + 1, [products, loads])
