"""From a run's samples to its result."""

from dataclasses import replace
from typing import Any

import numpy as np

from mlmc_hpc.estimators import diagnosis
from mlmc_hpc.estimators.base import LevelLimits
from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.mlblue.accuracy import Errors
from mlmc_hpc.methods.mlblue.diagnostics import Diagnostics
from mlmc_hpc.methods.mlblue.estimate import Estimate
from mlmc_hpc.methods.mlblue.gain import gains
from mlmc_hpc.methods.mlblue.groups import in_order, name_of
from mlmc_hpc.methods.mlblue.samples import Samples
from mlmc_hpc.methods.mlblue.state import State
from mlmc_hpc.results import result as results
from mlmc_hpc.results.result import LevelResult, Result, by_name
from mlmc_hpc.statistics.accumulator import DIFFERENCE
from mlmc_hpc.statistics.terms import Term


def summarise(state: State, problem: Problem, limits: LevelLimits, finished: bool) -> Result:
    estimate = Estimate(state, limits) if state.usable() else None
    numbers = sorted({group.level for group in state.groups})
    levels = [_level(state, problem, estimate, number) for number in numbers]
    failed = sum(each.failed for each in levels)
    attempted = failed + sum(each.samples for each in levels)
    result = Result(levels=levels, failed_share=failed / max(attempted, 1))
    if failed:
        group = next(g for g in in_order(state.groups) if state.groups[g].samples.failures)
        index, cause = min(state.groups[group].samples.failures.items())
        result.warnings.append(
            f"{failed:,} of {attempted:,} samples failed and are left out, so the estimate may be "
            f"biased by more than its stated error. Sample {index} of {name_of(group)} failed "
            f"with: {cause.rstrip('.')}."
        )
    if not (estimate and state.layout):
        return result
    errors, plain = Errors.of(estimate, problem.keys), estimate.levels.plain
    result = replace(
        result,
        gamma=float(plain.gamma.value[0]),
        quantities=_quantities(state, estimate, errors),
        details=_details(state, estimate, errors),
    )
    if not finished:
        return result
    gain = result.details["gain"] = gains(estimate.regressions, state.cost, state.layout)
    converged, warnings = Diagnostics(state, problem, limits, estimate, errors)(gain)
    return replace(result, converged=converged, warnings=[*result.warnings, *warnings])


def _quantities(state: State, estimate: Estimate, errors: Errors) -> dict[str, results.Estimate]:
    assert state.layout
    alpha, beta = estimate.bias.alpha, estimate.levels.plain.beta
    figures = {key: getattr(errors, key) for key in ("std_error", "bias", "rmse", "error_bound")}
    figures |= {"alpha": alpha.value, "alpha_error": alpha.error, "mean": estimate.mean}
    figures |= {"beta": beta.value, "beta_error": beta.error}
    figures["std_dev"] = np.sqrt(estimate.regressions.level_variances()[:, -1])
    columns = {key: by_name(state.layout, each) for key, each in figures.items()}
    return {
        name: results.Estimate(**{key: column[name] for key, column in columns.items()})
        for name in state.layout.shapes
    }


def _details(state: State, estimate: Estimate, errors: Errors) -> dict[str, Any]:
    """Weights and shares are those of the component that is furthest from its tolerance."""
    assert state.layout
    tolerance = errors.tolerance if np.isfinite(errors.tolerance).any() else 1
    worst, learnt = int(np.argmax(errors.std_error / tolerance)), estimate.regressions
    shares = estimate.parts[worst] / (estimate.variance[worst] or 1)
    groups = [
        {
            "levels": list(group.levels[::-1]),
            "samples": state.count(group),
            "cost": state.cost(group),
            "variance_share": float(shares[learnt.place[group]]),
            "weights": weights[:-1, worst, ::-1, -1].mean(axis=0).tolist(),
        }
        for group, weights in estimate.weights.items()
    ]
    return {
        "component": state.layout.label(worst),
        "groups": groups,
        "links": {str(level): each.kind for level, each in sorted(state.links.items()) if each},
        "pair_costs": [state.cost(Term.pair(n)) for n in range(estimate.levels.top + 1)],
    }


def _level(state: State, problem: Problem, estimate: Estimate | None, level: int) -> LevelResult:
    """Of all samples whose finest level this is."""
    groups = {group: each for group, each in state.groups.items() if group.level == level}
    own = [each.samples for each in groups.values()]
    count, ranks = sum(each.count for each in own), problem.resources.ranks_per_sample[level]
    pooled = sum((Samples(timing=each.timing, facts=each.facts) for each in own), Samples())
    columns = {}
    if estimate and level <= estimate.levels.top:
        moments, pair = estimate.levels.moments, Term.pair(level)
        difference, fine = moments[pair][DIFFERENCE], estimate.levels.values[level]
        columns = {
            "mean": difference.mean,
            "std_error": np.sqrt(difference.variance / difference.count),
            "variance": difference.variance,
            "kurtosis": difference.kurtosis,
            "fine_mean": fine.mean,
            "fine_variance": fine.variance,
        }
        if (scores := diagnosis.telescoping(moments, pair)) is not None:
            columns["telescoping"] = scores
    layout = state.layout
    return LevelResult(
        level=level,
        paired=level > 0,
        samples=count,
        failed=sum(len(each.failures) for each in own),
        target=sum(each.target for each in groups.values()),
        ranks=ranks,
        solver="",
        seconds_per_sample=pooled.timing.seconds_per_sample / ranks,
        cost=state.work(level) / count if count else state.cost(Term.pair(level)),
        fields=pooled.facts,
        **{key: by_name(layout, each) for key, each in columns.items() if layout},
    )
