"""How an estimate measures up to the goal."""

from typing import NamedTuple

import numpy as np

from mlmc_hpc.estimators.accuracy import BIAS_SAFETY, error_bound
from mlmc_hpc.estimators.goal import DEFAULT_CONFIDENCE, by_component
from mlmc_hpc.methods.mlblue.estimate import Estimate
from mlmc_hpc.methods.mlblue.keys import Keys


class Errors(NamedTuple):
    """By component."""

    std_error: np.ndarray
    bias: np.ndarray
    rmse: np.ndarray
    error_bound: np.ndarray
    tolerance: np.ndarray  # infinite where there is none
    at_zero: np.ndarray  # whether it has only a relative tolerance, and cannot be told from zero

    @classmethod
    def of(cls, estimate: Estimate, keys: Keys) -> "Errors":
        confidence = keys.confidence or DEFAULT_CONFIDENCE
        std_error, bias = np.sqrt(estimate.variance), estimate.bias.after().likely
        safe_error = np.sqrt(estimate.safe_variance(confidence))
        absolute, relative = (
            by_component(each, estimate.levels.plain.statistics)
            for each in (keys.tolerance, keys.relative_tolerance)
        )
        looser = np.maximum(absolute, relative * abs(estimate.mean))
        return cls(
            std_error,
            bias,
            np.hypot(std_error, bias),
            error_bound(BIAS_SAFETY * bias, safe_error, confidence),
            np.where(absolute + relative > 0, np.maximum(looser, 1e-100), np.inf),
            (absolute == 0) & (relative > 0) & (abs(estimate.mean) <= 3 * std_error),
        )
