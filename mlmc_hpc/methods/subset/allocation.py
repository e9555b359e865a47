"""How many trees each term needs, and whether the bias calls for another level."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mlmc_hpc.estimators.accuracy import BIAS_SAFETY, Accuracy
from mlmc_hpc.estimators.base import MOST_SAMPLES, Budget
from mlmc_hpc.methods.keys import EstimatorKeys
from mlmc_hpc.methods.subset.estimate import Bias, Product, TermTrees
from mlmc_hpc.statistics.ranges import count_above

FIRST_TREES = 2048
MOST_GROWTH = 4  # in one round, since the first variances are poor
APPROACH = 0.75  # of a distant target at first, for the same reason
# Effective trees, below which a variance means little: for the base, and for a ratio.
LEAST_EFFECTIVE = (25, 10)
HOPELESS_TREES = 2**19  # that still fall short of those
VARIANCE_SAFETY = 3  # times 1 / √effective, which is about the relative error of a variance
BIAS_NOISE = 0.3  # of the tolerance, at most
SPARE_BUDGET = 0.05
TIGHTENING = 0.8  # of the error in each round, if there is only a budget
ANOTHER_LEVEL = None


class Assessment(NamedTuple):
    """An estimate beside its goal. Errors and tolerance are relative to the probability."""

    product: Product
    bias: Bias
    tolerance: float  # infinite if there is none
    confidence: float | None

    @classmethod
    def of(cls, product: Product, bias: Bias, keys: EstimatorKeys, name: str) -> "Assessment":
        absolute, relative = (
            (each.get(name) if isinstance(each, dict) else each) or 0
            for each in (keys.tolerance, keys.relative_tolerance)
        )
        looser = max(relative, absolute / product.probability if product.is_known else 0)
        return cls(product, bias, looser or math.inf, keys.confidence)

    @property
    def scarcities(self) -> list[float]:
        """By level: how many times more effective trees its factor needs to be trusted."""
        return [
            LEAST_EFFECTIVE[number > 0] / each.effective if each.is_known else math.inf
            for number, each in enumerate(self.product.factors)
        ]

    @property
    def is_trusted(self) -> bool:
        return max(self.scarcities) <= 1

    @property
    def is_hopeless(self) -> bool:
        pairs = zip(self.product.factors, self.scarcities, strict=True)
        return any(each.trees >= HOPELESS_TREES and scarcity > 1 for each, scarcity in pairs)

    @property
    def is_met(self) -> bool:
        bias, variance = self._cautious(self.bias.likely), np.array([self.product.variance])
        return self.is_trusted and self._accuracy.shortfall(bias, variance) <= 1

    def variance_budget(self, bias: float) -> float:
        """One that is unknown leaves all of it, and one that is too large leaves half."""
        return float(self._accuracy.budget(np.nan_to_num(self._cautious(bias)))[0])

    def is_too_large(self, bias: float) -> bool:
        """Whether it leaves the variance no more than half of the budget."""
        return self.variance_budget(bias) <= 0.501 * self.variance_budget(0)

    def _cautious(self, bias: float) -> np.ndarray:
        """A run tends to stop where noise has hidden some of it. A bound has its own margin."""
        return np.array([math.expm1(bias) * (1 if self.confidence else BIAS_SAFETY)])

    @property
    def _accuracy(self) -> Accuracy:
        """A run that stopped whenever its variance looked small enough would stop too soon."""
        inflation = 1 + VARIANCE_SAFETY / math.sqrt(max(self.product.factors[0].effective, 1))
        return Accuracy(np.array([self.tolerance]), self.confidence, inflation=inflation)


def decide(
    found: Assessment,
    terms: Mapping[int, TermTrees],
    work: Sequence[float],
    can_refine: bool,
    budget: Budget | None,
) -> list[int] | None:
    """The targets from the base on, or ANOTHER_LEVEL. If none of them rises, the run ends."""
    counts, finest = [len(each.done) for each in terms.values()], max(terms)
    if found.tolerance == math.inf and found.is_trusted:  # as far as the budget goes
        aim = TIGHTENING * math.sqrt(found.product.variance)
        found = found._replace(tolerance=aim, confidence=None)
    elif found.is_met or found.is_hopeless:
        return counts
    if can_refine and budget:
        dearer = work[finest + 1] / work[finest]
        can_refine = dearer * _seconds_spent(terms, budget)[-1] < budget.left
    if can_refine and found.is_trusted and found.is_too_large(found.bias.certain):
        return ANOTHER_LEVEL
    targets = _targets(found, terms, work, can_refine)
    if targets == counts and can_refine and found.is_too_large(found.bias.likely):
        return ANOTHER_LEVEL
    return _affordable(targets, terms, budget) if budget else targets


def _targets(
    found: Assessment, terms: Mapping[int, TermTrees], work: Sequence[float], can_refine: bool
) -> list[int]:
    factors = found.product.factors
    counts = np.array([each.trees for each in factors], float)  # the base has those of all terms
    wanted = counts * np.array(found.scarcities) * 1.2
    if found.is_trusted:
        wanted = _optimal(found, terms, work, can_refine)
        wanted = np.minimum(wanted, np.maximum(APPROACH * wanted, counts / APPROACH))
    wanted = np.clip(wanted, counts, np.minimum(np.maximum(MOST_GROWTH * counts, 1), MOST_SAMPLES))
    ratios = [_rounded(*each) for each in zip(wanted[1:], counts[1:], strict=True)]
    own = len(terms[min(terms)].done)
    return [_rounded(max(wanted[0] - sum(ratios), own), own), *ratios]


def _optimal(
    found: Assessment, terms: Mapping[int, TermTrees], work: Sequence[float], can_refine: bool
) -> np.ndarray:
    """N ∝ √(V / C) for each factor, where V is its variance and C its work, both for one tree."""
    factors, bias, base = found.product.factors, found.bias, min(terms)
    counts = np.array([each.trees for each in factors], float)
    variances = counts * [each.variance for each in factors]
    # The chains of a ratio's trees serve the base too, so half their work is charged to it.
    chains = sum(each.solves.done[base] for each in terms.values()) * work[base] / counts[0]
    whole = [terms[n].work(work) / len(terms[n].done) for n in sorted(terms)[1:]]
    costs = np.array([chains, *np.maximum(np.array(whole) - chains / 2, chains / 2)])

    least = np.zeros(len(factors))
    for back, leverage in enumerate(bias.leverage, 1):
        least[-back] = leverage * variances[-back] / (BIAS_NOISE * found.tolerance) ** 2
    if can_refine and found.is_too_large(bias.likely):
        return least  # to tell whether the bias is only noise

    covariance = found.product.variance / sum(each.variance for each in factors)
    budget = 0.97 * found.variance_budget(bias.likely) / covariance
    # A factor that has more trees than it needs leaves more of the budget to the others.
    least, free = np.maximum(least, counts), np.ones(len(factors), bool)
    wanted = least
    while free.any():
        left = budget - np.sum(variances[~free] / least[~free])
        wanted = np.sqrt(variances / costs) * np.sqrt(variances * costs)[free].sum() / left
        if not (has_enough := free & (wanted <= least)).any():
            break
        free &= ~has_enough
    return np.where(free, wanted, least)


def _rounded(wanted: float, count: float) -> int:
    return count_above(math.ceil(wanted)) if wanted > count else int(count)


def _seconds_spent(terms: Mapping[int, TermTrees], budget: Budget) -> np.ndarray:
    """The run's wall time so far, with every overhead, shared out among the terms."""
    seconds = np.array([each.seconds for each in terms.values()])
    return np.asarray((budget.total - budget.left) * seconds / seconds.sum())


def _affordable(targets: list[int], terms: Mapping[int, TermTrees], budget: Budget) -> list[int]:
    """As much of the way to the targets as the time allows."""
    counts = np.array([len(each.done) for each in terms.values()])
    more = np.array(targets) - counts
    needed = np.sum(_seconds_spent(terms, budget) / counts * more)
    if budget.left <= SPARE_BUDGET * budget.total or needed <= 0:
        return [*map(int, counts)]
    return [*map(int, counts + more * min(0.8 * budget.left / needed, 1))]
