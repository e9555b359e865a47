"""Families of functions with known means. Each draws its parameters, for weights `a` of norm 1.

The ridges are functions of a · ξ. The others are Genz's six, of u uniform on the unit cube.
"""

import math

import numpy as np
from scipy import integrate, special, stats

import mlmc_hpc as mh


def _ridge(profile):
    def family(a, rng):
        scale, corner = rng.uniform(0.3, 1.5), rng.uniform(-2, 2)

        def weighted(s):
            return profile(s, scale, corner) * math.exp(-s * s / 2) / math.sqrt(2 * math.pi)

        halves = (integrate.quad(weighted, *ends)[0] for ends in ((-12, corner), (corner, 12)))
        return lambda xi: profile(xi @ a, scale, corner), sum(halves)

    return family


def bent_wave(a, rng):
    """Along every axis but the first, its mean is 0."""
    b, rest = rng.uniform(0.1, 0.4), a[1:] @ a[1:]
    mean = ((1 - 2j * b) ** -0.5).imag * math.exp(-rest / 2)
    return lambda xi: np.sin(xi[:, 1:] @ a[1:] + b * xi[:, 0] ** 2), mean


def off_the_axes(a, rng):
    """With more than one input, it is 1 on every axis."""
    b = rng.uniform(0.2, 0.6)
    mean = (1 + b * b) ** -0.5 if len(a) > 1 else ((1 - 2j * b) ** -0.5).real
    return lambda xi: np.cos(b * xi[:, 0] * xi[:, -1]), mean


def oscillatory(a, rng):
    c, phase = rng.uniform(1, 5) * a, rng.uniform(0, 2 * np.pi)
    mean = np.cos(phase + c.sum() / 2) * np.sinc(c / (2 * np.pi)).prod()
    return lambda xi: np.cos(phase + special.ndtr(xi) @ c), mean


def product_peak(a, rng):
    c, w = rng.uniform(1, 4) * a, rng.uniform(size=len(a))
    mean = ((np.arctan(c * (1 - w)) + np.arctan(c * w)) / c).prod()
    return lambda xi: 1 / (1 + (c * (special.ndtr(xi) - w)) ** 2).prod(axis=1), mean


def corner_peak(a, rng):
    """With the power 2: x⁻² = ∫ t exp(−t x) dt."""
    c = rng.uniform(0.5, 3) * a
    mean = integrate.quad(lambda t: t * math.exp(-t) * special.exprel(-t * c).prod(), 0, 60)[0]
    return lambda xi: (1 + special.ndtr(xi) @ c) ** -2, mean


def gaussian(a, rng):
    c, w = rng.uniform(1, 4) * a, rng.uniform(size=len(a))
    mean = (math.sqrt(np.pi) / (2 * c) * (special.erf(c * (1 - w)) + special.erf(c * w))).prod()
    return lambda xi: np.exp(-((c * (special.ndtr(xi) - w)) ** 2).sum(axis=1)), mean


def continuous(a, rng):
    c, w = rng.uniform(0.5, 2) * a, rng.uniform(size=len(a))
    mean = (-(np.expm1(-c * w) + np.expm1(-c * (1 - w))) / c).prod()
    return lambda xi: np.exp(-abs(special.ndtr(xi) - w) @ c), mean


def discontinuous(a, rng):
    c, w = rng.uniform(0.5, 1) * a, np.ones(len(a))
    w[:2] = rng.uniform(0.2, 0.95, size=len(w[:2]))
    mean = (np.expm1(c * w) / c * np.exp(-c / 2)).prod()
    edge = stats.norm.ppf(w)
    return lambda xi: (xi < edge).all(axis=1) * np.exp((special.ndtr(xi) - 0.5) @ c), mean


RIDGES = {
    "exponential": _ridge(lambda s, b, c: np.exp(b * s)),
    "wave": _ridge(lambda s, b, c: np.cos(b * s + c)),
    "logistic": _ridge(lambda s, b, c: special.expit(2 * b * (s - c))),
    "bent wave": bent_wave,
    "off the axes": off_the_axes,
    "kink": _ridge(lambda s, b, c: np.maximum(s - c, 0)),
    "small kink": _ridge(lambda s, b, c: np.exp(b * s / 2) + 0.05 * np.maximum(s - c, 0)),
    "jump": _ridge(lambda s, b, c: 1.0 * (s > c)),
}
GENZ = {
    "oscillatory": oscillatory,
    "product peak": product_peak,
    "corner peak": corner_peak,
    "gaussian": gaussian,
    "continuous": continuous,
    "discontinuous": discontinuous,
}
OTHERS = {
    "cusp": _ridge(lambda s, b, c: np.sqrt(abs(s - c))),
    "small jump": _ridge(lambda s, b, c: np.sin(b * s + 1) + 0.02 * (s > c)),
    "rough": _ridge(lambda s, b, c: sum(np.cos(2**k * s + k * c) / 2**k for k in range(4))),
}
FAMILIES = RIDGES | GENZ | OTHERS


def draw(family, seed, inputs=None, decay=None):
    """A model of one level whose weights fall like j^(−decay), and its mean."""
    rng = np.random.default_rng([seed, *family.encode()])
    count, power = rng.choice([1, 2, 4, 10, 30, 100]), rng.choice([0, 1, 2, 3])
    a = np.arange(1.0, (inputs or count) + 1) ** -(power if decay is None else decay)
    function, mean = FAMILIES[family](a / np.linalg.norm(a), rng)
    model = mh.FunctionModel(lambda _, xi: {"q": function(xi)}, len(a), vectorized=True, levels=1)
    return model, mean
