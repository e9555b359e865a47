"""The accuracy that a user asks for, and how an estimate measures up to it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlmc_hpc.estimators.accuracy import BIAS_SAFETY, Accuracy, error_bound, student_inflation
from mlmc_hpc.estimators.base import Assessment
from mlmc_hpc.estimators.survey import Survey
from mlmc_hpc.statistics.evidence import Evidence

DEFAULT_CONFIDENCE = 0.95
# A value that is still within three standard errors of zero by then has no relative error.
SAMPLES_TO_TELL_FROM_ZERO = 2**20
_TINY = 1e-100

Tolerance = float | Mapping[str, float] | None


@dataclass(frozen=True)
class Goal:
    """The looser of the two tolerances counts. With a `confidence` they bound the error."""

    tolerance: Tolerance = None
    relative: Tolerance = None
    confidence: float | None = None

    @property
    def is_set(self) -> bool:
        return bool(self.tolerance or self.relative)

    def accuracy(self, survey: Survey) -> Accuracy:
        """What to plan for. Without any tolerance, all components count alike."""
        evidence = survey.evidence
        tolerance = self._tolerances(evidence) if self.is_set else np.ones(len(evidence.value))
        if self.relative and survey.counts[0] >= SAMPLES_TO_TELL_FROM_ZERO:
            hopeless = (evidence.value**2 <= 9 * survey.variance) & (
                by_component(self.tolerance, evidence) == 0
            )
            tolerance = np.where(hopeless, np.inf, tolerance)
        safe = _safe_variance(survey, self.confidence)
        inflation = np.fmax(safe / np.maximum(survey.cautious_variance, 1e-300), 1)
        return Accuracy(tolerance, self.confidence, evidence.smoothing, inflation)

    def assess(self, survey: Survey) -> Assessment:
        evidence, confidence = survey.evidence, self.confidence or DEFAULT_CONFIDENCE
        std_error = np.sqrt(survey.variance)
        bias = np.hypot(survey.bias(survey.telescope.top).likely, evidence.smoothing)
        safe_error = np.sqrt(_safe_variance(survey, confidence))
        bound = error_bound(BIAS_SAFETY * bias, safe_error, confidence)
        return Assessment(
            mean=evidence.value,
            std_error=std_error,
            bias=bias,
            error_bound=bound,
            alpha=survey.alpha,
            beta=survey.beta.value,
            tolerance=self._tolerances(evidence),
            error=bound if self.confidence else np.hypot(std_error, bias),
            gamma=float(survey.gamma.value[0]),
        )

    def _tolerances(self, evidence: Evidence) -> np.ndarray:
        absolute, relative = (by_component(e, evidence) for e in (self.tolerance, self.relative))
        looser = np.fmax(np.maximum(absolute, _TINY), relative * abs(evidence.value))
        return np.where(absolute + relative > 0, looser, np.inf)


def _safe_variance(survey: Survey, confidence: float | None) -> np.ndarray:
    """Allows for heavy tails, and in an interval for the error of the variance itself."""
    safe = survey.cautious_variance + survey.selection_bias**2
    if confidence:
        return np.maximum(safe, survey.variance * student_inflation(survey.dof, confidence))
    return safe


def by_component(tolerance: Tolerance, evidence: Evidence) -> np.ndarray:
    """Zero where there is none."""
    values = np.zeros(len(evidence.value))
    for name, place in evidence.layout.places.items():
        values[place] = tolerance.get(name, 0) if isinstance(tolerance, Mapping) else tolerance or 0
    return values
