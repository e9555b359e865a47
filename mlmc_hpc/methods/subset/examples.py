"""Samples in the event: one from each of the first trees that reach it."""

from dataclasses import dataclass, field

import numpy as np

from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.subset.names import RACE, uniforms
from mlmc_hpc.methods.subset.states import States
from mlmc_hpc.parallel.level_evaluator import LevelEvaluator
from mlmc_hpc.results.samples import KeptLevel
from mlmc_hpc.statistics.kept import LARGEST_INPUT, MOST_NUMBERS, Kept
from mlmc_hpc.statistics.terms import Term

DEFAULT_COUNT = 100
NORMALS = "xi"


@dataclass(frozen=True)
class Examples:
    """Arrays start with the example, in the order of the trees.

    A state is chosen in proportion to its weight, and stands for its whole tree's. So weighted
    means over the examples estimate means given the event.
    """

    trees: np.ndarray
    weights: np.ndarray
    ranks: np.ndarray  # exponential with the state's weight as its rate; a tree's least one wins
    outputs: np.ndarray
    inputs: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, states: States, weights: np.ndarray) -> "Examples":
        ranks = -np.log(uniforms(states.names, RACE)) / weights
        return cls(states.trees, weights, ranks, states.outputs, {NORMALS: states.x})

    def most(self, asked: int | None) -> int:
        """How many such examples to keep, given `keep_samples`."""
        numbers = self.inputs[NORMALS][0].size + self.outputs[0].size
        return max(min(DEFAULT_COUNT, MOST_NUMBERS // numbers), 1) if asked is None else asked

    def with_named_inputs(self, level: LevelEvaluator) -> "Examples":
        x, built = self.inputs[NORMALS], level.built
        if built.local_inputs is not None:
            return self
        (named,) = built.named_inputs(x.copy(), False, LARGEST_INPUT)
        small = {n: np.array(e, float) for n, e in named.items() if np.size(e[0]) <= LARGEST_INPUT}
        return Examples(self.trees, self.weights, self.ranks, self.outputs, small | self.inputs)

    def kept(self, level: int, layout: Layout, fields: tuple[str, ...]) -> KeptLevel:
        inputs = {name: each[:, None] for name, each in self.inputs.items()}
        logarithms = np.log(self.weights)[:, None, None]
        part = Kept(self.trees, self.outputs[:, None, None], [inputs], logarithms)
        return KeptLevel(Term.alone(level), [part], int(self.trees[-1]) + 1, [], layout, fields)


def best_of(asked: int | None, *parts: Examples | None) -> Examples | None:
    """One for each of the first trees."""
    given = [each for each in parts if each]
    if not (given and (count := given[0].most(asked))):
        return None
    trees, weights, ranks, outputs = (
        np.concatenate([getattr(each, name) for each in given])
        for name in ("trees", "weights", "ranks", "outputs")
    )
    order = np.lexsort((ranks, trees))
    first = np.flatnonzero(np.diff(trees[order], prepend=-1))
    totals, chosen = np.add.reduceat(weights[order], first)[:count], order[first[:count]]
    inputs = {
        name: np.concatenate([each.inputs[name] for each in given])[chosen]
        for name in given[0].inputs
        if all(name in each.inputs for each in given)
    }
    return Examples(trees[chosen], totals, ranks[chosen], outputs[chosen], inputs)
