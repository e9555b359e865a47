"""A user's mesh, form and quantities as a model."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from mlmc_hpc.errors import InputError, ModelError, suggestion
from mlmc_hpc.fields.base import Combined, Load, Points, Sampler
from mlmc_hpc.machine import firedrake
from mlmc_hpc.model import UNNAMED, Facts, Level, Model, pair
from mlmc_hpc.models.contract import count, factor, require_function
from mlmc_hpc.models.forms.blame import Place
from mlmc_hpc.models.forms.formula import Formulas, values_of
from mlmc_hpc.models.forms.size import Size
from mlmc_hpc.noise import normals

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from mlmc_hpc.models.forms.problem import Problem

# How far to look for the effect of a coefficient that has none on level 0.
_TRIAL_LEVELS, _MOST_TRIAL_CELLS = 4, 50_000


@runtime_checkable
class CoupledField(Protocol):
    """What this needs of a `RandomField`."""

    resolved_level: int

    def _sampler_on(self, level: int, points: Points, comm: Intracomm | None) -> Sampler: ...

    def _memory(self, load: Load) -> float: ...


class FiredrakeModel(Model):
    """A variational problem with random coefficients. Every rank of the job must make it.

    mesh               `mesh(level, comm)` gives a Firedrake mesh on `comm`
    problem            `problem(level, mesh, **coefficients)` gets each coefficient as a Function.
                       It returns what `firedrake.solve` takes, which is the equation, the solution
                       and the boundary conditions with any nullspace, and then the quantities by
                       name: each an integral, a pair (expression, points) or a function without
                       arguments. A fifth value `steps(solve)` is called in place of the one solve.
    coefficients       by name: a `RandomField`, or a function of xi (batch, inputs) and points
                       (n, d) that gives (batch, n) or (batch, 1)
    continuous         the names of those that are P1 Functions, with values at the vertices. The
                       others are constant in each cell, with the value at its centre.
    inputs             the number of standard normals that those functions share
    solver_parameters  Firedrake's, on top of GMRES with AMG
    batch_limit        the most unknowns of a level that is solved in batches

    `levels`, `work` and `refinement` are those of `FunctionModel`.
    """

    parallel = True

    def __init__(
        self,
        mesh: Callable[[int, Intracomm], Any],
        problem: Callable[..., tuple[Any, ...]],
        coefficients: Mapping[str, CoupledField | Callable[[np.ndarray, np.ndarray], np.ndarray]],
        *,
        continuous: str | Collection[str] = (),
        inputs: int | None = None,
        levels: int | None = None,
        work: Callable[[int], float] | None = None,
        refinement: float = 2,
        solver_parameters: Mapping[str, Any] | None = None,
        batch_limit: int | None = None,
    ) -> None:
        require_function("mesh", mesh, "level", "comm")
        if not callable(problem):
            raise InputError(f"problem: must be a function, not {problem!r}")
        if work is not None:
            require_function("work", work, "level")
        if not (isinstance(coefficients, Mapping) and coefficients):
            raise InputError("coefficients: must be a dict, such as {'k': RandomField(...)}")
        self._fields = {n: e for n, e in coefficients.items() if isinstance(e, CoupledField)}
        self._formulas: dict[str, Place] = {}
        for name, each in coefficients.items():
            if callable(each):
                self._formulas[name] = Place(each)
            elif name not in self._fields:
                raise InputError(f"coefficients: {name!r} must be a RandomField or a function")
        continuous = _names_among(coefficients, continuous)
        if bool(self._formulas) != (inputs is not None):
            raise InputError("inputs: give it if a coefficient is a function, and only then")
        self._inputs = 0 if inputs is None else count("inputs", inputs)
        self.levels = None if levels is None else count("levels", levels)
        batch_limit = count("batch_limit", batch_limit) if batch_limit else batch_limit
        if not isinstance(solver_parameters or {}, Mapping):
            raise InputError("solver_parameters: must be a dict of PETSc's options")
        self.refinement, self._work = factor("refinement", refinement), work
        self._parameters = solver_parameters or {}
        resolved = max((each.resolved_level for each in self._fields.values()), default=0)
        self.resolved_level = min(resolved, self.levels - 1) if self.levels else resolved

        if not firedrake.is_installed():
            raise InputError(
                "FiredrakeModel: this Python has no Firedrake. Run 'make firedrake' and source "
                "its env.sh."
            )
        self._alone = firedrake.load().COMM_SELF
        from mlmc_hpc.models.forms.problem import Definition, Problem

        names = [*self._formulas, *self._fields]
        self._definition = Definition(Place(mesh), Place(problem), names, continuous)
        # Now, while all ranks are here: later a mesh on COMM_WORLD would hang instead of failing.
        coarsest = Problem(self._definition, 0, self._alone, keeps_derivatives=True)
        coarsest.check()
        for place, points in zip(self._formulas.values(), coarsest.points, strict=False):
            _try_out(place, self._inputs, points)
        steps = 0 if batch_limit == 0 else self._batched_steps(coarsest)
        self._size = Size.of(coarsest, self.refinement, batch_limit, steps)
        self._require_effects(coarsest)

    def build(self, level: int, comm: Intracomm | None) -> Level:
        from mlmc_hpc.models.forms.level import FormLevel
        from mlmc_hpc.models.forms.problem import Problem

        problems = [Problem(self._definition, n, comm or self._alone) for n in pair(level)]
        sampler, facts = self._sampler(level, problems, comm)
        return FormLevel(problems, sampler, facts, self._parameters, self._size.batch_limit)

    def work(self, level: int) -> float:
        return (self._work or self._size.work)(level)

    def memory(self, level: int, ranks: int) -> float:
        load = Load(level, self._size.cells(level), ranks, self._size.batch(level, ranks))
        fields = sum(each._memory(load) for each in self._fields.values())
        return fields + sum(self._size.memory(n, ranks) for n in pair(level))

    def preferred_ranks(self, level: int) -> int:
        return self._size.preferred_ranks(level)

    def input_counts(self, level: int) -> Mapping[str, int | None]:
        return {**self._shared_inputs, **dict.fromkeys(self._fields)}

    @property
    def _shared_inputs(self) -> dict[str, int]:
        """Those of the formulas, under a name that no field has."""
        return {UNNAMED if UNNAMED not in self._fields else "(inputs)": self._inputs}

    def _sampler(
        self, level: int, problems: Sequence[Problem], comm: Intracomm | None
    ) -> tuple[Sampler, Facts]:
        points, first = [each.points for each in problems], len(self._formulas)
        fields = {
            name: field._sampler_on(level, [each[number] for each in points], comm)
            for number, (name, field) in enumerate(self._fields.items(), first)
        }
        formulas = [Formulas([*self._formulas.values()], self._inputs, [e[:first] for e in points])]
        parts = [*(formulas if self._formulas else []), *fields.values()]
        facts = {name: dict(each.facts) for name, each in fields.items() if each.facts}
        counts = self._shared_inputs | {name: each.inputs for name, each in fields.items()}
        return Combined(parts, [_Joined()] * len(points), counts), facts

    def _trials(self, problem: Problem) -> np.ndarray:
        """Two samples. The fields of level 0 will do on any mesh."""
        sampler, _ = self._sampler(0, [problem], None)
        k = next(sampler.sample(normals(0, 0, 0, 2 * sampler.inputs).reshape(2, -1)))
        sampler.close()
        return np.asarray(k)

    def _batched_steps(self, coarsest: Problem) -> int:
        from mlmc_hpc.models.forms.batched import BatchedEngine
        from mlmc_hpc.models.forms.problem import UnfitError

        if coarsest.steps and not coarsest.obstacle():
            with contextlib.suppress(UnfitError):
                return BatchedEngine(coarsest.spare(), self._trials(coarsest)).solves
        return 0

    def _require_effects(self, coarsest: Problem) -> None:
        from mlmc_hpc.models.forms.effect import refuse_idle_coefficients, refuse_lost_derivatives
        from mlmc_hpc.models.forms.problem import Problem

        finer = (
            Problem(self._definition, level, self._alone)
            for level in range(1, self.levels or _TRIAL_LEVELS)
            if self._size.cells(level) <= _MOST_TRIAL_CELLS
        )
        refuse_lost_derivatives(coarsest, self._trials)
        refuse_idle_coefficients(itertools.chain([coarsest], finer), self._trials, self._parameters)


class _Joined:
    """From the samplers' values to a problem's k."""

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        return np.hstack([*values, np.ones((len(values[0]), 1))])

    def pull_back(self, values: Sequence[np.ndarray], gradients: np.ndarray) -> list[np.ndarray]:
        return np.split(gradients, np.cumsum([each.shape[1] for each in values]), axis=2)[:-1]


def _names_among(coefficients: Collection[str], given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, Collection) and all(isinstance(each, str) for each in names)):
        raise InputError(f"continuous: must be a list of coefficients' names, not {given!r}")
    for name in names:
        if name not in coefficients:
            hint = suggestion(name, coefficients) or f"there are {', '.join(coefficients)}"
            raise InputError(f"continuous: {name!r} is not a coefficient; {hint}")
    return sorted(names)


def _try_out(place: Place, inputs: int, points: np.ndarray) -> None:
    xi = np.zeros((3 - len(points) % 2, inputs))  # never as many samples as points
    place.call(xi.copy(), points.copy())
    try:
        values_of(place, xi, points)
    except ModelError as error:
        raise InputError(str(error)) from None
