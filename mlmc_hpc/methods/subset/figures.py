"""The way to a rare event, what each level changes, and what leads to the event."""

import numpy as np

from mlmc_hpc.methods.subset.examples import NORMALS
from mlmc_hpc.results.plot import Plot, against_level, label, panels, positive
from mlmc_hpc.results.presentation import Row
from mlmc_hpc.results.result import Result

MOST_INPUTS = 12


def stages(result: Result, of: str) -> Plot:
    (estimate,), details = result.values(), result.details
    thresholds = [*(each["threshold"] for each in details["stages"]), estimate.at]
    chances = [each["probability"] for each in (*details["stages"], details["levels"][0])]
    base, finest = details["base"], details["levels"][-1]["level"]
    figure, (axes,) = panels()
    axes.semilogy(thresholds, positive(chances), "o-", label=f"level {base}")
    error = np.fmax(estimate.rmse, estimate.std_error)
    axes.errorbar(estimate.at, estimate.mean, error, fmt="s", label="estimate")
    axes.set(xlabel=f"threshold of {label(of)}", ylabel="probability")
    axes.legend()
    caption = (
        f"The probability of passing each stage's threshold on level {base}, and the estimate on "
        f"level {finest} with its error."
    )
    return Plot("stages", caption, figure)


def refinement(rows: list[Row]) -> Plot:
    levels = [each["level"] for each in rows]
    chances, factors, errors, solves = (
        np.array([each[key] for each in rows], float)
        for key in ("probability", "factor", "factor_error", "solves")
    )
    figure, (left, right) = panels(2)
    left.errorbar(levels, chances, chances * errors / factors, fmt="o-")
    against_level(left, levels, "probability", logarithmic=False)
    right.plot(levels, positive(solves), "o-")
    against_level(right, levels, "solves")
    caption = (
        "The probability on each level, and the number of solves there. The first bar is a "
        "standard error that all levels share. The others are those of each level's change."
    )
    return Plot("refinement", caption, figure)


def examples(result: Result, of: str) -> Plot:
    """Of the finest level that has a fair share of them."""
    by_level = {level: result.samples(level) for level in result.kept}
    most = max(len(each.index) for each in by_level.values())
    level = max(level for level, each in by_level.items() if 2 * len(each.index) >= most)
    samples = by_level[level]
    x = samples.inputs[NORMALS]
    chosen = np.argsort(-np.mean(x**2, axis=0), kind="stable")[:MOST_INPUTS]
    figure, (left, right) = panels(2, width_ratios=[1, 2])
    values = np.sort(samples.outputs[of].ravel())
    left.plot(values, np.arange(1, len(values) + 1), ".")
    left.set(xlabel=label(of), ylabel="sample, in order")
    right.plot(x[:, chosen].T, ".", color="C0", alpha=0.3)
    right.axhspan(-2, 2, color="0.9", zorder=0)
    right.set_xticks(range(len(chosen)), [*map(str, chosen)])
    right.set(xlabel="number of the input", ylabel="its standard normal")
    caption = (
        f"{len(x):,} independent samples in the event on level {level}: their outputs, and the "
        "inputs that are furthest from zero. Under the prior, 95% would lie in the grey band."
    )
    return Plot("samples-in-the-event", caption, figure)
