"""From whole fields and their statistics to maps, each with a name, a title and a unit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlmc_hpc.errors import InputError, ModelError
from mlmc_hpc.maps.collection import Map, Maps, unused
from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.results.text import printable

if TYPE_CHECKING:
    from mlmc_hpc.model import Model
    from mlmc_hpc.results.result import Result, Solution

NO_FIELDS = (
    'has no whole fields. Add one, such as the quantity { kind = "pressure_field" }, or give your '
    "own model meshes."
)
_POWERS = "²³⁴⁵⁶⁷⁸"


class Estimated(NamedTuple):
    """A map, and what is known of its error."""

    name: str
    kind: str  # "value", "spread" or "probability", which are drawn on different scales
    map: Map
    std_error: np.ndarray | None
    component: int | None  # of its quantity's estimate; None if it is derived from that


def estimated_maps(
    name: str, solution: Solution, statistics: Mapping[str, Any], overlay: Overlay | None
) -> Iterator[Estimated]:
    """Of one of a result's solutions. `statistics` has the keys of the study's section."""
    overlay, keys = overlay or Overlay(), statistics.get(name, {"kind": "mean", "of": name})
    (points, cells, values), errors, of = solution, solution.std_error, keys["of"]
    subject, unit = printable(of), printable(overlay.units.get(of, ""))
    plain = Map(points, cells, values, of, f"mean of {subject}", unit)
    if keys["kind"] == "mean" and of in overlay.probabilities:
        chance = replace(plain, title=f"probability of {subject}", unit="")
        yield Estimated(name, "probability", chance, errors, 0)
    elif keys["kind"] == "mean":
        yield Estimated(name, "value", plain, errors, 0)
    elif keys["kind"] in ("variance", "central_moment"):
        order = keys.get("order", 2)
        values = values if order % 2 else np.maximum(values, 0)  # older run files did not see to it
        title = f"{'variance' if order == 2 else f'central moment {order}'} of {subject}"
        power = unit and (unit if unit.isalpha() else f"({unit})") + _POWERS[order - 2]
        moment = replace(plain, values=values, title=title, unit=power)
        yield Estimated(name, "value" if order % 2 else "spread", moment, errors, 0)
        if order == 2:
            root = replace(plain, values=np.sqrt(values), title=f"standard deviation of {subject}")
            if errors is not None:  # the usual e / (2σ) has no bound where σ is zero
                errors = (np.sqrt(values + errors) - np.sqrt(np.maximum(values - errors, 0))) / 2
            yield Estimated(f"{of}_std_dev", "spread", root, errors, None)
    else:
        at = keys["probability" if keys["kind"] == "quantile" else "threshold"]
        for k, point in enumerate(np.ravel(at)):
            kind, title = "value", f"{100 * point:.10g}% quantile of {subject}"
            if keys["kind"] == "exceedance":
                side = "below" if keys.get("below") else "above"
                kind = "probability"
                title = f"probability that {subject} is {side} {point:.10g} {unit}".rstrip()
            column = values.reshape(len(points), -1)[:, k]
            yield Estimated(
                f"{name}_{point:.10g}" if np.ndim(at) else name,
                kind,
                Map(points, cells, column, of, title, unit if kind == "value" else ""),
                None if errors is None else errors.reshape(len(points), -1)[:, k],
                k,
            )


def named_maps(
    solutions: Mapping[str, Solution], statistics: Mapping[str, Any], overlay: Overlay | None
) -> dict[str, list[Estimated]]:
    """By solution. A name that is made up here gives way to the user's own."""
    found, taken = dict[str, list[Estimated]](), set(solutions)
    for source, solution in solutions.items():
        for each in estimated_maps(source, solution, statistics, overlay):
            is_own = each.name == source and each.component is not None
            taken.add(name := source if is_own else unused(each.name, taken))
            found.setdefault(source, []).append(each._replace(name=name))
    return found


def maps_of(result: Result) -> Maps:
    if not result.solutions:
        raise InputError(why_no_maps(result))
    study, overlay = result._context.study, result._context.overlay
    by_solution = named_maps(result.solutions, study.get("statistics", {}), overlay)
    estimated = [each for parts in by_solution.values() for each in parts]
    maps = {each.name: each.map for each in estimated}
    for each in estimated:
        if each.std_error is not None:
            title = f"standard error of the {each.map.title}"
            name = unused(f"{each.name}_std_error", maps)
            maps[name] = replace(each.map, values=each.std_error, title=title)
    return Maps(maps, overlay)


def why_no_maps(result: Result) -> str:
    if result.quantities and not any(each.is_norm for each in result.values()):
        return f"This run {NO_FIELDS}"
    if result.state == "finished":
        return "This file does not hold its whole fields. Run the study again to add them."
    return "Fields are stored when the run finishes."


def sample_map(model: Model, name: str, level: int, values: np.ndarray, overlay: Overlay) -> Map:
    """Of one sample's values of a whole field."""
    points, cells = map(np.asarray, model.meshes[name](level))
    if len(points) != len(values):
        raise ModelError(
            f"output {name!r} has {len(values):,} values on level {level}, but its mesh has "
            f"{len(points):,} points"
        )
    title = f"a realisation of {printable(name)}, on level {level}"
    points = np.array(points, float).reshape(len(points), -1)
    unit = printable(overlay.units.get(name, ""))
    return Map(points, cells, np.array(values, float), name, title, unit)
