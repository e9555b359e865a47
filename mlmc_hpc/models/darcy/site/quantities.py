"""What can be asked of a site. Sets of facets are masks of the hierarchy's entities."""

from dataclasses import dataclass

import numpy as np

from mlmc_hpc.models.darcy.problem import (
    FluxNorm,
    Point,
    PressureAverages,
    PressureNorm,
    WholeField,
)

Box = tuple[Point, Point]


@dataclass(frozen=True, eq=False)
class Boundaries:
    facets: np.ndarray
    conditions: tuple[str, ...] = ()  # those along a curve or over an area, by name


@dataclass(frozen=True, eq=False)
class BoundaryFlow:
    """The flow out of the aquifer through some boundaries; or its logarithm."""

    through: Boundaries
    logarithm: bool = False


@dataclass(frozen=True)
class FluxAverages(PressureAverages):
    """The average of the flux −k A ∇p over each box, which adds an axis."""


@dataclass(frozen=True)
class LogConductivity(PressureAverages):
    """The average of ln k, which is constant in a cell, over each box."""


@dataclass(frozen=True)
class Drawdown(PressureAverages):
    """The average over each box of how far the wells have lowered the head."""


@dataclass(frozen=True)
class DrawdownField(WholeField):
    pass


@dataclass(frozen=True)
class InWells:
    """The head or the drawdown at the radius of each of these wells, by their numbers."""

    wells: tuple[int, ...]
    scalar: bool
    drawdown: bool


@dataclass(frozen=True)
class UncertainNumber:
    """θ itself, by its place among the site's numbers."""

    number: int


@dataclass(frozen=True)
class EffectivePermeability:
    """The domain's mean flux along a direction, over its mean fall of head along it."""

    direction: Point


@dataclass(frozen=True, eq=False)
class Target:
    """A particle arrives if by the time `limit` it meets a boundary or well, or leaves the box."""

    boundaries: Boundaries
    wells: tuple[int, ...] = ()
    box: Box | None = None
    limit: float = np.inf


@dataclass(frozen=True, eq=False)
class Release:
    starts: tuple[Point, ...]
    target: Target


@dataclass(frozen=True)
class TravelTime:
    release: Release
    scalar: bool
    logarithm: bool = False  # to base 10


@dataclass(frozen=True)
class Capture:
    """For each particle, 1 if it arrives and else 0."""

    release: Release
    scalar: bool


@dataclass(frozen=True, eq=False)
class Breakthrough:
    """The mean of m · exp(−decay · R τ) · [R τ ≤ t] over particles, for each t.

    τ is a travel time, and m what sinks leave of a particle's water. They are spread
    evenly along the line through `corners`, or over the box between them.
    """

    corners: np.ndarray
    is_line: bool
    particles: int  # on the mesh of level 0
    target: Target
    times: tuple[float, ...]
    retardation: float = 1
    decay: float = 0

    def starts(self, halvings: int) -> np.ndarray:
        """Twice as many on each finer mesh, so that their error is part of the levels' bias."""
        count, d = self.particles << halvings, self.corners.shape[1]
        if not self.is_line:
            return self.corners[0] + spread(count, d) * (self.corners[1] - self.corners[0])
        lengths = np.append(0, np.linalg.norm(np.diff(self.corners, axis=0), axis=1).cumsum())
        along = spread(count, 1)[:, 0] * lengths[-1]
        return np.column_stack([np.interp(along, lengths, axis) for axis in self.corners.T])


@dataclass(frozen=True)
class CaptureZone(WholeField):
    """The share of each cell from which particles reach one of these wells by the time `limit`."""

    wells: tuple[int, ...]
    limit: float = np.inf


Tracked = Breakthrough | Capture | CaptureZone | TravelTime
Quantity = (
    BoundaryFlow
    | Breakthrough
    | Capture
    | EffectivePermeability
    | FluxNorm
    | InWells
    | PressureAverages
    | PressureNorm
    | TravelTime
    | UncertainNumber
    | WholeField
)


def spread(count: int, dimension: int) -> np.ndarray:
    """Points that fill the unit box evenly: midpoints on one axis, irrational steps on the rest."""
    steps = np.array([1 / count, (np.sqrt(5) - 1) / 2, np.sqrt(2) - 1])[:dimension]
    return np.outer(np.arange(count) + 0.5, steps) % 1
