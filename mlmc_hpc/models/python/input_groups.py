"""The inputs of a `FunctionModel` by name, and whether some can be drawn anew without the rest."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.model import UNNAMED, InputGroup, Stretch, places_of
from mlmc_hpc.noise import sample_inputs

if TYPE_CHECKING:
    from mlmc_hpc.models.python.function import FunctionModel


def own_counts(model: FunctionModel, level: int) -> dict[str, int]:
    """Of the normals that come before those of the fields."""
    size, named = model._inputs_on(level)
    return named.counts if named else {UNNAMED: size}


def counts_of(model: FunctionModel, level: int) -> dict[str, int | None]:
    """In the user's order."""
    own, named = own_counts(model, level), model._inputs_on(level)[1]
    return {name: own.get(name) for name in (named.names if named else own)}


def tie_of(model: FunctionModel, level: int, group: InputGroup) -> str:
    if correlated := _correlated(model, level, group):
        return correlated
    if model._coarsen and any(_is_mixed(model, each, group) for each in range(1, level + 1)):
        return "coarsen mixes its normals with others, or moves them to other places"
    return ""


def _members(model: FunctionModel, level: int, group: InputGroup) -> np.ndarray:
    counts = own_counts(model, level)
    inside = np.zeros(sum(counts.values()), bool)
    for each in places_of(group, counts):
        inside[each.start : each.stop] = True
    return inside


def _correlated(model: FunctionModel, level: int, group: InputGroup) -> str:
    named = model._inputs_on(level)[1]
    if not (named and (copula := named.copula)):
        return ""
    inside = _members(model, level, group)[copula.columns]
    across = np.argwhere((copula.matrix != 0) & np.outer(inside, ~inside))
    if not len(across):
        return ""

    def entry(column: int) -> str:
        name, at = next(each for each in named.places.items() if column < each[1].stop)
        first = column - at.start
        return str(Stretch(name, first, first + 1)) if named.shapes[name] else name

    ours, theirs = map(entry, copula.columns[across[0]].tolist())
    return f"{ours!r} is correlated with {theirs!r}"


def _is_mixed(model: FunctionModel, level: int, group: InputGroup) -> bool:
    """Drawing the group anew must do the same to the partner, or the levels do not telescope."""
    assert model._coarsen
    fine, coarse = _members(model, level, group), _members(model, level - 1, group)
    a, b = sample_inputs(0, 0, 0, 2, len(fine))
    rows = np.array([a, b, np.where(fine, b, a)])
    try:
        if model._vectorized:
            a, b, c = model._coarsen(level, rows)
        else:
            a, b, c = (np.array(model._coarsen(level, each)) for each in rows)
        return not np.allclose(c, np.where(coarse, b, a))
    except Exception:  # the first sample meets the same fault, and explains it
        return False
