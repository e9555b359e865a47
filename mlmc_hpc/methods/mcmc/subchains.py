"""How many steps a level's chain takes for each proposal to the level above it.

`below` are a term's levels from the base up to the one that proposes, and `time` is that one's
autocorrelation time.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.methods.mcmc.state import LevelChain, subchain_lengths
from mlmc_hpc.methods.mcmc.trace import PROBE

MOST_SUBSAMPLING, MOST_FINE_SUBSAMPLING = 2**14, 64
MOST_SHORTENING = 16
TOO_CORRELATED, TOO_CORRELATED_IN_LANES = 0.3, 0.6


Work = Callable[[int], float] | None  # of one solve, by level


def step_work(levels: Sequence[LevelChain], work: Callable[[int], float]) -> float:
    """Of one step of one chain of the last level."""
    total = 0.0
    for chain, length in zip(levels, subchain_lengths(levels), strict=True):
        solves = 2 if chain.state and chain.state.gradient is not None else 1
        total = length * total + solves * work(chain.level)
    return total


def most_subsampling(below: Sequence[LevelChain]) -> int:
    """It is more where short subchains make their steps cheap."""
    if len(below) == 1:
        return MOST_SUBSAMPLING
    return int(MOST_FINE_SUBSAMPLING * min(below[-1].shortening, MOST_SHORTENING))


def first_subsampling(below: Sequence[LevelChain], time: float, work: Work) -> int:
    """The time is that of long subchains. Short ones mix better for their length, but only those
    of the base, since the others are made of short moves already.

    With `work`, the subchain grows up to twofold while it costs less than the solve that follows.
    """
    steps, shortening = time, min(below[-1].shortening, MOST_SHORTENING)
    if len(below) > 2:
        steps *= shortening
    elif shortening > 1:
        steps = max(steps * math.sqrt(min(steps, shortening)), shortening)
    if work:
        restarted = replace(below[-1], subsampling=below[-1].subchain)
        affordable = work(below[-1].level + 1) / step_work([*below[:-1], restarted], work)
        steps = max(steps, round(min(2 * steps, affordable)))
    return max(int(min(steps, most_subsampling(below))), 1)


def measured_subsampling(
    below: Sequence[LevelChain], top: LevelChain, time: float, correlations: np.ndarray
) -> int:
    """Above shortened subchains the first rate is a guess, which a stage may show too low."""
    present, shortening = top.subsampling, below[-1].shortening
    correlation = min(max(np.median(correlations), correlations[PROBE]), 0.99)
    if shortening <= 1 or correlation <= (TOO_CORRELATED_IN_LANES if top.lanes else TOO_CORRELATED):
        return present
    # Over one autocorrelation time, a correlation falls to exp(−2). Lanes need only half of that.
    times = 0.5 if top.lanes else 1
    wanted = min(-2 * times * present / math.log(correlation), 2 * time * shortening)
    return max(int(min(wanted, most_subsampling(below))), present)


def restarted_subchain(subsampling: int, acceptance: float) -> int:
    """The more a level rejects, the better short moves serve it than independent proposals."""
    return max(round(subsampling * max(acceptance**3, 1 / MOST_SHORTENING)), 1)
