"""The samples of the estimate: trees of states on the base level, and their selective refinement.

A root is a draw from the prior. A state that passes the next threshold is replaced by a chain of n
states with 1 / n of its weight each (generalised splitting; Botev and Kroese). The other states are
*leaves*. For any f, Σ weight · f(leaf) has the mean E[f], however slowly the chains mix. Trees are
independent, so their spread gives the error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.subset.examples import Examples, best_of
from mlmc_hpc.methods.subset.names import ROULETTE, root_names, uniforms
from mlmc_hpc.methods.subset.plan import Plan
from mlmc_hpc.methods.subset.states import Solver, States
from mlmc_hpc.noise import leading_normals
from mlmc_hpc.parallel.tasks import Task

# A tree's weight in the event: on the base, on the level below its term's, and on its term's.
BASE, COARSE, FINE = range(3)
# However sure the forecast, each level is given this share of the chains' work, at random.
BLIND_SHARE = 0.1


@dataclass
class TreeSums:
    """Over trees, whose weights in the event are the vector y of BASE, COARSE and FINE."""

    first: np.ndarray  # Σ y
    second: np.ndarray  # Σ y yᵀ
    states: np.ndarray  # after 0, 1, … stages
    accepted: np.ndarray  # the moves that led to those
    examples: Examples | None = None

    @classmethod
    def empty(cls, plan: Plan) -> "TreeSums":
        return cls(np.zeros(3), np.zeros((3, 3)), *np.zeros((2, len(plan.stages) + 1), int))

    def add(self, other: "TreeSums", examples: int | None) -> None:
        self.first += other.first
        self.second += other.second
        self.states += other.states
        self.accepted += other.accepted
        self.examples = best_of(examples, self.examples, other.examples)


class Grow(NamedTuple):
    """Asks for trees. `work` is that of a solve, by level, and `examples` is None by default."""

    plan: Plan
    work: Sequence[float]
    examples: int | None

    @property
    def base(self) -> int:
        return self.plan.base

    def run(self, solve: Solver, task: Task) -> TreeSums:
        sums, inputs = TreeSums.empty(self.plan), solve.forwards[self.base].inputs
        every = root_names(solve.seed, task.term.stream, task.start, task.stop)
        for batch in solve.batches(len(every), self.base):
            names, trees = every[batch], np.arange(task.start, task.stop)[batch]
            roots = solve(self.base, names, trees, leading_normals(solve.seed, names, inputs))
            _Forest(self, solve, task.level, sums, roots).grow()
        if found := sums.examples:
            sums.examples = solve.evaluate.on_level(task.level, found.with_named_inputs)
        return sums


class _Leaves(NamedTuple):
    """On their way up the levels. A leaf goes on while its `luck` is below its `reach`."""

    states: States
    luck: np.ndarray  # uniform
    reach: np.ndarray  # the probability that it has got this far
    chances: np.ndarray  # [leaf, 2]: of the event on COARSE and FINE, as the level below saw them

    def only(self, chosen: np.ndarray) -> "_Leaves":
        return _Leaves(self.states.only(chosen), *(each[chosen] for each in self[1:]))


class _Forest:
    """The trees of some roots, for the term that ends on the level `top`."""

    def __init__(
        self, request: Grow, solve: Solver, top: int, sums: TreeSums, roots: States
    ) -> None:
        self._plan, self._work, self._solve = request.plan, request.work, solve
        self._top, self._sums, self._roots = top, sums, roots
        self._target, self._weights = solve.event.target, request.plan.weights
        self._totals = np.zeros((len(roots.trees), 3))
        self._examples = request.examples
        self._forecasts = {
            (level, aim): self._plan.forecast(level, aim, self._target)
            for aim in (top - 1, top)
            for level in range(self._plan.base, aim)
        }

    def grow(self) -> None:
        base = self._plan.base
        for states, weight in self._leaves(self._roots, 0):
            self._credit(states, BASE, weight * (states.scores > self._target))
            if self._top == base:
                self._keep_examples(states, np.full(len(states.names), weight))
            else:
                luck = uniforms(states.names, ROULETTE)
                start = _Leaves(states, luck, np.ones(len(luck)), np.zeros((len(luck), 2)))
                self._refine(start, base, weight)
        self._sums.first += self._totals.sum(axis=0)
        self._sums.second += self._totals.T @ self._totals

    def _leaves(self, states: States, depth: int) -> Iterator[tuple[States, float]]:
        """Depth first, so that a large tree takes no more memory than a small one."""
        self._sums.states[depth] += len(states.names)
        if depth == len(self._plan.stages):
            yield states, self._weights[depth]
            return
        stage = self._plan.stages[depth]
        passed = states.scores > stage.threshold
        yield states.only(~passed), self._weights[depth]
        seeds = states.only(passed)
        for batch in self._solve.batches(len(seeds.names), self._plan.base, stage.length):
            chains, accepted = self._solve.chains(seeds.only(batch), stage)
            self._sums.accepted[depth + 1] += np.count_nonzero(accepted)
            yield from self._leaves(chains, depth + 1)

    def _refine(self, leaves: _Leaves, level: int, weight: float) -> None:
        """A leaf counts Σ (h_j − h_{j−1}) / r_j over the levels j that it reaches.

        h_j is its chance of the event as level j forecasts it, and r_j its probability of reaching
        j. The last h is the event itself, so the sum is unbiased whatever the forecasts are worth.
        """
        states, chances = leaves.states, self._chances(leaves, level)
        gains = weight * (chances - leaves.chances) / leaves.reach[:, None]
        self._credit(states, slice(COARSE, FINE + 1), gains)
        if level == self._top:
            self._keep_examples(states, weight / leaves.reach)
            return
        # The best probability goes like the deviation of what is at stake, over √work.
        cheapness = self._work[self._plan.base] / self._work[level + 1]
        doubt = 2 * np.sqrt(np.max(chances * (1 - chances), axis=1) * cheapness)
        wanted = np.maximum(weight / self._weights[-1] * doubt, BLIND_SHARE * cheapness)
        onward = leaves._replace(reach=np.minimum(leaves.reach, wanted), chances=chances)
        chosen = np.flatnonzero(onward.luck < onward.reach)
        for batch in self._solve.batches(len(chosen), level + 1):
            some = onward.only(chosen[batch])
            names, trees, x, *_ = some.states
            finer = self._solve(level + 1, names, trees, self._solve.lifted(level + 1, names, x))
            self._refine(some._replace(states=finer), level + 1, weight)

    def _chances(self, leaves: _Leaves, level: int) -> np.ndarray:
        scores, chances = leaves.states.scores, leaves.chances.copy()
        rarity = self._plan.rarity(scores)
        for column, aim in enumerate((self._top - 1, self._top)):
            if level < aim:
                chances[:, column] = self._forecasts[level, aim].chance(rarity)
            elif level == aim:
                chances[:, column] = scores > self._target
        return chances

    def _credit(self, states: States, columns: int | slice, gains: np.ndarray) -> None:
        np.add.at(self._totals[:, columns], states.trees - self._roots.trees[0], gains)

    def _keep_examples(self, states: States, weights: np.ndarray) -> None:
        if self._examples != 0 and (inside := states.scores > self._target).any():
            found = Examples.of(states.only(inside), weights[inside])
            self._sums.examples = best_of(self._examples, self._sums.examples, found)
