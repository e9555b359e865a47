"""The standard plots of multilevel Monte Carlo: mean, variance, cost and samples by level."""

import math

import numpy as np

from mlmc_hpc.report.figures.plot import Component, Plot, against_level, label, panels, positive
from mlmc_hpc.runs.result import Result

_FINE, _DIFFERENCE = r"$Q_\ell$", r"$Q_\ell - Q_{\ell-1}$"


def moments(result: Result, component: Component) -> Plot:
    levels = [each.level for each in result.levels]
    paired = np.where([each.paired for each in result.levels], 1, np.nan)
    estimate, name = result[component.name], label(component.title)
    figure, (left, right) = panels(2)
    for axes, key, quantity, symbol, rate in (
        (left, "mean", "|mean|", "α", estimate.alpha),
        (right, "variance", "variance", "β", estimate.beta),
    ):
        fine, difference = (abs(component.by_level(result, k)) for k in (f"fine_{key}", key))
        axes.plot(levels, positive(fine), "o-", label=_FINE)
        if np.isfinite(difference := positive(difference * paired)).any():
            axes.plot(
                levels, difference, "s--", label=_DIFFERENCE + _rate(symbol, component.of(rate))
            )
            if key == "mean":
                errors = component.by_level(result, "std_error")
                axes.vlines(levels, difference - errors, difference + errors, color="C1")
        against_level(axes, levels, quantity)
        axes.set_title(name)
        axes.legend()
    caption = (
        f"{component.title}: the mean and the variance on each level, and those of the difference "
        "from the level below. Bars are one standard error, and exact zeros are left out."
    )
    return Plot(f"levels-{component.name}", caption, figure)


def effort(result: Result) -> Plot:
    levels, unit = [each.level for each in result.levels], "step" if result.chains else "sample"
    costs = positive([each.cost for each in result.levels])
    seconds = positive([each.seconds_per_sample * each.ranks for each in result.levels])
    figure, (left, right) = panels(2)
    left.plot(levels, seconds, "o-", label="measured" + _rate("γ", result.gamma))
    if not np.allclose(costs, seconds, equal_nan=True) and np.isfinite(costs / seconds).any():
        scale = (seconds / costs)[np.isfinite(costs / seconds)][-1]
        left.lines[0].set_label("measured")
        left.plot(levels, scale * costs, "s--", label="declared work" + _rate("γ", result.gamma))
    against_level(left, levels, f"core seconds per {unit}")
    left.legend()
    right.plot(levels, positive([each.samples for each in result.levels]), "o-", label="done")
    if result.state != "finished":
        right.plot(levels, positive([each.target for each in result.levels]), "s--", label="target")
        right.legend()
    against_level(right, levels, f"{unit}s")
    caption = (
        f"The cost of one {unit}, with its coarse partner, and the number of {unit}s. Work that "
        "the model declares is scaled to the time of the finest level."
    )
    return Plot("cost-and-samples", caption, figure)


def _rate(symbol: str, value: float) -> str:
    return f", {symbol} = {value:.2g}" if math.isfinite(value) else ""
