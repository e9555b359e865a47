"""What the pilot settles, and what then decides how far a state is refined."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.subset.states import Stage

WIDTH_SAFETY, LEAST_WIDTH = 1.25, 0.01
_LOGISTIC_DEVIATION = math.pi / math.sqrt(3)


class Paths(NamedTuple):
    """States as the moves that led to them, which take far less room than their inputs do.

    The first move has the step 1, and so is a draw from the prior.
    """

    moves: np.ndarray  # [state, move]: its name, or 0 if the state did not take it
    steps: np.ndarray  # [move]

    def only(self, chosen: np.ndarray | slice) -> "Paths":
        return Paths(self.moves[chosen], self.steps)


class Forecast(NamedTuple):
    """Of whether a finer level exceeds the threshold, from a state's rarity on a coarser one."""

    centre: float
    width: float  # a standard deviation

    def chance(self, rarity: np.ndarray) -> np.ndarray:
        """Logistic, since the levels' differences often have heavier tails than a normal law."""
        return 0.5 + 0.5 * np.tanh(_LOGISTIC_DEVIATION * (rarity - self.centre) / self.width / 2)


@dataclass
class Plan:
    """Chains run on the level `base`. The `probes` are states near the threshold."""

    base: int
    stages: list[Stage]
    knots: np.ndarray  # [2, knot]: increasing scores, and their rarities
    probes: Paths
    probed: list[np.ndarray]  # their scores on each level from the base on

    @property
    def finest(self) -> int:
        return self.base + len(self.probed) - 1

    @property
    def weights(self) -> np.ndarray:
        """Of a state after 0, 1, … stages."""
        return np.cumprod([1.0, *(1 / each.length for each in self.stages)])

    def rarity(self, scores: np.ndarray | float) -> np.ndarray:
        """u(q) = −ln P(score on the base ≥ q), roughly.

        On this scale a shift by d changes the probability by the factor exp(d), whatever the
        output's unit and the shape of its tail.
        """
        known, rarities = self.knots
        slope = (rarities[-1] - rarities[-2]) / (known[-1] - known[-2])
        beyond = np.maximum(scores - known[-1], 0)
        return np.asarray(np.interp(scores, known, rarities) + slope * beyond)

    def discrepancy(self, coarse: int, fine: int) -> tuple[float, float]:
        """The mean and the deviation of the rise in the probes' rarity between two levels."""
        lower, upper = (self.probed[level - self.base] for level in (coarse, fine))
        solved = np.isfinite(lower) & np.isfinite(upper)
        if np.count_nonzero(solved) < 2:
            return 0, math.inf
        rises = self.rarity(upper[solved]) - self.rarity(lower[solved])
        return float(rises.mean()), float(rises.std(ddof=1))

    def forecast(self, coarse: int, fine: int, target: float) -> Forecast:
        """Half the shift counts as spread, since the probes may have missed a part of the event."""
        shift, spread = self.discrepancy(coarse, fine)
        width = max(WIDTH_SAFETY * math.hypot(spread, shift / 2), LEAST_WIDTH)
        return Forecast(float(self.rarity(target)) - shift, width)


def knots_of(scores: Sequence[np.ndarray], rarities: Sequence[float]) -> np.ndarray:
    """From the pilot's scores after each stage, and the rarity of that stage's set."""
    found: dict[float, float] = {}
    for number, (each, rarity) in enumerate(zip(scores, rarities, strict=True), 1):
        solved = np.sort(each[np.isfinite(each)])
        shares = (0, 0.5, 0.75, 0.9, 0.97) if number == len(scores) else (0, 0.5, 0.75)
        for score in {*solved[[int(share * len(solved)) for share in shares]].tolist()}:
            found[score] = rarity - math.log(np.mean(each >= score))
    if len(found) == 1:  # all but a few scores are equal
        found[float(solved[-1])] = rarity - math.log(np.mean(each >= solved[-1]))
    known = sorted(found)
    return np.array([known, np.maximum.accumulate([found[score] for score in known])])
