"""A dimension-adaptive sparse grid (Gerstner and Griebel, 2003), which also interpolates.

An index k gives each input the order of a rule. With I_k the interpolant on the product of these
rules, its *surplus* is Δ_k = ⊗_j (I_{k_j} − I_{k_j − 1}) Y. The grid's interpolant is the sum of
its surpluses, and its quadrature is the sum of their means. The *frontier* is the indices that
are in the sum, but have not been refined.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.collocation.blocks import Nodes
from mlmc_hpc.methods.collocation.rules import HIGHEST_ORDER, Rule

Index = tuple[tuple[int, int], ...]
"""The rank and the order of each input whose order is not 0, by rank."""

_CURVATURE = 0.25  # E Δ ≈ this × ‖Δ‖² / spread, where Y is far from linear


class Size(NamedTuple):
    """Of a surplus, by column."""

    indicator: np.ndarray  # of the error that is left beyond it
    norm: np.ndarray  # its root mean square ‖Δ‖


class SparseGrid:
    """`integrand` gives Y [point, column] at a block's points, and `spread` is about its std dev.

    The interpolant is kept at `checks` points, whose coordinates come with each input.
    """

    def __init__(
        self, integrand: Callable[[Nodes], np.ndarray], spread: np.ndarray, checks: int
    ) -> None:
        self._integrand, self._spread = integrand, spread
        self._axes: list[tuple[bool, np.ndarray]] = []
        self._differences: dict[tuple[int, int], np.ndarray] = {}
        self._values: dict[Index, np.ndarray] = {(): integrand(Nodes())[0]}
        self._sizes: dict[Index, Size] = {}
        self._refined: set[Index] = {()}
        self._refined_ranks: list[int] = []
        self._sum = np.tile(self._values[()], (1 + checks, 1))
        self.frontier: dict[Index, np.ndarray] = {}  # with each one's indicator
        self.waiting: list[Index] = []  # for their solves
        self.points = 1  # with those that are waiting
        # Σ |Δ| over the frontier, at the check points.
        self.leeway = np.zeros_like(self.interpolant)

    @property
    def mean(self) -> np.ndarray:
        return self._sum[0].copy()

    @property
    def interpolant(self) -> np.ndarray:
        return self._sum[1:]

    @property
    def highest_order(self) -> int:
        return max((order for _, order in self._differences), default=0)

    @property
    def most_coupled(self) -> int:
        """The most inputs that vary together."""
        return max(map(len, self._values))

    def nodes(self, index: Index) -> Nodes:
        return Nodes(tuple((rank, Rule(order, self._axes[rank][0])) for rank, order in index))

    def open(self, uniform: bool, coordinates: np.ndarray) -> None:
        """Take in the input of the next rank."""
        self._axes.append((uniform, coordinates))
        self._add(((len(self._axes) - 1, 1),))

    def refine(self, index: Index) -> None:
        """Add each of its successors whose other predecessors are refined too."""
        del self.frontier[index]
        self._refined.add(index)
        self.leeway = np.maximum(self.leeway - abs(self._surplus(index)[1:]), 0)
        if len(index) == index[0][1] == 1:
            self._refined_ranks.append(index[0][0])
        for rank in self._refined_ranks:
            successor = _moved(index, rank, 1)
            if all(each in self._refined for each in _predecessors(successor)):
                self._add(successor)

    def absorb(self) -> None:
        """Once the waiting indices are solved."""
        for index in self.waiting:
            nodes = self.nodes(index)
            self._values[index] = self._integrand(nodes).reshape(*nodes.shape, -1)
            surplus = self._surplus(index)
            self._sum += surplus
            self.leeway += abs(surplus[1:])
            self._sizes[index] = self._measure(index, surplus)
            self.frontier[index] = self._sizes[index].indicator
        self.waiting = []

    def _add(self, index: Index) -> None:
        self.waiting.append(index)
        self.points += size_of(index)

    def _measure(self, index: Index, surplus: np.ndarray) -> Size:
        """The indicator is |E Δ|, but that may vanish by chance or by symmetry, unlike ‖Δ‖.

        For a smooth Y it falls like ‖Δ‖², so no faster fall is believed.
        """
        norm = np.sqrt(np.mean(surplus[1:] ** 2, axis=0))
        indicator = np.maximum(abs(surplus[0]), _CURVATURE * norm * _share(norm, self._spread))
        if earlier := [self._sizes[each] for each in _predecessors(index) if each]:
            expected = (each.indicator * _share(norm, each.norm) ** 2 for each in earlier)
            indicator = np.maximum(indicator, functools.reduce(np.minimum, expected, norm))
        return Size(indicator, norm)

    def _surplus(self, index: Index) -> np.ndarray:
        """Its mean, then its values at the check points: [1 + checks, column]."""
        centre = self._values[()]
        values = np.empty((*(4 * order - 1 for _, order in index), len(centre)))
        for parts in itertools.product(*itertools.starmap(_stretches, index)):
            block = self._values[tuple(axis for axis, _ in parts if axis[1])]
            values[tuple(place for _, place in parts)] = block
        values -= centre  # so that rounding is relative to the changes of Y
        first, *others = map(self._difference, index)
        found = first @ values.reshape(len(values), -1)
        for matrix in others:
            found = (matrix[:, None] @ found.reshape(*matrix.shape, -1))[:, 0]
        return np.asarray(found)

    def _difference(self, axis: tuple[int, int]) -> np.ndarray:
        if axis not in self._differences:
            uniform, coordinates = self._axes[axis[0]]
            self._differences[axis] = Rule(axis[1], uniform).difference(coordinates)
        return self._differences[axis]


def size_of(index: Index) -> int:
    """The points that it adds to a grid."""
    return math.prod(2 * order for _, order in index)


def can_be_refined(index: Index) -> bool:
    return all(order < HIGHEST_ORDER for _, order in index)


def _stretches(rank: int, order: int) -> list[tuple[tuple[int, int], int | slice]]:
    """The orders whose nodes make up the columns of `Rule.difference`, and where they lie."""
    middle = 2 * order - 1
    below = [((rank, order - 1), slice(1, middle))] if order > 1 else []
    return [((rank, 0), 0), *below, ((rank, order), slice(middle, None))]


def _moved(index: Index, rank: int, step: int) -> Index:
    orders = dict(index)
    orders[rank] = orders.get(rank, 0) + step
    return tuple(sorted(each for each in orders.items() if each[1]))


def _predecessors(index: Index) -> Iterator[Index]:
    return (_moved(index, rank, -1) for rank, _ in index)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Their ratio, up to 1."""
    return np.asarray(part / np.maximum(np.maximum(part, whole), 1e-300))
