"""The keys of the quantities of a flow."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from mlmc_hpc.runs.sections import Section, as_list
from mlmc_hpc.study.keys.fields import Size
from mlmc_hpc.study.keys.geometry import Boxed, Point

Names = Annotated[list[str], BeforeValidator(as_list), Field(min_length=1)]


class PlainQuantity(Section):
    kind: Literal["flux_l1", "pressure_l2", "pressure_field", "log_conductivity_field"]


class OutflowQuantity(Section):
    kind: Literal["outflow", "log_outflow"]
    boundary: Names = Field(default_factory=lambda: ["east"])


class Located(Section):
    """`at` is one point, or a list of points, which adds an axis."""

    at: Annotated[list[Any], BeforeValidator(as_list), Field(min_length=1)]

    @property
    def scalar(self) -> bool:
        return not isinstance(self.at[0], list)

    @property
    def points(self) -> list[Any]:
        return [self.at] if self.scalar else self.at


class PointQuantity(Located):
    kind: Literal["pressure", "flux", "log_conductivity"]


class PatchQuantity(Section):
    kind: Literal["pressure_average", "flux_average"]
    lower: Point
    upper: Point


class PermeabilityQuantity(Section):
    kind: Literal["effective_permeability"]
    direction: Point | None = None


class TravelQuantity(Located, Boxed):
    kind: Literal["travel_time", "log10_travel_time"]
    boundary: Names = Field(default_factory=lambda: ["all"])
    max_time: Size | None = None


QuantitySection = Annotated[
    PlainQuantity
    | OutflowQuantity
    | PointQuantity
    | PatchQuantity
    | PermeabilityQuantity
    | TravelQuantity,
    Field(discriminator="kind"),
]
