"""The cheapest sample counts for a variance budget, for random and for quasi-random points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mlmc_hpc.estimators.base import MOST_SAMPLES
from mlmc_hpc.statistics.ranges import count_above
from mlmc_hpc.statistics.terms import by_level

QUICKNESS_PRICE = 1.02  # the factor on the cost that is worth paying for no more fine samples
PILOT = (128, 64, 32, 16, 16, 8)  # the first samples by level; the last entry repeats
PILOT_POINTS = (8, 4, 2, 1)  # the same, in points of each randomisation
PILOT_STEPS = 32  # of each chain
PILOT_PRICE = 0.1  # the share of a run's cost beyond which a level's pilot is cut
FEWEST = 3  # samples to which it may be cut
SMALL_SHARE = 0.04  # of the squared error; a pilot that adds more is not left cut


class Need(NamedTuple):
    """Σ V / N ≤ budget, where V [level, component] was found with `done` samples."""

    variances: np.ndarray
    costs: np.ndarray
    budget: np.ndarray
    done: np.ndarray


class Allocation(Protocol):
    @property
    def growth(self) -> float:
        """The most that a count grows before the variances are looked at again."""

    @property
    def rate(self) -> float:
        """The variance of a mean is planned to fall like N^(−rate)."""

    def pilot(self, level: int) -> int: ...

    def fewest(self, level: int) -> int:
        """The count to which a pilot may be cut."""

    def counts(self, need: Need) -> np.ndarray:
        """The cheapest counts that meet the need, by level."""

    def next_counts(self, need: Need) -> np.ndarray:
        """The counts to take in the next round, which may cost a little more than the cheapest."""

    def last_counts(self, need: Need) -> np.ndarray:
        """The counts after the last round, if the variances stayed as they are."""

    def target(self, wanted: float, done: int = 0, failed: int = 0) -> int:
        """`wanted` successful samples plus the failed ones, rounded up to an allowed count."""


class Independent:
    growth, rate = 8, 1

    def pilot(self, level: int) -> int:
        return by_level(PILOT, level)

    def fewest(self, level: int) -> int:
        return FEWEST

    def counts(self, need: Need) -> np.ndarray:
        return optimal_counts(*need)

    def next_counts(self, need: Need) -> np.ndarray:
        return quick_counts(*need)

    def last_counts(self, need: Need) -> np.ndarray:
        while True:
            wanted = np.minimum(self.next_counts(need), self.growth * need.done)
            counts = np.where(wanted > need.done, [*map(self.target, wanted)], need.done)
            if np.all(counts <= need.done):
                return counts
            need = need._replace(done=counts)

    def target(self, wanted: float, done: int = 0, failed: int = 0) -> int:
        return count_above(math.ceil(min(wanted, MOST_SAMPLES)) + failed)


class Weighted(Independent):
    """Samples with weights, which are worth fewer than their number."""

    fewest = Independent.pilot


@dataclass(frozen=True)
class Correlated(Independent):
    """Samples that are states of Markov chains. `chains` is the number of chains by level."""

    chains: Sequence[int]
    growth = 4

    def pilot(self, level: int) -> int:
        return PILOT_STEPS * by_level(self.chains, level)

    fewest = pilot


@dataclass(frozen=True)
class Doubling:
    """Multilevel quasi-Monte Carlo (Giles and Waterhouse, 2009).

    A rule is best at powers of two, so the level with the largest V / (N² C) doubles its points.
    """

    shifts: int
    growth = 2
    rate = 1.5  # the best rules have 2

    def pilot(self, level: int) -> int:
        return self.shifts * by_level(PILOT_POINTS, level)

    fewest = pilot

    def counts(self, need: Need) -> np.ndarray:
        variances, costs, budget, done = need
        counts, parts = done.copy(), variances / done[:, None] / budget
        while (shares := parts.sum(axis=0))[worst := shares.argmax()] > 1:
            level = (parts[:, worst] / (counts * costs)).argmax()
            if counts[level] >= MOST_SAMPLES:
                break
            counts[level] *= 2
            parts[level] /= 2**self.rate
        return counts

    next_counts = last_counts = counts

    def target(self, wanted: float, done: int = 0, failed: int = 0) -> int:
        # Failed points are part of the rule, so only a doubling makes up for them.
        points = math.ceil(max(min(wanted, MOST_SAMPLES), done + failed + 1) / self.shifts)
        return self.shifts << (points - 1).bit_length()


def affordable_pilots(need: Need, pilots: np.ndarray) -> np.ndarray:
    """`need.done`, raised towards `pilots` as far as each level's cost stays a small share."""
    cheap = PILOT_PRICE * (optimal_counts(*need) @ need.costs) / need.costs
    return np.maximum(need.done, np.fmin(np.floor(cheap), pilots))


def optimal_counts(
    variances: np.ndarray, costs: np.ndarray, budget: np.ndarray, done: np.ndarray
) -> np.ndarray:
    """Minimise Σ N C subject to Σ V / N ≤ budget and N ≥ done; V is [level, component].

    Free of the bounds, N ∝ √(V / C). A level that already has more keeps its count, and what it
    saves of the budget goes to the others. Each level gets the most that any component needs.
    """
    shape, done = np.sqrt(variances / costs[:, None]), done[:, None]
    open_levels = np.ones(variances.shape, bool)
    for _ in costs:
        left = budget - (variances / done).sum(axis=0, where=~open_levels)
        effort = (shape * costs[:, None]).sum(axis=0, where=open_levels)
        counts = shape * effort / np.where(effort > 0, left, 1)
        if not (open_levels & (counts <= done)).any():
            break
        open_levels &= counts > done
    return np.where(open_levels, counts, done).max(axis=1)


def quick_counts(
    variances: np.ndarray, costs: np.ndarray, budget: np.ndarray, done: np.ndarray
) -> np.ndarray:
    """The optimal counts, or ones within 2% of their cost that add only to the coarser levels.

    A few more fine samples keep a whole machine waiting, and the optimum is flat.
    """
    best = optimal_counts(variances, costs, budget, done)
    for levels in range(1, len(costs)):
        left = budget - (variances[levels:] / done[levels:, None]).sum(axis=0)
        if np.all(left > 0):
            coarse = optimal_counts(variances[:levels], costs[:levels], left, done[:levels])
            counts = np.append(coarse, done[levels:])
            if counts @ costs <= QUICKNESS_PRICE * best @ costs:
                return counts
    return best
