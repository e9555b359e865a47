"""Where a field lives: its domain, the grid around that, and interpolation from a grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlmc_hpc.fields.covariance import Covariance

_CELLS_PER_LENGTH = 4
_PROBES = 200  # points that stand for all


@dataclass(frozen=True, eq=False)
class Domain:
    """`spacing` is the cell size of level 0 by axis. Without `contains`, it is the whole box."""

    lower: np.ndarray
    upper: np.ndarray
    spacing: np.ndarray
    contains: Callable[[np.ndarray], np.ndarray] | None = None
    refinement: int = 2

    @property
    def corners(self) -> np.ndarray:
        return np.array(list(itertools.product(*zip(self.lower, self.upper, strict=True))))

    def lattice(self, covariance: Covariance, wells: np.ndarray | None = None) -> Lattice:
        """A grid along the covariance's axes, with whole cells added to take in the wells."""
        corners, spacing = covariance.along_axes(self.corners), self.spacing.copy()
        if covariance.angle:
            spacing[:2] = math.sqrt(spacing[0] * spacing[1])
        lower, upper = corners.min(axis=0), corners.max(axis=0)
        cells = np.maximum(np.rint((upper - lower) / spacing), 1)
        if wells is not None:
            spacing, wells = (upper - lower) / cells, covariance.along_axes(wells)
            gaps = (lower - wells.min(axis=0), wells.max(axis=0) - upper)
            below, above = (np.maximum(np.ceil(gap / spacing), 0) for gap in gaps)
            lower, upper = lower - below * spacing, upper + above * spacing
            cells += below + above
        return Lattice(lower, upper, tuple(map(int, cells)), self.refinement)

    def resolved_level(self, covariance: Covariance) -> int:
        """The first level to resolve a covariance. Coarser ones agree on white noise."""
        lattice = self.lattice(covariance)
        spacing = lattice.extent / lattice.cells
        lengths = np.array(covariance.lengths)
        if covariance.family == "spherical":  # it starts to fall like an exponential of this length
            lengths = lengths / 1.5
        return self.resolving_level(spacing, lengths) if covariance.variance else 0

    def resolving_level(self, spacing: np.ndarray, lengths: np.ndarray) -> int:
        """The first level with a few cells in each length, for cells of `spacing` on level 0."""
        excess = _CELLS_PER_LENGTH * spacing / np.maximum(lengths, 1e-12)
        return math.ceil(math.log2(excess.max(initial=1)) / math.log2(self.refinement))


@dataclass(frozen=True, eq=False)
class Lattice:
    """A box with `cells` along each axis on level 0."""

    lower: np.ndarray
    upper: np.ndarray
    cells: tuple[int, ...]
    refinement: int = 2

    @property
    def extent(self) -> np.ndarray:
        return self.upper - self.lower

    def refined(self, level: int) -> tuple[int, ...]:
        return tuple(count * self.refinement**level for count in self.cells)

    def axes(self, level: int) -> list[np.ndarray]:
        ends = zip(self.lower, self.upper, self.refined(level), strict=True)
        return [np.linspace(low, high, count + 1) for low, high, count in ends]

    def retained_variance(self, level: int, covariance: Covariance, points: np.ndarray) -> float:
        """The mean share Σ wᵢ wⱼ ρ(xᵢ − xⱼ) that interpolating from the vertices xᵢ keeps."""
        axes, correlation = self.axes(level), replace(covariance, variance=1, angle=0)
        # The golden ratio spreads the choice over points in any regular order.
        chosen = (np.arange(_PROBES) * (math.sqrt(5) - 1) / 2 % 1 * len(points)).astype(int)
        probes = points if len(points) <= _PROBES else points[chosen]
        interpolation = Interpolation(axes, covariance.along_axes(probes))
        if interpolation._is_identity:
            return 1
        indices = np.unravel_index(interpolation.nodes.T, [len(axis) for axis in axes])
        corners = np.stack([axis[at] for axis, at in zip(axes, indices, strict=True)], axis=-1)
        each = zip(interpolation._weights.T, corners, strict=True)
        return float(np.mean([w @ correlation.between(x, x) @ w for w, x in each]))


class Interpolation:
    """Linear on Kuhn's simplices, from the nodes of a tensor grid to points.

    A node's number is the sum over the axes of `numbers[axis][index]`; by default C order.
    """

    def __init__(
        self,
        axes: Sequence[np.ndarray],
        points: np.ndarray,
        numbers: Sequence[np.ndarray] | None = None,
    ) -> None:
        shape = [len(axis) for axis in axes]
        self._size = math.prod(shape)
        self._is_identity = numbers is None and _are_nodes(axes, points)
        if self._is_identity:
            return
        if numbers is None:
            numbers = [np.arange(size) * math.prod(shape[a + 1 :]) for a, size in enumerate(shape)]
        first, steps, shares = np.zeros(len(points), int), [], []
        for axis, table, x in zip(axes, numbers, points.T, strict=True):
            cell = np.clip(np.searchsorted(axis, x) - 1, 0, len(axis) - 2)
            first += table[cell]
            steps.append(table[cell + 1] - table[cell])
            shares.append((x - axis[cell]) / (axis[cell + 1] - axis[cell]))
        # The path takes the axes by falling share. So few are sorted fastest by exchanges.
        for a, b in itertools.combinations(range(len(axes)), 2):
            swap = (steps[b] - steps[a]) * (shares[a] < shares[b])
            steps[a], steps[b] = steps[a] + swap, steps[b] - swap
            shares[a], shares[b] = (
                np.maximum(shares[a], shares[b]),
                np.minimum(shares[a], shares[b]),
            )
        self.nodes = np.array(list(itertools.accumulate(steps, initial=first)))
        self._weights = np.array([a - b for a, b in itertools.pairwise([1, *shares, 0])])

    def localise(self) -> np.ndarray:
        """The nodes in use, whose values alone are passed from now on."""
        used, places = np.unique(self.nodes, return_inverse=True)
        self.nodes, self._size = places.reshape(self.nodes.shape), used.size
        return used

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(values), -1)
        if self._is_identity:
            return values
        return np.einsum("bvp,vp->bp", values.take(self.nodes, axis=1), self._weights)

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """From (batch, points) to (batch, nodes)."""
        return values if self._is_identity else (self._transposed @ values.T).T

    @cached_property
    def _transposed(self) -> Any:
        import scipy.sparse

        corners, points = self.nodes.shape
        places = self.nodes.ravel(), np.tile(np.arange(points), corners)
        return scipy.sparse.csr_array((self._weights.ravel(), places), (self._size, points))


def _are_nodes(axes: Sequence[np.ndarray], points: np.ndarray) -> bool:
    shape = [len(axis) for axis in axes]
    return len(points) == math.prod(shape) and all(
        np.allclose(x.reshape(shape), axis, rtol=0, atol=1e-12 * np.ptp(axis))
        for x, axis in zip(points.T, np.ix_(*axes), strict=True)
    )
