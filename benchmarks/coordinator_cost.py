"""Prints the coordinator's seconds per task, under `mpiexec -n 2`.

The real coordinator, policy and ledger on rank 0 serve the groups of a machine of 1,024 ranks. Rank
1 answers every task at once for all of them, so that the coordinator is never short of messages.
"""

import json
import time
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from mlmc_hpc.estimators.base import Hierarchy
from mlmc_hpc.estimators.fixed import Fixed
from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.estimators.multilevel import Multilevel
from mlmc_hpc.parallel.coordinator import Coordinator, Ending
from mlmc_hpc.parallel.groups import Group, divide
from mlmc_hpc.parallel.mail import DISMISS, Mail, Report
from mlmc_hpc.parallel.policy import Policy
from mlmc_hpc.parallel.signals import StopSignals
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.tally import Segment, Tally, Timing

SAMPLES, SIZES = [20000, 10000, 5000, 1000, 100], [1, 1, 1, 8, 64]


class Client:
    def __init__(self) -> None:
        self.ledger = Ledger(Fixed(Multilevel(Hierarchy(len(SIZES) - 1)), SAMPLES), None, SIZES)
        self.record = self.ledger.record

    def advance(self) -> tuple[Mapping[int, Tally], Mapping[int, int]] | Ending | None:
        if not self.ledger.advance():
            return None
        return Ending() if self.ledger.finished else (self.ledger.tallies, {})

    def brief(self, task: Task) -> Task:
        return task

    def note(self, group: Group, term: int, change: int) -> None:
        pass

    def tick(self) -> None:
        pass

    def conclude(self, ending: Ending) -> None:
        assert ending == Ending(), ending


class Switchboard(Mail):
    def order(self, rank: int, order: Task | str) -> None:
        super().order(1, (rank, order))


def main() -> None:
    mail = Switchboard(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank:
        moments, layout = Moments(1, np.ones((4, 3, 1))), Layout({"q": ()})
        while (message := mail.next_order())[1] != DISMISS:
            leader, task = message
            # So long a sample makes a task of its own.
            mail.tell(Report(leader, Segment(*task, moments, Timing(1, 1e6), layout)))
        return
    policy = Policy(divide([range(1024)], SIZES), SIZES)
    policy._backlog._task_length = lambda work: 1
    began = time.process_time()
    Coordinator(Client(), policy, mail, StopSignals().__enter__()).run()
    print(json.dumps({"seconds": (time.process_time() - began) / sum(SAMPLES)}))
    mail.order(1, DISMISS)


if __name__ == "__main__":
    main()
