"""What the levels of a finished run say of the method's complexity and saving."""

from dataclasses import dataclass

import numpy as np

from mlmc_hpc.estimators.bias import SLOWEST_ALPHA
from mlmc_hpc.runs.component import Component
from mlmc_hpc.runs.result import Result

EQUAL_RATES = 0.25  # β and γ that are this close count as equal
_MOST_EXTRA_LEVELS = 40


@dataclass(frozen=True)
class Complexity:
    """Of one component. Costs grow like tolerance^(−exponent), and the saving is at `tolerance`."""

    alpha: float
    beta: float
    regime: str
    mlmc_exponent: float
    mc_exponent: float
    tolerance: float
    finest_level: int
    saving: float


def complexity(
    result: Result, name: str, index: int, tolerance: float | None, m: float
) -> Complexity:
    """By Giles's theorem. Without a tolerance, it is the one that the finest level just allows."""
    component = Component(name, result[name], index)
    alpha, beta, bias = (component.of(getattr(result[name], k)) for k in ("alpha", "beta", "bias"))
    means, variances, spreads = (
        component.by_level(result.levels, key) for key in ("mean", "variance", "fine_variance")
    )
    gamma, tolerance = result.gamma, tolerance or 2**0.5 * bias
    # Level means that drown in their noise leave α to the bound α ≥ β / 2.
    decay = max(beta / 2 if np.isnan(alpha) else alpha, SLOWEST_ALPHA)
    regime = "unknown"
    if np.isfinite(beta - gamma):
        regime = (
            "beta = gamma"
            if abs(beta - gamma) <= EQUAL_RATES
            else "beta > gamma"
            if beta > gamma
            else "beta < gamma"
        )
    excess = {"unknown": np.nan, "beta < gamma": gamma - beta}.get(regime, 0)

    steps = m ** np.arange(1.0, _MOST_EXTRA_LEVELS)
    costs = np.array([level.cost for level in result.levels])
    with np.errstate(all="ignore"):
        biases = np.append(
            abs(means[::-1].cumsum()[::-1][1:]) + bias, bias * np.append(1, steps**-decay)
        )
        enough = biases <= tolerance / 2**0.5 * (1 + 1e-9)
        finest = int(np.argmax(enough))
        variances = np.append(variances, variances[-1] * steps**-beta)[: finest + 1]
        costs = np.append(costs, costs[-1] * steps**gamma)[: finest + 1]
        alone = costs[-1] / (1 + m**-gamma) if finest else costs[0]
        spread = spreads[max(min(finest, len(means) - 1) - 1, 0) :].mean()
        saving = spread * alone / np.sqrt(variances * costs).sum() ** 2 if finest else 1.0
    level, saving = result.levels[0].level + finest, saving if enough.any() else np.nan
    return Complexity(
        alpha, beta, regime, 2 + excess / decay, 2 + gamma / decay, tolerance, level, float(saving)
    )
