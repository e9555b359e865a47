"""The samples that nobody has been given yet, and how they are cut into tasks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mlmc_hpc.statistics.ranges import Ranges, rung_above
from mlmc_hpc.statistics.tally import Segment, Tally, Timing

MESSAGE_SECONDS = 1e-4  # about what one task costs the coordinator
SHORTEST_TASK, LONGEST_TASK = 0.02, 0.5  # seconds; the longest bounds what a kill can lose
TASK_GROWTH = 8  # a task has at most this many times the samples that have been timed


class Task(NamedTuple):
    level: int
    start: int
    stop: int


@dataclass
class _Queue:
    level: int
    size: int
    issued: Ranges
    target: int = 0
    forecast: int = 0
    timing: Timing = field(default_factory=Timing)
    seconds: float = math.inf  # per sample; a level that is not timed yet may be the longest

    def waiting(self, ahead: bool) -> int:
        """Roughly: gaps that an interrupted run left behind count as if they had no end."""
        return max((self.forecast if ahead else self.target) - self.issued.first_gap()[0], 0)


class Backlog:
    """`sizes` is the group size of each level. Work that is `ahead` is only forecast so far."""

    def __init__(self, sizes: Sequence[int], ranks: int, longest_task: float) -> None:
        self._sizes, self._ranks = sizes, ranks
        # On many ranks, tasks must be long enough to keep the coordinator mostly idle.
        self._longest = max(10 * ranks * MESSAGE_SECONDS, longest_task)
        self._queues: list[_Queue] = []

    def update(self, tallies: Sequence[Tally], forecast: Sequence[int]) -> None:
        for level, tally in enumerate(tallies):
            if level == len(self._queues):
                self._queues.append(_Queue(level, self._sizes[level], Ranges(tally.done)))
            queue = self._queues[level]
            queue.target = tally.target
            queue.forecast = forecast[level] if level < len(forecast) else 0

    def reopen(self, level: int, start: int, stop: int) -> None:
        self._queues[level].issued.remove(start, stop)

    def learn(self, segment: Segment) -> None:
        queue = self._queues[segment.level]
        queue.timing += segment.timing
        if queue.timing.samples or queue.timing.cold_samples:
            queue.seconds = max(queue.timing.seconds_per_sample, 1e-12)

    def has_work_below(self, size: int) -> bool:
        return any(queue.size < size and queue.waiting(False) for queue in self._queues)

    def tasks_for(self, size: int) -> int:
        """How many groups of this size the required samples could keep busy."""
        queues = [queue for queue in self._queues if queue.size == size and queue.waiting(False)]
        duration = self._duration(False) if queues else 0
        return sum(-(-queue.waiting(False) // _batch(queue, duration)) for queue in queues)

    def take(self, size: int, ahead: bool, within: float) -> tuple[Task, float] | None:
        """The next task for a group, longest samples first, and the seconds it should take."""
        if ahead:
            within = min(within, self._time_left() / 4)
        queues = [
            queue
            for queue in self._queues
            if queue.size == size and queue.seconds <= within and queue.waiting(ahead)
        ]
        if not queues:
            return None
        queue = max(queues, key=lambda queue: (queue.seconds, queue.level))
        start, gap_end = queue.issued.first_gap()
        limit = queue.target if start < queue.target else rung_above(start + 1)
        count = _batch(queue, min(self._duration(ahead), within))
        stop = min(start + count, limit, gap_end or limit)
        queue.issued.add(start, stop)
        expected = (stop - start) * queue.seconds
        return Task(queue.level, start, stop), expected if expected < math.inf else 0

    def _time_left(self) -> float:
        """About the least that the run still takes. What may not be needed must be far shorter."""
        timed = [queue.seconds for queue in self._queues if queue.seconds < math.inf]
        return max(self._work(ahead=True) / self._ranks, SHORTEST_TASK, *timed)

    def _work(self, ahead: bool) -> float:
        """Core seconds."""
        return sum(
            queue.waiting(ahead) * queue.seconds * queue.size
            for queue in self._queues
            if queue.seconds < math.inf
        )

    def _duration(self, ahead: bool) -> float:
        """A third of each rank's share of what is left, so that tasks shrink towards the end.

        Work W in tasks of length t costs the coordinator W / t messages and leaves a tail of t,
        which balance at t = √(W · message).
        """
        work = self._work(ahead)
        shortest = max(math.sqrt(work * MESSAGE_SECONDS), SHORTEST_TASK)
        return min(max(work / (3 * self._ranks), shortest), self._longest)


def _batch(queue: _Queue, duration: float) -> int:
    timed = queue.timing.samples + queue.timing.cold_samples
    return max(min(int(duration / queue.seconds), TASK_GROWTH * timed), 1)
