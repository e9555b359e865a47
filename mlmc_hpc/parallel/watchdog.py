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

from mlmc_hpc.errors import STOPPED
from mlmc_hpc.machine.jit import external, kernel
from mlmc_hpc.parallel.backlog import MESSAGE_SECONDS
from mlmc_hpc.parallel.signals import STOP_SIGNALS, StopSignals

PATIENCE = 8  # seconds for an orderly stop, besides the coordinator's last messages
_NAP = 0.01
_MESSAGE = b"mlmc-hpc: stopped during a sample; the same command resumes from the last checkpoint\n"
_NUMBERS = tuple(int(number) for number in STOP_SIGNALS)

_read = external("read", "intp(intc, uintp, uintp)")
_write = external("write", "intp(intc, uintp, uintp)")
_usleep = external("usleep", "intc(uintc)")
_time = external("time", "int64(uintp)")
_exit = external("_exit", "void(intc)")


@contextmanager
def watchdog(signals: StopSignals, deadline: float, ranks: int) -> Iterator[None]:
    """`deadline` is on the clock of `time.monotonic`."""
    if signals.pipe is None:
        yield
        return
    limit, patience = (
        time.time() + deadline - time.monotonic(),
        PATIENCE + 4 * ranks * MESSAGE_SECONDS,
    )
    first, message = (np.frombuffer(each, np.uint8) for each in (signals.first, _MESSAGE))
    watch = functools.partial(_watch, signals.pipe, first, limit, patience, message)
    watch(np.ones(1, bool))  # returns at once, but compiled before any sample can get in its way
    over = np.zeros(1, bool)
    thread = threading.Thread(target=watch, args=[over], name="watchdog", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over[0] = True
        thread.join()


@kernel
def _watch(
    pipe: int,
    first: np.ndarray,
    limit: float,
    patience: float,
    message: np.ndarray,
    over: np.ndarray,
) -> None:
    number = np.zeros(1, np.uint8)
    while not over[0]:
        _usleep(int(1e6 * _NAP))
        while _read(pipe, number.ctypes.data, 1) == 1:
            if number[0] in _NUMBERS and not first[0]:
                first[0] = number[0]
        if first[0] or _time(0) > limit:
            patience -= _NAP
        if patience < 0:
            _write(2, message.ctypes.data, message.size)
            _exit(STOPPED)
