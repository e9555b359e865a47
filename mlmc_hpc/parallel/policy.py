"""Which group does what next. It knows no MPI and no clock, so a simulation runs it unchanged."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from mlmc_hpc.parallel.backlog import LONGEST_TASK, Backlog
from mlmc_hpc.parallel.groups import Group
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.statistics.tally import Segment, Tally


class Policy:
    """Large groups go first, and split into their children as their levels drain.

    When a large group is needed again it is claimed: its children finish what they have, and take
    only tasks that should end before the slowest of them does.
    """

    def __init__(
        self, groups: Sequence[Group], sizes: Sequence[int], longest_task: float = LONGEST_TASK
    ) -> None:
        self.running: dict[Group, Task] = {}
        self._outermost = list(groups)
        self._backlog = Backlog(sizes, sum(len(group.ranks) for group in groups), longest_task)
        self._busy: Counter[Group] = Counter()  # tasks running on a group or inside it
        self._busy_until: dict[Group, float] = {}
        self._claimed: defaultdict[int, dict[Group, None]] = defaultdict(dict)
        self._to_fill: list[Group] = []

    def demand(self, tallies: Mapping[int, Tally], forecast: Mapping[int, int]) -> None:
        self._backlog.update(tallies, forecast)
        self._to_fill = self._outermost[::-1]

    def finish(self, group: Group, segment: Segment) -> None:
        """Take back a group, and whatever it left undone of its task."""
        news = self._backlog.finish(self.running.pop(group), segment)
        widest_idle = group
        for outer in group.lineage():
            self._busy[outer] -= 1
            if not self._busy[outer]:
                self._busy_until.pop(outer, None)
                self._claimed[outer.size].pop(outer, None)
                widest_idle = outer
        self._to_fill.append(widest_idle)
        if news:
            self._to_fill = self._outermost[::-1]

    def assign(self, now: float) -> Iterator[tuple[Group, Task]]:
        """New tasks for the groups that are idle."""
        while self._to_fill:
            group = self._to_fill.pop()
            if any(outer in self.running for outer in group.lineage()):
                continue
            if not self._busy[group] and (task := self._start(group, now)):
                yield group, task
            else:
                self._to_fill += group.children[::-1]

    def _start(self, group: Group, now: float) -> Task | None:
        claimed = self._claimed_around(group)
        within = self._busy_until.get(claimed, now) - now if claimed else math.inf
        found = self._backlog.take(group, ahead=False, within=within)
        if not found and not self._backlog.has_work_below(group.size):
            found = self._backlog.take(group, ahead=True, within=within)
        self._drop_spare_claims(group.size)
        if not found:
            return None
        task, seconds = found
        self.running[group] = task
        for outer in group.lineage():
            self._busy[outer] += 1
            self._busy_until[outer] = max(self._busy_until.get(outer, now), now + seconds)
        return task

    def _claimed_around(self, group: Group) -> Group | None:
        """The largest group around this one that required work is waiting for."""
        for outer in reversed(list(group.lineage())[1:]):
            claimed = self._claimed[outer.size]
            if outer not in claimed and len(claimed) >= self._backlog.vacancies(outer.size):
                continue
            # Only a busy group is sure to be offered work again, when its last task ends.
            if self._busy[outer]:
                claimed[outer] = None
                return outer
        return None

    def _drop_spare_claims(self, size: int) -> None:
        claimed = self._claimed[size]
        while claimed and len(claimed) - 1 >= self._backlog.vacancies(size):
            self._to_fill.append(claimed.popitem()[0])
