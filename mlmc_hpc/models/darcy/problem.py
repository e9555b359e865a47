"""The discrete problem on the unit box, which both of its engines solve.

Each cube of the grid is cut into d! simplices along its main diagonal (Kuhn's triangulation). The
head p is P1. The conductivity of a simplex is exp of the mean of log k at its vertices, so a
coarse level needs nothing but every other vertex of the fine field.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmc_hpc.solvers.grid import Grid

Point = tuple[float, ...]
Block = Sequence[range]  # of a grid's nodes: their indices along each axis


@dataclass(frozen=True)
class Outflow:
    """The flow through the face x₁ = 1, as (f, ψ) − (k ∇p, ∇ψ); or its logarithm."""

    logarithm: bool = False


@dataclass(frozen=True)
class FluxNorm:
    """The L¹ norm of k ∂p/∂x₁."""


@dataclass(frozen=True)
class PressureNorm:
    """The L² norm of p."""


class WholeField:
    """A quantity with a value at each point of the level's mesh."""


@dataclass(frozen=True)
class PressureField(WholeField):
    """p itself."""


@dataclass(frozen=True)
class LogConductivityField(WholeField):
    """ln k."""


@dataclass(frozen=True)
class PressureAverages:
    """The average of p over each box (lower corner, upper corner). A point is a box too."""

    boxes: tuple[tuple[Point, Point], ...]
    scalar: bool


Plain = FluxNorm | PressureNorm | PressureField | LogConductivityField
Quantity = Outflow | Plain | PressureAverages


@dataclass(frozen=True)
class Problem:
    """With `source` None, the flow cell: head 1 at x₁ = 0, 0 at x₁ = 1, no flow elsewhere.

    Otherwise the constant source f = `source`, and head 0 on the whole boundary.
    """

    dimension: int
    source: float | None
    quantities: Mapping[str, Quantity]

    def grid(self, cells: int) -> Grid:
        fixed_axes = (0,) if self.source is None else tuple(range(self.dimension))
        return Grid(self.dimension, cells, fixed_axes)

    def boundary_head(self, x1: np.ndarray) -> np.ndarray:
        """A function that meets the boundary conditions."""
        return 1 - x1 if self.source is None else np.zeros_like(x1)


def outflow_weight(grid: Grid, position: np.ndarray) -> np.ndarray:
    """ψ at the nodes whose indices along each axis are `position[axis]`.

    It is 1 on the face x₁ = 1 and 0 on other faces of fixed head; a node on several such faces is
    shared equally, so the flows through all faces add up. Inside, any ψ gives the same outflow for
    the exact discrete solution, and x₁ is the one that is least sensitive to solver error.
    """
    faces = sum(position[axis] % grid.cells == 0 for axis in grid.fixed_axes)
    on_outlet = position[0] == grid.cells
    return np.where(faces, on_outlet / np.maximum(faces, 1), position[0] / grid.cells)


def average_matrix(grid: Grid, averages: PressureAverages, block: Block | None = None) -> Any:
    """Sparse, from the heads at all nodes to the averages; or from a block's to its share."""
    import scipy.sparse

    by_box = (average_weights(grid, *box, block) for box in averages.boxes)
    nodes, weights = zip(*by_box, strict=True)
    starts = np.cumsum([0, *map(len, nodes)])
    entries = np.concatenate(weights), np.concatenate(nodes), starts
    columns = math.prod(map(len, block)) if block else grid.nodes
    return scipy.sparse.csr_array(entries, (len(nodes), columns))


def average_weights(
    grid: Grid, lower: Point, upper: Point, block: Block | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that give the exact average of a P1 function over a box.

    On this triangulation p(x) is the average over t in (0, 1) of p at the node ⌈n x − t⌉. For one
    t the axes separate, and in t the weights are piecewise cubic, so two Gauss points are exact.
    With a `block`, only its nodes are given, numbered in C order within it.
    """
    block = block or [range(size) for size in grid.shape]
    low, high = np.multiply(lower, grid.cells), np.multiply(upper, grid.cells)
    spans = [
        np.arange(max(math.floor(a), indices.start), min(math.ceil(b) + 1, indices.stop))
        for a, b, indices in zip(low, high, block, strict=True)
    ]
    weights = np.zeros([span.size for span in spans])
    for start, stop in itertools.pairwise(np.unique([0, 1, *low % 1, *high % 1])):
        for t in start + (stop - start) * (0.5 + np.array([-1, 1]) / np.sqrt(12)):
            product = np.array((stop - start) / 2)
            for span, a, b in zip(spans, low, high, strict=True):
                gap = np.array([span - 1, span]) + t - a
                below = np.clip(gap / (b - a), 0, 1) if b > a else np.heaviside(gap, 1)
                product = np.multiply.outer(product, below[1] - below[0])
            weights += product
    within = (span - indices.start for span, indices in zip(spans, block, strict=True))
    nodes = np.ravel_multi_index(np.ix_(*within), [len(indices) for indices in block])
    return nodes.ravel(), weights.ravel()
