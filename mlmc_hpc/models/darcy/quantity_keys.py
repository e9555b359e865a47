"""The keys of the quantities of a flow."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mlmc_hpc.models.darcy.site_keys import MOST_CORNERS, MOST_TIMES
from mlmc_hpc.models.random_fields.geometry_keys import Boxed, Point
from mlmc_hpc.models.random_fields.keys import Deviation, Size
from mlmc_hpc.sections import Section, Whole, as_list

Names = Annotated[list[str], BeforeValidator(as_list), Field(min_length=1)]
Points = Annotated[list[Any], BeforeValidator(as_list), Field(min_length=1)]
Times = Annotated[
    list[Deviation], BeforeValidator(as_list), Field(min_length=1, max_length=MOST_TIMES)
]


class Timed(Section):
    """`times` add a last axis. Without them, a transient flow is measured at its end."""

    times: Times | None = None


class PlainQuantity(Section):
    kind: Literal[
        "flux_l1", "pressure_l2", "pressure_field", "drawdown_field", "log_conductivity_field"
    ]


class OutflowQuantity(Timed):
    kind: Literal["outflow", "log_outflow"]
    boundary: Names = Field(default_factory=lambda: ["east"])


def points_in(at: list[Any]) -> list[Any]:
    """`at` is one point, or a list of points, which adds an axis."""
    return at if isinstance(at[0], list) else [at]


class PointQuantity(Timed):
    """At points, or in a well; a list of wells adds an axis."""

    kind: Literal["pressure", "drawdown", "flux", "log_conductivity"]
    at: Points | None = None
    well: Any = None

    @property
    def scalar(self) -> bool:
        return not isinstance(self.at[0] if self.at else self.well, list)

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.well is None:
            return self
        if self.kind not in ("pressure", "drawdown"):
            raise ValueError("only a pressure or a drawdown can be taken in a well; use at")
        if self.at:
            raise ValueError("give either at or well, and not both")
        if not (self.well and all(isinstance(name, str) for name in as_list(self.well))):
            raise ValueError("well must be the name of a well, or a list of names")
        return self


class PatchQuantity(Timed):
    """The corners of one patch, or lists of them, which add an axis."""

    kind: Literal["pressure_average", "flux_average"]
    lower: Points
    upper: Points

    @property
    def scalar(self) -> bool:
        return not isinstance(self.lower[0], list)

    @property
    def corners(self) -> list[tuple[Any, Any]]:
        if self.scalar:
            return [(self.lower, self.upper)]
        return [*zip(self.lower, self.upper, strict=True)]

    @model_validator(mode="after")
    def _corners_pair_up(self) -> Self:
        if not self.scalar and len(self.lower) != len(self.upper):
            raise ValueError("lower and upper must list the same number of corners")
        return self


class ParameterQuantity(Section):
    kind: Literal["parameter"]
    of: str


class PermeabilityQuantity(Section):
    kind: Literal["effective_permeability"]
    direction: Point | None = None


class Tracking(Section):
    """Of particles. Those of a `well` arrive when they are drawn into one of these."""

    well: Names | None = None


class Arriving(Tracking, Boxed):
    kind: str
    boundary: Names = Field(default_factory=lambda: ["all"])

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        is_stated = self.well or self.box or "boundary" in self.model_fields_set
        if not is_stated and self.kind in ("capture", "breakthrough"):
            raise ValueError("name the target: a well, a boundary, or lower and upper")
        if self.well and (self.box or self.boundary != ["all"]):
            raise ValueError("a well is the only target; remove boundary, lower and upper")
        return self


class TravelQuantity(Arriving):
    kind: Literal["travel_time", "log10_travel_time", "capture"]
    at: Points
    max_time: Size | None = None

    @property
    def scalar(self) -> bool:
        return not isinstance(self.at[0], list)


class BreakthroughQuantity(Arriving):
    kind: Literal["breakthrough"]
    times: Times
    line: Annotated[list[Point], Field(min_length=2, max_length=MOST_CORNERS)] | None = None
    area: Annotated[list[Point], Field(min_length=2, max_length=2)] | None = None
    particles: Annotated[Whole, Field(ge=1, le=10_000)] = 32
    retardation: Annotated[float, Field(ge=1, le=1e12)] = 1.0
    decay: Deviation = 0.0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.line is None) == (self.area is None):
            raise ValueError("give exactly one of line and area")
        return self


class CaptureZoneQuantity(Tracking):
    kind: Literal["capture_zone"]
    well: Names
    max_time: Size | None = None


QuantitySection = Annotated[
    PlainQuantity
    | OutflowQuantity
    | PointQuantity
    | PatchQuantity
    | ParameterQuantity
    | PermeabilityQuantity
    | TravelQuantity
    | BreakthroughQuantity
    | CaptureZoneQuantity,
    Field(discriminator="kind"),
]
