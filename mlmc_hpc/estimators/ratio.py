"""Sample counts for the ratio estimator, whose errors mean little until the weights are spread."""

from collections.abc import Mapping
from dataclasses import dataclass

from mlmc_hpc.estimators.adaptive import Adaptive
from mlmc_hpc.estimators.base import Decision, Standing
from mlmc_hpc.statistics.evidence import Evidence
from mlmc_hpc.statistics.likelihood import LOG_EVIDENCE

# Effective samples, (Σ w)² / Σ w², that the base and each pair start with.
LEAST_ON_BASE, LEAST_IN_PAIRS = 16, 4
MOST_IN_VAIN = 2**15  # samples, if they are worth no more than that


def effective_share(evidence: Evidence) -> float:
    """Of the base's samples."""
    rows = evidence.terms[-evidence.telescope.base]
    return float(1 / (1 + rows.fine.scatter[evidence.layout.places[LOG_EVIDENCE]][0]))


def is_degenerate(evidence: Evidence) -> bool:
    samples = evidence.efforts[-evidence.telescope.base].samples
    return effective_share(evidence) * samples < LEAST_ON_BASE


@dataclass(frozen=True)
class AdaptiveRatio(Adaptive):
    def decide(self, standing: Standing) -> Decision:
        evidence, base = standing.evidence, -standing.telescope.base
        in_vain = standing.succeeded.get(base, 0) >= MOST_IN_VAIN
        if evidence and in_vain and is_degenerate(evidence):
            return Decision({}, standing.telescope)
        return super().decide(standing)

    def forecast(self, standing: Standing) -> Mapping[int, int]:
        if standing.evidence and is_degenerate(standing.evidence):
            return {}
        return super().forecast(standing)

    def _pilot(self, standing: Standing) -> dict[int, float]:
        counts, evidence = super()._pilot(standing), standing.evidence
        if not evidence or evidence.telescope.base != standing.telescope.base:
            return counts
        base = -evidence.telescope.base
        if is_degenerate(evidence):
            return counts | {base: min(4 * standing.succeeded[base], MOST_IN_VAIN)}
        least = LEAST_IN_PAIRS / effective_share(evidence)
        return {term: max(count, least) for term, count in counts.items()}
