"""The Firedrake engine's adjoint: with A λ = ∂Q/∂p, dQ/dk is ∂Q/∂k + ∂R(p, λ)/∂k."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from mlmc_hpc.machine import firedrake

fd = firedrake.load()

from firedrake.assemble import get_assembler  # noqa: E402 (only `load` may start Firedrake)

from mlmc_hpc.solvers.petsc import KrylovSolver  # noqa: E402


class FiredrakeAdjoint:
    """At the solution that `k` and `head` hold, and with the matrix that `solver` holds.

    `functional` is a form, or a sparse matrix on this rank's heads, of which `free` are unknown.
    """

    def __init__(
        self,
        k: Any,
        head: Any,
        free: np.ndarray,
        residual: Callable[[Any, Any], Any],
        functional: Any,
        solver: KrylovSolver,
    ) -> None:
        self._k, self._free, self._functional, self._solver = k, free, functional, solver
        space = head.function_space()
        self._dual, self._source = fd.Function(space), fd.Cofunction(space.dual())
        self._by_cell = fd.Cofunction(k.function_space().dual())
        lagrangian = residual(head, self._dual)
        if not scipy.sparse.issparse(functional):
            lagrangian += functional
            self._assemble_source = get_assembler(fd.derivative(functional, head)).assemble
        self._assemble_gradient = get_assembler(fd.derivative(lagrangian, k)).assemble

    def __call__(self, weights: np.ndarray) -> Iterator[np.ndarray]:
        """For each row of weights, the gradient in the logarithm of k in this rank's own cells."""
        if scipy.sparse.issparse(self._functional):
            return (self._gradient(each @ self._functional) for each in weights)
        self._assemble_source(tensor=self._source)
        return iter(weights * self._gradient(self._source.dat.data_ro))

    def _gradient(self, by_head: np.ndarray) -> np.ndarray:
        self._source.dat.data_wo[:] = by_head * self._free
        with self._source.dat.vec_ro as source, self._dual.dat.vec_wo as dual:
            self._solver.solve(source, dual)
        self._assemble_gradient(tensor=self._by_cell)
        return self._k.dat.data_ro * self._by_cell.dat.data_ro
