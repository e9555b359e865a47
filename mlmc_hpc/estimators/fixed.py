"""A given number of samples on each level."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from mlmc_hpc.estimators.allocation import Doubling
from mlmc_hpc.estimators.base import Assessment, Decision, Standing
from mlmc_hpc.estimators.goal import Goal
from mlmc_hpc.estimators.method import Method
from mlmc_hpc.statistics.evidence import Evidence
from mlmc_hpc.statistics.terms import Telescope


@dataclass(frozen=True)
class Fixed:
    method: Method
    samples: Sequence[int]
    goal: Goal = field(default_factory=Goal)  # for its confidence
    adapts: ClassVar[bool] = False

    def start(self, earlier: Telescope | None, sampled: Collection[int]) -> Telescope:
        return self.method.fixed(self.samples, sampled).telescope

    def decide(self, standing: Standing) -> Decision:
        counts, allocation = self.method.fixed(self.samples, ()).counts, self.method.allocation
        rounded = allocation.target if isinstance(allocation, Doubling) else int
        return Decision(
            {term: rounded(count) for term, count in counts.items()}, standing.telescope
        )

    def forecast(self, standing: Standing) -> Mapping[int, int]:
        return {}

    def assess(self, evidence: Evidence) -> Assessment:
        return self.goal.assess(self.method.survey(evidence))
