"""The report of `check`."""

import functools
import math
from collections.abc import Mapping, Sequence

from mlmc_hpc.runs.component import Component
from mlmc_hpc.runs.convergence import Complexity
from mlmc_hpc.runs.display import warning_lines
from mlmc_hpc.runs.result import LevelResult, Result
from mlmc_hpc.runs.text import duration, number, printable, table, with_error

MOST_TABLES = 4  # of one quantity
_HEADER = (
    *("level", "samples", "mean of Q", "variance of Q", "mean of Y", "std error", "variance of Y"),
    *("kurtosis", "telescoping", "cost", "per sample"),
)
_REGIMES = {
    "beta > gamma": "the coarse levels take most of the work",
    "beta = gamma": "all levels take about the same work",
    "beta < gamma": "the fine levels take most of the work",
}


def convergence_report(result: Result, found: Mapping[str, Sequence[Complexity]]) -> str:
    parts = []
    for name, components in found.items():
        # Of a long array or a function, a few components that are spread over it.
        stride = -(-len(components) // MOST_TABLES)
        if stride > 1:
            parts.append(f"({printable(name)} has {len(components):,} components, all in --json)")
        for flat in range(stride // 2, len(components), stride):
            component = Component(name, result[name], flat)
            rows = [_row(level, component) for level in result.levels]
            parts.append(
                "\n".join(
                    [component.title, table(_HEADER, rows), *_rates(components[flat], result)]
                )
            )
    legend = (
        "Y is Q less its coarse partner. Telescoping is the gap between the partners' mean and "
        "that of the level below, in standard errors."
    )
    return "\n\n".join([*parts, "\n".join([legend, *(warning_lines(result) or ["No warnings."])])])


def _row(level: LevelResult, component: Component) -> list[str]:
    figure = functools.partial(component.on, level)
    error = math.sqrt(figure("fine_variance") / max(level.samples, 1))
    return [
        str(level.level),
        f"{level.samples:,}",
        with_error(figure("fine_mean"), error),
        *(number(figure(key)) for key in ("fine_variance", "mean")),
        number(figure("std_error"), 2),
        *(number(figure(key)) for key in ("variance", "kurtosis")),
        f"{figure('telescoping'):.1f}".replace("nan", "-"),
        number(level.cost),
        duration(level.seconds_per_sample),
    ]


def _rates(found: Complexity, result: Result) -> list[str]:
    rates = {"alpha": found.alpha, "beta": found.beta, "gamma": result.gamma}
    lines = [", ".join(f"{name} = {number(rate)}" for name, rate in rates.items())]
    if found.regime in _REGIMES:
        logarithm = " |log tolerance|^2" * (found.regime == "beta = gamma")
        lines.append(
            f"{found.regime}: {_REGIMES[found.regime]}. MLMC costs tolerance^-"
            f"{found.mlmc_exponent:.2g}{logarithm}, and Monte Carlo "
            f"tolerance^-{found.mc_exponent:.2g}."
        )
    if math.isfinite(found.saving) and found.tolerance > 0:
        lines.append(
            f"At the tolerance {found.tolerance:.3g}, which takes level {found.finest_level}, "
            f"Monte Carlo costs {found.saving:.3g} times as much as MLMC."
        )
    return lines
