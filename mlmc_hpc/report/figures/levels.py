"""The mean, variance, cost and samples by level."""

import math

import numpy as np

from mlmc_hpc.results.component import Component
from mlmc_hpc.results.plot import Plot, against_level, label, panels, positive
from mlmc_hpc.results.rates import is_clear
from mlmc_hpc.results.result import Result

_FINE, _DIFFERENCE = r"$Q_\ell$", r"$Q_\ell - Q_{\ell-1}$"


def moments(result: Result, component: Component) -> Plot:
    """With the probes, which show why the run chose its levels."""
    drawn = [*result.levels, *(each for each in result.probes if each.mean)]
    sampled = sorted(drawn, key=lambda each: (each.level, each.samples))
    fullest = {each.level: each for each in sampled}
    pairs = [each for each in sampled if each.paired]
    estimate, paired = component.estimate, [each.level for each in pairs]
    figure, (left, right) = panels(2, height=2.7)
    for axes, key, quantity, symbol, rate in (
        (left, "mean", "norm of the mean" if estimate.is_norm else "|mean|", "α", "alpha"),
        (right, "variance", "variance", "β", "beta"),
    ):
        fine = positive(abs(component.by_level(list(fullest.values()), f"fine_{key}")))
        difference = positive(abs(component.by_level(pairs, key)))
        axes.plot(list(fullest), fine, "o-", label=_FINE)
        if pairs:
            axes.plot(paired, difference, "s--", label=_DIFFERENCE)
        if key == "mean":
            errors = component.by_level(pairs, "std_error")
            axes.vlines(paired, difference - errors, difference + errors, color="C1")
        against_level(axes, list(fullest), quantity)
        axes.set_title(label(component.title) + _fitted(symbol, *component.rate(rate)))
    figure.legend(handles=list(left.lines), loc="outside lower center", ncols=2)
    caption = (
        f"{component.title}: the mean and the variance on each level, and those of the difference "
        "from the level below. Bars are one standard error, and exact zeros are left out."
    )
    if pairs and not all(is_clear(*component.rate(key)) for key in ("alpha", "beta")):
        caption += " A rate is given only where the samples tell it from noise."
    return Plot(f"levels-{component.name}", caption, figure)


def effort(result: Result, unit: str) -> Plot:
    levels = [each.level for each in result.levels]
    costs = positive([each.cost for each in result.levels])
    seconds = positive([each.seconds_per_sample * each.ranks for each in result.levels])
    figure, (left, right) = panels(2)
    caption = f"The cost of one {unit}, with its coarse partner, and the number of {unit}s."
    scales = (seconds / costs)[np.isfinite(seconds / costs)]
    if np.allclose(scales, 1):
        left.plot(levels, seconds, "o-", label="measured" + _rate("γ", result.gamma))
    else:
        left.plot(levels, seconds, "o-", label="measured")
        declared = "declared work" + _rate("γ", result.gamma)
        left.plot(levels, scales[-1] * costs, "s--", label=declared)
        caption += " The work that the model declares is scaled to the time of the finest level."
    against_level(left, levels, f"core seconds per {unit}")
    left.legend()
    right.plot(levels, positive([each.samples for each in result.levels]), "o-", label="done")
    if result.state != "finished":
        right.plot(levels, positive([each.target for each in result.levels]), "s--", label="target")
        right.legend()
    against_level(right, levels, f"{unit}s")
    return Plot("cost-and-samples", caption, figure)


def _fitted(symbol: str, value: float, error: float) -> str:
    """A figure may be printed without its caption, so a rate that is not clear is left out."""
    return _rate(symbol, value) if is_clear(value, error) else ""


def _rate(symbol: str, value: float) -> str:
    return f", {symbol} = {value:.2g}" if math.isfinite(value) else ""
