"""Blocks of points at which a term is solved. A block's numbers alone determine its points.

An input's *rank* is its place among a level's `important_inputs`. Points have their columns in
that order, followed by all other inputs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.collocation.keys import MOST_CHECKS
from mlmc_hpc.methods.collocation.rules import Rule
from mlmc_hpc.noise import normals

MOST_RANKS = 1024  # the inputs that a grid may span
DRAWS = 8  # in one block
_FAR_OUT = (-4, -3, 0, 3, 4)
_LEVELLED_OFF = 0.012  # of the range: 0.0013 for a uniform input, and 0.125 for a normal one


class Stream(NamedTuple):
    """The random points of a term. Their leading columns do not depend on how many there are."""

    seed: int
    number: int

    def column(self, rank: int, rows: range) -> np.ndarray:
        start = rank * MOST_CHECKS
        return normals(self.seed, self.number, start + rows.start, start + rows.stop)

    def points(self, rows: range, opened: int, inputs: int) -> np.ndarray:
        start, stop = (MOST_RANKS * MOST_CHECKS + row * inputs for row in (rows.start, rows.stop))
        points = normals(self.seed, self.number, start, stop).reshape(len(rows), inputs)
        for rank in range(opened):
            points[:, rank] = self.column(rank, rows)
        return points


class Nodes(NamedTuple):
    """The product of some inputs' nodes. Every other input is 0."""

    axes: tuple[tuple[int, Rule], ...] = ()  # by rank

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(2 * rule.order for _, rule in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numbers(self) -> tuple[int, ...]:
        return 0, *(number for rank, rule in self.axes for number in (rank, *rule))

    def points(self, rows: range, inputs: int, stream: Stream) -> np.ndarray:
        points = np.zeros((len(rows), inputs))
        places = np.unravel_index(np.asarray(rows), self.shape) if self.axes else ()
        for (rank, rule), place in zip(self.axes, places, strict=True):
            points[:, rank] = rule.nodes[place]
        return points


class Draws(NamedTuple):
    """Random points from number `first` on. All but the `opened` inputs are times `sign`."""

    first: int
    opened: int
    sign: int

    @property
    def size(self) -> int:
        return DRAWS

    @property
    def numbers(self) -> tuple[int, ...]:
        return 1, *self

    def points(self, rows: range, inputs: int, stream: Stream) -> np.ndarray:
        points = stream.points(
            range(self.first + rows.start, self.first + rows.stop), self.opened, inputs
        )
        points[:, self.opened :] *= self.sign
        return points


class Probe(NamedTuple):
    """One input goes far out on both sides of a random point, to tell which rule suits it."""

    rank: int

    @property
    def size(self) -> int:
        return len(_FAR_OUT)

    @property
    def numbers(self) -> tuple[int, ...]:
        return 2, self.rank

    def points(self, rows: range, inputs: int, stream: Stream) -> np.ndarray:
        points = np.tile(stream.points(range(1), 0, inputs), (len(rows), 1))
        points[:, self.rank] = np.take(_FAR_OUT, rows)
        return points

    @staticmethod
    def levels_off(values: np.ndarray, otherwise: bool) -> bool:
        """Whether the outputs [point, component] do so at both ends, like functions of Φ(ξ).

        `otherwise` is the answer if they do not move at all.
        """
        spread = np.ptp(values, axis=0)
        ends = np.maximum(abs(values[0] - values[1]), abs(values[-1] - values[-2]))
        moves = spread > 1e-7 * abs(values).max(axis=0)  # by more than a solver's tolerance
        return bool((ends <= _LEVELLED_OFF * spread)[moves].all()) if moves.any() else otherwise


Block = Nodes | Draws | Probe


def block_of(numbers: Sequence[int]) -> Block:
    kind, *rest = numbers
    if kind:
        return Draws(*rest) if kind == 1 else Probe(*rest)
    axes = zip(rest[::3], rest[1::3], rest[2::3], strict=True)
    return Nodes(tuple((rank, Rule(order, bool(uniform))) for rank, order, uniform in axes))
