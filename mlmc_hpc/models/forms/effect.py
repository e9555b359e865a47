"""Coefficients that a problem loses, wholly or in a derivative. Its answer would look sound."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl  # type: ignore[import-not-found]

from mlmc_hpc.models.forms.newton import NewtonEngine
from mlmc_hpc.models.forms.problem import Problem

Trials = Callable[[Problem], np.ndarray]  # two samples k of a problem's coefficients

_SAME = 1e-9  # relative; above a solver's tolerance
_FAR = 1e12  # times a coefficient's values, to cross any threshold that it is compared with
_SMOOTHING = "To differentiate it, give FiredrakeModel continuous=[{name!r}]."


def refuse_lost_derivatives(problem: Problem, trials: Trials) -> None:
    """Zero is right for a uniform coefficient, and where the form has its jumps between cells."""
    # The residual of a == L has lost the derivatives in a, which its Jacobian still has as written.
    operands = {
        node.ufl_operands[0]
        for node in _nodes([*problem.expressions, problem.jacobian])
        if isinstance(node, ufl.classes.CompoundDerivative)
    }
    lost = _functions(filter(ufl.checks.is_cellwise_constant, operands))
    touched, twice = _functions(operands), _differentiated_twice(problem)
    facets = [e for e in _integrals(problem.residual) if "interior_facet" in e.integral_type()]
    for number, function in enumerate(problem.coefficients):
        name, is_cellwise = function.name(), function.function_space() == problem.by_cell
        if function not in (touched if is_cellwise else twice) - _functions(facets):
            continue
        if not np.ptp(problem.split(trials(problem))[number], 1).any():
            continue
        text = (
            f"coefficient {name!r} is constant in each cell, so its derivative is zero and has "
            f"no effect. {_SMOOTHING.format(name=name)} Or integrate that term by parts."
            if is_cellwise
            else f"coefficient {name!r} is linear in each cell, so its second derivatives have "
            "no effect. Integrate that term by parts."
        )
        if function in lost or not is_cellwise:
            raise problem.place.mistake(text)
        # In a sum or a product it may be meant, as in the stabilising term div(k * grad(u)).
        if fd.COMM_WORLD.rank == 0:
            warnings.warn(text, stacklevel=4)


def refuse_idle_coefficients(
    problems: Iterator[Problem], trials: Trials, parameters: Mapping[str, Any]
) -> None:
    """`problems` are those of the first few levels, since a coarse one may leave something out."""
    problem = next(problems)
    idle = _idle(problem, range(len(problem.coefficients)), trials, parameters)
    while idle and (finer := next(problems, None)):
        idle = _idle(finer, idle, trials, parameters)
    if idle:
        function = problem.coefficients[idle[0]]
        name, is_cellwise = function.name(), function.function_space() == problem.by_cell
        flat = f" It is constant in each cell, so its derivatives are zero. {_SMOOTHING}"
        raise problem.place.mistake(
            f"coefficient {name!r} has no effect on the solution or the quantities. Use it, or "
            "remove it from coefficients." + is_cellwise * flat.format(name=name)
        )


def _differentiated_twice(problem: Problem) -> set[Any]:
    return {
        node.ufl_operands[0].ufl_operands[0]
        for node in _nodes(map(ufl.algorithms.expand_derivatives, problem.expressions))
        if isinstance(node, ufl.classes.Grad) and isinstance(node.ufl_operands[0], ufl.classes.Grad)
    }


def _nodes(forms: Iterable[Any]) -> Iterator[Any]:
    for form in forms:
        for expression in ufl.algorithms.traversal.iter_expressions(form):
            yield from ufl.corealg.traversal.unique_pre_traversal(expression)


def _functions(forms: Iterable[Any]) -> set[Any]:
    return {each for form in forms for each in ufl.algorithms.extract_coefficients(form)}


def _without_zeros(form: Any) -> Any:
    """Less the terms that a `Constant(0)` switches off."""
    form = ufl.algorithms.expand_derivatives(form)
    constants = ufl.algorithms.extract_type(form, fd.Constant)
    zeros = {each: ufl.zero(each.ufl_shape) for each in constants if not each.values().any()}
    try:
        return ufl.replace(form, zeros) if zeros else form
    except (ArithmeticError, ValueError):  # a divisor, which steps have yet to set
        return form


def _idle(
    problem: Problem, numbers: Sequence[int], trials: Trials, parameters: Mapping[str, Any]
) -> list[int]:
    """Only a trial shows what conditions, steps and a quantity's own function make of one."""
    present = _functions(map(_without_zeros, problem.expressions))
    if not (absent := [n for n in numbers if problem.coefficients[n] not in present]):
        return []
    engine = NewtonEngine(problem, problem.solution.copy(deepcopy=True), parameters, "")
    sample, other = trials(problem)
    first, second = problem.split(sample), problem.split(other)

    def answer(number: int, values: np.ndarray) -> list[np.ndarray]:
        k = sample.copy()
        problem.split(k)[number][:] = values
        outputs = engine(k[None])
        return [*outputs.values(), *(each.data_ro.copy() for each in problem.solution.dat)]

    def is_idle(number: int) -> bool:
        far = _FAR * (1 + abs(second[number]))
        try:
            expected = answer(number, first[number])
            return all(
                abs(1.0 * ours - theirs).max() <= _SAME * abs(theirs).max()
                for values in (second[number], far, -far)
                for ours, theirs in zip(answer(number, values), expected, strict=True)
            )
        except Exception:  # the change caused it, or else sampling will meet and report it
            return False

    with np.errstate(all="ignore"):
        return [number for number in absent if is_idle(number)]


def _integrals(form: Any) -> list[Any]:
    """An assembled load, such as a point source, makes the residual a sum of several forms."""
    parts = form.components() if isinstance(form, ufl.FormSum) else [form]
    return [each for part in parts if isinstance(part, ufl.Form) for each in part.integrals()]
