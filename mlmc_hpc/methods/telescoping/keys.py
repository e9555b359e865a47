"""The keys of [estimator] that steer the sample counts of a telescoping sum."""

from abc import abstractmethod
from typing import Annotated, Literal

from pydantic import Field

from mlmc_hpc.methods.keys import EstimatorKeys
from mlmc_hpc.sections import switch


class TelescopingKeys(EstimatorKeys):
    norm: Literal["l2", "h1", "rms"] = "l2"
    cost: Literal["declared", "measured"] = "declared"
    continuation: Annotated[Annotated[float, Field(ge=1.05)] | None, switch(2.0)] = None

    @property
    @abstractmethod
    def multilevel(self) -> bool:
        """Whether the estimate is a sum over levels."""
