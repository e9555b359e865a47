"""The law of a whole field at each of its points, in memory that is bounded for any sample count.

Few samples are kept as they are. More go into a histogram for each point, whose knots are the
multiples of a power of two. Each value is shared linearly between two knots, so doubling the
spacing gives just the histogram that the wider spacing would have had from the start. The result
therefore needs no pilot, and does not depend on the order in which samples arrive.

A point has a second histogram, of the logarithm, for as long as its values have one sign. That
resolves the bulk of a law with a long tail.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mlmc_hpc.statistics.replicates import Replicates

GROUPS, KNOTS = 8, 64  # for the jackknife, and of a histogram
MOST_KEPT = 256
_FINEST = 2.0**-44  # spacing, as a share of the values


@dataclass(frozen=True)
class Sketch(Replicates):
    """`centre` [2, point] has the least and the largest values.

    `sums` is [group, 2 × knot, point], or [sample, 1, point] while `ids` has each sample's group.
    """

    @classmethod
    def of_samples(cls, values: np.ndarray, ids: np.ndarray, weights: np.ndarray | None) -> Sketch:
        """`values` is [point, sample]. Samples with weights are never kept."""
        ends = np.array([values.min(axis=1), values.max(axis=1)])
        counts = np.ones(len(ids), int) if weights is None else weights
        kept = cls(ids % GROUPS, counts, ends, values.T[:, None].copy())
        return kept if weights is None and len(ids) <= MOST_KEPT else kept._binned(ends)

    def __add__(self, other: Replicates) -> Sketch:
        assert isinstance(other, Sketch)
        both = np.concatenate([self.centre, other.centre])
        ends = np.array([both.min(axis=0), both.max(axis=0)])
        if self._keeps and other._keeps and len(self.ids) + len(other.ids) <= MOST_KEPT:
            ids, counts = np.append(self.ids, other.ids), np.append(self.counts, other.counts)
            return Sketch(ids, counts, ends, np.concatenate([self.sums, other.sums]))
        total = Replicates.__add__(self._binned(ends), other._binned(ends))
        return Sketch(total.ids, total.counts, ends, total.sums)

    def quantiles(self, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimates [1 + group, 3, probability, point], and each group's share of the samples.

        The first is from all samples, and the others leave out one group each. Their three parts
        are the quantile, its change with twice the spacing, and how far one knot may hide it.
        """
        groups, members = np.unique(self.ids, return_inverse=True)
        shares = np.bincount(members, self.counts) / self.counts.sum()
        subsets = [self.ids >= 0, *(self.ids != each for each in groups)]
        subsets = subsets if len(groups) > 1 else subsets[:1] * 2
        read = self._of_samples if self._keeps else self._of_histograms
        return np.array([*read(subsets, probabilities)]), shares

    @property
    def _keeps(self) -> bool:
        return self.sums.shape[1] == 1

    def _of_samples(self, subsets: list[np.ndarray], p: np.ndarray) -> Iterator[np.ndarray]:
        """Harrell and Davis's weighted mean of the sorted values, which is smooth in them."""
        from scipy.special import betainc

        for subset in subsets:
            ordered, n = np.sort(self.sums[subset, 0], axis=0), subset.sum()
            a, b = (n + 1) * p[:, None], (n + 1) * (1 - p[:, None])
            found = np.diff(betainc(a, b, np.arange(n + 1) / n)) @ ordered
            yield np.array([np.clip(found, *self.centre), 0 * found, 0 * found])

    def _of_histograms(self, subsets: list[np.ndarray], p: np.ndarray) -> Iterator[np.ndarray]:
        """The mass up to a knot is the mean of the distribution function up to the next."""
        ends, sign = _on_both_scales(self.centre, self.centre), _sign(self.centre)
        (first, spacing), whole, by_logarithm = _knots(ends), self.sums.sum(axis=0), None
        for subset in subsets:
            masses = (whole - self.sums[~subset].sum(axis=0)).reshape(KNOTS, -1)
            means = np.pad(masses, [(4, 4), (0, 0)]).cumsum(axis=0) / self.counts[subset].sum()
            place, mass = _inverse(means, p)
            wider = 2 * _inverse((means[::2] + means[1::2]) / 2, p)[0]
            found = np.clip(spacing * (first - 4 + place), *ends)
            parts = np.array([found, spacing * (wider - place), spacing * mass**2 / 2])
            plain, logarithmic = np.split(parts, 2, axis=2)
            slope = np.exp(sign * logarithmic[0])
            logarithmic[0] = sign
            if by_logarithm is None:  # whichever has the closer knots there, for all samples
                by_logarithm = (sign != 0) & (slope * spacing[len(sign) :] < spacing[: len(sign)])
            yield np.where(by_logarithm, slope * logarithmic, plain)

    def _binned(self, ends: np.ndarray) -> Sketch:
        """As histograms that span these `ends`, which include its own."""
        span, counts = _on_both_scales(ends, ends), self.counts
        if self._keeps:
            ids, members = np.unique(self.ids, return_inverse=True)
            parts = [
                _histograms(_on_both_scales(self.sums[ours, 0], ends), counts[ours, None], span)
                for ours in ids[:, None] == self.ids
            ]
            sums = np.reshape(parts, (len(ids), 2 * KNOTS, ends.shape[1]))
            return Sketch(ids, np.bincount(members, counts), ends, sums)
        first, spacing = old = _knots(_on_both_scales(self.centre, self.centre))
        sums, moves = self.sums, (old != _knots(span)).any(axis=0)
        if moves.any():
            sums, knots = sums.copy(), spacing[moves] * (first[moves] + np.arange(KNOTS)[:, None])
            for group in sums.reshape(len(sums), KNOTS, -1):
                group[:, moves] = _histograms(knots, group[:, moves], span[:, moves])
        return Sketch(self.ids, counts, ends, sums)


def _sign(ends: np.ndarray) -> np.ndarray:
    """That of all values at each point, or else 0."""
    return np.asarray(1.0 * (ends[0] > 0) - (ends[1] < 0))


def _on_both_scales(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """[sample, 2 × point]: x, and then ±ln|x|, which rises with x."""
    sign = _sign(ends)
    return np.hstack([values, sign * np.log(np.where(sign, abs(values), 1))])


def _knots(ends: np.ndarray) -> np.ndarray:
    """By point: the first knot over the spacing, and the spacing."""
    least = np.maximum((ends[1] - ends[0]) / (KNOTS - 2), _FINEST * abs(ends).max(axis=0))
    spacing = np.ldexp(1.0, np.frexp(np.maximum(least, 1e-100))[1])
    return np.array([np.floor(ends[0] / spacing), spacing])


def _histograms(values: np.ndarray, masses: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """[knot, point], from `values` [sample, point]."""
    (first, spacing), points = _knots(ends), values.shape[1]
    place = np.clip(values / spacing - first, 0, KNOTS - 1)
    below = np.minimum(place.astype(int), KNOTS - 2)
    upper, slots = masses * (place - below), np.ravel(below * points + np.arange(points))
    sums = np.bincount(slots, np.ravel(masses - upper), KNOTS * points)
    sums += np.bincount(slots + points, upper.ravel(), KNOTS * points)
    return sums.reshape(KNOTS, points)


def _inverse(means: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where F reaches each probability, and its slope there, from its means over [j, j + 1].

    Taking means and joining them by lines adds F″ / 24 + F″ / 12 on average, which is taken off.
    """
    function = means.copy()
    function[1:-1] -= np.diff(means, 2, axis=0) / 8
    function = np.maximum.accumulate(function, axis=0)
    above = np.array([(function < p).sum(axis=0) for p in probabilities])
    low, high = (np.take_along_axis(function, j, axis=0) for j in (above - 1, above))
    return above - 0.5 + (probabilities[:, None] - low) / (high - low), high - low
