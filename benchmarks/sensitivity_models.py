"""Models whose Sobol' indices are known exactly. Each level is off by a term of the order h."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr

import mlmc_hpc as mh

BOTH = {
    "first": {"kind": "sensitivity", "of": "y"},
    "total": {"kind": "sensitivity", "of": "y", "total": True},
}


class Case(NamedTuple):
    model: mh.Model
    first: np.ndarray
    total: np.ndarray


def _model(simulate, inputs, levels):
    return mh.FunctionModel(simulate, inputs, vectorized=True, levels=levels, work=lambda n: 4.0**n)


def ishigami_function(x1, x2, x3, a=7, b=0.1):
    return np.sin(x1) * (1 + b * x3**4) + a * np.sin(x2) ** 2


def ishigami_indices(a=7, b=0.1):
    first = np.array([(1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 0])
    joint = 8 * b**2 * np.pi**8 / 225  # of x₁ and x₃
    variance = first.sum() + joint
    return first / variance, (first + joint * np.array([1, 0, 1])) / variance


def ishigami(levels=1):
    """With more levels than one, a is 7 + 2h for h = 2^−level."""

    def simulate(level, x):
        return {"y": ishigami_function(**x, a=7 if levels == 1 else 7 + 2 * 0.5**level)}

    inputs = dict.fromkeys(["x1", "x2", "x3"], stats.uniform(-np.pi, 2 * np.pi))
    return Case(_model(simulate, inputs, levels), *ishigami_indices())


def product_indices(squares):
    """Of a product of independent factors, from Var / mean² of each."""
    whole = np.prod(1 + squares)
    return squares / (whole - 1), squares / (1 + squares) * whole / (whole - 1)


G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99])


def g_function(u):
    return np.prod((abs(4 * u - 2) + G_WEIGHTS) / (1 + G_WEIGHTS), axis=-1)


def sobol_g():
    model = _model(lambda level, xi: {"y": g_function(ndtr(xi))}, len(G_WEIGHTS), 1)
    return Case(model, *product_indices(1 / 3 / (1 + G_WEIGHTS) ** 2))


def lognormal(sigma):
    """exp(Σ σᵢ ξᵢ) with Σ σᵢ² = sigma², which has heavy tails."""
    weights = sigma * np.sqrt([0.6, 0.3, 0.1])

    def simulate(level, xi):
        return {"y": np.exp(xi @ (weights * [1 - 0.3 * 0.5**level, 1, 1]))}

    return Case(_model(simulate, 3, None), *product_indices(np.expm1(weights**2)))


def rare_event(p, q):
    """1 if two independent events of these probabilities both happen."""
    chances = np.array([p, q])
    model = _model(lambda level, xi: {"y": 1.0 * (ndtr(xi) < chances).all(axis=1)}, 2, 1)
    return Case(model, *product_indices(1 / chances - 1))


def series():
    """a · (1 + Σ ξⱼ / j), with 2^(level + 1) terms, for a normal a of mean 1 and variance 1."""

    def simulate(level, x):
        return {"y": x["a"] * (1 + x["path"] @ (1 / np.arange(1, 1 + (2 << level))))}

    model = _model(simulate, lambda level: {"a": stats.norm(1), "path": 2 << level}, None)
    return Case(model, *product_indices(np.array([1, np.pi**2 / 6])))
