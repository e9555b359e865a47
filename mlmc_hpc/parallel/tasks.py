"""Tasks, and one level's queue of the samples that are not yet in any."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from mlmc_hpc.parallel.groups import Group
from mlmc_hpc.statistics.ranges import Ranges, rung_above
from mlmc_hpc.statistics.tally import Timing, Witness

SHORTEST_TASK = 0.02  # seconds
TASK_GROWTH = 8  # a task has at most this many times the samples that have been timed


class Task(NamedTuple):
    term: int
    start: int
    stop: int

    @property
    def level(self) -> int:
        return abs(self.term)


@dataclass(eq=False)
class LevelQueue:
    term: int
    size: int
    issued: Ranges
    repeat: Witness | None
    target: int = 0
    forecast: int = 0
    timing: Timing = field(default_factory=Timing)
    seconds: float = math.inf  # per sample; a level that is not timed yet may be the longest
    built_on: set[Group] = field(default_factory=set)
    batch: int = 1
    crew: int = 0  # groups at work on it
    crew_needed: float = 1

    def waiting(self, ahead: bool = False) -> int:
        """Roughly: gaps that an interrupted run left behind count as if they had no end."""
        missing = (self.forecast if ahead else self.target) - self.issued.first_gap()[0]
        return max(missing, 0) + (self.repeat is not None)

    def issue(self, count: int) -> Task:
        if self.repeat:
            index, self.repeat = self.repeat.index, None
            return Task(self.term, index, index + 1)
        start, gap_end = self.issued.first_gap()
        limit = self.target if start < self.target else rung_above(start + 1)
        stop = min(start + count, limit, gap_end or limit)
        self.issued.add(start, stop)
        return Task(self.term, start, stop)

    def group_seconds(self, ahead: bool = False) -> float:
        return self.waiting(ahead) * self.seconds if self.seconds < math.inf else 0

    @property
    def build_seconds(self) -> float:
        return self.timing.build_seconds / max(self.timing.builds, 1)

    def is_ready_on(self, group: Group) -> bool:
        return group in self.built_on or (
            self.seconds < math.inf and self.build_seconds < SHORTEST_TASK
        )

    def samples_in(self, seconds: float, ranks: int) -> int:
        """Never less than the model's batch, while there is one for every group.

        A vectorised call may take as long for one sample as for thousands.
        """
        least = min(self.batch, -(-self.waiting() * self.size // ranks))
        timed = self.timing.samples + self.timing.cold_samples
        return max(min(max(int(seconds / self.seconds), least), TASK_GROWTH * timed), 1)
