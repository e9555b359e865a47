"""States on a group: solving for them, moving them along chains, and lifting them a level."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.mcmc.forward import Forward
from mlmc_hpc.methods.mcmc.proposals.refining import Nesting
from mlmc_hpc.methods.subset.event import Event
from mlmc_hpc.methods.subset.names import LIFT, derived
from mlmc_hpc.noise import leading_normals
from mlmc_hpc.parallel.evaluator import Evaluator

MOST_NUMBERS = 2**21  # in the states that are worked on at once


class Stage(NamedTuple):
    """A state whose score exceeds `threshold` starts a chain of `length` states, itself first."""

    threshold: float
    length: int
    step: float


class States(NamedTuple):
    """Arrays start with the state. One whose solve has failed has the score −∞."""

    names: np.ndarray
    trees: np.ndarray  # the index of the root that it descends from
    x: np.ndarray  # standard normal inputs
    outputs: np.ndarray  # by component
    scores: np.ndarray

    def only(self, chosen: np.ndarray | slice) -> "States":
        return States(*(each[chosen] for each in self))


class Cancelled(Exception):
    """The run is ending, and all ranks of the group drop their task."""


@dataclass
class Solves:
    """By level."""

    done: Counter[int] = field(default_factory=Counter)
    failed: Counter[int] = field(default_factory=Counter)
    cause: str = ""  # of a failure

    def add(self, other: "Solves") -> None:
        self.done.update(other.done)
        self.failed.update(other.failed)
        self.cause = max(self.cause, other.cause)  # whichever came first


def moved(seed: int, x: np.ndarray, names: np.ndarray, step: float) -> np.ndarray:
    """√(1 − s²) x + s z, the preconditioned Crank–Nicolson move.

    It keeps the standard normal law in any dimension, so only leaving the set rejects it.
    """
    return np.asarray(math.sqrt(1 - step**2) * x + step * leading_normals(seed, names, x.shape[1]))


class Solver:
    """For one task. `forwards` has its levels, and `nestings` all of them but the coarsest."""

    def __init__(
        self,
        seed: int,
        event: Event,
        evaluate: Evaluator,
        forwards: Mapping[int, Forward],
        nestings: Mapping[int, Nesting],
    ) -> None:
        self.seed, self.event, self.evaluate = seed, event, evaluate
        self.forwards, self._nestings = forwards, nestings
        self.base, self.solves = min(forwards), Solves()

    def __call__(self, level: int, names: np.ndarray, trees: np.ndarray, x: np.ndarray) -> States:
        if self.evaluate.should_stop():
            raise Cancelled
        forward = self.forwards[level]
        found = forward(x)
        scores = self.event.sign * found.values[:, forward.observed.start]
        self.solves.done[level] += len(x)
        if failures := int(found.failed.sum()):
            scores[found.failed] = -np.inf
            self.solves.failed[level] += failures
            self.solves.cause = self.evaluate.failure
        return States(names, trees, x, found.values, scores)

    def batches(self, count: int, level: int, copies: int = 1) -> Iterator[slice]:
        """Of so many states, those whose `copies` on this level fit in memory together."""
        forward = self.forwards[level]
        size = max(MOST_NUMBERS // (copies * (forward.inputs + forward.layout.size)), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def chains(self, seeds: States, stage: Stage) -> tuple[States, np.ndarray]:
        """All their states, step by step, and which of those an accepted move led to."""
        visited = [seeds._replace(names=derived(seeds.names, 0))]
        accepted = [np.zeros(len(seeds.names), bool)]
        for tag in range(1, stage.length):
            here, names = visited[-1], derived(seeds.names, tag)
            there = self(self.base, names, here.trees, moved(self.seed, here.x, names, stage.step))
            stays = ~(there.scores > stage.threshold)
            for new, old in zip(there[2:], here[2:], strict=True):
                new[stays] = old[stays]
            visited.append(there)
            accepted.append(~stays)
        return joined(visited), np.concatenate(accepted)

    def lifted(self, level: int, names: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Inputs of this level whose partners' are x. The rest of them are drawn anew."""
        fresh = leading_normals(
            self.seed, derived(names, LIFT - level), self.forwards[level].inputs
        )
        return self._nestings[level].joined(fresh, x)


def joined(parts: Sequence[States]) -> States:
    return States(*map(np.concatenate, zip(*parts, strict=True)))
