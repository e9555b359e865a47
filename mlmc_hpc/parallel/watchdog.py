"""Stopping a process whose model keeps the interpreter lock, as wrapped Fortran tends to.

Neither a signal handler nor the coordinator's thread runs meanwhile, so a thread of compiled code
watches for signals and the time limit. The coordinator was frozen too, so its last checkpoint
holds all that it knew, to within one interval.
"""

import functools
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numba import types

from mlmc_hpc.errors import STOPPED
from mlmc_hpc.machine.jit import kernel
from mlmc_hpc.parallel.signals import STOP_SIGNALS, StopSignals

PATIENCE = 5  # seconds for which the coordinator may be silent once the run must stop
_NAP = 0.01
_MESSAGE = b"mlmc-hpc: stopped during a sample; the same command resumes from the last checkpoint\n"
_NUMBERS = tuple(int(number) for number in STOP_SIGNALS)

_read = types.ExternalFunction("read", types.ssize_t(types.intc, types.uintp, types.size_t))
_write = types.ExternalFunction("write", types.ssize_t(types.intc, types.uintp, types.size_t))
_usleep = types.ExternalFunction("usleep", types.intc(types.uintc))
_time = types.ExternalFunction("time", types.int64(types.uintp))
_exit = types.ExternalFunction("_exit", types.void(types.intc))

_PULSE, _OVER = range(2)


@contextmanager
def watchdog(signals: StopSignals, deadline: float) -> Iterator[None]:
    """`deadline` is on the clock of `time.monotonic`."""
    if signals.pipe is None:
        yield
        return
    state, over = np.zeros(2, np.int64), threading.Event()
    limit = time.time() + deadline - time.monotonic()

    def pulse() -> None:
        while not over.wait(PATIENCE / 10):
            state[_PULSE] += 1

    first, message = (np.frombuffer(each, np.uint8) for each in (signals.first, _MESSAGE))
    watch = functools.partial(_watch, signals.pipe, first, limit, message)
    watch(
        np.ones(2, np.int64)
    )  # returns at once, but compiled, before any sample can get in its way
    threads = [threading.Thread(target=pulse), threading.Thread(target=watch, args=[state])]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        over.set()
        state[_OVER] = 1
        for thread in threads:
            thread.join()


@kernel
def _watch(
    pipe: int, first: np.ndarray, limit: float, message: np.ndarray, state: np.ndarray
) -> None:
    number, pulse, silence = np.zeros(1, np.uint8), 0, 0.0
    while not state[_OVER]:
        _usleep(int(1e6 * _NAP))
        while _read(pipe, number.ctypes.data, 1) == 1:
            if number[0] in _NUMBERS and not first[0]:
                first[0] = number[0]
        must_stop = first[0] or _time(0) > limit
        silence = silence + _NAP if must_stop and state[_PULSE] == pulse else 0
        pulse = state[_PULSE]
        if silence > PATIENCE:
            _write(2, message.ctypes.data, message.size)
            _exit(STOPPED)
