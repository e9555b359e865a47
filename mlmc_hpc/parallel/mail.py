"""Messages between the coordinator and the workers.

Rank 0 may be both, in two threads, which then talk through queues; a run without MPI is that alone.
"""

from __future__ import annotations

import contextlib
import math
import queue
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from mlmc_hpc.parallel.channel import Channel
from mlmc_hpc.parallel.tasks import Assignment, TaskResult
from mlmc_hpc.parallel.waiting import wait_for

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_COORDINATOR_NAP = 2e-3


class Report(NamedTuple):
    """From a group's leader: the task is over. A `fault` ends the run."""

    leader: int
    result: TaskResult
    fault: str = ""


class Halt(NamedTuple):
    """From any rank: it caught this signal."""

    signal: int


class Stranded(NamedTuple):
    """From any rank: it failed, and the rest of its group is stuck waiting for it."""

    result: TaskResult
    fault: str


CANCEL, DISMISS = "cancel", "dismiss"
Order = Assignment | str
News = Report | Halt | Stranded


class Mail:
    def __init__(self, comm: Intracomm | None) -> None:
        self._channel = Channel(comm) if comm and comm.size > 1 else None
        self._is_root = comm is None or comm.rank == 0
        # In Python 3.11, a SimpleQueue waits for ever if a timeout runs out before the wait begins.
        self._news: queue.Queue[News] = queue.Queue()
        self._orders: queue.SimpleQueue[Order] = queue.SimpleQueue()
        self._held: list[News] = []

    def order(self, rank: int, order: Order) -> None:
        """From the coordinator, which must never wait for a busy rank."""
        if self._channel is None or rank == 0:
            self._orders.put(order)
        else:
            self._channel.post([rank], order)

    def pass_on(self, ranks: Sequence[int], order: Order) -> None:
        """From a leader to its idle members, none of which is rank 0. All at once, as they nap."""
        assert self._channel
        self._channel.send(ranks, order)

    def next_order(self) -> Order:
        if self._channel is None or self._is_root:
            return self._orders.get()
        order: Order = wait_for(self._channel.receive)
        return order

    def has_order(self) -> bool:
        if self._channel is None or self._is_root:
            return not self._orders.empty()
        return self._channel.has_message()

    def tell(self, news: News, timeout: float = math.inf) -> None:
        if self._channel is None or self._is_root:
            self._news.put(news)
        else:
            self._channel.send([0], news, timeout)

    def next_news(self, timeout: float) -> News | None:
        if self._channel is None:
            self._nap(timeout)
            return self._poll()
        return wait_for(self._poll, timeout, self._nap, _COORDINATOR_NAP)

    def close(self) -> None:
        if self._channel:
            self._channel.close()

    def _poll(self) -> News | None:
        if self._held:
            return self._held.pop()
        if not self._news.empty():
            return self._news.get()
        return self._channel.receive() if self._channel else None

    def _nap(self, seconds: float) -> None:
        """Sleep, but wake at once for rank 0's own worker."""
        with contextlib.suppress(queue.Empty):
            self._held.append(self._news.get(timeout=seconds))
