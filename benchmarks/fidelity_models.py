"""Models with cheap stand-ins whose answers are known, for fidelities.py and the tests."""

import numpy as np
from scipy.special import ndtr

import mlmc_hpc as mh


def _with_costs(simulate, inputs: int, *costs: float) -> mh.Model:
    return mh.FunctionModel(
        simulate, inputs, vectorized=True, levels=len(costs), work=costs.__getitem__
    )


def _monomial(level: int, xi: np.ndarray) -> dict:
    return {"q": ndtr(xi[:, 0]) ** (level + 1)}


def _other_scale(level: int, xi: np.ndarray) -> dict:
    """The cheap model has a correlation of 0.997, and is in other units."""
    noise = (0.997**-2 - 1) ** 0.5 * xi[:, 1]
    return {"q": 1 + xi[:, 0] if level else 86400 * (3 + xi[:, 0] + noise)}


def _ishigami(level: int, xi: np.ndarray) -> dict:
    """With the cheap models of Qian, Peherstorfer, O'Malley, Vesselinov and Willcox (2018)."""
    x, y, z = np.pi * (2 * ndtr(xi.T) - 1)
    middle, last = ((0.6, 0.9 * z**2), (0.95, 0.1 * z**4), (1, 0.1 * z**4))[level]
    q = np.sin(x) * (1 + last) + 5 * middle * np.sin(y) ** 2
    return {"q": q, "square": q * q / 10}


def _rare_regime(level: int, xi: np.ndarray) -> dict:
    """The cheap model is exact up to a factor, but misses a jump in one sample out of 200."""
    return {"q": xi[:, 0] + 2 * (ndtr(xi[:, 1]) < 0.005) if level else xi[:, 0] / 3}


def _indicator(level: int, xi: np.ndarray) -> dict:
    return {"q": 1.0 * (xi[:, 0] + (0.3, 0.1, 0)[level] * (1 + xi[:, 1]) > 2)}


def _lognormal(level: int, xi: np.ndarray) -> dict:
    """Taylor polynomials of exp, which fail in the tail; and one model that is of no use."""
    x = xi[:, 0]
    return {"q": (1 + x, xi[:, 1], 1 + x + x * x / 2 + x * x * x / 6, np.exp(x))[level]}


monomials = _with_costs(_monomial, 1, 1e-4, 1e-3, 1e-2, 0.1, 1)
other_scale = _with_costs(_other_scale, 2, 1e-3, 1)
ishigami = _with_costs(_ishigami, 3, 1e-3, 0.05, 1)
rare_regime = _with_costs(_rare_regime, 2, 0.01, 1)
indicator = _with_costs(_indicator, 2, 0.01, 0.1, 1)
lognormal = _with_costs(_lognormal, 2, 1e-3, 5e-3, 0.02, 1)
