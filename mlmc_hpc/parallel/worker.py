"""What every computing rank does: wait for a task, run it with its group, and report."""

import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

from mlmc_hpc.errors import FAILED, ModelError, describe
from mlmc_hpc.model import Model
from mlmc_hpc.parallel.coordinator import GRACE
from mlmc_hpc.parallel.mail import DISMISS, Mail, Report, Stranded
from mlmc_hpc.parallel.sampler import Recipe, Sampler
from mlmc_hpc.parallel.tasks import Journey, Task
from mlmc_hpc.parallel.team import StrandedError, Team, Trouble
from mlmc_hpc.parallel.walker import Walker
from mlmc_hpc.parallel.world import World
from mlmc_hpc.statistics.tally import Segment
from mlmc_hpc.statistics.terms import name_of


class Worker:
    """A rank is in at most one group of each size, so it builds each level at most once."""

    def __init__(
        self,
        model: Model,
        recipe: Recipe,
        world: World,
        teams: Mapping[int, Team],
        sizes: Sequence[int],
    ) -> None:
        self._model, self._recipe = model, recipe
        self._world, self._teams, self._sizes = world, teams, sizes
        self._samplers: dict[int, Sampler] = {}
        self._walker = Walker(model, recipe, teams, sizes)

    def serve(self, mail: Mail) -> None:
        while (order := mail.next_order()) != DISMISS:
            if isinstance(order, Task | Journey):
                self._do(order, mail)

    def close(self) -> None:
        # In one order on all ranks, since closing is collective over each level's group.
        for level in sorted(self._samplers):
            self._samplers.pop(level).close()
        self._walker.close()

    def _do(self, order: Task | Journey, mail: Mail) -> None:
        task = order.task if isinstance(order, Journey) else order
        team = self._teams[self._sizes[task.level]]
        leader, *members = team.ranks
        leads = self._world.rank == leader
        for member in members if leads else []:
            mail.pass_on(member, order)
        nothing = Segment(task.term, task.start, task.start)
        try:
            # A busy leader is sent nothing but a cancellation.
            report = Report(leader, self._run(order, team, lambda: leads and mail.has_order()))
        except ModelError as error:
            report = Report(leader, nothing, str(error))
        except StrandedError as error:
            self._give_up(self._stranded(nothing, error.trouble), team, mail)
        except BaseException as error:
            # Such as KeyboardInterrupt: the coordinator must not go on waiting for this task.
            if leads:
                mail.tell(Report(leader, nothing, describe(error)))
            raise
        if leads:
            mail.tell(report)

    def _run(self, order: Task | Journey, team: Team, cancelled: Callable[[], bool]) -> Segment:
        if isinstance(order, Journey):
            return self._walker.run(order, cancelled)
        if order.level not in self._samplers:
            self._samplers[order.level] = Sampler(self._model, self._recipe, order.level, team)
        return self._samplers[order.level].run(order, cancelled)

    def _give_up(self, news: Stranded, team: Team, mail: Mail) -> NoReturn:
        """The coordinator saves and aborts, unless its own rank is stuck with the interpreter lock.

        The group's ranks take over one by one, so that only one of them tells the story.
        """
        assert team.comm
        mail.tell(news, timeout=GRACE)
        time.sleep(2 * GRACE + math.log2(1 + team.comm.rank))
        print(f"mlmc-hpc: error: {news.fault}", file=sys.stderr)
        self._world.abort(FAILED)

    def _stranded(self, nothing: Segment, trouble: Trouble) -> Stranded:
        sampler = self._samplers.get(abs(nothing.term))
        term, start, stop = sampler.attempted if sampler else (nothing.term, 0, 0)
        names = {0: "a chain" if self._recipe.scheme else "the build", 1: f"sample {start}"}
        fault = (
            f"rank {self._world.rank} failed in "
            f"{names.get(stop - start, f'samples {start} to {stop - 1}')} of {name_of(term)}, and "
            f"left the rest of its group waiting:\n{trouble.details}"
        )
        if stop - start != 1:
            return Stranded(nothing, fault)
        failures = {start: trouble.summary}
        return Stranded(Segment(term, start, stop, failures=failures, traceback=fault), fault)
