"""A discrete-event simulation of a job, driven by the real policy and the real estimator."""

import heapq
import itertools
from typing import NamedTuple, Protocol

from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.parallel.groups import Group
from mlmc_hpc.parallel.policy import Policy
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.tally import Segment, Timing


class Workload(Protocol):
    def run(self, task: Task, ranks: int) -> tuple[float, Moments]:
        """The seconds that a group takes over a task, and what it finds."""

    def build_seconds(self, level: int) -> float:
        """What a group spends before its first sample of a level: the cost of regrouping."""


class Timeline(NamedTuple):
    makespan: float
    tasks: int


def simulate(
    ledger: Ledger, policy: Policy, workload: Workload, message_seconds: float
) -> Timeline:
    """Runs until the ledger is finished and all groups are idle.

    The coordinator does one thing at a time: half of `message_seconds` to send a task, and half
    to take in its result.
    """
    clock, order = 0.0, itertools.count()
    events: list[tuple[float, int, Group, Segment]] = []
    built: set[tuple[Group, int]] = set()
    level_complete = True  # nothing else can give the ledger something to decide
    while True:
        while level_complete and ledger.advance():
            policy.demand(ledger.tallies, ledger.forecast)
        for group, task in () if ledger.finished else policy.assign(clock):
            clock += message_seconds / 2
            seconds, moments = workload.run(task, len(group.ranks))
            timing = Timing(task.stop - task.start, seconds)
            if (group, task.level) not in built:
                built.add((group, task.level))
                timing += Timing(builds=1, build_seconds=workload.build_seconds(task.level))
            end = clock + seconds + timing.build_seconds
            ledger.layout = ledger.layout or Layout({"q": moments.mean.shape[1:]})
            heapq.heappush(events, (end, next(order), group, Segment(*task, moments, timing)))
        if not events:
            return Timeline(clock, next(order))
        arrival, _, group, segment = heapq.heappop(events)
        clock = max(clock, arrival) + message_seconds / 2
        policy.finish(group, segment)
        ledger.record(segment)
        level_complete = ledger.tallies[segment.term].complete
