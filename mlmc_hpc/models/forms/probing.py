"""Taking a linear problem's element matrices, and its quantities' weights, from Firedrake.

A coefficient's values of one colour touch no common unknown, so one assembly with those alone holds
the matrix of each. That uses the very kernels that PETSc's levels do, for any element.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl  # type: ignore[import-not-found]
from firedrake.assemble import get_assembler

from mlmc_hpc.models.forms.bilinear import Bilinear
from mlmc_hpc.models.forms.problem import Problem
from mlmc_hpc.models.forms.quantities import Integral, PointValues
from mlmc_hpc.noise import normals


class Elements(NamedTuple):
    """Each adds k[coefficient] times its values, a matrix or a vector, at its unknowns."""

    coefficients: np.ndarray
    unknowns: np.ndarray  # (elements, n), and −1 where the value is fixed
    values: np.ndarray

    def terms(self, one: int = 0) -> tuple[np.ndarray | int, ...]:
        """As a part of a `Bilinear`. Vectors multiply the entry `one` of u."""
        coefficients, unknowns, values = self
        if values.ndim == 2:
            return unknowns, coefficients[:, None], one, values
        return unknowns[:, :, None], coefficients[:, None, None], unknowns[:, None], values


class Probe:
    """On one rank. A vector u has what is added to the boundary data where that is free, then 1.

    Probes have the size of the sample k, since differences would otherwise cancel.
    """

    def __init__(self, problem: Problem, k: np.ndarray) -> None:
        self._problem, space = problem, problem.space
        self._cells, self._one = problem.by_cell.dim(), k.size - 1
        self._sizes = [abs(each).max() or 1 for each in problem.split(k)]
        # A sample in which nothing vanishes or cancels, as a real one's may.
        scales = np.repeat(self._sizes, np.diff(problem.starts))
        self.generic = np.append(scales * np.exp(normals(0, 0, 0, scales.size) / 4), 1)
        self._problem.set(k)
        self.free = np.flatnonzero(np.isnan(self.lift()))
        cells = np.argsort(problem.by_cell.cell_node_list[:, 0])
        # By coefficient and cell, its values that act there.
        self._values = [e.function_space().cell_node_list[cells] for e in problem.coefficients]
        nodes = space.cell_node_list[cells]
        dofs = space.block_size * nodes[..., None].astype(int) + np.arange(space.block_size)
        self._dofs, self._numbers = dofs.reshape(self._cells, -1), np.full(space.dim(), -1)
        self._numbers[self.free] = np.arange(self.free.size)
        self._colourings: dict[int, np.ndarray] = {}
        self._vector = get_assembler(problem.residual)

    def lift(self) -> np.ndarray:
        """Take the present boundary data. They are not a number where the solution is free."""
        values = fd.Function(self._problem.space)
        values.dat.data_wo[:] = np.nan
        for condition in self._problem.conditions:
            condition.apply(values)
        self._lift = np.nan_to_num(values.dat.data_ro.ravel())
        return values.dat.data_ro.ravel().copy()

    def set(self, k: np.ndarray, u: np.ndarray | None = None) -> None:
        data = self._problem.solution.dat.data_wo
        data[:] = self._lift.reshape(data.shape)
        if u is not None:
            self.set_free(self._problem.solution, u)
        self._problem.set(k)

    def set_free(self, function: Any, u: np.ndarray) -> None:
        function.dat.data.ravel()[self.free] = u[:-1]

    def residual(self, k: np.ndarray) -> np.ndarray:
        """Of the boundary data. It includes the fixed values."""
        self.set(k)
        return np.array(self._vector.assemble().dat.data_ro.ravel())

    def assembler(self, form: Any) -> Callable[[np.ndarray], scipy.sparse.csr_matrix]:
        """From k to the matrix of a bilinear form. It includes the fixed values."""
        assembler = get_assembler(form, mat_type="aij")
        tensor = assembler.allocate()

        def matrix(k: np.ndarray) -> scipy.sparse.csr_matrix:
            self.set(k)
            rows = assembler.assemble(tensor=tensor).petscmat.getValuesCSR()
            return scipy.sparse.csr_matrix(rows[::-1])

        return matrix

    def matrices(self, form: Any) -> Elements:
        matrix, dofs = self.assembler(form), self._dofs
        stored = matrix(self.sample()).tocoo()
        keys = stored.row.astype(int) * stored.shape[0] + stored.col
        entries = np.searchsorted(keys, dofs[:, :, None] * stored.shape[0] + dofs[:, None])
        return self._elements(form, lambda k: matrix(k).data, entries)

    def vectors(self) -> Elements:
        """Of the residual of the boundary data."""
        return self._elements(self._problem.residual, self.residual, self._dofs)

    def sample(self, entries: np.ndarray | slice = slice(0), value: float = 0) -> np.ndarray:
        """Coefficients that are zero, but for some entries."""
        k = np.zeros(self._one + 1)
        k[entries] = value
        return k

    def _elements(
        self, form: Any, assemble: Callable[[np.ndarray], np.ndarray], places: np.ndarray
    ) -> Elements:
        """`places` has, by cell, where its element's entries are among the assembled ones."""
        unknowns, plain = self._numbers[self._dofs], assemble(self.sample())

        def shares(assembled: np.ndarray, places: np.ndarray) -> np.ndarray:
            """An entry is shared out evenly among the cells that may have given it."""
            return np.asarray(assembled[places] / np.bincount(places.ravel())[places])

        parts = [(np.full(self._cells, self._one), unknowns, shares(plain, places))]
        for first, scale, values in self._coefficients(form):
            for cells, chosen in _by_colour(values, self._colouring(values)):
                change = (assemble(self.sample(first + chosen, scale)) - plain) / scale
                parts.append((first + chosen, unknowns[cells], shares(change, places[cells])))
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
        rows, plain = components[:, None], slopes(self.sample())
        parts: list[tuple[np.ndarray | int, ...]] = [(rows, self._one, columns, plain)]
        for first, size, values in self._coefficients(quantity.expression):
            # A piece sees one cell, so here only the values of one cell need differ in colour.
            is_single = values.shape[1] == 1
            colouring = np.zeros(self._cells, int) if is_single else self._colouring(values)
            for at, chosen in _by_colour(values[cells], colouring):
                change = (slopes(self.sample(first + chosen, size)) - plain)[at] / size
                parts.append((rows[at], first + chosen[:, None], columns[at], change))
        return Bilinear.of(components.max() + 1, parts)

    def _coefficients(self, form: object) -> Iterator[tuple[int, float, np.ndarray]]:
        """Of those in a form: where in k each begins, its size, and its values by cell."""
        present = ufl.algorithms.extract_coefficients(form)
        for n, function in enumerate(self._problem.coefficients):
            if function in present:
                yield self._problem.starts[n], self._sizes[n], self._values[n].astype(int)

    def _colouring(self, values: np.ndarray) -> np.ndarray:
        """Of a coefficient's values. Those with as many in a cell have the same space."""
        if (count := values.shape[1]) not in self._colourings:
            touched = _incidence(values).T @ _incidence(self._dofs)
            self._colourings[count] = _colours(touched.tocsr())
        return self._colourings[count]


def _by_colour(values: np.ndarray, colours: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each colour, the rows that have a value of it, and those values."""
    for colour in np.unique(colours[values]):
        rows, columns = np.nonzero(colours[values] == colour)
        yield rows, values[rows, columns]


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
