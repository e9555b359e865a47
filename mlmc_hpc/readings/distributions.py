"""Distribution functions, densities and quantiles from the terms' histograms.

Smoothing the indicator keeps the variance of a level difference small. The width is the widest
whose bias is under half of the standard error, so it shrinks as samples are added.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from mlmc_hpc.readings.replicated import PseudoValues
from mlmc_hpc.statistics.evidence import Reading, Rows
from mlmc_hpc.statistics.histogram import (
    KNOTS,
    REACH,
    SPACING,
    Frame,
    smoothed_spikes,
    smoothed_steps,
)
from mlmc_hpc.statistics.tally import Tally
from mlmc_hpc.statistics.terms import Telescope

WIDTHS = SPACING * 2 ** (np.arange(6, -1, -1) / 2)
DEFAULT_POINTS = np.linspace(-3, 3, 61)
_BULK = np.linspace(-1.5, 1.5, 4)
_EVENT_SIZE = 4  # its square, in variances of the bulk
_JUMP = 1.25  # half a jump, over the difference between the changes beside it
_FINE_POINTS = np.linspace(-REACH, REACH, 641)

Kernel = Callable[[np.ndarray, float], np.ndarray]


class Distribution:
    def __init__(
        self, tallies: Mapping[int, Tally], channel: str, frame: Frame, telescope: Telescope
    ) -> None:
        self._frame, self._telescope = frame, telescope
        self._terms = {term: PseudoValues.of(each, channel) for term, each in tallies.items()}
        self._masses = self._estimate(np.eye(len(KNOTS)))[0]

    def function(self, at: np.ndarray | None) -> Reading:
        x, z, lost = self._places(at)
        terms, value, smoothing = self._smoothed(smoothed_steps, z, np.ones(len(z)))
        by_size, monotone = np.argsort(z, kind="stable"), np.empty(len(z))
        monotone[by_size] = _monotone(value[by_size])
        return Reading(x.shape, terms, monotone, smoothing + lost, x)

    def density(self, at: np.ndarray | None) -> Reading:
        x, z, lost = self._places(at)
        slopes = self._frame.slope(x.ravel())
        terms, value, smoothing = self._smoothed(smoothed_spikes, z, slopes)
        return Reading(x.shape, terms, np.maximum(value, 0), smoothing + lost * slopes, x)

    def quantiles(self, probabilities: np.ndarray) -> Reading:
        """An error of the distribution function, over its slope across that error's width."""
        p = probabilities.ravel()
        for width in WIDTHS:
            function = _monotone(self._masses @ _fine_steps(width))
            z = np.interp(p, function, _FINE_POINTS)
            weights = smoothed_steps(z, width)
            error = self._estimate(weights)[1]
            smoothing = self._smoothing(smoothed_steps, z, width)
            if np.all(smoothing <= error / 2):
                break
        step = np.clip(
            np.nan_to_num(2 * np.hypot(error, smoothing)), 1e-9, np.minimum(p, 1 - p) / 2
        )
        low, high = (np.interp(p + side * step, function, _FINE_POINTS) for side in (-1, 1))
        stretch = (self._frame.value(high) - self._frame.value(low)) / (2 * step)
        smoothing = np.where(abs(z) < REACH, smoothing * stretch, np.inf)
        terms = self._rows(smoothed_steps, z, width, -stretch)
        return Reading(probabilities.shape, terms, self._frame.value(z), smoothing, probabilities)

    def _places(self, at: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, z, and for points beyond the histogram's reach, the probability that is too."""
        x = self._frame.value(DEFAULT_POINTS) if at is None else at
        z = self._frame.standardised(x.ravel())
        below, above = self._masses[KNOTS < -REACH].sum(), self._masses[KNOTS > REACH].sum()
        lost = abs(below) * (z < -REACH) + abs(above) * (z > REACH)
        return x, np.clip(z, -REACH, REACH), lost

    def _smoothed(
        self, kernel: Kernel, z: np.ndarray, factors: np.ndarray
    ) -> tuple[dict[int, Rows], np.ndarray, np.ndarray]:
        for width in WIDTHS:
            weights = kernel(z, width) * factors
            value, error = self._estimate(weights)
            smoothing = self._smoothing(kernel, z, width) * factors
            if smoothing.max() <= error.max() / 2:
                break
        return self._rows(kernel, z, width, factors), value, smoothing

    def _smoothing(self, kernel: Kernel, z: np.ndarray, width: float) -> np.ndarray:
        """Twice the width changes an estimate by its bias at a kink, and by more elsewhere.

        At a jump every width gives the midpoint, but the changes on its two sides are opposite.
        Two widths that are both too wide may agree by chance, so narrower ones have a say too.
        """
        left, here, right = (
            kernel(at, width) - kernel(at, 2 * width) for at in (z - width, z, z + width)
        )
        size, noise = self._estimate(here)
        found, ours = np.fmax(abs(size) - 2 * noise, abs(size) / 4), kernel(z, width)
        narrower = [ours - kernel(z, each) for each in WIDTHS[::2] if each < width]
        for size, noise in map(self._estimate, [_JUMP * (right - left), *narrower]):
            found = np.fmax(found, abs(size) - 3 * noise)
        return found

    def _rows(
        self, kernel: Kernel, z: np.ndarray, width: float, factors: np.ndarray
    ) -> dict[int, Rows]:
        """Only the samples near a point differ there, and in a tail there may be none so far.

        So each term allows for one such event, of the size that they have in the bulk.
        """
        weights, bulk = kernel(z, width) * factors, kernel(_BULK, width)
        near = np.maximum(2 * width * self._masses @ smoothed_spikes(z, 2 * width), 1e-9)
        terms = {}
        for term, each in self._terms.items():
            rows, largest = each.mapped(weights).rows(), each.difference(bulk)[1].max()
            floor = largest * min(_EVENT_SIZE, each.samples) * factors**2
            variance = np.fmax(rows.difference.variance, floor)
            kurtosis = np.fmax(rows.difference.kurtosis, (term > 0) * 3 / near)
            terms[term] = rows._replace(
                difference=rows.difference._replace(
                    variance=variance, scatter=variance, kurtosis=kurtosis
                )
            )
        return terms

    def _estimate(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its value and standard error."""
        parts = [
            (weight, *self._terms[term].difference(weights))
            for term, weight in self._telescope.weights.items()
        ]
        value = np.sum([weight * mean for weight, mean, _ in parts], axis=0)
        return value, np.sqrt(np.sum([weight**2 * v for weight, _, v in parts], axis=0))


@functools.cache
def _fine_steps(width: float) -> np.ndarray:
    return smoothed_steps(_FINE_POINTS, width)


def _monotone(values: np.ndarray) -> np.ndarray:
    """Never further from a true distribution function, at its worst point, than `values` are."""
    above, below = np.maximum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1]
    return np.clip((above + below) / 2, 0, 1)
