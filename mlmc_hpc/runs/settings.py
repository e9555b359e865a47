"""The settings of a run, as a study file's sections and `estimate` share them."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_serializer,
    model_validator,
)

from mlmc_hpc.estimators.mlmc import MOST_SAMPLES
from mlmc_hpc.machine.launcher import parse_duration

MOST_LEVELS = 40
MOST_FAILURES = 100_000  # each is kept by name in every checkpoint


def _whole(value: Any) -> Any:
    """TOML reads 1e6 as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _seconds(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if (seconds := parse_duration(value)) is None:
        raise ValueError('give seconds, or a duration such as "1:30:00" or "2-00:00:00"')
    return seconds


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _sizes(value: Any) -> Any:
    if isinstance(value, str) and value != "auto":
        raise ValueError('give "auto", or a list of ranks by level such as [1, 1, 2]')
    return None if value in ("auto", None) else as_list(value)


Whole = Annotated[int, BeforeValidator(_whole)]
Positive = Annotated[float, Field(gt=0)]
Seed = Annotated[Whole, Field(ge=0, lt=2**64)]
Counts = Annotated[
    list[Annotated[Whole, Field(ge=1, le=MOST_SAMPLES)]],
    Field(min_length=1, max_length=MOST_LEVELS),
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class EstimatorSettings(Section):
    method: Literal["mlmc"] = "mlmc"
    tolerance: Positive | None = None
    samples: Counts | None = None
    max_level: Annotated[Whole, Field(ge=0, lt=MOST_LEVELS)] | None = None
    cost: Literal["declared", "measured"] = "declared"

    @model_validator(mode="after")
    def _one_goal(self) -> Self:
        if (self.tolerance is None) == (self.samples is None):
            raise ValueError("give exactly one of tolerance and samples")
        if self.tolerance and not 1e-100 <= self.tolerance <= 1e100:
            raise ValueError("a tolerance must lie between 1e-100 and 1e100; rescale the outputs")
        if self.samples and self.max_level is not None and len(self.samples) > self.max_level + 1:
            raise ValueError(
                f"samples has {len(self.samples)} levels, but max_level is {self.max_level}: "
                "shorten the one or raise the other"
            )
        return self


class ParallelSettings(Section):
    ranks_per_sample: Annotated[Counts | None, BeforeValidator(_sizes)] = [1]  # None is "auto"
    memory_per_rank: Positive | None = None  # GiB
    coordinator: Literal["auto", "shared", "dedicated"] = "auto"

    @field_serializer("ranks_per_sample")
    def _as_written(self, sizes: list[int] | None) -> list[int] | str:
        return sizes or "auto"


class RunSettings(Section):
    max_failures: Annotated[Whole, Field(ge=0, le=MOST_FAILURES)] = 0
    time_limit: Annotated[Positive | None, BeforeValidator(_seconds)] = None
    checkpoint_seconds: Positive | None = None


class Settings(Section):
    seed: Seed = 0
    estimator: EstimatorSettings
    parallel: ParallelSettings = ParallelSettings()
    run: RunSettings = RunSettings()
