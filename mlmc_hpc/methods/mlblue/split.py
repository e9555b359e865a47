"""How the tolerance is best shared between the bias and the variance."""

import math

import numpy as np

from mlmc_hpc.estimators.accuracy import Accuracy
from mlmc_hpc.estimators.allocation import Independent, optimal_counts
from mlmc_hpc.methods.mlblue.allocation import Allocation
from mlmc_hpc.methods.mlblue.estimate import Estimate


class Split:
    """With the weights that go with the `wanted` counts."""

    def __init__(
        self,
        estimate: Estimate,
        accuracy: Accuracy,
        allocation: Allocation,
        wanted: np.ndarray,
        max_level: int,
    ) -> None:
        self._bias, self._plain, self._accuracy = estimate.bias, estimate.levels.plain, accuracy
        self._chosen, self._most = allocation.components, max_level - estimate.levels.top
        spreads = allocation.parts(wanted) * wanted * estimate.levels.varies[self._chosen, None]
        # The allocation leaves out the margins that are not a group's own.
        cautious = estimate.cautious_parts.sum(axis=1)
        safe = estimate.safe_variance(accuracy.confidence)
        spreads *= (safe / np.where(cautious > 0, cautious, 1))[self._chosen, None]
        used = (allocation.learnt.counts > 0) | spreads.any(axis=0)
        self._spreads, self._costs = spreads.T[used], allocation.costs[used]
        self._done = np.maximum(allocation.learnt.counts[used], 1)

    def levels_to_add(self, sure_only: bool) -> int:
        """`sure_only` counts only the bias that noise cannot explain."""
        best, least = max(self._most, 0), math.inf
        for extra in range(self._most + 1):
            bias = self._bias.after(extra)
            size = bias.least if sure_only else bias.likely
            if self._accuracy.passes(size).all():
                cost = self._level_costs(extra, size).sum()
                if cost > 1.3 * least:
                    break
                if cost < least:
                    best, least = extra, cost
        return best

    def cost_of_next_level(self) -> float:
        return float(self._level_costs(1, np.zeros(len(self._accuracy.tolerance)))[-1])

    def _level_costs(self, extra: int, bias: np.ndarray) -> np.ndarray:
        """Of the groups, and then of so many new levels as plain pairs."""
        plain, new = self._plain, slice(len(self._plain.terms), None)
        added = plain.extended_variances(plain.cautious_variances, extra)[new, self._chosen]
        costs = np.append(self._costs, plain.extended_costs(extra)[new])
        pilots = [Independent().pilot(plain.finest + step + 1) for step in range(extra)]
        variances, done = np.vstack([self._spreads, added]), np.append(self._done, pilots)
        budget = self._accuracy.budget(bias)[self._chosen]
        counts: np.ndarray = optimal_counts(variances, costs, budget, done)
        return counts * costs
