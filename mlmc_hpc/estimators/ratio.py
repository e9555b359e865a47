"""Sample counts for the ratio estimator, whose errors mean little until the weights are spread."""

from collections.abc import Mapping
from dataclasses import dataclass

from mlmc_hpc.estimators.adaptive import Adaptive, affordable
from mlmc_hpc.estimators.base import Decision, Standing
from mlmc_hpc.statistics.evidence import Evidence
from mlmc_hpc.statistics.likelihood import LOG_EVIDENCE

# Effective samples, (Σ w)² / Σ w²: those that the error needs, and those below which it is void.
WANTED_ON_BASE, WANTED_IN_PAIRS = 128, 4
LEAST_ON_BASE, LEAST_IN_PAIRS = 16, 2
# Where to give up: at so many samples on the base, or in a pair at what would there be worth this.
MOST_IN_VAIN, PAIRS_IN_VAIN = 2**15, 256


def worth(evidence: Evidence, term: int) -> float:
    scatter = evidence.terms[term].fine.scatter[evidence.layout.places[LOG_EVIDENCE]]
    return float(evidence.efforts[term].samples / (1 + scatter[0]))


def effective_share(evidence: Evidence) -> float:
    """Of the base's samples."""
    base = -evidence.telescope.base
    return worth(evidence, base) / evidence.efforts[base].samples


def degenerate_terms(evidence: Evidence) -> list[int]:
    """Of the telescope, from the base up."""
    return [
        term
        for term in evidence.telescope.weights
        if worth(evidence, term) < (LEAST_IN_PAIRS if term > 0 else LEAST_ON_BASE)
    ]


@dataclass(frozen=True)
class AdaptiveRatio(Adaptive):
    def decide(self, standing: Standing) -> Decision:
        if (evidence := standing.evidence) and any(
            evidence.efforts[term].samples >= _in_vain(evidence, term)
            for term in degenerate_terms(evidence)
        ):
            return Decision({}, standing.telescope)
        return super().decide(standing)

    def forecast(self, standing: Standing) -> Mapping[int, int]:
        if standing.evidence and degenerate_terms(standing.evidence):
            return {}
        return super().forecast(standing)

    def _pilot(self, standing: Standing) -> dict[int, float]:
        counts, evidence = super()._pilot(standing), standing.evidence
        if not evidence or evidence.telescope.base != standing.telescope.base:
            return counts
        base, share = -evidence.telescope.base, effective_share(evidence)
        wanted = {
            term: min(4 * evidence.efforts[term].samples, _in_vain(evidence, term))
            for term in degenerate_terms(evidence)[:1]
        }
        if base not in wanted:
            wanted = dict.fromkeys(counts, WANTED_IN_PAIRS / share) | wanted
            if worth(evidence, base) < WANTED_ON_BASE:
                wanted[base] = 1.25 * WANTED_ON_BASE / share
        if standing.budget and not affordable(
            wanted, self.method.survey(evidence), standing.budget
        ):
            return counts
        return counts | {term: max(counts.get(term, 0), count) for term, count in wanted.items()}


def _in_vain(evidence: Evidence, term: int) -> float:
    return PAIRS_IN_VAIN / effective_share(evidence) if term > 0 else MOST_IN_VAIN
