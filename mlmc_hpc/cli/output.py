"""Standard output, which holds a command's answer and nothing else."""

import argparse
import fcntl
import io
import json
import os
import stat
import sys
import termios
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from mlmc_hpc.errors import InputError
from mlmc_hpc.parallel.waiting import wait_for
from mlmc_hpc.report.closing import closing_report
from mlmc_hpc.results.result import Result, to_json
from mlmc_hpc.results.text import printable

_FORWARDING = 0.25  # seconds for a launcher to read an answer


def reserve_stdout() -> TextIO:
    """From now on, whatever a model or a C library prints goes to standard error."""
    sys.stdout.flush()
    answer = open(os.dup(1), "w", errors="backslashreplace")  # noqa: SIM115 (open until exit)
    os.dup2(2, 1)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    return _KeptApart(answer) if "PRTE_LAUNCHED" in os.environ else answer


class _KeptApart(io.StringIO):
    """Standard output under Open MPI 5's mpiexec, which is written when it is flushed.

    That launcher reads 4,096 bytes at a time, and joins an unfinished line to what it next reads
    from the same rank, on either stream. Shorter lines would not help, since a read may end inside
    one. So standard error is kept empty while the answer is read.
    """

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream

    def flush(self) -> None:
        if not (text := self.getvalue()):
            return
        self.seek(0)
        self.truncate()
        with suppress(OSError):
            print(file=sys.stderr, flush=True)  # ends any line that a model has left unfinished
            wait_for(lambda: _has_been_read(2), timeout=5)
        print(text, end="", file=self._stream, flush=True)
        # This one is a terminal, which does not tell when it has been read.
        time.sleep(_FORWARDING)


def _has_been_read(descriptor: int) -> bool:
    is_pipe = stat.S_ISFIFO(os.fstat(descriptor).st_mode)
    return not (is_pipe and any(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4))))


def show(result: Result, as_json: bool, stream: TextIO) -> None:
    text = json.dumps(to_json(result)) if as_json else closing_report(result)
    print(text, file=stream, flush=True)


def raster_options(options: argparse.Namespace, writes_rasters: bool) -> dict[str, Any]:
    found = {name: getattr(options, name) for name in ("resolution", "height", "crs")}
    for name, value in found.items():
        if value is not None and not writes_rasters:
            raise InputError(f"--{name}: is only for GeoTIFF files")
    return found


def show_files(paths: list[Path], as_json: bool) -> None:
    names = [str(path) for path in paths]
    lines = (f"Wrote {printable(name)}" for name in names)
    print(json.dumps({"files": names}) if as_json else "\n".join(lines))
