"""The two independent draws of a sample, and the columns in which a group of inputs lies."""

from collections.abc import Sequence

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.model import UNNAMED, InputGroup, Level, Outputs, places_of
from mlmc_hpc.parallel.level_evaluator import LevelEvaluator
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.points.inputs import Inputs, Points

SECOND_STREAMS = 2**40  # added to a term's stream. Run files rest on it, so it never changes.


def second_draws(level: LevelEvaluator, points: Points, task: Task) -> list[np.ndarray]:
    """This rank's part of B, in the form in which `Inputs` gives A.

    For n inputs, B takes a rule's coordinates n to 2n − 1 if the rule has room for them, and is
    random otherwise. The same coordinates with another shift would leave B − A constant.
    """
    built, rule, n = level.built, points.rule, level.built.inputs
    term = task.term._replace(stream=task.term.stream + SECOND_STREAMS)
    if not (rule and 2 * n <= rule.dimension and rule.bits(2 * n) == rule.bits(n)):
        return level.inputs_of(Points(points.seed, points.antithetic), term)(task.start, task.stop)
    own = [n + column for stretch in built.local_inputs or [range(n)] for column in stretch]
    both = Inputs(points, term.stream, _Doubled(built))(task.start, task.stop)
    return [np.ascontiguousarray(each[:, own]) for each in both]


def columns_of(level: Level, group: InputGroup) -> tuple[Sequence[slice], int]:
    """The group's columns in this rank's ξ, and the number of its inputs on all ranks."""
    counts = level.input_counts()
    if sum(counts.values()) != level.inputs:
        raise ModelError(
            f"input_counts: gives {counts!r:.200} for a level of {level.inputs} inputs"
        )
    # A user's model may hand out the levels of another, whose names it does not know.
    if UNNAMED not in counts and all(each.name == UNNAMED for each in group):
        counts = {UNNAMED: level.inputs}
    places, columns, first = places_of(group, counts), [], 0
    for own in level.local_inputs or [range(level.inputs)]:
        shared = (range(max(each.start, own.start), min(each.stop, own.stop)) for each in places)
        shift = first - own.start
        columns += [slice(each.start + shift, each.stop + shift) for each in shared if each]
        first += len(own)
    return columns, sum(map(len, places))


class _Doubled(Level):
    """Stands for the inputs of A and B side by side."""

    def __init__(self, level: Level) -> None:
        self._level, self.inputs = level, 2 * level.inputs

    def important_inputs(self, count: int) -> np.ndarray:
        order = np.asarray(self._level.important_inputs(self._level.inputs))
        return np.append(order, order + self._level.inputs)[:count]

    def evaluate(self, xi: np.ndarray) -> Outputs:
        raise TypeError("it has only inputs")

    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        raise TypeError("it has only inputs")
