"""What the user's two functions give on one level, checked."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl  # type: ignore[import-not-found]

from mlmc_hpc.errors import InputError
from mlmc_hpc.machine import firedrake
from mlmc_hpc.models.forms.blame import Place
from mlmc_hpc.models.forms.degree import is_affine, is_cell_local
from mlmc_hpc.models.forms.quantities import quantity


class UnfitError(Exception):
    """The problem has failed a check for batches, and is left to PETSc."""


class Definition(NamedTuple):
    mesh: Place
    problem: Place
    coefficients: Sequence[str]
    continuous: Collection[str] = ()


class Problem:
    """`residual` = 0 at `solution`. A sample k has this rank's part of each coefficient, and 1."""

    def __init__(
        self, definition: Definition, level: int, comm: Any, keeps_derivatives: bool = False
    ) -> None:
        if objection := firedrake.objection():
            raise InputError(
                f"FiredrakeModel: {objection}. Run 'make firedrake' and source its env.sh."
            )
        self._definition, self._level, self.place = definition, level, definition.problem
        self.mesh = _mesh(definition.mesh, level, comm)
        self.dimension: int = self.mesh.geometric_dimension
        self.by_cell = fd.FunctionSpace(self.mesh, "DG", 0)
        # Not a number, so that `check` finds whatever is computed from them too early.
        named = {}
        for name in definition.coefficients:
            is_continuous = name in definition.continuous
            space = fd.FunctionSpace(self.mesh, "P", 1) if is_continuous else self.by_cell
            named[name] = fd.Function(space, name=name)
            named[name].dat.data_wo[:] = np.nan
        self.coefficients = list(named.values())
        # Where in k each begins, and last the place of its 1.
        self.starts = np.cumsum([0, *(len(each.dat.data_ro) for each in self.coefficients)])

        cellwise = [each for name, each in named.items() if name not in definition.continuous]
        with _unsimplified(cellwise if keeps_derivatives else []):
            given = self._given(level, named)
        if not (isinstance(given, tuple | list) and len(given) in (4, 5)):
            raise self.place.mistake(
                "problem: must return the equation, solution, conditions and quantities"
            )
        equation, self.solution, conditions, quantities = given[:4]
        self.steps: Any = given[4] if given[4:] else None
        if not isinstance(self.solution, fd.Function):
            raise self.place.mistake("the solution, problem's second value, must be a Function")
        self.space = self.solution.function_space()
        self.residual, self.jacobian = self._forms(equation)
        self.conditions, self.nullspace = self._conditions(conditions)
        if not (isinstance(quantities, Mapping) and quantities):
            raise self.place.mistake(
                "the quantities, problem's fourth value, must be a dict by name"
            )
        if not (self.steps is None or callable(self.steps)):
            raise self.place.mistake("problem's fifth value must be a function steps(solve)")
        self.quantities: dict[str, Callable[[], Any]] = {
            name: quantity(name, each, self.by_cell, self.place)
            for name, each in quantities.items()
        }

    def spare(self) -> Problem:
        """The same, with Functions of its own. So is its mesh, which `problem` may change."""
        return Problem(self._definition, self._level, self.mesh.comm)

    @cached_property
    def points(self) -> list[np.ndarray]:
        """By coefficient, this rank's cell centres or vertices, with the shape (n, d)."""
        found = {}
        for element in dict.fromkeys(each.ufl_element() for each in self.coefficients):
            x = fd.Function(fd.VectorFunctionSpace(self.mesh, element))
            x.interpolate(fd.SpatialCoordinate(self.mesh))
            found[element] = x.dat.data_ro.reshape(-1, self.dimension).copy()
        return [found[each.ufl_element()] for each in self.coefficients]

    @cached_property
    def is_linear(self) -> bool:
        return is_affine(self.residual, [self.solution])

    @cached_property
    def is_mixed(self) -> bool:
        return len(self.space) > 1

    @property
    def is_displacement(self) -> bool:
        """Whether the solution is a vector with a component for each dimension, at each node."""
        space, d = self.space, self.dimension
        return not self.is_mixed and d > 1 and space.value_shape == (d,) and space.block_size == d

    @property
    def has_plain_conditions(self) -> bool:
        """An EquationBC has a matrix of its own."""
        return all(isinstance(each, fd.DirichletBC) for each in self.conditions)

    @cached_property
    def may_keep_matrix(self) -> bool:
        """From one of its steps to the next."""
        return bool(self.steps) and self.is_linear and self.has_plain_conditions

    @property
    def expressions(self) -> list[Any]:
        """The residual, and the quantities that are not plain functions."""
        quantities: Any = self.quantities.values()
        return [self.residual, *(e.expression for e in quantities if hasattr(e, "expression"))]

    def split(self, k: np.ndarray) -> list[np.ndarray]:
        """Views of each coefficient's values, in one sample or in many."""
        return np.split(k, self.starts[1:], axis=-1)[:-1]

    def set(self, k: np.ndarray) -> None:
        for function, values in zip(self.coefficients, self.split(k), strict=True):
            function.dat.data_wo[:] = values

    def obstacle(self) -> str:
        """Why there are no element matrices to take once, if the form itself shows it."""
        if self.steps and not all(hasattr(e, "expression") for e in self.quantities.values()):
            return "it takes steps, and a quantity is a function"
        if self.is_mixed or self.mesh.extruded:
            return "its space is mixed" if self.is_mixed else "its mesh is extruded"
        if not self.is_linear:
            return "it is not linear in the solution"
        if not is_affine(self.residual, self.coefficients):
            return "it is not linear in the coefficients"
        if not is_cell_local(self.residual):
            return "it has integrals over interior facets"
        if not self.has_plain_conditions:
            return "it has an EquationBC"
        return "" if self.nullspace is None else "it has a nullspace"

    def check(self) -> None:
        """On one rank: the mistakes that would show only in a sample, or not at all."""
        taken = {n: e for n, e in self.quantities.items() if hasattr(e, "expression")}
        for form in self.expressions:
            for function in ufl.algorithms.extract_coefficients(form):
                is_ours = any(function is each for each in self.coefficients)
                if not is_ours and any(np.isnan(each.data_ro).any() for each in function.dat):
                    raise self.place.mistake(
                        "a Function is computed from a coefficient, which has no value yet. Use "
                        "the coefficient in the form itself, or compute from it in steps(solve)."
                    )
        with self.place.blamed("the equation cannot be assembled"):
            fd.assemble(self.residual)
        for name, each in taken.items():
            with self.place.blamed(f"quantity {name!r} cannot be evaluated"):
                each()

    def _given(self, level: int, coefficients: Mapping[str, Any]) -> Any:
        try:
            return self.place.call(level, self.mesh, **coefficients)
        except InputError as error:
            if not isinstance(error.__context__, fd.ConvergenceError):
                raise
            raise InputError(
                f"{error}\nThe coefficients have no values while problem runs. If that solve or "
                "projection uses one, move it into a fifth value steps(solve), before solve(). To "
                "get a coefficient as a continuous Function, name it in continuous=[...]."
            ) from None

    def _forms(self, equation: Any) -> tuple[Any, Any]:
        sides: list[Any] = [getattr(equation, side, None) for side in ("lhs", "rhs")]
        ranks = [len(e.arguments()) if isinstance(e, ufl.BaseForm) else e for e in sides]
        if ranks not in ([2, 1], [1, 0]):
            raise self.place.mistake(
                "the equation, problem's first value, must be a == L with a trial function in "
                "a alone, or F == 0 with the solution in its place"
            )
        left, right = sides
        if any(each.function_space() != self.space for each in left.arguments()):
            raise self.place.mistake("test and trial functions must be of the solution's space")
        if ranks[0] == 2:
            if self.solution in (*left.coefficients(), *right.coefficients()):
                raise self.place.mistake("a == L must not contain the solution; write F == 0")
            return fd.action(left, self.solution) - right, left
        if self.solution not in left.coefficients():
            raise self.place.mistake("the equation F == 0 does not contain the solution")
        return left, fd.derivative(left, self.solution)

    def _conditions(self, given: Any) -> tuple[list[Any], Any]:
        """The boundary conditions, and the nullspace or None."""
        listed = given if isinstance(given, list | tuple) else ([] if given is None else [given])
        conditions = [each for each in listed if isinstance(each, fd.DirichletBC | fd.EquationBC)]
        bases = [e for e in listed if isinstance(e, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis)]
        if len(conditions) + len(bases[:1]) < len(listed):
            raise self.place.mistake(
                "the conditions, problem's third value, must be a DirichletBC or a list of them, "
                "with at most one VectorSpaceBasis or MixedVectorSpaceBasis for a nullspace"
            )
        parts = [each for basis in bases for each in basis if isinstance(each, fd.VectorSpaceBasis)]
        if any(each.comm.size != self.mesh.comm.size for each in parts):
            raise self.place.mistake(
                "the nullspace: make it with comm=mesh.comm, or groups would wait for each other"
            )
        return conditions, bases[0] if bases else None


@contextmanager
def _unsimplified(functions: Sequence[Any]) -> Iterator[None]:
    """UFL replaces a cell-wise constant's derivative by zero as it is written, leaving no trace."""
    for each in functions:
        each.is_cellwise_constant = lambda: False
    try:
        yield
    finally:
        for each in functions:
            del each.is_cellwise_constant


def _mesh(place: Place, level: int, comm: Any) -> Any:
    mesh = place.call(level, comm)
    if not isinstance(mesh, fd.MeshGeometry):
        raise place.mistake(f"mesh: must return a Firedrake mesh, not {type(mesh).__name__}")
    if mesh.comm != comm:
        raise place.mistake("mesh: make it with comm=comm, or groups would wait for each other")
    return mesh
