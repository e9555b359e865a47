"""Posteriors that are known exactly, for accuracy.py, posterior_accuracy.py and the tests."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

import mlmc_hpc as mh

SENSORS, NOISE = 3, 0.6
DATA = np.array([0.9, -0.3, 0.5])

METHODS = {
    **{f"ratio, {each}": {"sampling": each} for each in ("mc", "qmc", "mlmc", "mlqmc")},
    **{
        f"{method}, {proposal}": {"method": method, "proposal": proposal}
        for method in ("mcmc", "mlmcmc", "mlda")
        for proposal in ("random_walk", "pcn", "langevin", "dili")
    },
    "mlmcmc, dili, corrected": {"method": "mlmcmc", "proposal": "dili", "correct_to": 1},
}


class LinearGaussian:
    """Level ℓ has 4 · 2^ℓ inputs, and an error of order 4^−ℓ in its data and in its quantity."""

    observations = {"quantity": "data", "values": DATA, "noise_std": NOISE}  # noqa: RUF012

    def __init__(self, levels: int | None = None, error: float = 0.5) -> None:
        self._error, self._maps = error, {}
        self.work = 0  # of all solves so far, burn-in and adjoints too
        self.model = mh.FunctionModel(
            self.simulate,
            inputs=lambda level: 4 << level,
            vectorized=True,
            levels=levels,
            work=lambda level: 4**level,
            adjoint=self.adjoint,
        )
        self._finest = levels - 1 if levels else 14

    def affine(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset of the data, and then of q."""
        if level not in self._maps:
            j, error = np.arange(1.0, (4 << level) + 1), self._error * 0.25**level
            matrix = np.cos(np.outer([0.7, 1.9, 2.9, 0.3], j - 1)) / j**1.5
            self._maps[level] = (1 + error / 4) * matrix, error * np.array([0.5, -0.4, 0.3, 0.6])
        return self._maps[level]

    def simulate(self, level: int, xi: np.ndarray) -> dict:
        matrix, offset = self.affine(level)
        values = xi @ matrix.T + offset
        self.work += len(xi) * 4**level
        return {"data": values[:, :SENSORS], "q": values[:, SENSORS]}

    def adjoint(self, level: int, xi: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.work += weights.size // SENSORS * 4**level
        return weights @ self.affine(level)[0][:SENSORS]

    def posterior(self, level: int | None = None, covariance: np.ndarray | None = None) -> tuple:
        """The mean and the variance of q, and the log evidence."""
        matrix, offset = self.affine(self._finest if level is None else level)
        prior, gap = matrix @ matrix.T, DATA - offset[:SENSORS]
        noise = NOISE**2 * np.eye(SENSORS) if covariance is None else covariance
        total, link = prior[:SENSORS, :SENSORS] + noise, prior[SENSORS, :SENSORS]
        gain = np.linalg.solve(total, link)
        log_evidence = (
            -(gap @ np.linalg.solve(total, gap) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        )
        return offset[SENSORS] + gain @ gap, prior[SENSORS, SENSORS] - gain @ link, log_evidence


class Posterior(NamedTuple):
    model: mh.Model
    name: str  # of the quantity
    truth: float  # its posterior mean
    tolerance: float
    observations: dict


def _decay(times: np.ndarray, xi: np.ndarray, steps: float) -> tuple[np.ndarray, np.ndarray]:
    """Implicit Euler steps for u' = −k u, with an uncertain u(0). Gives u at the times, and k."""
    rate, start = np.exp(0.4 * xi[:, :1]), 1 + 0.2 * xi[:, 1:]
    return start * np.exp(-steps * np.log1p(rate * times / steps)), rate[:, 0]


def decay_rate() -> Posterior:
    """A nonlinear map, whose bias halves with each level. The mean is by quadrature."""
    times, data, noise = np.array([0.25, 1, 2]), np.array([0.8, 0.33, 0.1]), 0.06

    def simulate(level: int, xi: np.ndarray) -> dict:
        return dict(zip(("u", "rate"), _decay(times, xi, 4 << level), strict=True))

    grid = np.reshape(np.meshgrid(*[np.linspace(-7, 7, 281)] * 2), (2, -1)).T
    u, rate = _decay(times, grid, 1e15)
    weights = np.exp(-((grid**2).sum(axis=1) + (((u - data) / noise) ** 2).sum(axis=1)) / 2)
    model = mh.FunctionModel(simulate, inputs=2, vectorized=True, work=lambda level: 2**level)
    observations = {"quantity": "u", "values": data, "noise_std": noise}
    return Posterior(model, "rate", np.average(rate, weights=weights), 0.04, observations)


def common_drift() -> Posterior:
    """Eight sensors share an error of order h^¾, so no one of them shows what moves the chains."""
    data, noise = np.array([0.6, -0.4, 1.1, 0.2, -0.9, 0.5, 0.1, 0.8]), 0.8

    def simulate(level: int, xi: np.ndarray) -> dict:
        return {"sensors": xi + 0.3 * 2 ** (-0.75 * level), "total": xi.sum(axis=1)}

    model = mh.FunctionModel(simulate, inputs=8, vectorized=True, work=lambda level: 4**level)
    observations = {"quantity": "sensors", "values": data, "noise_std": noise}
    return Posterior(model, "total", data.sum() / (1 + noise**2), 0.4, observations)


def far_apart() -> Posterior:
    """Linear, with three inputs. Level 0 is off by more than the noise, so rejections abound."""
    matrix, data, noise = np.array([[1, 0.5, 0.2], [0.3, -1, 0.4]]), np.array([1, 0.5]), 0.3

    def simulate(level: int, xi: np.ndarray) -> dict:
        return {"y": xi @ matrix.T + 0.5 / 2**level, "q": xi[:, 0] + xi[:, 2]}

    truth = [1, 0, 1] @ matrix.T @ np.linalg.solve(matrix @ matrix.T + noise**2 * np.eye(2), data)
    model = mh.FunctionModel(simulate, inputs=3, vectorized=True, work=lambda level: 2**level)
    observations = {"quantity": "y", "values": data, "noise_std": noise}
    return Posterior(model, "q", truth, 0.08, observations)


def widening(gain: float = 0.5) -> Posterior:
    """Three levels. Coarse ones overstate the sensor's gain, so their posteriors are too narrow."""
    value, noise, blur = 0.7, 0.25, 0.1

    def response(level: int, x: np.ndarray) -> np.ndarray:
        return (1 + gain / 3**level) * np.sinh(0.7 * x)

    def simulate(level: int, xi: np.ndarray) -> dict:
        return {"y": response(level, xi[:, 0]) + blur * xi[:, 1], "q": np.exp(xi[:, 0])}

    x = np.linspace(-8, 8, 4001)
    weights = np.exp(-(x**2 + (response(2, x) - value) ** 2 / (noise**2 + blur**2)) / 2)
    model = mh.FunctionModel(simulate, 2, vectorized=True, levels=3, work=lambda level: 4**level)
    observations = {"quantity": "y", "values": value, "noise_std": noise}
    return Posterior(model, "q", np.average(np.exp(x), weights=weights), 0.06, observations)


def resonance() -> Posterior:
    """About one prior sample in 500 resonates, but those have three quarters of the posterior.

    The others fit equally poorly, so their weights are even and look trustworthy.
    """
    value, noise, blur = 0.8, 0.2, 0.05

    def response(x: np.ndarray) -> np.ndarray:
        return np.exp(-(((x + 3.3) / 0.3) ** 2) / 2)

    def simulate(level: int, xi: np.ndarray) -> dict:
        return {"y": (1 + 0.1 / 2**level) * response(xi[:, 0]) + blur * xi[:, 1], "x": xi[:, 0]}

    x = np.linspace(-8, 8, 4001)
    weights = np.exp(-(x**2 + (response(x) - value) ** 2 / (noise**2 + blur**2)) / 2)
    model = mh.FunctionModel(simulate, inputs=2, vectorized=True, work=lambda level: 2**level)
    observations = {"quantity": "y", "values": value, "noise_std": noise}
    return Posterior(model, "x", np.average(x, weights=weights), 0.15, observations)


def two_roots() -> Posterior:
    """Two sensors see (x − 1.5)², so the root near 3.1 fits as well as that near −0.1, but is rare.

    A third sensor prefers the rare root, which then has about a third of the posterior.
    """
    data, noise = np.array([2.5, 2.7, 1.0]), np.array([0.5, 0.5, 0.35])

    def sensors(x: np.ndarray) -> np.ndarray:
        return np.stack([(x - 1.5) ** 2, (x - 1.5) ** 2, x / 3], axis=1)

    def simulate(level: int, xi: np.ndarray) -> dict:
        return {"y": sensors(xi[:, 0] + 0.05 / 2**level), "x": xi[:, 0]}

    x = np.linspace(-8, 8, 4001)
    weights = np.exp(-(x**2 + (((sensors(x) - data) / noise) ** 2).sum(axis=1)) / 2)
    model = mh.FunctionModel(simulate, inputs=1, vectorized=True, work=lambda level: 2**level)
    observations = {"quantity": "y", "values": data, "noise_std": noise}
    return Posterior(model, "x", np.average(x, weights=weights), 0.15, observations)


def two_barriers() -> Posterior:
    """Water passes only if both barriers fail, as in one prior sample in 770, and some was seen."""
    value, noise, blur, limit = 1.0, 0.25, 0.05, 1.8

    def simulate(level: int, xi: np.ndarray) -> dict:
        leak = (xi[:, :2].min(axis=1) > limit) + blur * (1 + 0.5 / 4**level) * xi[:, 2]
        return {"leak": leak, "first": xi[:, 0]}

    normal = NormalDist()
    tail, gain = normal.cdf(-limit), np.expm1(value**2 / (noise**2 + blur**2) / 2)
    truth = gain * tail * normal.pdf(limit) / (1 + gain * tail**2)
    model = mh.FunctionModel(simulate, inputs=3, vectorized=True, work=lambda level: 2**level)
    observations = {"quantity": "leak", "values": value, "noise_std": noise}
    return Posterior(model, "first", truth, 0.1, observations)


# No level of these is exact. Chains cannot weigh separate modes, so those are for the ratio alone.
OPEN_POSTERIORS = {"decay rate": decay_rate(), "common drift": common_drift()}
SEPARATE_MODES = {
    "resonance": resonance(),
    "two roots": two_roots(),
    "two barriers": two_barriers(),
}
