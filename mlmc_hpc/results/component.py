"""One number of a quantity, wherever a result has it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlmc_hpc.results.text import printable

if TYPE_CHECKING:
    from mlmc_hpc.results.result import Estimate, LevelResult, Result, Value


class Component(NamedTuple):
    name: str
    estimate: Estimate
    flat: int

    @classmethod
    def least_sure(cls, result: Result, name: str) -> Component:
        estimate = result[name]
        return cls(name, estimate, int(np.argmax(np.nan_to_num(_errors(estimate)))))

    @property
    def error(self) -> float:
        """The rmse, or the standard error while the bias is unknown."""
        return self.of(_errors(self.estimate))

    @property
    def title(self) -> str:
        """With its index, and a statistic's point."""
        estimate, place = self.estimate, ""
        index = [int(i) for i in np.unravel_index(self.flat, np.shape(estimate.mean))]
        if estimate.is_by_input:
            place = f"({printable(estimate.at[index.pop()])})"
        elif estimate.at is not None:
            points = np.ravel(estimate.at)
            place = f"({points[index.pop() if np.ndim(estimate.at) else 0]:.{_digits(points)}g})"
        return printable(self.name) + (str(index) if index else "") + place

    @property
    def subject(self) -> str:
        """What its `mean` is the value of."""
        return f"the norm of {self.title}" if self.estimate.is_norm else self.title

    def rate(self, key: str) -> tuple[float, float]:
        """Alpha or beta, and its error."""
        return self.of(getattr(self.estimate, key)), self.of(getattr(self.estimate, f"{key}_error"))

    def of(self, value: Value) -> float:
        return float(np.ravel(value)[self.flat])

    def on(self, level: LevelResult, key: str) -> float:
        """NaN while the level has no such figure."""
        by_name = getattr(level, key)
        return self.of(by_name[self.name]) if self.name in by_name else math.nan

    def by_level(self, levels: Sequence[LevelResult], key: str) -> np.ndarray:
        return np.array([self.on(level, key) for level in levels])


def _errors(estimate: Estimate) -> Value:
    return np.fmax(estimate.rmse, estimate.std_error)


def _digits(points: np.ndarray) -> int:
    """Enough to tell the points apart."""
    if len(points := np.unique(points)) < 2:
        return 12
    return max(math.ceil(math.log10(abs(points).max()) - math.log10(np.diff(points).min())) + 2, 5)
