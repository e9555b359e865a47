"""A linear problem that takes one solve, for many samples at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mlmc_hpc.models.forms.bilinear import Bilinear
from mlmc_hpc.models.forms.linear_system import ROUNDING, LinearSystem
from mlmc_hpc.models.forms.nullspace import LARGEST_RESIDUAL
from mlmc_hpc.models.forms.probing import Elements, Probe
from mlmc_hpc.models.forms.problem import Problem, UnfitError

Solutions = dict[Any, np.ndarray]
"""By Function, the vectors u of `Probe`, with the batch as first axis."""


class Steady:
    solves = 1

    def __init__(self, problem: Problem, probe: Probe, trial: np.ndarray) -> None:
        self._solution, self._size = problem.solution, probe.free.size
        self._vectors, self.system = probe.vectors(), LinearSystem(problem, probe, trial)
        self._residual = Bilinear.of(self._size + 1, [self._vectors.terms()])
        matrix, residual = self.system.trial_matrix, probe.residual(trial)[probe.free]
        u = self.solve(trial[None])[self._solution][0, :-1]
        terms = abs(matrix) @ abs(u) + abs(residual)
        if not (left := abs(matrix @ u + residual).max()) <= ROUNDING * terms.max():
            raise UnfitError("its element matrices do not give Firedrake's answer")
        if left > LARGEST_RESIDUAL * abs(residual).max():
            raise UnfitError("it is singular, or nearly so")

    def solve(self, k: np.ndarray) -> Solutions:
        u = self.system.solve(k, self._loads(k))
        u[:, -1] = 1
        return {self._solution: u}

    def differentiate(
        self, k: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray, np.ndarray], None]]:
        """u, and a function of sources s and gradients, which adds ∂ₖ(λ · F) for Aᵀ λ = s."""
        inverse, transposed = self.system.inverses(k)
        u = inverse(self._loads(k)[:, None])[:, 0]
        u[:, -1] = 1

        def add_gradients(sources: np.ndarray, gradients: np.ndarray) -> None:
            self._random_terms.by_coefficients(transposed(sources), u, gradients)

        return u, add_gradients

    def _loads(self, k: np.ndarray) -> np.ndarray:
        return self._residual(k, np.full((len(k), 1), -1.0))

    @cached_property
    def _random_terms(self) -> Bilinear:
        """Those of the residual F that have a coefficient."""
        parts = []
        for elements in (self.system.elements, self._vectors):
            kept = elements.coefficients < elements.coefficients.max()
            parts.append(Elements(*(each[kept] for each in elements)).terms(self._size))
        return Bilinear.of(self._size + 1, parts)
