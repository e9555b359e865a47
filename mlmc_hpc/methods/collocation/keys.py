"""The keys of [estimator] for collocation."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mlmc_hpc.methods.keys import EstimatorKeys
from mlmc_hpc.sections import Whole

MOST_CHECKS = 4096


class Keys(EstimatorKeys):
    refused: ClassVar[tuple[str, ...]] = ("antithetic", "richardson")

    method: Literal["collocation"]
    max_points: Annotated[Whole, Field(ge=16, le=10**7)] = 100_000
    checks: Annotated[Whole, Field(ge=8, le=MOST_CHECKS)] = 256

    @model_validator(mode="after")
    def _only_a_tolerance(self) -> Self:
        for key in ("samples", "core_hours", "wall_time"):
            if getattr(self, key):
                raise ValueError(
                    f"{key} does not apply to the method collocation, which takes tolerance or "
                    "relative_tolerance; max_points and run.time_limit bound its cost"
                )
        return self
