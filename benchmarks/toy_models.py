"""Models whose cost is known, for measuring the framework alone."""

import time

import numpy as np

import mlmc_hpc as mh


def sleep_seconds(level: int, xi: np.ndarray) -> np.ndarray:
    """Lognormal, with a mean of 10 ms on level 0 and four times as much on each next."""
    return 0.01 * 4**level * np.exp(0.5 * xi - 0.125)


def _sleep(level: int, xi: np.ndarray) -> dict[str, float]:
    time.sleep(sleep_seconds(level, xi[0]))
    return {"q": xi[0]}


def _identity(level: int, xi: np.ndarray) -> dict[str, np.ndarray]:
    return {"q": xi[:, 0]}


sleeping = mh.FunctionModel(_sleep, inputs=1)
trivial = mh.FunctionModel(_identity, inputs=1, vectorized=True, levels=1)
