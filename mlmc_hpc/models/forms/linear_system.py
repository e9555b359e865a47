"""The matrix of a linear problem, for many samples at a time."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np

from mlmc_hpc.models.forms.probing import Probe
from mlmc_hpc.models.forms.problem import Problem, UnfitError
from mlmc_hpc.models.forms.solver_choice import has_package
from mlmc_hpc.solvers import Inverse
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.cholesky import LaneCholesky
from mlmc_hpc.solvers.lu import LaneLu
from mlmc_hpc.solvers.multifrontal import LaneMultifrontal

ROUNDING = 1e-11  # relative
# Where the factor's columns are this short on average, dense fronts do not pay.
_SHORT_COLUMN, _SMALL = 17, 8000
_DISSECTED = {1: math.inf, 2: 4000, 3: 500}  # unknowns, beyond which that beats minimum degree


class LinearSystem:
    """`trial` is a sample, on which the factorisation is checked against Firedrake's matrix."""

    _by_element = False  # whether the solver takes a coefficient for each element

    def __init__(self, problem: Problem, probe: Probe, trial: np.ndarray) -> None:
        self.elements = coefficients, unknowns, matrices = probe.matrices(problem.jacobian)
        self.trial_matrix = probe.assembler(problem.jacobian)(trial)[probe.free][:, probe.free]
        # F == 0 may as well be written with the other sign.
        diagonal = self.trial_matrix.diagonal()
        if not ((diagonal > 0).all() or (diagonal < 0).all()):
            raise UnfitError("it is not definite")

        sizes, mirrored = abs(matrices).max(axis=(1, 2)), matrices.transpose(0, 2, 1)
        kept = np.flatnonzero(sizes)
        kept = kept[np.argsort(coefficients[kept], kind="stable")]
        self._owners, size = coefficients[kept], probe.free.size
        system = Cellwise(size, unknowns[kept], matrices[kept])
        is_symmetric = (abs(matrices - mirrored).max(axis=(1, 2)) <= ROUNDING * sizes).all()
        if is_symmetric:
            system = system._replace(matrices=(matrices + mirrored)[kept] / 2)
        self.name = "cholesky" if is_symmetric else "lu"

        if is_symmetric and not problem.steps and size <= _SMALL:
            self.solver: LaneCholesky | LaneMultifrontal = LaneCholesky(system)
            self._by_element = self.solver.pattern.rows.size <= _SHORT_COLUMN * size
        if not self._by_element:
            is_dissected = size > _DISSECTED[problem.mesh.topological_dimension]
            ordering = _nested_dissection if is_dissected and has_package("metis") else None
            kind = LaneMultifrontal if is_symmetric else LaneLu
            self.solver = kind(system, self._owners, ordering)

        try:
            self.inverses(trial[None])
        except RuntimeError:  # SuperLU's word for a singular matrix
            raise UnfitError("it is singular") from None
        if not (self.solver.pivots() / diagonal > ROUNDING).all():
            raise UnfitError("it is not definite")

    def solve(self, k: np.ndarray, loads: np.ndarray) -> np.ndarray:
        return self.solver.solve(self._coefficients(k), loads)

    def inverses(self, k: np.ndarray) -> tuple[Inverse, Inverse]:
        """Of the matrices, and of their transposes."""
        return self.solver.inverses(self._coefficients(k))

    def _coefficients(self, k: np.ndarray) -> np.ndarray:
        return k.take(self._owners, axis=1) if self._by_element else k


def _nested_dissection(links: Any) -> np.ndarray:
    rows = links.tocsr().sorted_indices()
    entries = rows.indptr, rows.indices, rows.data
    matrix = fd.PETSc.Mat().createAIJ(rows.shape, csr=entries, comm=fd.PETSc.COMM_SELF)
    return np.array(matrix.getOrdering("metisnd")[0].indices, int)
