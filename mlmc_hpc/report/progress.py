"""Progress: a live display on a terminal or in a notebook, and plain lines in a log."""

import contextvars
import math
import sys
import threading
import time
import uuid
from collections.abc import Callable
from typing import TextIO

import numpy as np

from mlmc_hpc.results.component import Component
from mlmc_hpc.results.display import time_left, with_tolerance
from mlmc_hpc.results.presentation import presentation_of
from mlmc_hpc.results.result import LevelResult, Result
from mlmc_hpc.results.text import duration, number, tag, with_error

REFRESH = 0.25  # seconds


class LogProgress:
    """Lines come further apart as a run goes on, so that a week's log stays short."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._began = self._next = time.monotonic()

    def watch(self, result: Callable[[], Result]) -> None:
        now = time.monotonic()
        if now >= self._next:
            self._next = now + min(max((now - self._began) / 4, 2), 600)
            self.say(_log_line(result()))

    def say(self, line: str) -> None:
        print(line, file=self._stream, flush=True)

    def close(self) -> None:
        pass


def _and_next_time(result: Callable[[], Result]) -> tuple[Result, float]:
    """The statistics of large whole fields take long enough to hold up the run."""
    began, current = time.monotonic(), result()
    return current, began + max(REFRESH, 10 * (time.monotonic() - began))


class LiveProgress:
    def __init__(self, stream: TextIO) -> None:
        from rich.console import Console
        from rich.live import Live

        self._live = Live(
            console=Console(file=stream, force_jupyter=False),
            auto_refresh=False,
            transient=True,
            # What a script prints into a file or a pipe must go there, and not above the display.
            redirect_stdout=is_terminal(sys.stdout),
        )
        self._next = 0.0

    def watch(self, result: Callable[[], Result]) -> None:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if time.monotonic() < self._next:
            return
        current, self._next = _and_next_time(result)
        bars = Table.grid(padding=(0, 2))
        for level in _sampled(current):
            done = level.samples + level.failed
            bars.add_row(
                f"level {level.level}",
                ProgressBar(level.target, done, width=30),
                Text(f"{done:,} / {level.target:,}", justify="right"),
                Text(duration(level.seconds_per_sample), justify="right"),
            )
        self._live.start()
        self._live.update(Group(Text(headline(current) + _to_go(current)), bars), refresh=True)

    def say(self, line: str) -> None:
        """Above the display, which would otherwise draw over it."""
        self._live.console.print(line, markup=False, emoji=False, highlight=False, soft_wrap=True)

    def close(self) -> None:
        self._live.stop()


class NotebookProgress:
    """One output of the cell, which is updated in place and emptied at the end."""

    def __init__(self) -> None:
        # The kernel tells by the context which cell an output belongs to, and a thread has none.
        self._context = contextvars.copy_context()
        self._turn = threading.RLock()  # only one thread may be in it
        self._id, self._is_shown, self._next = uuid.uuid4().hex, False, 0.0

    def watch(self, result: Callable[[], Result]) -> None:
        if time.monotonic() < self._next:
            return
        current, self._next = _and_next_time(result)
        rows = "".join(
            f'<tr><td>level {level.level}</td><td><progress value="{done}" max="{level.target}">'
            f"</progress></td><td>{done:,} / {level.target:,}</td>"
            f"<td>{duration(level.seconds_per_sample)}</td></tr>"
            for level in _sampled(current)
            for done in [level.samples + level.failed]
        )
        title = tag("pre", headline(current) + _to_go(current))
        self._show(_log_line(current), f"{title}<table>{rows}</table>")

    def say(self, line: str) -> None:
        """Until the next update."""
        self._show(line, tag("pre", line))

    def close(self) -> None:
        if self._is_shown:
            self._show("", "")

    def _show(self, text: str, html: str) -> None:
        from IPython.display import display

        forms = {"text/plain": text, "text/html": html}
        with self._turn:
            self._context.run(display, forms, raw=True, display_id=self._id, update=self._is_shown)
            self._is_shown = True


def is_terminal(stream: TextIO | None) -> bool:
    """A script may have put anything with a `write` in place of a standard stream."""
    try:
        return bool(stream and stream.isatty())
    except (AttributeError, ValueError):
        return False


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _log_line(result: Result) -> str:
    counts = " ".join(f"{each.samples + each.failed}/{each.target}" for each in _sampled(result))
    return f"{headline(result)} | samples {counts}{_to_go(result)}"


def _to_go(result: Result) -> str:
    return f" | {left} to go" if (left := time_left(result)) else ""


def _sampled(result: Result) -> list[LevelResult]:
    return sorted([*result.levels, *result.probes], key=lambda each: each.level)


def progress_on(stream: TextIO) -> LiveProgress | LogProgress:
    return LiveProgress(stream) if is_terminal(stream) else LogProgress(stream)


def headline(result: Result) -> str:
    """The time, and the component whose error is largest, of those with a tolerance."""
    elapsed = f"[{result.wall_seconds:7.1f} s]"
    if not result.quantities:
        return f"{elapsed} {presentation_of(result).phase()}"
    components = (Component.least_sure(result, name) for name in with_tolerance(result))
    worst = max(components, key=lambda each: np.nan_to_num(each.error))
    bar = f" +/- {number(worst.error, 2)}" if math.isfinite(worst.error) else ""
    mean = with_error(worst.of(worst.estimate.mean), worst.error)
    return f"{elapsed} {worst.subject} = {mean}{bar}"
