"""Trends and regional gradients."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Linear:
    """value + gradient · (x − at). Without a gradient it is a constant."""

    value: float
    gradient: tuple[float, ...] = ()
    at: tuple[float, ...] = ()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not self.gradient:
            return np.broadcast_to(float(self.value), points.shape[:-1])
        return self.value + (points - self.at) @ self.gradient
