"""What the ranks of a run did, in memory that grows with neither its length nor its width."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

LANES, BINS, MOST_JOBS = 32, 128, 64


@dataclass
class Timeline:
    """Arrays are [lane, bin], in seconds. The clock is the run's, and stands still between jobs.

    Rank r of n is in lane r · min(n, LANES) // n, and the arrays hold the mean over a lane's ranks.
    """

    width: float = 2.0**-10  # of a bin; it doubles whenever the run outgrows the bins
    end: float = 0
    present: np.ndarray = field(default_factory=lambda: np.zeros((0, BINS), np.float32))
    busy: dict[int, np.ndarray] = field(default_factory=dict)  # by term
    jobs: list[tuple[float, int]] = field(default_factory=list)  # the latest: start and ranks


class Recorder:
    """Adds one job to a timeline. A task costs two sums, and arrays change only once in a bin."""

    def __init__(self, timeline: Timeline, ranks: int, now: float) -> None:
        self._timeline, self._ranks, self._lanes = timeline, ranks, min(ranks, LANES)
        self._firsts = [-(-lane * ranks // self._lanes) for lane in range(self._lanes + 1)]
        # By term and lane: the ranks at work, and the sum of their ends less that of their starts.
        self._working: Counter[tuple[int, int]] = Counter()
        self._seconds: defaultdict[tuple[int, int], float] = defaultdict(float)
        self._edge = now
        more = [(0, max(self._lanes - len(timeline.present), 0)), (0, 0)]
        timeline.present = np.pad(timeline.present, more)
        timeline.busy = {term: np.pad(each, more) for term, each in timeline.busy.items()}
        timeline.end, timeline.jobs = now, [*timeline.jobs, (now, ranks)][-MOST_JOBS:]

    def note(self, ranks: Sequence[int], term: int, change: int, now: float) -> None:
        """These ranks, which are in order, start (+1) or stop (−1) work on a term."""
        if now > self._edge:
            self.until(now)
        for lane, count in self._spread(ranks):
            self._working[term, lane] += change * count
            self._seconds[term, lane] -= change * count * (now - self._timeline.end)

    def until(self, now: float) -> Timeline:
        """With the tasks that are still running."""
        timeline = self._timeline
        while timeline.end < now:
            while timeline.end >= BINS * timeline.width:
                self._coarsen()
            column = int(timeline.end / timeline.width)
            self._edge = (column + 1) * timeline.width
            self._fill(column, min(self._edge, now))
        return timeline

    def _spread(self, ranks: Sequence[int]) -> Iterator[tuple[int, int]]:
        done = 0
        while done < len(ranks):
            lane = ranks[done] * self._lanes // self._ranks
            stop = bisect_left(ranks, self._firsts[lane + 1])
            yield lane, stop - done
            done = stop

    def _fill(self, column: int, end: float) -> None:
        timeline = self._timeline
        span, timeline.end = end - timeline.end, end
        timeline.present[: self._lanes, column] += span
        for (term, lane), working in self._working.items():
            if term not in timeline.busy:
                timeline.busy[term] = np.zeros_like(timeline.present)
            seconds = self._seconds.pop((term, lane), 0) + working * span
            size = self._firsts[lane + 1] - self._firsts[lane]
            timeline.busy[term][lane, column] += max(seconds, 0) / size

    def _coarsen(self) -> None:
        self._timeline.width *= 2
        for array in (self._timeline.present, *self._timeline.busy.values()):
            array[:, : BINS // 2] = array[:, ::2] + array[:, 1::2]
            array[:, BINS // 2 :] = 0
