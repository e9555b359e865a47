"""Which levels each group holds, and its shares of the cost and of the variance."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mlmc_hpc.results.plot import Plot, panels
from mlmc_hpc.results.presentation import Row


def groups_and_shares(groups: Sequence[Row]) -> Plot:
    figure, (left, right) = panels(2, height=1 + 0.2 * max(len(groups), 4), sharey=True)
    rows = np.arange(len(groups))
    for row, group in enumerate(groups):
        left.plot(group["levels"], [row] * len(group["levels"]), "o-", color="C0")
    left.set_yticks(rows, [f"{each['samples']:,}" for each in groups])
    left.set(xlabel="level", ylabel="samples")
    left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    costs = np.array([each["samples"] * each["cost"] for each in groups])
    right.barh(rows + 0.2, costs / costs.sum(), 0.4, label="cost")
    right.barh(rows - 0.2, [each["variance_share"] for each in groups], 0.4, label="variance")
    right.set(xlabel="share")
    right.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(loc="outside right upper")
    caption = (
        "Each row is a group, whose levels are evaluated on the same inputs. With the best sample "
        "counts, a group has the same share of the cost as of the variance."
    )
    return Plot("groups", caption, figure)
