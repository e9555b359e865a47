"""The samples that nobody has been given yet: who should take them, and in tasks of what size."""

import math
from collections.abc import Mapping, Sequence

from mlmc_hpc.parallel.groups import Group
from mlmc_hpc.parallel.tasks import SHORTEST_TASK, LevelQueue, Task
from mlmc_hpc.statistics.ranges import Ranges
from mlmc_hpc.statistics.tally import Segment, Tally

MESSAGE_SECONDS = 2e-4  # about what one task costs the coordinator
LONGEST_TASK = 0.5  # seconds
RISK = 0.01  # a task may also last this share of the run so far, which is what a kill can lose
TAIL = 40  # a level should drain this many sample times before the end, for its stragglers' sake
FAR_AHEAD = 1.3  # a forecast this many times the target means that another round will come
CHEAP_BUILD = 0.005  # of the time left


class Backlog:
    """`sizes` is the group size of each level. Work that is `ahead` is only forecast so far."""

    def __init__(self, sizes: Sequence[int], ranks: int, longest_task: float) -> None:
        self._sizes, self._ranks = sizes, ranks
        # On many ranks, tasks must be long enough to keep the coordinator mostly idle.
        self._longest = max(10 * ranks * MESSAGE_SECONDS, longest_task)
        self._queues: list[LevelQueue] = []
        self._by_term: dict[int, LevelQueue] = {}
        self._review()

    def update(self, tallies: Mapping[int, Tally], forecast: Mapping[int, int]) -> None:
        for term, tally in tallies.items():
            if term not in self._by_term:
                queue = LevelQueue(term, self._sizes[abs(term)], Ranges(tally.done), tally.repeat)
                self._by_term[term] = queue
                self._queues.append(queue)
            queue = self._by_term[term]
            if not queue.crew:  # a new target may have given up samples that ran ahead
                queue.issued = Ranges(tally.done)
            queue.target = tally.target
            queue.forecast = forecast.get(term, 0)
        self._review()

    def finish(self, task: Task, segment: Segment) -> bool:
        """Whether there may now be work for groups that found none."""
        queue = self._by_term[task.term]
        queue.crew -= 1
        queue.issued.remove(segment.stop, task.stop)
        queue.timing += segment.timing
        queue.batch = segment.batch
        before = queue.seconds
        if queue.timing.samples or queue.timing.cold_samples:
            queue.seconds = max(queue.timing.seconds_per_sample, 1e-12)
        news = segment.stop < task.stop or not before / 2 < queue.seconds < 2 * before
        self._tasks_until_review -= 1
        if news or self._tasks_until_review < 0:
            self._review()
        return news

    def has_work_below(self, size: int) -> bool:
        return any(queue.size < size and queue.waiting() for queue in self._queues)

    def vacancies(self, size: int) -> float:
        """How many more groups of this size the required samples call for."""
        return sum(
            min(
                queue.crew_needed - queue.crew,
                queue.waiting() / queue.samples_in(self._task_seconds, self._ranks),
            )
            for queue in self._queues
            if queue.size == size and queue.crew < queue.crew_needed
        )

    def take(self, group: Group, ahead: bool, within: float) -> tuple[Task, float] | None:
        """The next task for a group, and the seconds that it should take."""
        if ahead:
            within = min(within, self._ahead_seconds)
        queues = [
            queue
            for queue in self._queues
            if queue.size == group.size and queue.seconds <= within and queue.waiting(ahead)
        ]
        queue = self._choose(queues, group, ahead, within)
        if queue is None:
            return None
        seconds = min(self._ahead_task_seconds if ahead else self._task_seconds, within)
        task = queue.issue(queue.samples_in(seconds, self._ranks))
        expected = (task.stop - task.start) * queue.seconds
        if group not in queue.built_on:
            queue.built_on.add(group)
            expected += queue.build_seconds
        queue.crew += 1
        return task, expected if expected < math.inf else 0

    def _choose(
        self, queues: list[LevelQueue], group: Group, ahead: bool, within: float
    ) -> LevelQueue | None:
        """The longest samples that are short of groups; or else what needs the least building."""
        if repeats := [queue for queue in queues if queue.repeat]:
            return repeats[0]
        queues.sort(key=lambda queue: (queue.seconds, abs(queue.term)), reverse=True)
        built = [queue for queue in queues if queue.is_ready_on(group)]
        new = [queue for queue in queues if queue not in built and queue.build_seconds <= within]
        needy = [q for q in queues if q.crew < q.crew_needed and (q in built or q in new)]
        if needy and not ahead:
            # A crew that was dear to build stays together.
            return next((q for q in needy if q in built and q.crew_needed < math.inf), needy[0])
        if built:
            return built[0]
        if group.children and not ahead:
            return None
        # A group that would still be building when the level's crew is done only delays the end.
        return next(
            (q for q in new[::-1] if q.group_seconds(ahead) >= q.crew * q.build_seconds), None
        )

    def _review(self) -> None:
        """Size tasks and crews for the work that is left."""
        self._tasks_until_review = self._ranks // 64
        work, work_ahead = (
            sum(queue.group_seconds(ahead) * queue.size for queue in self._queues)
            for ahead in (False, True)
        )
        self._task_seconds = self._task_length(work)
        self._ahead_task_seconds = self._task_length(work_ahead)
        # What may not be needed must be far shorter than the least that the run still takes, or
        # no longer than the samples of a level that is sure to have another round.
        timed = [queue for queue in self._queues if queue.seconds < math.inf]
        self._ahead_seconds = max(
            work_ahead / self._ranks / 4,
            SHORTEST_TASK,
            *(q.seconds / (1 if q.forecast > FAR_AHEAD * q.target else 4) for q in timed),
        )

        open_queues = [queue for queue in self._queues if queue.waiting()]
        # Optimal sample counts give the levels shares of the work that are much alike, which is
        # all there is to go by until they have been timed.
        shares = len(open_queues) / max(sum(q.seconds < math.inf for q in open_queues), 1)
        time_left = shares * work / self._ranks
        for queue in open_queues:
            if queue.seconds == math.inf:
                queue.crew_needed = self._ranks / len(open_queues) / queue.size
            elif queue.build_seconds <= CHEAP_BUILD * time_left:
                queue.crew_needed = math.inf
            else:
                # Each group that joins must build it, so only as many join as drain it in time.
                span = max(time_left - TAIL * queue.seconds, 0) + queue.build_seconds
                queue.crew_needed = queue.group_seconds() / span

    def _task_length(self, work: float) -> float:
        """A third of each rank's share of what is left, so that tasks shrink towards the end.

        Work W in tasks of length t costs the coordinator W / t messages and leaves a tail of t,
        which balance at t = √(W · message).
        """
        shortest = max(math.sqrt(work * MESSAGE_SECONDS), SHORTEST_TASK)
        elapsed = sum(queue.timing.seconds * queue.size for queue in self._queues) / self._ranks
        return min(max(work / (3 * self._ranks), shortest), max(self._longest, RISK * elapsed))
