"""The three kinds of quantity, as Firedrake evaluates them for the current solution."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl  # type: ignore[import-not-found]
from firedrake.assemble import get_assembler

from mlmc_hpc.errors import ModelError
from mlmc_hpc.models.forms.blame import Place


class Integral:
    """Its pieces are the cells' shares."""

    shape: tuple[int, ...] = ()

    def __init__(self, form: Any, by_cell: Any) -> None:
        self.expression, self._by_cell = form, by_cell
        self._assemble = get_assembler(form).assemble

    def __call__(self) -> Any:
        return self._assemble()

    def pieces(self) -> np.ndarray:
        return self._assemble_pieces().dat.data_ro.copy()

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each piece: the only cell that it depends on, and the component that it adds to."""
        cells = np.arange(self._by_cell.dim())
        return cells, np.zeros_like(cells)

    @cached_property
    def _assemble_pieces(self) -> Callable[[], Any]:
        test = fd.TestFunction(self._by_cell)
        parts = self.expression.integrals()
        return get_assembler(
            ufl.Form([e.reconstruct(e.integrand() * test) for e in parts])
        ).assemble


class PointValues:
    """Each value is a piece of its own."""

    def __init__(self, expression: Any, points: np.ndarray, by_cell: Any) -> None:
        mesh = by_cell.mesh()
        self.expression, self._by_cell, self._comm = expression, by_cell, mesh.comm
        self.shape = points.shape[:-1] + expression.ufl_shape
        points = points.reshape(-1, points.shape[-1])
        self._count, self._cloud = len(points), fd.VertexOnlyMesh(mesh, points, redundant=True)
        as_given = fd.Function(fd.FunctionSpace(self._cloud.input_ordering, "DG", 0))
        as_given.dat.data_wo[:] = np.arange(len(as_given.dat.data_ro))
        self._mine = self._interpolator(as_given)().astype(int)
        self._values = self._interpolator(expression)

    def __call__(self) -> np.ndarray:
        return self._comm.allreduce(self.pieces()).reshape(self.shape)

    def pieces(self) -> np.ndarray:
        return self._ordered(self._values()).ravel()

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        numbers = fd.Function(self._by_cell)
        numbers.dat.data_wo[:] = np.arange(self._by_cell.dim())
        cells = np.rint(self._ordered(self._interpolator(numbers)())).astype(int)
        components = np.arange(np.prod(self.shape, dtype=int))
        return cells.repeat(components.size // self._count), components

    def _interpolator(self, expression: Any) -> Callable[[], np.ndarray]:
        if shape := expression.ufl_shape:
            space = fd.TensorFunctionSpace(self._cloud, "DG", 0, shape=shape)
        else:
            space = fd.FunctionSpace(self._cloud, "DG", 0)
        values, interpolator = (
            fd.Function(space),
            fd.get_interpolator(fd.interpolate(expression, space)),
        )
        return lambda: interpolator.assemble(tensor=values).dat.data_ro

    def _ordered(self, mine: np.ndarray) -> np.ndarray:
        values = np.zeros((self._count, *mine.shape[1:]))
        values[self._mine] = mine
        return values


def quantity(name: str, given: Any, by_cell: Any, place: Place) -> Callable[[], Any]:
    dimension = by_cell.mesh().geometric_dimension
    if isinstance(given, ufl.Form) and not given.arguments():
        return Integral(given, by_cell)
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], ufl.classes.Expr):
        with place.blamed(f"quantity {name!r} cannot be taken at these points"):
            points = np.array(given[1], float)
            points = points[..., None] if dimension == 1 and points.ndim < 2 else points
            if points.shape[-1:] != (dimension,) or not points.size:
                raise place.mistake(
                    f"the points of quantity {name!r} have the shape {points.shape}, "
                    f"not ({dimension},) or (n, {dimension})"
                )
            return PointValues(given[0], points, by_cell)
    if callable(given) and not isinstance(given, ufl.classes.Expr | ufl.BaseForm):
        return partial(_agreed, given, by_cell.mesh().comm, name, place)
    raise place.mistake(
        f"quantity {name!r} must be an integral without test or trial functions such as u * dx, "
        "a pair (expression, points), or a function without arguments"
    )


def _agreed(function: Callable[[], Any], comm: Any, name: str, place: Place) -> Any:
    """A value read from `dat.data` is of one rank's part, and would pass for the whole."""
    first, *others = comm.allgather(np.array(function()))
    if not all(
        each.shape == first.shape and np.allclose(each, first, 1e-10, 0, equal_nan=True)
        for each in others
    ):
        text = f"quantity {name!r} differs between ranks; combine their parts over mesh.comm"
        raise ModelError(str(place.mistake(text)))
    return first
