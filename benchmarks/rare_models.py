"""Rare events with known probabilities. The models are vectorised, and declare their work."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import mlmc_hpc as mh


class RareEvent(NamedTuple):
    """The output "q" passes the threshold with this probability, in the limit of fine levels."""

    model: mh.Model
    threshold: float
    probability: float
    below: bool = False

    def run(self, **keys) -> mh.Result:
        event = {"kind": "exceedance", "of": "q", "threshold": self.threshold, "below": self.below}
        return mh.estimate(self.model, method="subset", statistics={"p": event}, **keys)


def one_level(output, inputs: int) -> mh.Model:
    def simulate(level, x):
        return {"q": output(x)}

    return mh.FunctionModel(simulate, inputs, vectorized=True, levels=1, work=lambda level: 1)


def with_levels(output, inputs, growth: float = 4, **keys) -> mh.Model:
    def simulate(level, x):
        return {"q": output(level, x)}

    return mh.FunctionModel(simulate, inputs, vectorized=True, work=lambda n: growth**n, **keys)


def linear(probability: float, inputs: int = 10) -> RareEvent:
    threshold = -special.ndtri(probability) * math.sqrt(inputs)
    return RareEvent(one_level(lambda x: x.sum(axis=1), inputs), threshold, probability)


KL_TERMS, KL_LENGTH, LOG_VARIANCE = 150, 0.01, math.log(1.01)


@functools.cache
def _frequencies() -> np.ndarray:
    """Of the exponential covariance on (0, 1): the roots of 2 arctan(λ ω) + ω = k π."""

    def excess(omega, k):
        return 2 * math.atan(KL_LENGTH * omega) + omega - k * math.pi

    return np.array(
        [optimize.brentq(excess, 0, k * math.pi, (k,)) for k in range(1, KL_TERMS + 1)]
    )[:, None]


@functools.cache
def _modes(cells: int) -> np.ndarray:
    """√θ φ at the cells' centres."""
    omega, x = _frequencies(), (np.arange(cells) + 0.5) / cells
    scaled = KL_LENGTH * omega
    eigenvalues = LOG_VARIANCE * 2 * KL_LENGTH / (1 + scaled**2)
    norms = (1 + scaled**2) / 2 + KL_LENGTH
    return np.sqrt(eigenvalues / norms) * (np.sin(omega * x) + scaled * np.cos(omega * x))


def rod_end(cells: int, xi: np.ndarray) -> np.ndarray:
    """u(1) = ∫ (1 − x) / a, for −(a u′)′ = 1 with u(0) = 0 and u′(1) = 0, by the midpoint rule."""
    weights = (1 - (np.arange(cells) + 0.5) / cells) / cells
    return np.exp(LOG_VARIANCE / 2 - xi @ _modes(cells)) @ weights


def references() -> dict[str, RareEvent]:
    """The first three are by quadrature, and the last by importance sampling on 512 cells."""
    product = one_level(lambda x: abs(x[:, 0] * x[:, 1]), 2)
    parabola = one_level(lambda x: x[:, 0] - 0.1 * np.sum(x[:, 1:] ** 2, axis=1), 100)
    rod = with_levels(lambda level, x: rod_end(16 << level, x), KL_TERMS, growth=2, levels=6)
    return {
        "a sum of 10 inputs": linear(float(special.ndtr(-5))),
        "four regions": RareEvent(product, 12.5, 8.035086e-7),
        "a parabola in 100 inputs": RareEvent(parabola, -4.5, 3.769436e-4),
        "a rod on 16 to 512 cells": RareEvent(rod, 0.535, 1.576e-4),
    }


def series(rate: float, size: float, probability: float) -> RareEvent:
    """Each level adds an input, so that no level's event holds another's. There is no last one."""

    def output(level, x):
        return x @ np.append(1, size * 2.0 ** (-rate * np.arange(level)))

    deviation = math.sqrt(1 + size**2 / (1 - 4.0**-rate))
    model = with_levels(output, lambda level: level + 1)
    return RareEvent(model, -special.ndtri(probability) * deviation, probability)


def made_to_mislead() -> dict[str, RareEvent]:
    def drifting(level, x):
        return np.exp(x[:, 0] + 0.5**level * (0.5 + 0.2 * x[:, 1]))

    def crossing(level, x):
        return x[:, 0] + 0.8 * 0.25**level - 0.3 * 0.5**level

    def outliers(level, x):
        return x[:, 0] + 0.5**level * 0.1 * x[:, 1] ** 3 / 4

    def opposed(level, x):
        return abs(x[:, 0] + 0.15 * 0.5**level)

    def two_slopes(x):
        return np.maximum(x[:, 0] / 4.5, np.sign(x[:, 1]) * (x[:, 1] / 4.2) ** 2)

    def near(x):
        return np.sum((x - 1) ** 2, axis=1)

    tail, either = special.ndtr(-4.5), 1 - special.ndtr(4.5) * special.ndtr(4.2)
    return {
        "new inputs on each level": series(1, 0.3, 1e-6),
        "the same, converging slowly": series(0.5, 0.2, 1e-4),
        "lognormal, early": RareEvent(with_levels(drifting, 2), math.exp(-4.5), tail, below=True),
        "a bias that crosses zero": RareEvent(with_levels(crossing, 1), 4.5, tail),
        "heavy-tailed differences": RareEvent(with_levels(outliers, 2), 4.5, tail),
        "two sides, opposite biases": RareEvent(with_levels(opposed, 1), 4.5, 2 * tail),
        "the likelier cause shows late": RareEvent(one_level(two_slopes, 2), 1, either),
        "a small ball": RareEvent(one_level(near, 3), 1e-3, stats.ncx2.cdf(1e-3, 3, 3), below=True),
        "1e-12": linear(1e-12),
    }
