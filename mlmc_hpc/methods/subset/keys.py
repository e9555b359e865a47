"""The keys of [estimator] for subset simulation. Its pilot settles all but the goal."""

from typing import ClassVar, Literal

from mlmc_hpc.methods.keys import EstimatorKeys


class Keys(EstimatorKeys):
    refused: ClassVar[tuple[str, ...]] = ("antithetic", "richardson")

    method: Literal["subset"]

    @property
    def nests_inputs(self) -> bool:
        return True
