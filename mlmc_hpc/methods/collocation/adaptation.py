"""The decisions of a run: which grids to refine, when to add a level, and when to give up."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mlmc_hpc.estimators.bias import estimate_bias
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.collocation.blocks import DRAWS, MOST_RANKS, Block, Nodes, Probe
from mlmc_hpc.methods.collocation.goal import Goal
from mlmc_hpc.methods.collocation.grid import Index, can_be_refined, size_of
from mlmc_hpc.methods.collocation.quadrature import Quadrature
from mlmc_hpc.methods.collocation.rules import HIGHEST_ORDER
from mlmc_hpc.methods.collocation.solves import Solves
from mlmc_hpc.model import FIRST_LEVELS
from mlmc_hpc.statistics.terms import Term

Requests = Iterator[Mapping[Term, list[Block]]]
"""Each is solved before the next is asked for."""

BULK = 0.5  # the share of the error that one round takes on (Dörfler's marking)
BIAS_SHARE = 0.7  # of the tolerance, above which a level is added
LEAST_ROOM = 0.5  # of the tolerance, that the quadrature gets whatever the bias is
# A grid's rate is judged from so many points on, and over so large a growth.
TRIAL_POINTS, TRIAL_GROWTH = 4096, 16
_CONFIRMED = 0.05  # of the tolerance
_SMALL_GRID = 64  # points, which any grid may add in one round


class Round(NamedTuple):
    """What was known after one. Arrays are by column, and `means` by level first."""

    means: np.ndarray
    quadrature: np.ndarray
    bias: np.ndarray
    alpha: np.ndarray
    work: float

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.means.sum(axis=0))


class Adaptation:
    """It sees only the blocks that it has asked for, so a resumed run decides as a fresh one."""

    goal: Goal

    def __init__(self, problem: Problem, solves: defaultdict[Term, Solves]) -> None:
        self._problem, self._solves = problem, solves
        self.quadratures: list[Quadrature] = []
        self.uniform: list[bool] = []  # by rank: whether Gauss–Legendre suits that input
        self.rounds: list[Round] = []
        self.obstacle = ""  # why the grids were given up
        self._used: defaultdict[Term, dict[tuple[int, ...], int]] = defaultdict(dict)

    def points_of(self, term: Term) -> int:
        return sum(self._used[term].values())

    def run(self, layout: Callable[[], Layout]) -> Requests:
        model, finest = self._problem.model, self._problem.resources.max_level
        base = self._problem.keys.min_level or 0
        least = max(base + FIRST_LEVELS - 1, model.resolved_level, (model.levels or 0) - 1)
        top = min(least, finest)
        for level in range(base, top + 1):
            self._add_level(level)
        while True:
            for request in self._round(layout):
                for term, blocks in request.items():
                    self._used[term].update((each.numbers, each.size) for each in blocks)
                yield request
            if self.obstacle:
                return
            latest, top = self.rounds[-1], self.quadratures[-1].term.level
            tolerance, error = self.goal.tolerances(latest.mean), self.goal.error
            of_bias = error(0 * latest.quadrature, np.nan_to_num(latest.bias)) / tolerance
            of_grids = error(latest.quadrature, 0 * latest.quadrature) / tolerance
            room = 1 - of_bias if self._problem.keys.confidence else _other_side(of_bias)
            wants_level = (of_bias > BIAS_SHARE) & (top < finest)
            room = np.where(wants_level | (of_bias >= 1), LEAST_ROOM, room)
            if (short := of_grids > room).any():
                self.obstacle = self._refine(np.where(short, 1 / tolerance, 0))
                if self.obstacle and not self._add_checks():
                    return
            elif wants_level.any():
                self._add_level(top + 1)
            elif not (self._confirm_small_base(1 / tolerance) or self._add_checks()):
                return

    def _add_level(self, level: int) -> None:
        problem, model = self._problem, self._problem.model
        term = Term.pair(level) if self.quadratures else Term.alone(level)
        # Times would make the answer depend on the machine.
        cost = sum(model.work(n) or model.refinement ** (2 * n) for n in term.levels)
        checks = _whole_blocks(problem.keys.checks)
        self.quadratures.append(Quadrature(term, self._solves[term], problem.seed, cost, checks))

    def _round(self, layout: Callable[[], Layout]) -> Requests:
        """The coarsest level that opens an input probes it for all."""
        probes: list[tuple[Quadrature, Probe]] = []
        for each in self.quadratures:
            ranks = range(len(self.uniform) + len(probes), each.opened)
            probes += [(each, Probe(rank)) for rank in ranks]
        yield {
            each.term: [*each.random_blocks(), *(p for owner, p in probes if owner is each)]
            for each in self.quadratures
        }
        for each, probe in probes:
            # A mode that a coarse mesh cannot see is most likely of the same kind as the last.
            self.uniform.append(probe.levels_off(each.solves[probe][:, 0], any(self.uniform[-1:])))
        if not self.rounds:
            self.goal = Goal(self._problem, layout(), self.quadratures[0].solves[Nodes()][0, 0])
        for each in self.quadratures[len(self.rounds[-1].means) if self.rounds else 0 :]:
            each.start(self.goal.shift)
        yield {each.term: each.grid_blocks(self.uniform) for each in self.quadratures}
        for each in self.quadratures:
            each.update()
        self.rounds.append(self._assess())

    def _assess(self) -> Round:
        terms, model = self.quadratures, self._problem.model
        means, errors = np.array([e.mean for e in terms]), np.array([e.errors.total for e in terms])
        # Those errors are about three standard errors.
        bias, _, _, alpha = estimate_bias(means[1:], errors[1:] / 3, model.refinement)
        if terms[-1].term.level + 1 == model.levels:
            bias = np.zeros_like(bias)
        work = sum(self.points_of(each.term) * each.cost for each in terms)
        return Round(means, errors.sum(axis=0), bias, alpha, work)

    def _confirm_small_base(self, weights: np.ndarray) -> bool:
        """A few nodes cannot tell a slight kink from a smooth bend, and more cost little."""
        base, keys = self.quadratures[0], self._problem.keys
        gains, before = base.gains(weights), len(base.grid.frontier)
        for index in sorted(gains, key=lambda index: -gains[index]):
            has_room = base.grid.points < min(keys.checks, keys.max_points)
            if has_room and can_be_refined(index) and gains[index] > _CONFIRMED / len(gains):
                base.grid.refine(index)
        return len(base.grid.frontier) < before

    def _add_checks(self) -> bool:
        """Before the end: all on the base level, and on others a share of its cost or their own."""
        before, most = [each.draws for each in self.quadratures], self._problem.keys.checks
        for each in self.quadratures:
            wanted = max(most * self.quadratures[0].cost / each.cost / 2, each.grid.points / 8)
            wanted = min(wanted, most) if each.term.is_pair else most
            each.draws = max(each.draws, _whole_blocks(wanted))
        return before != [each.draws for each in self.quadratures]

    def _refine(self, weights: np.ndarray) -> str:
        """Where the error per cost is largest. Returns the reason if that is hopeless."""
        most = self._problem.keys.max_points
        candidates: list[tuple[float, float, Quadrature, Index]] = []  # no index: more inputs
        stuck: defaultdict[str, float] = defaultdict(float)  # errors that stay, by the reason
        for each in self.quadratures:
            if reason := _stalled(each, weights, most):
                return reason
            for index, gain in each.gains(weights).items():
                if each.grid.points >= most:
                    stuck[f"a grid has reached max_points, which is {most:,}"] += gain
                elif not can_be_refined(index):
                    stuck[f"an input would need over {2 * HIGHEST_ORDER + 1} nodes"] += gain
                else:
                    candidates.append((gain / size_of(index) / each.cost, gain, each, index))
            stuck["rounding errors exceed it"] += (each.errors.rounding * weights).max()
            gain = (each.errors.tail * weights).max()
            if each.more_inputs:
                candidates.append(
                    (gain / (each.more_inputs + each.draws) / each.cost, gain, each, ())
                )
            else:
                stuck[f"over {MOST_RANKS:,} inputs matter"] += gain
        left, lost = sum(gain for _, gain, _, _ in candidates), sum(stuck.values())
        # Once that is beyond the tolerance, there is little use in making the rest far smaller.
        if left <= lost * (1 if lost > 1 else 0.01):
            return max(stuck, key=stuck.__getitem__)
        limits = {each: min(2 * each.grid.points + _SMALL_GRID, most) for each in self.quadratures}
        left *= BULK
        for _, gain, each, index in sorted(candidates, key=lambda candidate: -candidate[0]):
            if not index:
                each.opened += each.more_inputs
            elif each.grid.points < limits[each]:
                each.grid.refine(index)
            if (left := left - gain) <= 0:
                break
        return ""


def _stalled(quadrature: Quadrature, weights: np.ndarray, most: int) -> str:
    """Says so if its error falls more slowly than N^−½, and N⁻¹ would not do by `most` points."""
    if (points := quadrature.grid.points) < TRIAL_POINTS:
        return ""
    errors = {count: (error * weights).max() for count, error in quadrature.history.items()}
    then = max(count for count in errors if count * TRIAL_GROWTH <= points)
    # Errors jump from round to round, so the least of the last doubling counts.
    lately = min(error for count, error in errors.items() if 2 * count >= points)
    if lately <= max(errors[then] * (then / points) ** 0.5, most / points):
        return ""
    return (
        f"from {then:,} to {points:,} points, the error of level {quadrature.term.level} fell more "
        "slowly than that of random points would"
    )


def _whole_blocks(draws: float) -> int:
    return -(-int(draws) // DRAWS) * DRAWS


def _other_side(side: np.ndarray) -> np.ndarray:
    """Of a right triangle whose hypotenuse is 1."""
    return np.sqrt(1 - np.minimum(side, 1) ** 2)
