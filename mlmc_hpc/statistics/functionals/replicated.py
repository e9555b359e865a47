"""Statistics whose errors come from the spread between replicates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mlmc_hpc.statistics.accumulator import COARSE, DIFFERENCE, FINE, Accumulator
from mlmc_hpc.statistics.levels import Rows, TermMoments, jackknife_weights
from mlmc_hpc.statistics.terms import Term


class PseudoValues(NamedTuple):
    """Of one term. `offsets` and `values` are by row, and `values` then by replicate."""

    offsets: np.ndarray
    values: np.ndarray
    shares: np.ndarray
    samples: int

    @classmethod
    def of(cls, accumulator: Accumulator, channel: str, order: int = 1) -> "PseudoValues":
        fine, coarse = accumulator.sums[channel, FINE], accumulator.sums.get((channel, COARSE))
        ours = fine.pseudo_values(order)
        theirs = coarse.pseudo_values(order) if coarse else [0 * each for each in ours]
        offsets, values = (np.array([a - b, a, b]) for a, b in zip(ours, theirs, strict=True))
        return cls(offsets, values, fine.shares, accumulator.moments.count)

    def mapped(self, matrix: np.ndarray) -> "PseudoValues":
        return self._replace(offsets=self.offsets @ matrix, values=self.values @ matrix)

    def mean(self, row: int) -> np.ndarray:
        return self.offsets[row] + self.shares @ self.values[row]

    def difference(
        self, matrix: np.ndarray, row: int = DIFFERENCE
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the mapped difference, or of another row, and the variance of that."""
        values = self.values[row] @ matrix
        mean = self.shares @ values
        variance = jackknife_weights(self.shares) @ (values - mean) ** 2
        return self.offsets[row] @ matrix + mean, variance

    def rows(self) -> Rows:
        moments = TermMoments.of_replicates(self.offsets, self.values, self.shares, self.samples)
        return Rows.of(moments)


def replicated(
    accumulators: Mapping[Term, Accumulator], channel: str, order: int = 1
) -> dict[Term, Rows]:
    return {
        term: PseudoValues.of(each, channel, order).rows() for term, each in accumulators.items()
    }


def events(
    accumulators: Mapping[Term, Accumulator], channel: str, thinning: Mapping[Term, float]
) -> dict[Term, Rows]:
    return with_unseen_events(replicated(accumulators, channel), accumulators, thinning)


def with_unseen_events(
    terms: Mapping[Term, Rows],
    accumulators: Mapping[Term, Accumulator],
    thinning: Mapping[Term, float],
    square: float = 1,
) -> dict[Term, Rows]:
    """Among N effective samples an indicator may have jumped once, even if none of them shows it.

    But it jumps no more often between two levels than between the two below them. `square` is the
    squared norm of a jump, which for a whole field may cover the domain.
    """
    found = dict(terms)
    for term in sorted(found):
        difference = found[term].difference
        floor = np.array(square * thinning[term] ** 2 / accumulators[term].moments.count)
        if term.is_pair and term.level > 1 and (rows := found.get(Term.pair(term.level - 1))):
            below = rows.difference
            floor = np.minimum(floor, np.maximum(below.variance, square**0.5 * abs(below.mean)))
        floored = difference._replace(variance=np.fmax(difference.variance, floor))
        found[term] = found[term]._replace(difference=floored)
    return found
