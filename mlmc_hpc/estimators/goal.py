"""The accuracy that a user asks for, and how an estimate measures up to it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlmc_hpc.estimators.accuracy import BIAS_SAFETY, Accuracy, error_bound, student_inflation
from mlmc_hpc.estimators.base import Assessment
from mlmc_hpc.estimators.survey import Survey
from mlmc_hpc.statistics.evidence import Evidence
from mlmc_hpc.statistics.likelihood import LOG_EVIDENCE

DEFAULT_CONFIDENCE = 0.95
# A value that is still within three standard errors of zero by then has no relative error.
SAMPLES_TO_TELL_FROM_ZERO = 2**20
EVIDENCE_TOLERANCE = 0.2  # of its logarithm, for a ratio's error to be that of first order
_TINY = 1e-100

Tolerance = float | Mapping[str, float] | None


@dataclass(frozen=True)
class Goal:
    """The looser of the two tolerances counts. With a `confidence` they bound the error."""

    tolerance: Tolerance = None
    relative: Tolerance = None
    confidence: float | None = None
    observed: str | None = None  # the output that a posterior rests on

    @property
    def is_set(self) -> bool:
        return bool(self.tolerance or self.relative)

    def accuracy(self, survey: Survey) -> Accuracy:
        """What to plan for. Without any tolerance, all components count alike."""
        evidence = survey.evidence
        tolerance = (
            self._tolerances(evidence)
            if self.is_set
            else np.where(self._counted(None, evidence), 1, np.inf)
        )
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
        absolute, relative = (
            np.where(self._counted(each, evidence), by_component(each, evidence), 0)
            for each in (self.tolerance, self.relative)
        )
        looser = np.fmax(np.maximum(absolute, _TINY), relative * abs(evidence.value))
        tolerances = np.where(absolute + relative > 0, looser, np.inf)
        if self.observed and self.is_set and (place := evidence.layout.places.get(LOG_EVIDENCE)):
            tolerances[place] = np.minimum(
                tolerances[place], EVIDENCE_TOLERANCE * (1 + bool(self.confidence))
            )
        return tolerances

    def _counted(self, tolerance: Tolerance, evidence: Evidence) -> np.ndarray:
        """One number for all leaves out the evidence, and the observed output unless it is all."""
        names = list(evidence.layout.shapes)
        if self.observed and not isinstance(tolerance, Mapping):
            names = [name for name in names if name not in (self.observed, LOG_EVIDENCE)]
        return by_component(dict.fromkeys(names or [self.observed or ""], 1), evidence) > 0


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
