"""From the trees' sums to the probability, its variance and its bias.

P_L = P_base · Π R_ℓ, where R_ℓ = P_ℓ / P_{ℓ−1} is a ratio of two sums over the same trees. The
chains' noise is common to both and mostly cancels. The trees of all terms serve for P_base.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.subset.plan import Plan
from mlmc_hpc.methods.subset.states import Solves
from mlmc_hpc.methods.subset.trees import BASE, COARSE, FINE, TreeSums
from mlmc_hpc.model import Facts, Model
from mlmc_hpc.statistics.ranges import Ranges

SLOWEST_RATE, FASTEST_RATE = 0.5, 2  # of the bias, in powers of the mesh width


@dataclass
class TermTrees:
    """All that is known of the trees of one term."""

    sums: TreeSums
    target: int = 0
    done: Ranges = field(default_factory=Ranges)
    solves: Solves = field(default_factory=Solves)
    seconds: float = 0
    facts: Facts = field(default_factory=dict)

    def work(self, by_level: Sequence[float]) -> float:
        return sum(by_level[level] * count for level, count in sorted(self.solves.done.items()))


class Factor(NamedTuple):
    """P_base or an R_ℓ, from so many trees."""

    value: float
    variance: float  # relative
    trees: int
    effective: float  # (Σ y)² / Σ y²: as many equal trees would carry it

    @property
    def is_known(self) -> bool:
        return self.value > 0 and math.isfinite(self.variance)


class Bias(NamedTuple):
    """Of ln P: its likely size, the part of that which is not noise, and the rate α."""

    likely: float
    certain: float
    alpha: float = math.nan
    # By how much the variances of the last factors add to likely², from the finest down.
    leverage: tuple[float, ...] = ()


@dataclass(frozen=True)
class Product:
    factors: list[Factor]  # by level, from the base on
    variance: float  # relative; it includes the factors' covariances

    @classmethod
    def of(cls, terms: Mapping[int, TermTrees], plan: Plan, work: Sequence[float]) -> "Product":
        """`terms` has each level from the base up to the finest."""
        count = sum(len(each.done) for each in terms.values())
        total = sum(float(each.sums.first[BASE]) for each in terms.values())
        squares = sum(float(each.sums.second[BASE, BASE]) for each in terms.values())
        # As if one more leaf had come out otherwise, since all of them may have agreed so far.
        leaf = float(plan.weights[-1])
        factors, variance = [Factor(0, math.inf, count, 0)], math.inf
        if total:
            variance = max((squares + leaf**2) / total**2 - 1 / count, 0)
            factors = [Factor(total / count, variance, count, total**2 / squares)]
        for level in range(plan.base + 1, max(terms) + 1):
            first, second = terms[level].sums.first, terms[level].sums.second
            trees = len(terms[level].done)
            # The weight of a leaf that has been refined. Less may be nothing but forecasts.
            refined = leaf * math.sqrt(max(work[level] / work[plan.base], 1))
            if not (total and min(first[COARSE], first[FINE]) >= refined):
                factors.append(Factor(0, math.inf, trees, 0))
                variance = math.inf
                continue
            # The delta method: a tree changes ln R by influence · y, and these changes sum to 0.
            influence = np.array([0, -1 / first[COARSE], 1 / first[FINE]])
            own = float(influence @ second @ influence + (refined / first[FINE]) ** 2)
            variance += own + 2 * float(influence @ second[BASE]) / total
            effective = min(first[row] ** 2 / second[row, row] for row in (COARSE, FINE))
            factors.append(Factor(float(first[FINE] / first[COARSE]), own, trees, float(effective)))
        return cls(factors, max(variance, 0))

    @property
    def is_known(self) -> bool:
        return all(each.is_known for each in self.factors)

    @property
    def probability(self) -> float:
        return min(math.prod(each.value for each in self.factors), 1)

    def bias(self, plan: Plan, model: Model) -> Bias:
        """max(|ln R_L|, |ln R_{L−1}| / r) / (r − 1), if each |ln R| is 1 / r of the one before.

        Two levels count, since one may cross zero. Each includes its standard error.
        """
        finest = plan.base + len(self.factors) - 1
        if model.levels == finest + 1:
            return Bias(0, 0)
        if finest == plan.base or finest < model.resolved_level or not self.is_known:
            return Bias(math.nan, math.nan)
        last = [
            (max(abs(math.log(each.value)), _sure_shift(plan, level)), math.sqrt(each.variance))
            for level, each in zip((finest, finest - 1), self.factors[:0:-1], strict=False)
        ]
        shrinks = _shrinking(plan, finest, last, model.refinement)
        scales = [shrinks**-back / (shrinks - 1) for back in range(len(last))]
        return Bias(
            max(s * math.hypot(size, error) for s, (size, error) in zip(scales, last, strict=True)),
            max(s * max(size - error, 0) for s, (size, error) in zip(scales, last, strict=True)),
            math.log(shrinks, model.refinement),
            tuple(each**2 for each in scales),
        )


def _sure_shift(plan: Plan, level: int) -> float:
    """The |ln R| that the probes show at least. Noise in the trees' could end a run too soon."""
    shift, spread = plan.discrepancy(level - 1, level)
    return abs(shift) - 2 * spread / math.sqrt(len(plan.probed[0]))


def _shrinking(
    plan: Plan, finest: int, last: Sequence[tuple[float, float]], refinement: float
) -> float:
    """The factor r by which |ln R| falls from level to level.

    The ratios themselves are too noisy to show more than a first order. The probes' own differences
    are known far better, and their mean falls at least as fast as their root mean square does.
    """
    seen = 0.0
    if len(last) == 2:
        levels = range(max(finest - 2, plan.base + 1), finest + 1)
        sizes = np.array([math.hypot(*plan.discrepancy(level - 1, level)) for level in levels])
        with np.errstate(invalid="ignore", divide="ignore"):
            falls = sizes[:-1] / sizes[1:]
        # One sharp fall may be a difference that crosses zero.
        is_steady = len(falls) == 2 and falls.max() <= 1.5 * refinement**FASTEST_RATE
        strong = falls.min() if is_steady else np.minimum(falls.min(), refinement)
        (size, error), (earlier, its_error) = last
        seen = np.fmax(strong, min((earlier - its_error) / (size + error), refinement))
    return float(np.clip(seen, refinement**SLOWEST_RATE, refinement**FASTEST_RATE))
