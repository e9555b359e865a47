"""Posteriors that are known exactly, for posterior_accuracy.py and the tests."""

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
        self.model = mh.FunctionModel(
            self.simulate,
            inputs=lambda level: 4 << level,
            vectorized=True,
            levels=levels,
            work=lambda level: 4**level,
            adjoint=lambda level, xi, weights: weights @ self.affine(level)[0][:SENSORS],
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
        return {"data": values[:, :SENSORS], "q": values[:, SENSORS]}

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
