"""The keys of [estimator] for the multilevel best linear unbiased estimator."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mlmc_hpc.methods.keys import EstimatorKeys
from mlmc_hpc.sections import Whole


class Keys(EstimatorKeys):
    refused: ClassVar[tuple[str, ...]] = ("antithetic", "richardson")

    method: Literal["mlblue"]
    cost: Literal["declared", "measured"] = "declared"
    group_size: Annotated[Whole, Field(ge=2, le=8)] | None = None  # the most levels in one sample
