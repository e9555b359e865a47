"""PETSc matrices and vectors whose entries the ranks of a group share."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from mlmc_hpc.solvers import Inverse
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.petsc import KrylovSolver, Options

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def sparse_matrix(rows: np.ndarray, columns: np.ndarray, owned: int, comm: Intracomm) -> Any:
    """Square, with `owned` rows on this rank. Its `setValuesCOO` takes a value for each pair."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(owned, None), (owned, None)])
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix


class Window:
    """The entries of a shared vector that this rank works with, whoever owns them."""

    def __init__(self, vector: Any, numbers: np.ndarray) -> None:
        self._local = PETSc.Vec().createSeq(numbers.size, comm=PETSc.COMM_SELF)
        entries = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(vector, entries, self._local, None)
        entries.destroy()

    def read(self, vector: Any) -> np.ndarray:
        self._scatter.scatter(vector, self._local)
        return np.array(self._local.array_r)

    def add_up(self, values: np.ndarray, vector: Any) -> None:
        """Set the vector to the sum of all ranks' values."""
        self._local.array_w[:] = values
        vector.zeroEntries()
        self._scatter.scatter(self._local, vector, addv=True, mode=PETSc.ScatterMode.REVERSE)

    def close(self) -> None:
        self._scatter.destroy()
        self._local.destroy()


class SharedSolver:
    """Each rank has some cells of the system, and `numbers` are its unknowns' global ones."""

    def __init__(
        self,
        system: Cellwise,
        numbers: np.ndarray,
        owned: int,
        comm: Intracomm,
        options: Options,
        prolongations: Sequence[Any] = (),
    ) -> None:
        rows, columns, self._cells, self._weights = system.terms()
        self._matrix = sparse_matrix(numbers[rows], numbers[columns], owned, comm)
        self._solution, self._source = self._matrix.createVecs()
        self._window = Window(self._solution, numbers)
        self.krylov = KrylovSolver(
            self._matrix, system.unknowns.shape[1] - 1, options, prolongations
        )

    def solve(self, coefficients: np.ndarray, source: np.ndarray) -> np.ndarray:
        """u of shape (batch, unknowns), for coefficients (batch, elements) and partial sources."""
        return self.inverse(coefficients)(source[:, None])[:, 0]

    def inverse(self, coefficients: np.ndarray) -> Inverse:
        @functools.lru_cache(1)  # PETSc sets multigrid up anew whenever the matrix is written to
        def assemble(sample: int) -> None:
            self._matrix.setValuesCOO(self._weights * coefficients[sample, self._cells])

        def solve(sources: np.ndarray) -> np.ndarray:
            solutions = np.empty(sources.shape)
            for sample, j in np.ndindex(sources.shape[:2]):
                assemble(sample)
                self._window.add_up(sources[sample, j], self._source)
                self.krylov.solve(self._source, self._solution)
                solutions[sample, j] = self._window.read(self._solution)
            return solutions

        return solve

    def close(self) -> None:
        self.krylov.close()
        self._window.close()
        for each in (self._matrix, self._solution, self._source):
            each.destroy()
