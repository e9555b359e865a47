"""Waiting without spinning: MPI's blocking calls keep a core at 100%."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_SHORTEST_NAP, _LONGEST_NAP = 5e-5, 2e-2


def wait_for(
    poll: Callable[[], T],
    timeout: float = math.inf,
    nap: Callable[[float], object] = time.sleep,
    longest_nap: float = _LONGEST_NAP,
) -> T:
    """Poll until the answer is true or the time is up.

    Naps are a tenth of the time waited so far, so that is also the most that they add to it.
    """
    start = time.monotonic()
    while not (answer := poll()) and (waited := time.monotonic() - start) < timeout:
        nap(min(max(waited / 10, _SHORTEST_NAP), longest_nap))
    return answer
