"""The mean of one term Y: a sparse grid in the leading inputs a, and random points for the rest t.

    E Y(a, t) = E Y(a, 0) + E [(Y(a, t) + Y(a, −t)) / 2 − Y(a, 0)]

The last mean is the *tail*. The same random points test the grid's interpolant of Y(a, 0).
"""

from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.collocation.blocks import DRAWS, MOST_RANKS, Block, Draws, Nodes, Stream
from mlmc_hpc.methods.collocation.grid import Index, SparseGrid
from mlmc_hpc.methods.collocation.solves import Solves
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.terms import Term

FIRST_OPENED = 4
_LEAST_CHECKS = 64  # at which the surpluses are measured; that takes no solves
# Differences are less regular than Q, and have fewer checks. A kink shows on the base level too.
_PAIRS_LEEWAY = 3
_SIGNIFICANT = 3  # standard errors
_ROUNDING = 1e-15


class Errors(NamedTuple):
    """By column."""

    frontier: np.ndarray  # the sum of its indicators
    unexplained: np.ndarray  # what the random points show beyond that
    tail: np.ndarray
    rounding: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.asarray(self.frontier + self.unexplained + self.tail + self.rounding)


class Quadrature:
    """Its columns are the components of Q, and then those of (Q − shift)², less the partner's."""

    grid: SparseGrid
    # Of the latest round, by column. Only `variance` is by component, and from random points.
    mean: np.ndarray
    errors: Errors
    variance: np.ndarray

    def __init__(self, term: Term, solves: Solves, seed: int, cost: float, checks: int) -> None:
        self.term, self.solves, self.cost = term, solves, cost
        self._stream, self._checks = Stream(seed, term.stream), max(checks, _LEAST_CHECKS)
        self.opened, self.draws = 0, DRAWS  # the counts of leading inputs and of random points
        self.spanned = 0  # the opened inputs that the grid has been given
        self.history: dict[int, np.ndarray] = {}  # the total error, by the grid's points

    @property
    def more_inputs(self) -> int:
        """How many to open next."""
        most = min(self.solves.inputs, MOST_RANKS)
        return min(max(2 * self.opened, FIRST_OPENED), most) - self.opened

    def random_blocks(self) -> list[Block]:
        return [Nodes(), *(each for sign in (1, -1, 0) for each in self._draws(sign))]

    def start(self, shift: np.ndarray) -> None:
        """Once the first random points are solved."""
        self._shift = shift
        spread = np.concatenate([self._at_random(1), self._at_random(-1)]).std(axis=0)
        self.grid = SparseGrid(self._integrand, spread, self._checks)

    def grid_blocks(self, uniform: list[bool]) -> list[Block]:
        """`uniform` says by rank which rule suits an input."""
        for rank in range(self.spanned, self.opened):
            self.grid.open(uniform[rank], self._stream.column(rank, range(self._checks)))
        self.spanned = self.opened
        return [*map(self.grid.nodes, self.grid.waiting)]

    def update(self) -> None:
        """Once all blocks are solved."""
        grid, count = self.grid, self.draws
        grid.absorb()
        whole, mirrored, leading = map(self._at_random, (1, -1, 0))
        tail = (whole + mirrored) / 2 - leading
        residual = leading - grid.interpolant[:count]
        leeway = grid.leeway[:count] * (_PAIRS_LEEWAY if self.term.is_pair else 1)
        beyond = np.maximum(abs(residual) - leeway, 0).mean(axis=0)
        offset = abs(residual.mean(axis=0)) - _SIGNIFICANT * residual.std(axis=0) / count**0.5
        self.mean = grid.mean + tail.mean(axis=0)
        self.errors = Errors(
            sum(grid.frontier.values(), np.zeros_like(self.mean)),
            np.maximum(beyond, offset if count > DRAWS else 0),
            _SIGNIFICANT * np.sqrt((tail**2).mean(axis=0) / count),
            _ROUNDING * abs(whole).mean(axis=0),
        )
        self.variance = np.split(whole.var(axis=0, ddof=1), 2)[0]
        self.history[grid.points] = self.errors.total

    def gains(self, weights: np.ndarray) -> dict[Index, float]:
        """The weighted error that each index of the frontier stands for.

        Nothing says where an unexplained error lies, so all share it, and the cheapest go first.
        """
        if not (frontier := self.grid.frontier):
            return {}
        errors = np.array(list(frontier.values())) + self.errors.unexplained / len(frontier)
        return dict(zip(frontier, (errors * weights).max(axis=1).tolist(), strict=True))

    def moments(self) -> Moments:
        """Of the difference, the fine output and its partner, at the random points."""
        values = np.concatenate([self.solves[each] for each in self._draws(1)])
        fine, coarse = values[:, 0], values[:, 1] if self.term.is_pair else 0 * values[:, 0]
        return Moments.of(np.stack([fine - coarse, fine, coarse]).swapaxes(1, 2))

    def _draws(self, sign: int) -> list[Block]:
        if self.opened and self.opened == self.solves.inputs:
            sign = 0  # there is no tail
        if not (self.opened or sign):
            return [Nodes()] * self.draws
        return [Draws(first, self.opened, sign) for first in range(0, self.draws, DRAWS)]

    def _at_random(self, sign: int) -> np.ndarray:
        return self._columns(np.concatenate([self.solves[each] for each in self._draws(sign)]))

    def _integrand(self, block: Block) -> np.ndarray:
        return self._columns(self.solves[block])

    def _columns(self, values: np.ndarray) -> np.ndarray:
        both = np.concatenate([values, (values - self._shift) ** 2], axis=2)
        return both[:, 0] - both[:, 1] if self.term.is_pair else both[:, 0]
