"""A number of a site as a study gives it: plain, linear, a map, or a named distribution."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from mlmc_hpc.errors import suggestion
from mlmc_hpc.models.random_fields.geometry_keys import (
    LinearSection,
    MapSection,
    Number,
    SpatialKey,
    _as_spatial,
    _form,
)
from mlmc_hpc.models.random_fields.keys import Size
from mlmc_hpc.sections import Section

# What each distribution needs. A normal one may also be cut off at low and high.
_NEEDS = {
    "normal": ("mean", "std"),
    "lognormal": ("median", "log_std"),
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
}


class DistributionSection(Section):
    """θ · times + plus, for one random number θ."""

    distribution: Literal["normal", "lognormal", "uniform", "loguniform", "triangular"]
    mean: Number | None = None
    std: Size | None = None
    median: Size | None = None
    log_std: Annotated[float, Field(gt=0, le=10)] | None = None
    low: Number | None = None
    mode: Number | None = None
    high: Number | None = None
    times: SpatialKey | None = None
    plus: SpatialKey | None = None

    @model_validator(mode="before")
    @classmethod
    def _own_keys(cls, given: Any) -> Any:
        family = given.get("distribution") if isinstance(given, dict) else None
        if not (isinstance(family, str) and (needs := _NEEDS.get(family))):
            return given
        stated = [name for name, value in given.items() if value is not None]
        cuts = ("low", "high") if family == "normal" else ()
        known, takes = ("distribution", "times", "plus", *needs, *cuts), " and ".join(needs)
        for name in (name for name in stated if name not in known):
            hint = suggestion(name, known) or "remove it"
            raise ValueError(f"a {family} distribution takes {takes}, and no {name!r:.80}; {hint}")
        for name in (name for name in needs if name not in stated):
            raise ValueError(f"a {family} distribution takes {takes}; add {name}")
        return given

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.low is None or self.high is None:
            return self
        if self.low >= self.high:
            raise ValueError("low must be below high")
        if self.mode is not None and not self.low <= self.mode <= self.high:
            raise ValueError("mode must lie between low and high")
        if self.distribution == "loguniform" and self.low <= 0:
            raise ValueError("low must be above 0 for a loguniform distribution")
        return self


def _is_uncertain(value: Any) -> bool:
    if isinstance(value, dict):
        return bool(value.keys() & DistributionSection.model_fields.keys())
    return isinstance(value, DistributionSection)


def _checked(value: Any) -> Any:
    return value if _is_uncertain(value) else _as_spatial(MapSection).func(value)  # type: ignore[call-arg]


ParameterSection = LinearSection | MapSection | DistributionSection
ParameterKey = Annotated[
    Annotated[LinearSection, Tag("linear")]
    | Annotated[MapSection, Tag("map")]
    | Annotated[DistributionSection, Tag("uncertain")],
    Discriminator(lambda value: "uncertain" if _is_uncertain(value) else _form(value)),
    BeforeValidator(_checked),
]
