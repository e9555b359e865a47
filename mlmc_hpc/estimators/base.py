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


class Decision(NamedTuple):
    """Counts of samples per level, failed ones included.

    `targets` must be done before the next decision; a run ends when they already are. `forecast`
    is where the counts are likely to go, for ranks that would otherwise wait.
    """

    targets: Sequence[int]
    forecast: Sequence[int] = ()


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

    def decide(self, levels: Sequence[LevelData]) -> Decision: ...

    def assess(self, levels: Sequence[LevelData]) -> Assessment: ...
