"""The keys of [statistics]."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from mlmc_hpc.sections import Section, Whole
from mlmc_hpc.statistics.requests import RAREST, Statistic
from mlmc_hpc.statistics.sensitivity_keys import SensitivitySection

HIGHEST_ORDER = 8
MOST_POINTS = 1000


def _numbers(value: Any) -> Any:
    """One number gives one value, and a list gives a list."""
    listed = value if isinstance(value, list) else [value]
    if not all(type(each) in (int, float) and abs(each) <= 1e300 for each in listed):
        raise ValueError(f"is {value!r:.80}, but should be a finite number or a list of them")
    if not 1 <= len(listed) <= MOST_POINTS:
        raise ValueError(f"has {len(listed):,} entries, but should have 1 to {MOST_POINTS:,}")
    return [float(each) for each in value] if isinstance(value, list) else float(value)


def _probabilities(value: Any) -> Any:
    value = _numbers(value)
    for each in value if isinstance(value, list) else [value]:
        if not RAREST <= each <= 1 - RAREST:
            raise ValueError(f"has {each:g}, but should be from {RAREST:f} to {1 - RAREST:f}")
    return value


def _points(value: float | list[float] | None) -> float | tuple[float, ...] | None:
    return tuple(value) if isinstance(value, list) else value


Numbers = Annotated[float | list[float], PlainValidator(_numbers)]


class VarianceSection(Section):
    kind: Literal["variance"]
    of: str

    @property
    def statistic(self) -> Statistic:
        return Statistic("central_moment", self.of, 2)


class MomentSection(Section):
    kind: Literal["central_moment"]
    of: str
    order: Annotated[Whole, Field(ge=2, le=HIGHEST_ORDER)]

    @property
    def statistic(self) -> Statistic:
        return Statistic(self.kind, self.of, self.order)


class ExceedanceSection(Section):
    kind: Literal["exceedance"]
    of: str
    threshold: Numbers
    below: bool = False

    @property
    def statistic(self) -> Statistic:
        return Statistic(self.kind, self.of, at=_points(self.threshold), below=self.below)


class DistributionSection(Section):
    kind: Literal["distribution", "density"]
    of: str
    at: Numbers | None = None

    @property
    def statistic(self) -> Statistic:
        return Statistic(self.kind, self.of, at=_points(self.at))


class QuantileSection(Section):
    kind: Literal["quantile"]
    of: str
    probability: Annotated[float | list[float], PlainValidator(_probabilities)]

    @property
    def statistic(self) -> Statistic:
        return Statistic(self.kind, self.of, at=_points(self.probability))


StatisticSection = Annotated[
    VarianceSection
    | MomentSection
    | ExceedanceSection
    | DistributionSection
    | QuantileSection
    | SensitivitySection,
    Field(discriminator="kind"),
]
