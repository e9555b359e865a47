"""What all figures share: their style, their size, and the way that users' names get into them."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from mlmc_hpc.results.text import printable

WIDTH = 6.5  # inches, as the text of a journal's page
LONGEST_LABEL = 32
_NOTEBOOK_DPI = 120
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # publishers refuse Type 3
}


class Plot(NamedTuple):
    name: str
    caption: str
    figure: Figure

    def image(self, kind: str, dpi: int) -> bytes:
        stream = io.BytesIO()
        self.figure.savefig(stream, format=kind, dpi=dpi)
        return stream.getvalue()


@contextmanager
def house_style() -> Iterator[None]:
    """From the defaults, since a user's own settings may pass all text to LaTeX."""
    with style.context(["default", "tableau-colorblind10", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class _StyledFigure(Figure):
    """Ticks and fonts are settled only when a figure is drawn, which a user may do much later."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with house_style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """For a notebook, which otherwise shows figures only once pyplot has drawn one."""
        return Plot("", "", self).image("png", _NOTEBOOK_DPI)


def panels(columns: int = 1, rows: int = 1, height: float = 2.5, **options: Any) -> Any:
    """A figure and a flat list of its axes. A single panel is as wide as a journal's column."""
    width = WIDTH if columns * rows > 1 else 0.62 * WIDTH
    figure = _StyledFigure((width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def label(name: str, longest: int = LONGEST_LABEL) -> str:
    """A user's name, in which Matplotlib must not find mathematics."""
    text, half = printable(name), longest // 2
    if len(text) > longest:
        text = f"{text[:half]}…{text[1 - half :]}"
    return text.replace("$", r"\$")


def positive(values: Any) -> np.ndarray:
    """What a logarithmic axis can show."""
    values = np.array(values, float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def against_level(axes: Any, levels: list[int], quantity: str, logarithmic: bool = True) -> None:
    """Call after drawing."""
    axes.set(xlabel="level", ylabel=quantity, xlim=(min(levels) - 0.3, max(levels) + 0.3))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    drawn = np.concatenate([positive(line.get_ydata()) for line in axes.lines])
    if not logarithmic:
        return
    if np.isnan(drawn).all():
        axes.text(0.5, 0.5, "zero or unknown", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
        return
    # Both ends are powers of ten, so that the scale can be read.
    powers = np.log10(drawn)
    low, high = np.floor(np.nanmin(powers) - 0.05), np.ceil(np.nanmax(powers) + 0.05)
    axes.set(yscale="log", ylim=(10**low, 10**high))
    axes.yaxis.set_minor_formatter(NullFormatter())
    if high - low > 2:
        axes.minorticks_off()  # so many would double the time to draw
