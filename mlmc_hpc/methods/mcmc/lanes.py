"""Several coarse chains for each fine one, which take turns to propose.

Successive proposals then come from different chains, which removes most of the subsampling bias.
The lanes also step side by side, so one call of the model serves several proposals. Each proposal
has its own random numbers, so no state depends on how many lanes step together.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from mlmc_hpc.methods.mcmc.chain import Chain
from mlmc_hpc.methods.mcmc.state import State, combine, joined


class Lanes:
    """`chains` are those of the levels below the fine one, from the base up.

    `states` is by [chain, lane], in the order of the lanes' turns. A proposal takes `length` steps
    of its lane, and so many `proposals` are wanted in all.
    """

    def __init__(self, chains: Sequence[Chain], states: State, length: int, proposals: int) -> None:
        self._chains, self._length, self._wanted = chains, length, proposals
        self._queue = deque(_part(states, np.s_[:, lane]) for lane in range(states.x.shape[1]))
        self._ready: deque[list[State]] = deque()  # for each proposal, by level

    @property
    def states(self) -> State:
        return combine(lambda *arrays: np.stack(arrays, axis=1), *self._queue)

    def take_turn(self) -> State:
        """Move the chains to the next lane's proposal. Gives the state that it started from."""
        if not self._ready:
            self._step_together(min(len(self._queue), self._wanted))
        for chain, state in zip(self._chains, self._ready.popleft(), strict=True):
            chain.state = state
        self._queue.append(self._chains[-1].state)
        return self._queue.popleft()

    def _step_together(self, lanes: int) -> None:
        start = joined(list(self._queue)[:lanes])
        ends = self._chains[-1].run_lanes(start, self._length)
        width = len(start.x) // lanes
        for first in range(0, len(start.x), width):
            self._ready.append([_part(each, slice(first, first + width)) for each in ends])
        self._wanted -= lanes


def _part(state: State, index: slice | tuple[slice, int]) -> State:
    return combine(lambda array: array[index], state)
