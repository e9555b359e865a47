"""From a run's statistics to its result, with the warnings that its reader needs."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from mlmc_hpc.estimators.base import Assessment, LevelData
from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.runs.result import Estimate, LevelResult, Result, State, Value, as_value
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.tally import Tally

FEW_SAMPLES = 8


@dataclass(frozen=True)
class Circumstances:
    state: State
    tolerance: float | None
    wall_seconds: float
    core_seconds: float
    short_of_memory: bool = False
    resolved_level: int = 0
    solvers: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def summarise(ledger: Ledger, run: Circumstances) -> Result:
    """Of a run that is not finished, the estimate so far, from its leading levels with samples."""
    layout, levels = ledger.layout or Layout({}), ledger.levels()
    sampled = list(itertools.takewhile(lambda level: level.difference.count, levels))
    assessment = ledger.estimator.assess(sampled) if sampled else None
    failed = sum(level.failed for level in levels)
    attempted = failed + sum(level.difference.count for level in levels)

    warnings = list(run.notes)
    if failed:
        warnings.append(
            f"{failed:,} of {attempted:,} samples ({100 * failed / attempted:.3g}%) failed and are "
            "left out, so the estimate may be biased by more than its stated error."
        )
    converged = run.state == "finished"
    if converged and assessment:
        converged = run.tolerance is None or bool(np.all(assessment.rmse <= run.tolerance))
        if not converged:
            warnings.append(_shortfall(assessment, layout, len(levels) - 1, run))
        if len(levels) <= run.resolved_level:
            converged = run.tolerance is None
            warnings.append(
                f"The run ends at level {len(levels) - 1}, but the model is resolved only from "
                f"level {run.resolved_level} on, so the bias may be far larger than stated. "
                "Allow more levels, or start from a finer mesh."
            )
        warnings += _doubts(assessment, layout, levels)
        finest = ledger.tallies[-1].facts.items()
        warnings += [f"{name}: {facts['warning']}" for name, facts in finest if "warning" in facts]
    elif assessment:
        warnings.append(
            "The run is not finished: the estimate is provisional, and favours fast samples."
        )
    return Result(
        converged=converged,
        state=run.state,
        tolerance=run.tolerance,
        wall_seconds=run.wall_seconds,
        core_seconds=run.core_seconds,
        gamma=assessment.gamma if assessment else math.nan,
        failed_share=failed / max(attempted, 1),
        quantities=_estimates(assessment, layout) if assessment else {},
        levels=[
            _level_result(number, tally, level, layout, run)
            for number, (tally, level) in enumerate(zip(ledger.tallies, levels, strict=True))
        ],
        warnings=warnings,
    )


def _by_name(layout: Layout, components: np.ndarray) -> dict[str, Value]:
    return {name: as_value(part) for name, part in layout.split(components).items()}


def _estimates(assessment: Assessment, layout: Layout) -> dict[str, Estimate]:
    columns = [_by_name(layout, getattr(assessment, field.name)) for field in fields(Estimate)]
    return {name: Estimate(*(column[name] for column in columns)) for name in layout.shapes}


def _level_result(
    number: int, tally: Tally, level: LevelData, layout: Layout, run: Circumstances
) -> LevelResult:
    moments = level.difference
    mean, variance, kurtosis = (
        _by_name(layout, each) if moments.count else {}
        for each in (moments.mean, moments.variance, moments.kurtosis)
    )
    return LevelResult(
        number,
        moments.count,
        level.failed,
        tally.target,
        tally.ranks,
        run.solvers[number] if run.solvers else "",
        tally.timing.seconds_per_sample,
        level.cost,
        mean,
        variance,
        kurtosis,
        tally.facts,
    )


def _shortfall(assessment: Assessment, layout: Layout, finest: int, run: Circumstances) -> str:
    assert run.tolerance
    limit, remedy = f"max_level = {finest}", "Raise max_level"
    if run.short_of_memory:
        limit, remedy = f"level {finest}, the finest that fits in memory", "Give ranks more memory"
    if np.isnan(assessment.rmse).any():
        return f"Did not converge: the run ends at {limit}, too few to tell the bias. {remedy}."
    worst = int(np.argmax(assessment.rmse))
    name = next(
        n for n, part in layout.split(np.arange(assessment.rmse.size)).items() if worst in part
    )
    rmse, bias = assessment.rmse[worst], assessment.bias[worst]
    return (
        f"Did not converge: at {limit}, the error of {name!r} is {rmse:.3g} with a bias of "
        f"{bias:.3g}, which is {rmse / run.tolerance:.3g} times the tolerance of "
        f"{run.tolerance:g}. {remedy}, or loosen the tolerance."
    )


def _doubts(assessment: Assessment, layout: Layout, levels: list[LevelData]) -> Iterator[str]:
    thin = [str(n) for n, level in enumerate(levels) if level.difference.count < FEW_SAMPLES]
    if thin:
        yield (
            f"Fewer than {FEW_SAMPLES} samples on level {', '.join(thin)}: "
            "the error estimate is itself unreliable."
        )
    never = layout.split((assessment.mean == 0) & (assessment.std_error == 0))
    if names := [repr(name) for name, zero in never.items() if zero.all()]:
        yield (
            f"{', '.join(names)}: 0 in all samples. An event rarer than about 3 in "
            f"{levels[0].difference.count:,} would look the same."
        )
    if np.isnan(assessment.bias).any():
        yield "One level says nothing about the bias: only the standard error is known."
