"""The pilot's work, in rounds. To the scheduler, each state of a round is one sample."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.subset.names import derived
from mlmc_hpc.methods.subset.plan import Paths
from mlmc_hpc.methods.subset.states import Solver, Stage, States, moved
from mlmc_hpc.statistics.ranges import Ranges
from mlmc_hpc.statistics.terms import Term


class Visited(NamedTuple):
    """By [state, step of its chain]. A state that was only solved for has one step."""

    scores: np.ndarray
    moves: np.ndarray  # the name of an accepted move, or 0


class Solve(NamedTuple):
    """Asks for the scores on `level` of some states of the level `base`."""

    base: int
    level: int
    paths: Paths

    def only(self, chosen: slice) -> "Solve":
        return self._replace(paths=self.paths.only(chosen))

    def run(self, solve: Solver) -> Visited:
        scores = []
        for batch in solve.batches(len(self.paths.moves), self.level):
            paths = self.paths.only(batch)
            names = derived(np.bitwise_xor.reduce(paths.moves, axis=1), 0)
            x = _retraced(solve, paths)
            for level in range(self.base + 1, self.level + 1):
                x = solve.lifted(level, names, x)
            scores.append(solve(self.level, names, names, x).scores)
        column = np.concatenate(scores)[:, None]
        return Visited(column, np.zeros(column.shape, np.uint64))


class Move(NamedTuple):
    """Asks for a chain from each of some states, which have these `scores` and new `names`."""

    base: int
    paths: Paths
    scores: np.ndarray
    names: np.ndarray
    stage: Stage

    @property
    def level(self) -> int:
        return self.base

    def only(self, chosen: slice) -> "Move":
        parts = self.paths.only(chosen), self.scores[chosen], self.names[chosen]
        return Move(self.base, *parts, self.stage)

    def run(self, solve: Solver) -> Visited:
        parts, length = [], self.stage.length
        for batch in solve.batches(len(self.names), self.base, length):
            _, paths, scores, names, _ = self.only(batch)
            outputs = np.zeros((len(names), solve.forwards[self.base].layout.size))
            seeds = States(names, names, _retraced(solve, paths), outputs, scores)
            states, accepted = solve.chains(seeds, self.stage)
            parts.append(
                [e.reshape(length, -1).T for e in (states.scores, states.names * accepted)]
            )
        return Visited(*map(np.concatenate, zip(*parts, strict=True)))


def _retraced(solve: Solver, paths: Paths) -> np.ndarray:
    x = np.zeros((len(paths.moves), solve.forwards[solve.base].inputs))
    for names, step in zip(paths.moves.T, paths.steps, strict=True):
        taken = names > 0
        x[taken] = moved(solve.seed, x[taken], names[taken], step)
    return x


@dataclass
class Round:
    """On rank 0: a request, and as much of its answer as has come in."""

    request: Solve | Move
    visited: Visited
    done: Ranges = field(default_factory=Ranges)

    @classmethod
    def of(cls, request: Solve | Move) -> "Round":
        shape = len(request.paths.moves), request.stage.length if isinstance(request, Move) else 1
        return cls(request, Visited(np.zeros(shape), np.zeros(shape, np.uint64)))

    @property
    def term(self) -> Term:
        return Term.alone(self.request.level)

    @property
    def target(self) -> int:
        return len(self.visited.scores)

    @property
    def is_complete(self) -> bool:
        return len(self.done) == self.target

    def record(self, start: int, stop: int, part: Visited) -> None:
        self.visited.scores[start:stop], self.visited.moves[start:stop] = part
        self.done.add(start, stop)
