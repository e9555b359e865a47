"""The result of collocation, and whether it can be trusted."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlmc_hpc.estimators.diagnosis import broken_laws
from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.collocation.adaptation import Adaptation
from mlmc_hpc.methods.collocation.goal import error_bound
from mlmc_hpc.methods.collocation.quadrature import Quadrature
from mlmc_hpc.results.result import Estimate, LevelResult, Result, as_value, by_name, to_json
from mlmc_hpc.statistics.moments import ROUNDING


def summarise(run: Adaptation, problem: Problem, finished: bool) -> Result:
    levels = [_level(run, place, problem) for place in range(len(run.quadratures))]
    if not run.rounds:
        return Result(levels=levels)
    doubts = list(_doubts(run, problem)) if finished else []
    return Result(
        converged=finished and not doubts,
        quantities=_estimates(run),
        levels=levels,
        warnings=[*doubts, *_remarks(run, problem)] if finished else [],
        details=to_json(_details(run)),
    )


def _estimates(run: Adaptation) -> dict[str, Estimate]:
    goal, latest = run.goal, run.rounds[-1]
    quadrature, bias = (goal.errors(latest.mean, e) for e in (latest.quadrature, latest.bias))
    alpha, deviation = goal.named(*np.split(latest.alpha, 2)), goal.variance(latest.mean)
    # The squares have no tolerance of their own, and are often far less accurate than the means.
    is_known = np.split(latest.quadrature, 2)[1] <= deviation / 2
    std_dev = by_name(goal.layout, np.sqrt(np.where(is_known, deviation, np.nan)))
    return {
        name: Estimate(
            mean=as_value(value),
            std_error=as_value(quadrature[name]),
            bias=as_value(bias[name]),
            rmse=as_value(np.hypot(quadrature[name], bias[name])),
            error_bound=as_value(error_bound(quadrature[name], bias[name])),
            alpha=as_value(alpha[name]),
            std_dev=std_dev.get(name, math.nan),
        )
        for name, value in goal.values(latest.mean).items()
    }


def _level(run: Adaptation, place: int, problem: Problem) -> LevelResult:
    each, figures = run.quadratures[place], dict[str, Any]()
    if run.rounds and place < len(means := run.rounds[-1].means):
        goal = run.goal
        up_to, below = means[: place + 1].sum(axis=0), means[:place].sum(axis=0)
        fine, coarse = goal.values(up_to), goal.values(below)
        unknown = np.full(goal.layout.size, np.nan)
        tables = {
            "mean": {name: fine[name] - coarse[name] if place else fine[name] for name in fine},
            "std_error": goal.errors(up_to, each.errors.total),
            "variance": goal.named(each.variance, unknown),
            "fine_mean": fine,
            "fine_variance": goal.named(goal.variance(up_to), unknown),
        }
        figures = {key: {n: as_value(v) for n, v in e.items()} for key, e in tables.items()}
    solves, target = each.solves, run.points_of(each.term)
    return LevelResult(
        level=each.term.level,
        paired=each.term.is_pair,
        samples=min(len(solves.done), target),
        failed=0,
        target=target,
        ranks=problem.resources.ranks_per_sample[each.term.level],
        solver="",
        seconds_per_sample=solves.seconds / len(solves.done) if solves.done else math.nan,
        cost=each.cost,
        fields=solves.facts,
        **figures,
    )


def _details(run: Adaptation) -> dict[str, Any]:
    """Errors are the largest of any component, in units of its tolerance."""
    tolerance = run.goal.tolerances(run.rounds[-1].mean)

    def largest(errors: np.ndarray) -> float:
        return float((errors / tolerance).max())

    def grid(each: Quadrature) -> dict[str, Any]:
        return {
            "level": each.term.level,
            "inputs": each.solves.inputs,
            "spanned": each.spanned,
            "uniform": sum(run.uniform[: each.spanned]),
            "points": each.grid.points,
            "most_nodes": 2 * each.grid.highest_order + 1,
            "most_coupled": each.grid.most_coupled,
            "checks": each.draws,
            **{name: largest(errors) for name, errors in each.errors._asdict().items()},
        }

    return {
        "grids": [*map(grid, run.quadratures[: len(run.rounds[-1].means)])],
        "rounds": [
            {"work": each.work, "quadrature": largest(each.quadrature), "bias": largest(each.bias)}
            for each in run.rounds
        ],
    }


def _doubts(run: Adaptation, problem: Problem) -> Iterator[str]:
    """Any of these means that the run has not converged."""
    latest, top = run.rounds[-1], run.quadratures[-1].term.level
    excess = run.goal.error(latest.quadrature, latest.bias) / run.goal.tolerances(latest.mean)
    more = "more memory per rank" if problem.resources.short_of_memory else "a higher max_level"
    yield from _constants(run)
    measured = run.quadratures[: len(latest.means)]
    yield from broken_laws({each.term: each.moments() for each in measured}, run.goal.layout)
    relative = problem.keys.relative_tolerance and not problem.keys.tolerance
    if run.obstacle and relative and (abs(latest.mean) <= latest.quadrature)[excess > 1].any():
        yield "A mean is zero within its error, so no relative tolerance is met. Add a tolerance."
    if run.obstacle:
        yield (
            f"Collocation does not suit this problem at this tolerance: {run.obstacle}. It needs "
            "outputs that are smooth in the inputs, free of a solver's noise, and mostly due to a "
            'few inputs. The stated error may be too small. Use method = "mlqmc", or "mlmc" for '
            "an output that jumps."
        )
    elif np.isnan(latest.bias).any():
        yield f"Level {top} alone says nothing of the bias. That takes {more}."
    elif excess.max() > 1:
        yield f"The bias of level {top} is too large for the tolerance. That takes {more}."
    elif top < problem.model.resolved_level:
        yield (
            f"Level {top} does not resolve the problem, so its bias may be far larger than stated. "
            f"Level {problem.model.resolved_level} does, and takes {more}."
        )


def _remarks(run: Adaptation, problem: Problem) -> Iterator[str]:
    facts, model = run.quadratures[-1].solves.facts, problem.model
    yield from (f"{name}: {each['warning']}" for name, each in facts.items() if "warning" in each)
    for name, censoring in model.censoring.items():
        if censoring.limit is not None:
            yield f"The mean of {name!r} counts values beyond {censoring.limit_name} at that limit."
    differences = run.rounds[-1].means[1:]
    if model.levels is None and differences.size and not differences.any():
        yield (
            "All levels give the same values, so no bias is stated. If the model is exact, declare "
            "its levels; otherwise it ignores the level."
        )


def _constants(run: Adaptation) -> Iterator[str]:
    """Such an output may well be a rare event, of which nothing is then known."""
    base, mean = run.quadratures[0], run.rounds[-1].mean
    size, tolerance = np.split(abs(mean), 2)[0], np.split(run.goal.tolerances(mean), 2)[0]
    varies = sum(each.variance for each in run.quadratures) > (ROUNDING * size) ** 2
    for name, place in run.goal.layout.places.items():
        if base.solves.inputs and np.isfinite(tolerance[place]).any() and not varies[place].any():
            yield (
                f"{name!r} had one value at all random points, so a rare event may have been "
                'missed. Use method = "mlmc"; or if it is a constant, give it no tolerance.'
            )
