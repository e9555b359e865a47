"""Sobol' indices, as bars."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlmc_hpc.results.plot import Plot, label, panels
from mlmc_hpc.results.result import Result
from mlmc_hpc.results.text import printable

MOST_INPUTS, MOST_COMPONENTS = 20, 4


def bars(result: Result, name: str, keys: Mapping[str, Any]) -> Plot:
    """The largest index comes first. `keys` are those of the statistic in the study."""
    estimate, of = result[name], keys["of"]
    means, bounds = (
        np.reshape(each, (-1, len(estimate.at))) for each in (estimate.mean, estimate.error_bound)
    )
    bounds = np.fmax(bounds, 2 * np.reshape(estimate.std_error, means.shape) * np.isnan(bounds))
    shown = min(len(means), MOST_COMPONENTS)
    order = np.argsort(-np.nan_to_num(means[:shown]).max(axis=0), kind="stable")[:MOST_INPUTS]
    figure, (axes,) = panels(height=0.9 + len(order) * (0.16 + 0.1 * shown))
    places, thickness = np.arange(len(order)), 0.75 / shown
    for row, (mean, bound) in enumerate(zip(means[:shown, order], bounds[:, order], strict=False)):
        errors = abs(np.clip([mean - bound, mean + bound], 0, 1) - mean)
        centres = places + (row - (shown - 1) / 2) * thickness
        axes.barh(centres, mean, thickness, xerr=errors, capsize=2, label=f"component {row}")
    axes.set_yticks(places, [label(estimate.at[each]) for each in order])
    kind = "total" if keys.get("total") else "first-order"
    axes.set(xlim=(0, 1), ylim=(len(order) - 0.5, -0.5), xlabel=f"{kind} index of {label(of)}")
    if shown > 1:
        figure.legend(loc="outside lower center", ncols=2)
    share = "has a part in, alone or with others" if keys.get("total") else "causes on its own"
    caption = (
        f"{printable(name)}: the share of the variance of {printable(of)} that each input {share}, "
        f"with its {100 * result.confidence:g}% error bound."
    )
    if np.isnan(estimate.error_bound).any():
        caption += " Where the bias is not known, that is two standard errors."
    if len(order) < len(estimate.at):
        caption += f" These are the largest {len(order)} of {len(estimate.at)}."
    if shown < len(means):
        caption += f" These are the first {shown} of {len(means):,} components."
    return Plot(f"sensitivity-{name}", caption, figure)
