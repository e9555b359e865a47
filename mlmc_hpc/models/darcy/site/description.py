"""A site. Sets of facets are masks of the hierarchy's entities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.fields.base import Field
from mlmc_hpc.meshes.hierarchy import MeshHierarchy, stretch
from mlmc_hpc.models.darcy.problem import Point
from mlmc_hpc.models.darcy.site.parameters import Parameter
from mlmc_hpc.models.darcy.site.quantities import Box, Drawdown, DrawdownField, InWells, Quantity


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight pieces between points (n, 2). In three dimensions it is a vertical curtain."""

    points: np.ndarray


@dataclass(frozen=True, eq=False)
class Area:
    cells: np.ndarray | Box  # a mask of those of level 0, or a box that may cut them


@dataclass(frozen=True, eq=False)
class Condition:
    """Per unit of its extent, inflow + conductance · (head − p) enters the aquifer.

    A head without a conductance is fixed, which only facets can have.
    """

    extent: np.ndarray | Curve | Area
    head: Parameter | None = None
    conductance: Parameter | None = None
    inflow: Parameter | None = None

    @property
    def fixes_head(self) -> bool:
        return self.head is not None and self.conductance is None


@dataclass(frozen=True)
class Well:
    """A point source whose rate is normally distributed. Pumping is negative.

    From each time of the `schedule` on, the rate is multiplied by the factor beside it.
    """

    name: str
    at: Point
    rate: float
    rate_std: float = 0
    radius: float | None = None
    schedule: Sequence[tuple[float, float]] = ((0, 1),)


@dataclass(frozen=True, eq=False)
class Zone:
    """A zone's properties. One that is None stays as it is beneath the zone."""

    log_conductivity: Field | None
    porosity: Parameter | None = None
    thickness: Parameter | None = None
    storage: Parameter | None = None
    recharge: Parameter | None = None
    anisotropy: np.ndarray | None = None  # the conductivity tensor over k


@dataclass(frozen=True, eq=False)
class Zoning:
    """Each extent is a mask of the cells of level 0, or a box. Later ones lie on top."""

    extents: Sequence[np.ndarray | Box] = ()

    def __call__(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The zone of each point, given its cell of level 0 (negative outside); 0 for none."""
        zones = np.zeros(len(points), int)
        for zone, extent in enumerate(self.extents, 1):
            if isinstance(extent, np.ndarray):
                zones[extent[cells] & (cells >= 0)] = zone
            else:
                zones[((extent[0] <= points) & (points <= extent[1])).all(axis=1)] = zone
        return zones

    def among(self, values: Sequence[object]) -> "Zoning":
        """Without the extents whose value is None."""
        pairs = zip(self.extents, values, strict=True)
        return Zoning([extent for extent, value in pairs if value is not None])


class Timeline(NamedTuple):
    end: float
    steps: int  # on the mesh of level 0


@dataclass(frozen=True, eq=False)
class Site:
    """S ∂p/∂t − ∇·(k A ∇p) = recharge + source + wells + what the conditions let in.

    Outer facets without a condition are closed. Without a `timeline` the flow is steady. With one,
    it starts from the steady flow without wells, and the quantities not in `times` are at its end.
    """

    hierarchy: MeshHierarchy
    mixed: bool
    conditions: Mapping[str, Condition]
    zones: Mapping[str, Zone]
    quantities: Mapping[str, Quantity]
    zoning: Zoning = Zoning()
    source: Field | None = None
    wells: Sequence[Well] = ()
    numbers: Mapping[str, Any] = field(default_factory=dict)  # the laws of θ, as SciPy's
    timeline: Timeline | None = None
    times: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def fields(self) -> dict[str, Field]:
        """ln k of the zones that have their own."""
        return {n: z.log_conductivity for n, z in self.zones.items() if z.log_conductivity}

    def field_numbers(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Which of `fields` holds at each of the points, in cells of level 0."""
        _, *zones = self.zones.values()
        return self.zoning.among([zone.log_conductivity for zone in zones])(points, cells)

    def layers(
        self, name: str, points: np.ndarray, cells: np.ndarray
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """Each value of a zone's property, with the numbers of the points where it is on top."""
        beneath, *above = (getattr(zone, name) for zone in self.zones.values())
        zones = self.zoning.among(above)(points, cells)
        for number, value in enumerate([beneath, *(each for each in above if each is not None)]):
            yield value, np.flatnonzero(zones == number)

    def tensors(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A at each point."""
        tensors = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
        for tensor, rows in self.layers("anisotropy", points, cells):
            if tensor is not None:
                tensors[rows] = tensor
        return tensors

    @cached_property
    def stretch(self) -> float:
        """That of the cells in units of √A, in which a low conductivity across thin cells helps."""
        corners = self.hierarchy.corners
        tensors = self.tensors(corners.mean(axis=1), np.arange(len(corners)))
        return stretch(corners @ np.linalg.cholesky(np.linalg.inv(tensors)))

    @property
    def head_facets(self) -> np.ndarray:
        fixed = [each.extent for each in self.conditions.values() if each.fixes_head]
        return np.array([np.zeros_like(self.hierarchy.outline), *fixed]).sum(axis=0) > 0

    @property
    def has_drawdowns(self) -> bool:
        return any(
            isinstance(each, Drawdown | DrawdownField)
            or (isinstance(each, InWells) and each.drawdown)
            for each in self.quantities.values()
        )
