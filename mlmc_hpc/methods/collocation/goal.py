"""What is estimated, and how well it is to be known.

The quadratures' columns are the means m of all components, and then their squares S about a shift
c. A variance is S − (m − c)², so its error is at most that of S and 2 |m − c| times that of m.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlmc_hpc.estimators.accuracy import BIAS_SAFETY
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.base import Problem

QUADRATURE_SAFETY = 2  # in a bound
_TINY = 1e-100


@dataclass(frozen=True)
class Goal:
    problem: Problem
    layout: Layout
    shift: np.ndarray

    def variance(self, columns: np.ndarray) -> np.ndarray:
        mean, square = np.split(columns, 2)
        return np.asarray(square - (mean - self.shift) ** 2)

    def values(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """By quantity and statistic."""
        return self.named(np.split(columns, 2)[0], self.variance(columns))

    def errors(self, columns: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        """Of the `values`, from those of the columns."""
        of_mean, of_square = np.split(errors, 2)
        return self.named(of_mean, of_square + self._slope(columns) * of_mean)

    def named(self, of_means: np.ndarray, of_variances: np.ndarray) -> dict[str, np.ndarray]:
        variances = self.layout.split(of_variances)
        statistics = {name: variances[each.of] for name, each in self.problem.statistics.items()}
        return self.layout.split(of_means) | statistics

    def tolerances(self, columns: np.ndarray) -> np.ndarray:
        """By column, and infinite for those that do not count."""
        tolerances, values = np.full(len(columns), np.inf), self.values(columns)
        of_mean, of_square = np.split(tolerances, 2)
        for name, place in self.layout.places.items():
            of_mean[place] = self._tolerance(name, values[name])
        slope = np.maximum(self._slope(columns), _TINY)
        for name, statistic in self.problem.statistics.items():
            half, place = self._tolerance(name, values[name]) / 2, self.layout.places[statistic.of]
            of_square[place] = np.minimum(of_square[place], half)
            of_mean[place] = np.minimum(of_mean[place], half / slope[place])
        return tolerances

    def error(self, quadrature: np.ndarray, bias: np.ndarray) -> np.ndarray:
        """The one that a tolerance applies to."""
        confident = self.problem.keys.confidence
        return error_bound(quadrature, bias) if confident else np.hypot(quadrature, bias)

    def _slope(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(2 * abs(np.split(columns, 2)[0] - self.shift))

    def _tolerance(self, name: str, value: np.ndarray) -> np.ndarray:
        """The looser of the two."""
        absolute, relative = (
            (each.get(name) if isinstance(each, Mapping) else each) or 0
            for each in (self.problem.keys.tolerance, self.problem.keys.relative_tolerance)
        )
        least = max(absolute, _TINY) if absolute or relative else np.inf
        return np.maximum(least, relative * abs(value)).ravel()


def error_bound(quadrature: np.ndarray, bias: np.ndarray) -> np.ndarray:
    return np.asarray(QUADRATURE_SAFETY * quadrature + BIAS_SAFETY * bias)
