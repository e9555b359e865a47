"""Solutions that are determined only up to some modes m, such as a constant pressure.

Adding s to one diagonal entry for each mode makes A regular. If A x = b has solutions, the new
matrix gives the one that is zero at those entries. If it has none, s x there is what is missing.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from mlmc_hpc.models.forms.problem import Problem
from mlmc_hpc.solvers import ConvergenceError

LARGEST_RESIDUAL = 1e-4  # relative
ADVICE = (
    "Is a boundary condition missing? If the solution is meant to be free up to some modes, add "
    "their VectorSpaceBasis to the conditions."
)
# |A m| over |A z|, for a rough z of the size of m: if the user names m, and if we only try it.
_NULL_IF_GIVEN, _NULL_IF_TRIED = 1e-9, 1e-13
_ROUNDING = 1e-12


class Nullspace:
    """The problem's own modes. If it has none, and `may_try`, each scalar part's constant."""

    def __init__(self, problem: Problem, may_try: bool) -> None:
        self._problem, self._is_given = problem, problem.nullspace is not None
        self.warning = ""
        self._modes = _given(problem) if self._is_given else _constants(problem) if may_try else []
        self._vectors = [_vector(each) for each in self._modes]
        self._null = list(range(len(self._modes))) if self._is_given else []
        self._added: Any = None  # to the diagonal

    def regularise(self, matrix: Any) -> None:
        """In place, after each assembly."""
        if not self._modes:
            return
        tolerance = _NULL_IF_GIVEN if self._is_given else _NULL_IF_TRIED
        sizes = [_size_of_product(matrix, each) for each in self._rough]
        left = [_size_of_product(matrix, each) for each in self._vectors]
        self._null = [n for n, size in enumerate(sizes) if left[n] < tolerance * size]
        if self._is_given and len(self._null) < len(self._modes) and np.isfinite(sizes).all():
            raise ConvergenceError(
                "the nullspace among the conditions has a mode that changes the residual, or that "
                "a boundary condition fixes. Remove it."
            )
        self._added = None
        if self._null:
            self._added = _pins([self._vectors[n] for n in self._null])
            self._added.scale(max(sizes[n] for n in self._null))
            matrix.setDiagonal(self._added, addv=True)
        if self._null and not self._is_given:
            self.warning = (
                "The solution, or a part of it, is determined only up to a constant, so its mean "
                "is set to zero. If that is meant, add its VectorSpaceBasis to the conditions."
            )

    def require_balance(self, load: Any, x: Any) -> None:
        """For the solution x of the regularised system."""
        if self._added is None:
            return
        added, scale = self._added.array_r, self._added.norm()
        missing = self._problem.mesh.comm.allreduce(abs(added * x.array_r).sum())
        whole = load.norm(fd.PETSc.NormType.NORM_1)
        with self._problem.solution.dat.vec_ro as u:
            rounding = _ROUNDING * scale * u.norm()  # all of the load, in a steady state
        if missing > LARGEST_RESIDUAL * whole + rounding:
            raise ConvergenceError(
                f"there is no solution: the matrix is singular, and {missing / whole:.1g} of the "
                "load is out of balance. Is a boundary condition missing? If not, make the sources "
                "and the flows through the boundary add up to zero."
            )

    def centre(self) -> None:
        """Subtract modes from the solution u, so that ∫ u · m dx = 0 for each."""
        if not self._null:
            return
        modes, weights = ([each[n] for n in self._null] for each in (self._vectors, self._weights))
        gram = [[weight.dot(mode) for mode in modes] for weight in weights]
        with self._problem.solution.dat.vec as u:
            u.maxpy(-np.linalg.solve(gram, [each.dot(u) for each in weights]), modes)

    @cached_property
    def _weights(self) -> list[Any]:
        test = fd.TestFunction(self._problem.space)
        return [_vector(fd.assemble(fd.inner(each, test) * fd.dx)) for each in self._modes]

    @cached_property
    def _rough(self) -> list[Any]:
        copies = [each.copy() for each in self._vectors]
        for each in copies:
            each.array[:] *= np.cos(np.arange(*each.owner_range, dtype=float) ** 2)
        return copies


def _given(problem: Problem) -> list[Any]:
    modes = []
    for part, basis in enumerate(problem.nullspace):
        if not isinstance(basis, fd.VectorSpaceBasis):
            continue  # a part of a mixed space that has no modes
        for values in [*basis._vecs, *[1] * basis._constant]:
            modes.append(mode := fd.Function(problem.space))
            is_whole = basis is problem.nullspace
            with problem.place.blamed("the nullspace does not fit the solution's space"):
                (mode if is_whole else mode.subfunctions[part]).assign(values)
    return modes


def _constants(problem: Problem) -> list[Any]:
    modes = []
    for part, space in enumerate(problem.space):
        if not space.value_shape and (problem.is_mixed or not problem.conditions):
            modes.append(fd.Function(problem.space))
            modes[-1].subfunctions[part].dat.data_wo[:] = 1
    return modes


def _pins(modes: list[Any]) -> Any:
    """Ones at the pivots of Gaussian elimination, where no sum of the modes is zero at all."""
    modes, pins = [each.copy() for each in modes], modes[0].duplicate()
    pins.zeroEntries()
    while modes:
        first, unit = modes.pop(), pins.duplicate()
        pivot = first.max()[0] if first.max()[1] >= -first.min()[1] else first.min()[0]
        unit.array[:] = np.arange(*unit.owner_range) == pivot
        for other in modes:
            other.axpy(-other.dot(unit) / first.dot(unit), first)
        pins.axpy(1, unit)
    return pins


def _size_of_product(matrix: Any, vector: Any) -> float:
    product = vector.duplicate()
    matrix.mult(vector, product)
    return float(product.norm(fd.PETSc.NormType.INFINITY))


def _vector(function: Any) -> Any:
    with function.dat.vec_ro as vector:
        return vector.copy()
