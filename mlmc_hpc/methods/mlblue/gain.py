"""What multilevel Monte Carlo costs, over what this method does, as the tolerance goes to zero."""

from collections.abc import Callable

import numpy as np

from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.mlblue.allocation import Allocation
from mlmc_hpc.methods.mlblue.levels import Floors
from mlmc_hpc.methods.mlblue.regressions import RIDGE, Regressions
from mlmc_hpc.statistics.terms import Term

MOST_QUANTITIES = 8
_STEPS = 150


def gains(learnt: Regressions, cost: Callable[[Term], float], layout: Layout) -> dict[str, float]:
    """Of the first few quantities that vary. An array's is that of its most variable component."""
    variances = learnt.level_variances()[:, -1]
    chosen = {
        name: place.start + int(variances[place].argmax())
        for name, place in layout.places.items()
        if variances[place].any()
    }
    costs = np.array([cost(group) for group in learnt.groups])
    return {
        name: max(_multilevel(learnt, costs, component) / _best(learnt, costs, component), 1.0)
        for name, component in list(chosen.items())[:MOST_QUANTITIES]
    }


def _multilevel(learnt: Regressions, costs: np.ndarray, component: int) -> float:
    """Cost × variance, which is (Σ √(V C))², from the best level to start on."""
    effort = np.inf
    for level, variance in enumerate(learnt.level_variances()[component]):
        if level:
            difference = learnt.difference_variance(level)[-1, component]
            effort += np.sqrt(difference * costs[learnt.place[Term.pair(level)]])
        effort = min(effort, np.sqrt(variance * costs[learnt.place[Term.alone(level)]]))
    return float(effort**2)


def _best(learnt: Regressions, costs: np.ndarray, component: int) -> float:
    """Cost × variance with the best counts, whole or not."""
    own = learnt.level_variances()[component]
    scales = np.where(own > 0, own, own[-1])[[group.level for group in learnt.groups]]
    none = np.zeros((1, len(costs)))
    floors = Floors(none, none, RIDGE * scales[None])
    allocation = Allocation(learnt, np.array([component]), costs, floors, none)
    # No count may vanish, or a level's mean would be undetermined.
    counts = allocation.improve(1e-9 * costs.min() / costs, own[-1:] / 1000, _STEPS)
    return float(counts @ costs * allocation.parts(counts).sum())
