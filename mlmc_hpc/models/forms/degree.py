"""Whether a form is linear, from its expression. Trial values could miss a `max_value`."""

import math
from collections.abc import Collection
from typing import Any

import ufl  # type: ignore[import-not-found]

nodes = ufl.classes
_LINEAR = (
    nodes.ComponentTensor,
    nodes.Conj,
    nodes.Grad,
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ListTensor,
    nodes.Restricted,
    nodes.Sum,
    nodes.Variable,
)
_CELL_LOCAL = {"cell", "exterior_facet"}


def is_affine(form: Any, functions: Collection[Any]) -> bool:
    """Of a form or an expression, in all of the functions together."""
    if not isinstance(form, nodes.Form | nodes.Expr):
        return False
    form = ufl.algorithms.expand_derivatives(form)
    parts = (
        [each.integrand() for each in form.integrals()] if hasattr(form, "integrals") else [form]
    )
    return all(_degree(each, set(functions)) <= 1 for each in parts)


def is_cell_local(form: Any) -> bool:
    return all(each.integral_type() in _CELL_LOCAL for each in form.integrals())


def _degree(expression: Any, functions: set[Any]) -> float:
    """As a polynomial; infinite for anything else."""
    degrees: dict[Any, float] = {}
    for node in ufl.corealg.traversal.unique_post_traversal(expression):
        operands = [degrees[each] for each in node.ufl_operands]
        if not any(operands):
            degrees[node] = node in functions
        elif isinstance(node, nodes.Product):
            degrees[node] = sum(operands)
        elif (
            isinstance(node, _LINEAR)
            or (isinstance(node, nodes.Division) and not operands[1])
            or (isinstance(node, nodes.Conditional) and not operands[0])
        ):
            degrees[node] = max(operands)
        else:
            degrees[node] = math.inf
    return degrees[expression]
