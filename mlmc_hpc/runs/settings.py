"""The settings of a run, as a study file's sections and `estimate` share them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, Union

from pydantic import BeforeValidator, Field, field_serializer, model_validator

from mlmc_hpc.errors import InputError
from mlmc_hpc.estimators.base import MOST_SAMPLES
from mlmc_hpc.inference.keys import ObservationsSection
from mlmc_hpc.methods import table
from mlmc_hpc.methods.keys import EstimatorKeys
from mlmc_hpc.sections import ByLevel, Duration, Positive, Section, Whole, as_list
from mlmc_hpc.statistics.keys import StatisticSection
from mlmc_hpc.statistics.requests import naming_complaint

MOST_FAILURES = 100_000  # each is kept by name in every checkpoint


def _sizes(value: Any) -> Any:
    if isinstance(value, str) and value != "auto":
        raise ValueError('give "auto", or a list of ranks by level such as [1, 1, 2]')
    return None if value in ("auto", None) else as_list(value)


def _kept_counts(value: Any) -> Any:
    if isinstance(value, str) and value != "all":
        raise ValueError('give "all", a number, or a list of numbers by level')
    return [MOST_SAMPLES] if isinstance(value, str) else None if value is None else as_list(value)


Seed = Annotated[Whole, Field(ge=0, lt=2**64)]
Counts = Annotated[list[Annotated[Whole, Field(ge=1, le=MOST_SAMPLES)]], ByLevel]
KeptCounts = Annotated[list[Annotated[Whole, Field(ge=0, le=MOST_SAMPLES)]], ByLevel]
if TYPE_CHECKING:
    MethodKeys = EstimatorKeys
else:
    MethodKeys = Annotated[
        Union[*table.KEYS.values()], Field(discriminator="method"), BeforeValidator(table.own_keys)
    ]


class ParallelSettings(Section):
    ranks_per_sample: Annotated[Counts | None, BeforeValidator(_sizes)] = [1]  # None is "auto"
    memory_per_rank: Positive | None = None  # GiB
    coordinator: Literal["auto", "shared", "dedicated"] = "auto"

    @field_serializer("ranks_per_sample")
    def _as_written(self, sizes: list[int] | None) -> list[int] | str:
        return sizes or "auto"


class RunSettings(Section):
    max_failures: Annotated[Whole, Field(ge=0, le=MOST_FAILURES)] = 0
    time_limit: Duration = None
    sample_time_limit: Duration = None
    checkpoint_seconds: Positive | None = None
    keep_samples: Annotated[KeptCounts | None, BeforeValidator(_kept_counts)] = None

    @field_serializer("keep_samples")
    def _as_written(self, counts: list[int] | None) -> list[int] | str | None:
        return "all" if counts == [MOST_SAMPLES] else counts


class Settings(Section):
    seed: Seed = 0
    estimator: MethodKeys
    statistics: dict[str, StatisticSection] = Field(default_factory=dict)
    parallel: ParallelSettings = ParallelSettings()
    run: RunSettings = RunSettings()
    observations: ObservationsSection | None = None

    @model_validator(mode="before")
    @classmethod
    def _method_has_a_default(cls, document: Any) -> Any:
        if not isinstance(document.get("estimator"), dict):
            return document
        is_prior = document.get("observations") is None
        default = table.FOR_A_PRIOR if is_prior else table.FOR_A_POSTERIOR
        return document | {"estimator": {"method": default} | document["estimator"]}

    @model_validator(mode="after")
    def _method_suits_the_observations(self) -> Self:
        table.require_suited(self.estimator, self.observations is not None, self.sensitivities)
        return self

    @property
    def sensitivities(self) -> list[str]:
        return [name for name, each in self.statistics.items() if each.kind == "sensitivity"]

    def require_known_names(self, outputs: Mapping[str, object]) -> None:
        """Of the statistics' sources and in the tolerances, among a model's outputs."""
        for name, each in self.statistics.items():
            if complaint := naming_complaint(name, each.of, outputs):
                raise InputError(complaint)
        if self.observations and (name := self.observations.quantity) not in outputs:
            raise InputError(
                f"observations.quantity: is {name!r}, but should be one of {sorted(outputs)}"
            )
        known = sorted([*outputs, *self.statistics, *self.estimator.own_quantities])
        for key in ("tolerance", "relative_tolerance"):
            by_name = getattr(self.estimator, key)
            for name in by_name if isinstance(by_name, dict) else ():
                if name not in known:
                    raise InputError(f"estimator.{key}: names {name!r}, but there are only {known}")
