"""The default solver of A x = b on a group: the first of a few whose residual is small."""

from __future__ import annotations

import functools
import math
from collections import Counter
from typing import Any

import firedrake as fd
import numpy as np
from petsctools import OptionsManager  # type: ignore[import-not-found]

from mlmc_hpc.models.forms.nullspace import ADVICE, LARGEST_RESIDUAL, Nullspace
from mlmc_hpc.models.forms.problem import Problem
from mlmc_hpc.models.forms.solver_choice import Choice, choices
from mlmc_hpc.solvers import ConvergenceError

TOLERANCE = 1e-11  # of the residual, relative
NOT_FINITE = (
    "the equation's values are not finite. Look for a coefficient that is not, and for a division "
    "by zero, or the root or logarithm of a negative number."
)
_ROUNDED = 1e-9  # a factorisation's relative residual that needs no refinement
_SYMMETRIC = 1e-12  # relative
_MANY_LOADS = 10  # for each matrix
_MOST_FAILURES = 2  # in a row, after which a solver is tried last
_STALE_ITERATIONS = 12  # with an earlier matrix's preconditioner, beyond which a new one is faster


class LinearSolver:
    def __init__(self, problem: Problem, batch_limit: int, nullspace: Nullspace) -> None:
        self._choices = functools.cache(functools.partial(choices, problem, batch_limit))
        self._nullspace = nullspace
        self._methods: dict[str, _Method] = {}
        self._failures: Counter[str] = Counter()
        self._loads = self._matrices = 0
        self._state: int | None = None  # PETSc's count of the matrix's changes
        self._order: list[Choice] = []
        self._last: _Method | None = None
        self.name = self._choices(False, False)[0].name

    def solve(
        self, matrix: Any, b: Any, x: Any, tolerance: float = TOLERANCE, is_near: bool = False
    ) -> None:
        """`is_near` says that the matrix is like the last one, as in Newton's later steps."""
        if not math.isfinite(size := b.norm()):
            raise ConvergenceError(NOT_FINITE)
        self._loads += 1
        if matrix.stateGet() != self._state:
            self._nullspace.regularise(matrix)
            self._state, self._order = matrix.stateGet(), []
            self._matrices += 1
        if not size:
            x.zeroEntries()
            return
        if not (is_near and self._last and self._last.solves_as_set_up(b, x, tolerance)):
            self._solve_in_turn(matrix, b, x, tolerance, size)
        self._nullspace.require_balance(b, x)

    def _solve_in_turn(self, matrix: Any, b: Any, x: Any, tolerance: float, size: float) -> None:
        if not self._order:
            is_reused = self._loads >= _MANY_LOADS * self._matrices
            found = self._choices(_is_symmetric(matrix), is_reused)
            self._order = sorted(found, key=lambda e: self._failures[e.name] >= _MOST_FAILURES)
        for place, choice in enumerate(self._order):
            if choice.name not in self._methods:
                self._methods[choice.name] = _Method(choice, matrix)
            if self._methods[choice.name].solves(b, x, tolerance, size):
                # Only now are the others to blame, and not the sample.
                self._failures.update(each.name for each in self._order[:place])
                self._failures[choice.name], self._order = 0, self._order[place:]
                self.name = choice.name
                self._last = self._methods[choice.name] if choice.may_lag else None
                return
            del self._methods[choice.name]  # a failure may have left it in any state
        self._last = None
        if not math.isfinite(matrix.norm()):
            raise ConvergenceError(NOT_FINITE)
        if any(each.is_direct and "mumps" in each.name for each in self._order):
            raise ConvergenceError(f"the matrix is singular, or nearly so. {ADVICE}")
        raise ConvergenceError(
            f"{self._order[-1].name} does not converge, and the matrix is too large to factorise "
            "by default. AMG fails on indefinite problems and on strong advection: choose a solver "
            f"in solver_parameters. Or else the matrix is singular. {ADVICE}"
        )


class _Method:
    """A KSP, which keeps its symbolic factorisation from one matrix to the next."""

    def __init__(self, choice: Choice, matrix: Any) -> None:
        self._matrix, self._is_direct = matrix, choice.is_direct
        self._ksp, self._residual = fd.PETSc.KSP().create(matrix.comm), matrix.createVecLeft()
        self._ksp.setOperators(matrix)
        self._options = OptionsManager(choice.options, None, default_prefix="mlmc_hpc_form")
        self._options.set_from_options(self._ksp)
        # PETSc holds the interpreter lock; a call into Python lets the coordinator's thread run.
        self._ksp.setMonitor(lambda *_: None)
        self._pc, self._most = self._ksp.getPC(), self._ksp.max_it
        self._state: int | None = None

    def solves(self, b: Any, x: Any, tolerance: float, size: float) -> bool:
        """`size` is the norm of b."""
        try:
            if self._state != self._matrix.stateGet():
                self._pc.setReusePreconditioner(False)
                with self._options.inserted_options():
                    self._ksp.setUp()
                self._state = self._matrix.stateGet()
            if self._is_direct and not self._pc.getFailedReason():
                self._pc.apply(b, x)
                if self._left(b, x) <= _ROUNDED * size:
                    return True
            # On a singular matrix, a Krylov method's own estimate falls while x explodes.
            converges = self._converges(b, x, tolerance, self._most)
            return converges and self._left(b, x) <= max(LARGEST_RESIDUAL, 2 * tolerance) * size
        except fd.PETSc.Error:  # as CHOLMOD's, for a matrix that is not definite
            if self._matrix.comm.size > 1:
                raise
            return False

    def solves_as_set_up(self, b: Any, x: Any, tolerance: float) -> bool:
        """With the preconditioner of an earlier matrix."""
        self._pc.setReusePreconditioner(True)
        converges = self._converges(b, x, tolerance, _STALE_ITERATIONS)
        return converges and self._left(b, x) <= 2 * tolerance * b.norm()

    def _converges(self, b: Any, x: Any, tolerance: float, most: int) -> bool:
        self._ksp.setTolerances(rtol=tolerance, max_it=most)
        self._ksp.solve(b, x)
        return bool(self._ksp.getConvergedReason() > 0)

    def _left(self, b: Any, x: Any) -> float:
        self._matrix.mult(x, self._residual)
        self._residual.axpy(-1, b)
        return float(self._residual.norm())


def _is_symmetric(matrix: Any) -> bool:
    """Whether A z = Aᵀ z for a rough z. A wrong guess costs time, since residuals are checked."""
    z, product = matrix.createVecs()
    mirrored = product.duplicate()
    z.array[:] = _rough(*z.owner_range)
    matrix.mult(z, product)
    matrix.multTranspose(z, mirrored)
    mirrored.axpy(-1, product)
    found = bool(mirrored.norm() <= _SYMMETRIC * product.norm())
    for each in (z, product, mirrored):
        each.destroy()
    return found


@functools.lru_cache(4)
def _rough(first: int, stop: int) -> np.ndarray:
    return np.random.default_rng(first).standard_normal(stop - first)
