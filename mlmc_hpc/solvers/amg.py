"""Conjugate gradients with PyAMG, for one rank without PETSc."""

import functools
from typing import Any

import numpy as np
import pyamg
import scipy.sparse

from mlmc_hpc.solvers import ConvergenceError, Inverse
from mlmc_hpc.solvers.cellwise import Cellwise

TOLERANCE = 1e-11
MAX_ITERATIONS = 1000


class SerialAmg:
    def __init__(self, system: Cellwise) -> None:
        rows, columns, self._cells, self._weights = system.terms()
        self._places = rows.astype(np.int32), columns.astype(np.int32)

    def solve(self, coefficients: np.ndarray, source: np.ndarray) -> np.ndarray:
        """u of shape (batch, unknowns), for coefficients (batch, elements)."""
        return self.inverse(coefficients)(source[:, None])[:, 0]

    def inverse(self, coefficients: np.ndarray) -> Inverse:
        hierarchy = functools.lru_cache(1)(lambda sample: self._set_up(coefficients[sample]))
        return lambda sources: np.array(
            [[self._solve(hierarchy(n), each) for each in own] for n, own in enumerate(sources)]
        )

    def _set_up(self, coefficients: np.ndarray) -> Any:
        matrix = scipy.sparse.csr_matrix((self._weights * coefficients[self._cells], self._places))
        strength = ("classical", {"theta": 0.25, "norm": "min"})
        return pyamg.ruge_stuben_solver(
            matrix, strength, ("RS", {"second_pass": True}), max_coarse=100
        )

    def _solve(self, hierarchy: Any, source: np.ndarray) -> np.ndarray:
        """PyAMG's own CG stops by the residual, which a river without resistance would fill, and
        which on thin cells cannot fall so far. The preconditioned one is close to the error.
        """
        matrix, cycle = hierarchy.levels[0].A, hierarchy.aspreconditioner()
        solution, direction = np.zeros((2, source.size))
        residual, goal, previous = source.copy(), 0.0, np.inf
        with np.errstate(all="ignore"):
            for _ in range(MAX_ITERATIONS):
                error = cycle @ residual
                size = np.linalg.norm(error)
                goal = goal or TOLERANCE * float(size)
                if not np.isfinite(size):
                    break
                if size <= goal:
                    return solution
                product = error @ residual
                direction = error + product / previous * direction
                image = matrix @ direction
                step, previous = product / (direction @ image), product
                solution += step * direction
                residual -= step * image
        raise ConvergenceError(f"PyAMG broke down, or took {MAX_ITERATIONS} iterations")
