"""The keys of a site's rock, boundaries, wells and time."""

import itertools
from typing import Annotated, Self

from pydantic import Field, model_validator

from mlmc_hpc.models.darcy.parameter_keys import ParameterKey
from mlmc_hpc.models.random_fields.geometry_keys import Boxed, Number, Point
from mlmc_hpc.models.random_fields.keys import Deviation, Size
from mlmc_hpc.sections import Section, Whole

MOST_TIMES = 1000
MOST_CORNERS = 10_000

Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
Ratio = Annotated[float, Field(ge=1e-6, le=1e6)]


class AnisotropySection(Section):
    """k is the geometric mean of the conductivities along `angle` and across it."""

    ratio: Ratio = 1.0  # along, over across
    angle: Annotated[float, Field(ge=-360, le=360)] = 0.0
    vertical: Ratio = 1.0  # over k


class Rock(Section):
    """What [model] gives for the whole site, and a zone for itself."""

    porosity: ParameterKey | None = None
    thickness: ParameterKey | None = None
    storage: ParameterKey | None = None
    recharge: ParameterKey | None = None
    anisotropy: AnisotropySection | None = None


class BoundarySection(Boxed):
    """It lies on the mesh's boundary of its name, unless it has a path, a region or a box."""

    head: ParameterKey | None = None
    conductance: ParameterKey | None = None
    inflow: ParameterKey | None = None
    path: Annotated[list[Pair], Field(min_length=2, max_length=MOST_CORNERS)] | None = None
    region: str | None = None

    @property
    def has_place(self) -> bool:
        return any(each is not None for each in (self.path, self.region, self.box))

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if (self.head is None) == (self.inflow is None):
            raise ValueError("give exactly one of head and inflow")
        if self.conductance and not self.head:
            raise ValueError("a conductance goes with a head, and not with an inflow")
        if sum(each is not None for each in (self.path, self.region, self.box)) > 1:
            raise ValueError("give only one of path, region, and lower with upper")
        if self.has_place and self.head and not self.conductance:
            raise ValueError(
                "a head along a path or over an area needs a conductance; add one. A head can be "
                "fixed only on a curve or surface of the mesh."
            )
        return self


class WellSection(Section):
    at: Point
    rate: Number | None = None
    rate_std: Deviation = 0.0
    schedule: Annotated[list[Pair], Field(min_length=1, max_length=MOST_TIMES)] | None = None
    radius: Size | None = None

    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        if (self.rate is None) == (self.schedule is None):
            raise ValueError("give exactly one of rate and schedule")
        if self.schedule and self.rate_std:
            raise ValueError("rate_std goes with a rate, and not with a schedule")
        times = [time for time, _ in self.schedule or ()]
        if min(times, default=0) < 0 or any(a >= b for a, b in itertools.pairwise(times)):
            raise ValueError("a schedule is a list of [time, rate], with times that rise from 0 on")
        return self


class TimeSection(Section):
    end: Size
    steps: Annotated[Whole, Field(ge=1, le=10_000)] = 8
