"""Taking a linear problem's element matrices, and its quantities' weights, from Firedrake.

Cells of one colour share no unknown, so one assembly with the coefficient on them alone holds each
of their element matrices. That uses the very kernels that PETSc's levels do, for any element.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl  # type: ignore[import-not-found]
from firedrake.assemble import get_assembler

from mlmc_hpc.models.forms.bilinear import Bilinear
from mlmc_hpc.models.forms.problem import Problem
from mlmc_hpc.models.forms.quantities import Integral, PointValues


class Elements(NamedTuple):
    """Each adds k[coefficient] (matrix u + vector) to the residual of its unknowns."""

    coefficients: np.ndarray
    unknowns: np.ndarray  # (elements, n), and −1 where the value is fixed
    matrices: np.ndarray
    vectors: np.ndarray


class Probe:
    """On one rank. A vector u has what is added to the boundary data where that is free, then 1.

    Probes have the size of the sample k, since differences would otherwise cancel.
    """

    def __init__(self, problem: Problem, k: np.ndarray) -> None:
        self._problem, space = problem, problem.space
        self._cells, self._one = problem.by_cell.dim(), k.size - 1
        self._sizes = [abs(each).max() or 1 for each in k[:-1].reshape(-1, self._cells)]
        values = self.boundary_data(k)
        self.free, self._lift = np.flatnonzero(np.isnan(values)), np.nan_to_num(values)
        nodes = space.cell_node_list[np.argsort(problem.by_cell.cell_node_list[:, 0])]
        dofs = space.block_size * nodes[..., None].astype(int) + np.arange(space.block_size)
        self._dofs, self._numbers = dofs.reshape(self._cells, -1), np.full(space.dim(), -1)
        self._numbers[self.free] = np.arange(self.free.size)
        self._matrix = get_assembler(problem.jacobian, mat_type="aij")
        self._vector, self._tensor = get_assembler(problem.residual), self._matrix.allocate()

    def boundary_data(self, k: np.ndarray) -> np.ndarray:
        """Not a number where the solution is free."""
        self._problem.set(k)
        values = fd.Function(self._problem.space)
        values.dat.data_wo[:] = np.nan
        for condition in self._problem.conditions:
            condition.apply(values)
        return values.dat.data_ro.ravel().copy()

    def set(self, k: np.ndarray, u: np.ndarray | None = None) -> None:
        values, data = self._lift.copy(), self._problem.solution.dat.data_wo
        if u is not None:
            values[self.free] = u[:-1]
        data[:] = values.reshape(data.shape)
        self._problem.set(k)

    def system(self, k: np.ndarray) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
        """The matrix, and the residual of the boundary data. Both include the fixed values."""
        self.set(k)
        rows = self._matrix.assemble(tensor=self._tensor).petscmat.getValuesCSR()
        return scipy.sparse.csr_matrix(rows[::-1]), self._vector.assemble().dat.data_ro.ravel()

    def elements(self) -> Elements:
        dofs, cells = self._dofs, np.arange(self._cells)
        matrix, vector = self.system(self._sample())
        stored, size = matrix.tocoo(), len(vector)
        keys = stored.row.astype(int) * size + stored.col
        entries = np.searchsorted(keys, dofs[:, :, None] * size + dofs[:, None])
        # What has no coefficient is shared out evenly among the cells.
        shares = (
            values[at] / np.bincount(at.ravel())[at]
            for values, at in ((matrix.data, entries), (vector, dofs))
        )
        parts = [(np.full_like(cells, self._one), self._numbers[dofs], *shares)]
        colours = _colours(_incidence(dofs))
        for first, scale in self._coefficients(self._problem.residual):
            for chosen in (cells[colours == colour] for colour in np.unique(colours)):
                changed, load = self.system(self._sample(first + chosen, scale))
                matrices = (changed.data - matrix.data)[entries[chosen]] / scale
                vectors = (load - vector)[dofs[chosen]] / scale
                parts.append((first + chosen, self._numbers[dofs[chosen]], matrices, vectors))
        return Elements(*map(np.concatenate, zip(*parts, strict=True)))

    def weights(self, quantity: Integral | PointValues, scale: float) -> Bilinear:
        """Each piece depends on one cell, whose unknowns all differ in colour."""
        cells, components = quantity.places()
        colours = np.append(_colours(_incidence(self._dofs).T.tocsr())[self.free], -1)
        moves = [scale * (colours == colour) for colour in range(colours.max() + 1)]
        unknowns = self._numbers[self._dofs[cells]]

        def slopes(k: np.ndarray) -> np.ndarray:
            """Of each piece in its cell's unknowns, and last its value where they are zero."""
            pieces = []
            for u in (*moves, None):
                self.set(k, u)
                pieces.append(quantity.pieces())
            by_colour = (np.array(pieces) - pieces[-1]).T / scale
            return np.column_stack(
                [np.take_along_axis(by_colour, colours[unknowns], 1), pieces[-1]]
            )

        columns = np.column_stack([unknowns, np.full_like(cells, self.free.size)])
        rows, plain = components[:, None], slopes(self._sample())
        parts: list[tuple[np.ndarray | int, ...]] = [(rows, self._one, columns, plain)]
        for first, size in self._coefficients(quantity.expression):
            changed = slopes(self._sample(first + np.arange(self._cells), size))
            parts.append((rows, first + cells[:, None], columns, (changed - plain) / size))
        return Bilinear.of(components.max() + 1, parts)

    def _coefficients(self, form: object) -> Iterator[tuple[int, float]]:
        """Of those in a form: where in k each begins, and its size."""
        present = ufl.algorithms.extract_coefficients(form)
        for n, function in enumerate(self._problem.coefficients):
            if function in present:
                yield n * self._cells, self._sizes[n]

    def _sample(self, entries: np.ndarray | slice = slice(0), value: float = 0) -> np.ndarray:
        k = np.zeros(self._one + 1)
        k[entries] = value
        return k


def _incidence(dofs: np.ndarray) -> scipy.sparse.csr_matrix:
    starts = np.arange(0, dofs.size + 1, dofs.shape[1])
    return scipy.sparse.csr_matrix((np.ones(dofs.size), dofs.ravel(), starts))


def _colours(incidence: scipy.sparse.csr_matrix) -> np.ndarray:
    """Greedy: rows that share a column differ in colour. A set of colours is an integer's bits."""
    taken, colours = [0] * incidence.shape[1], []
    for columns in incidence.tolil().rows:
        near = 0
        for column in columns:
            near |= taken[column]
        lowest_free = ~near & (near + 1)
        for column in columns:
            taken[column] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours)
