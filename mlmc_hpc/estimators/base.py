"""What every estimator is given, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mlmc_hpc.statistics.moments import Moments


class LevelData(NamedTuple):
    difference: Moments  # of Y = Q(level) − Q(level − 1), with one entry per component
    cost: float  # of one sample of Y
    failed: int = 0


@dataclass(frozen=True)
class Assessment:
    """An estimate and its errors, with one entry per component."""

    mean: np.ndarray
    std_error: np.ndarray
    bias: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    gamma: float

    @property
    def rmse(self) -> np.ndarray:
        return np.hypot(self.std_error, self.bias)


class Estimator(Protocol):
    @property
    def max_level(self) -> int:
        """The finest level that it may ask for."""

    def decide(self, levels: Sequence[LevelData]) -> Sequence[int]:
        """The samples to have on each level before the next decision, failed ones included.

        The run ends when it has them already.
        """

    def forecast(self, levels: Sequence[LevelData]) -> Sequence[int]:
        """Where the counts are likely to end, for ranks that would otherwise wait."""

    def assess(self, levels: Sequence[LevelData]) -> Assessment: ...
