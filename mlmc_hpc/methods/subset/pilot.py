"""The pilot: adaptive subset simulation (Au and Beck), and the choice of the chains' level.

It only steers. The estimate takes none of its samples, so its adaptation causes no bias.
"""

import itertools
import math
from collections.abc import Generator, Sequence
from typing import TypeVar

import numpy as np

from mlmc_hpc.methods.subset.event import Event
from mlmc_hpc.methods.subset.levels import Levels
from mlmc_hpc.methods.subset.names import PILOT_STREAM, root_names
from mlmc_hpc.methods.subset.plan import Paths, Plan, knots_of
from mlmc_hpc.methods.subset.rounds import Move, Solve, Visited
from mlmc_hpc.methods.subset.states import Stage

STATES, PROBES = 1000, 48
CHAIN_LENGTH = 10  # so a tenth of the states pass each threshold
ENOUGH_BEYOND = 1 / 16  # of the states; a further stage would then cost more than it gains
RAREST = 1e-16
FIRST_STEP, LARGEST_STEP = 0.8, 0.95
AIMED_ACCEPTANCE, GOOD_ACCEPTANCE, MOST_TRIES = 0.35, (0.22, 0.52), 6
# Of the rarity between the base and the finest level. The variance grows like exp(spread²).
MOST_SHIFT, MOST_SPREAD = 2, 1.25
# Above the first candidate for the base: if the chains get stuck, and if the levels disagree.
LEVELS_IF_STUCK, LEVELS_IF_APART = 2, 4

T = TypeVar("T")
Asking = Generator[Solve | Move, Visited, T]


class Pilot:
    """It yields requests and is sent their answers, so a resumed run replays it from those."""

    def __init__(self, seed: int, event: Event, levels: Levels, work: Sequence[float]) -> None:
        self._seed, self._event, self._levels, self._work = seed, event, levels, work
        self._streams = itertools.count(PILOT_STREAM)

    def run(self) -> Asking[Plan | str]:
        """The plan for the coarsest level that can guide the chains, or why there is none."""
        levels = self._levels
        base = levels.first
        while True:
            plan = yield from self._stages(base)
            if isinstance(plan, str):
                if base >= min(levels.first + LEVELS_IF_STUCK, levels.last):
                    return plan
                base += 1
                continue
            for level in range(base + 1, levels.finest_above(base) + 1):
                plan.probed.append((yield Solve(base, level, plan.probes)).scores[:, 0])
            guide = next(n for n in range(base, plan.finest + 1) if self._can_guide(plan, n))
            if guide == base or base == levels.last:
                return plan
            if base >= max(levels.first + LEVELS_IF_APART, levels.least):
                return _disagreement(plan, self._event)
            base = min(guide, base + 2, levels.last)

    def _can_guide(self, plan: Plan, level: int) -> bool:
        """At the limits a run takes about four times the work, which a next level may undercut."""
        if level == plan.finest:
            return True
        shift, spread = plan.discrepancy(level, plan.finest)
        leeway = min(max(math.log(self._work[level + 1] / self._work[level], 4), 0.5), 1)
        return abs(shift) <= leeway * MOST_SHIFT and spread <= leeway * MOST_SPREAD

    def _stages(self, base: int) -> Asking[Plan | str]:
        paths, target = Paths(self._names(STATES)[:, None], np.ones(1)), self._event.target
        scores = (yield Solve(base, base, paths)).scores[:, 0]
        history, rarities, stages = [scores], [0.0], list[Stage]()
        while True:
            threshold = _next_threshold(scores)
            if threshold is None or rarities[-1] > -math.log(RAREST):
                return _dead_end(self._event, base, scores, rarities[-1], threshold is None)
            passed = scores > threshold
            if np.mean(scores > target) >= ENOUGH_BEYOND or scores[passed].min() > target:
                break
            stage = Stage(threshold, max(round(1 / passed.mean()), 2), _next_step(stages))
            paths, scores, stage = yield from self._chains(
                base, paths.only(passed), scores[passed], stage
            )
            history.append(scores)
            rarities.append(rarities[-1] - math.log(passed.mean()))
            stages.append(stage)
        chosen = _probes(scores, target)
        return Plan(base, stages, knots_of(history, rarities), paths.only(chosen), [scores[chosen]])

    def _chains(
        self, base: int, seeds: Paths, scores: np.ndarray, stage: Stage
    ) -> Asking[tuple[Paths, np.ndarray, Stage]]:
        """Their states and scores, and the stage with a better step."""
        for _ in range(MOST_TRIES):
            visited = yield Move(base, seeds, scores, self._names(len(scores)), stage)
            taken, acceptance = stage.step, float(np.mean(visited.moves[:, 1:] > 0))
            is_good = GOOD_ACCEPTANCE[0] <= acceptance <= GOOD_ACCEPTANCE[1]
            factor = _odds(acceptance) / _odds(AIMED_ACCEPTANCE)
            # Half the way: a small miss is half noise, and in a small set the odds fall faster.
            stage = stage._replace(step=_scaled(taken, math.sqrt(factor)))
            if is_good or stage.step == taken:
                break
        # A chain's state has taken its seed's moves, and those of the chain up to itself.
        own = visited.moves[:, None, 1:] * np.tri(stage.length, stage.length - 1, -1, dtype=bool)
        moves = [np.repeat(seeds.moves, stage.length, axis=0), own.reshape(-1, stage.length - 1)]
        steps = np.append(seeds.steps, [taken] * (stage.length - 1))
        return Paths(np.hstack(moves), steps), visited.scores.ravel(), stage

    def _names(self, count: int) -> np.ndarray:
        return root_names(self._seed, next(self._streams), 0, count)


def _next_threshold(scores: np.ndarray) -> float | None:
    """That about a tenth of the scores exceed, or None if all are equal."""
    solved = np.sort(scores[np.isfinite(scores)])
    if not len(solved) or solved[0] == solved[-1]:
        return None
    lower = solved[solved < solved[-1]]
    return float(lower[np.clip(len(solved) - len(scores) // CHAIN_LENGTH, 1, len(lower)) - 1])


def _next_step(stages: list[Stage]) -> float:
    """As for a half-space, whose distance from the origin grows like √stages.

    If the last step had to shrink far more than that, so does this one.
    """
    if not stages:
        return FIRST_STEP
    steps = [each.step for each in stages[-2:]]
    trend = (steps[-1] / steps[0]) ** 0.8
    return _scaled(steps[-1], min(math.sqrt(len(stages) / (len(stages) + 1)), trend))


def _odds(acceptance: float) -> float:
    known = min(max(acceptance, 0.02), 0.95)
    return known / (1 - known)


def _scaled(step: float, factor: float) -> float:
    """A step is sin θ, and the odds of acceptance go like 1 / tan θ. This scales tan θ."""
    return min(math.sin(math.atan(factor * math.tan(math.asin(step)))), LARGEST_STEP)


def _probes(scores: np.ndarray, target: float) -> np.ndarray:
    """The numbers of distinct states, spread over the half that lies nearest to the threshold."""
    values, first = np.unique(scores, return_index=True)
    # An output that takes few values cannot tell a repeated state from another.
    distinct = first if len(values) > 2 * PROBES else np.arange(len(scores))
    distinct = distinct[np.isfinite(scores[distinct])]
    by_distance = distinct[np.argsort(abs(scores[distinct] - target), kind="stable")]
    nearest = by_distance[: max(len(distinct) // 2, PROBES)]
    return nearest[np.unique(np.linspace(0, len(nearest) - 1, PROBES).astype(int))]


def _dead_end(event: Event, level: int, scores: np.ndarray, rarity: float, is_flat: bool) -> str:
    best = float(scores.max())
    if not is_flat:
        return (
            f"The event is impossible on level {level}, or too rare to estimate: already "
            f"{event.beyond(float(scores.min()))} has a probability of about "
            f"{math.exp(-rarity):.0e}. Check the threshold, its unit and `below`. If only finer "
            "levels can reach it, set min_level."
        )
    if best == -math.inf:
        return f"Every solve on level {level} failed. If it is too coarse, set min_level."
    among = f", in a set of probability about {math.exp(-rarity):.0e}" if rarity else ""
    return (
        f"Subset simulation does not suit this event: {event.of!r} is {event.sign * best:.6g} in "
        f"all {len(scores):,} samples of level {level}{among}, so nothing leads towards the "
        "threshold. It needs an output that nears it gradually, without a cap such as a low "
        'max_time. Otherwise use method = "mlmc".'
    )


def _disagreement(plan: Plan, event: Event) -> str:
    return (
        f"Subset simulation does not suit these levels: up to level {plan.base}, none tells where "
        f"finer ones have {event.beyond(event.target)}. `mlmc-hpc check` shows whether they are "
        "coupled. Set min_level and max_level to one level that is fine enough, or use "
        'method = "mc".'
    )
