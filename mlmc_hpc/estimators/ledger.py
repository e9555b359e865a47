"""The statistics of a run so far, and the estimator's decisions on them."""

import itertools
from collections.abc import Sequence

from mlmc_hpc.estimators.base import Estimator, LevelData
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.tally import DIFFERENCE, Segment, Tally


class Ledger:
    """The estimator is consulted only when every level has reached its target.

    Its decisions therefore depend on the samples' names alone, never on when they finish.
    `costs` gives each level's cost per sample, or is None to use measured time.
    """

    def __init__(
        self, estimator: Estimator, costs: Sequence[float] | None, ranks: Sequence[int]
    ) -> None:
        self.estimator = estimator
        self.tallies: list[Tally] = []
        self.layout: Layout | None = None
        self.forecast: Sequence[int] = ()
        self.finished = False
        self._complete = -1
        self._costs, self._ranks = costs, ranks

    def record(self, segment: Segment) -> None:
        if segment.layout:
            self.layout = self.layout or segment.layout
            self.layout.require_same(segment.layout, segment.level)
        self.tallies[segment.level].add(segment)

    def advance(self) -> bool:
        """Decide if that is due, and forecast whenever a level is complete. Says if it did."""
        complete = sum(tally.complete for tally in self.tallies)
        if self.finished or len(self.tallies) > complete == self._complete:
            return False
        if complete == len(self.tallies):
            self._decide()
        self._complete = sum(tally.complete for tally in self.tallies)
        known = list(itertools.takewhile(lambda level: level.difference.count > 1, self.levels()))
        self.forecast = self.estimator.forecast(known) if known else ()
        return True

    def _decide(self) -> None:
        targets = self.estimator.decide(self.levels())
        for level in range(len(self.tallies), len(targets)):
            self.tallies.append(Tally(ranks=self._ranks[level]))
        pairs = list(zip(self.tallies, targets, strict=False))
        self.finished = all(target <= tally.target for tally, target in pairs)
        for tally, target in pairs:
            tally.raise_target(target)

    def levels(self) -> list[LevelData]:
        return [
            LevelData(tally.moments[DIFFERENCE], self._cost(level), len(tally.failed))
            for level, tally in enumerate(self.tallies)
        ]

    def _cost(self, level: int) -> float:
        if self._costs:
            return self._costs[level]
        tally = self.tallies[level]
        return max(tally.timing.seconds_per_sample * tally.ranks, 1e-12)
