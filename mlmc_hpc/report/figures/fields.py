"""Whole fields: a curve, a map, or a map with two vertical sections."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator, PercentFormatter, ScalarFormatter

from mlmc_hpc.maps.collection import Map, section_height
from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.maps.pixels import Grid, Pixels
from mlmc_hpc.maps.section import section
from mlmc_hpc.meshes.space import Space
from mlmc_hpc.report.figures.overlay import HALO, draw_overlay
from mlmc_hpc.results.maps import Estimated
from mlmc_hpc.results.plot import WIDTH, Plot, label, panels
from mlmc_hpc.results.result import Result
from mlmc_hpc.results.text import number, printable

PROBABILITY_CONTOURS = (0.05, 0.5, 0.95)
_AXES = "xyz"
_MOST_STRETCH = 5  # a domain that is longer than this is not drawn to scale
_PIXELS = 700  # along the longer side
# The parts of these scales on which black contours can be read.
_COLOURS = {
    "value": ListedColormap(colormaps["viridis"](np.linspace(0.2, 1, 256))[:, :3] * 0.8 + 0.2),
    "spread": ListedColormap(colormaps["Purples"](np.linspace(0, 0.75, 256))),
    "probability": ListedColormap(colormaps["YlOrBr"](np.linspace(0, 0.68, 256))),
}


class Atlas:
    """Draws the maps of one whole field. `height` is that of a horizontal section."""

    def __init__(self, result: Result, mesh: Map, height: float | None) -> None:
        self._result, self._overlay = result, result._context.overlay or Overlay()
        self._points, self._cells = points, cells = mesh.points, mesh.cells
        self._low, self._high = points.min(axis=0), points.max(axis=0)
        self._space, self._middle = Space(lambda level: (points, cells)), points.mean(axis=0)
        # By the axis that is normal to each picture.
        self._planes: dict[int, Pixels] = {}
        if (dimension := points.shape[1]) == 3:
            self._middle = (self._low + self._high) / 2
            self._middle[2] = section_height([points], height)
        for normal in ((), (2,), (2, 1, 0))[dimension - 1]:
            cut = section(points, cells, normal, self._middle[normal % dimension])
            self._planes[normal] = Pixels(cut, self._grid(normal))
        places = np.round((points - self._low) / (self._high - self._low) * 1e8).astype(np.int64)
        self._place = np.unique(places, axis=0, return_inverse=True)[1].ravel()

    def pictures(self, source: str, maps: Sequence[Estimated]) -> Iterator[Plot]:
        """Of one solution. Its quantiles share a scale."""
        for each in maps:
            peers = [other.map.values for other in maps if other.kind == each.kind == "value"]
            figure = (
                self._map(each, peers or [each.map.values]) if self._planes else self._curve(each)
            )
            yield Plot(f"field-{each.name}", self._caption(source, each), figure)

    def _caption(self, source: str, shown: Estimated) -> str:
        def rms(values: np.ndarray) -> float:
            return float(np.sqrt(self._space.squared_norms(0, "rms", values[None])[0]))

        unit = f" {shown.map.unit}".rstrip()
        text = (
            f"{printable(shown.name)}: the {shown.map.title}, on the finest mesh, of "
            f"{len(self._cells):,} cells."
        )
        if shown.std_error is not None and np.isfinite(error := rms(shown.std_error)):
            text += (
                f" Its standard error is {number(error, 2)}{unit} as a root mean square over the "
                f"domain, and at most {number(shown.std_error.max(), 2)}{unit}."
            )
        if shown.component is not None:
            estimate = self._result[source]
            noise, bias = (
                np.ravel(e)[shown.component] for e in (estimate.std_error, estimate.bias)
            )
            if not np.isfinite(bias):
                text += " Its bias is not known."
            elif noise > 0:
                text += (
                    f" In the run's norm, its bias is {number(bias / noise, 2)} times that error."
                )
        extent = self._high - self._low
        if self._planes and max(extent[:2]) > _MOST_STRETCH * min(extent[:2]):
            text += " Its axes have different scales."
        if len(self._planes) == 3:
            text += " The vertical sections pass through the middle of the domain."
        return text

    def _curve(self, shown: Estimated) -> Any:
        figure, (axes,) = panels(height=3.1)
        x, cells = self._points[:, 0], self._cells
        ends = np.take_along_axis(cells, np.argsort(x[cells], axis=1), axis=1)
        path = ends[np.argsort(x[ends[:, 0]])].ravel()
        axes.plot(x[path], shown.map.values[path])
        axes.set(xlabel=self._axis(0), ylabel=_with_unit(shown.name, shown.map.unit))
        return figure

    def _map(self, shown: Estimated, peers: Sequence[np.ndarray]) -> Any:
        figure, (plan, *sides) = self._figure()
        is_probability = shown.kind == "probability"
        seen = np.concatenate([p(each).ravel() for p in self._planes.values() for each in peers])
        seen = seen[np.isfinite(seen)]
        low, high = (0, 1) if is_probability or not seen.size else (seen.min(), seen.max())
        if shown.kind == "spread":
            low, high = 0, high or 1
        colours = ScalarMappable(Normalize(low, high), _COLOURS[shown.kind])
        title = "probability" if is_probability else _with_unit(shown.map.title, shown.map.unit)
        numbers = PercentFormatter(1) if is_probability else ScalarFormatter(useOffset=False)
        width = 0.035 * max(self._aspect(2), 1)
        # First, since it widens the range of a field that is constant.
        scale = figure.colorbar(colours, plan.inset_axes((1 + width, 0, width, 1)), format=numbers)
        scale.set_label(title)
        steps = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(low, high)
        varies = high - low > 1e-9 * max(abs(low), abs(high))
        levels = PROBABILITY_CONTOURS if is_probability else steps if varies else ()
        for axes, normal in zip([plan, *sides], self._planes, strict=True):
            self._draw(axes, normal, shown, colours, levels)
        draw_overlay(plan, self._overlay)
        heading = shown.map.title[:1].upper() + shown.map.title[1:]
        at = f", at z = {self._middle[2]:.7g} {self._overlay.length_unit or ''}" if sides else ""
        plan.set_title(label(heading + at.rstrip(), 80), fontsize=10, pad=8)
        if crs := self._overlay.crs:
            plan.set_xlabel(f"{self._axis(0)}, in {label(crs)}")
        if entries := plan.get_legend_handles_labels()[1]:
            figure.legend(loc="outside lower center", ncols=min(len(entries), 4))
        return figure

    def _figure(self) -> tuple[Any, list[Any]]:
        figure, _ = panels()
        figure.clear()
        height = min(0.72 * WIDTH * self._aspect(2), 5.2)
        if len(self._planes) == 1:
            figure.set_size_inches(WIDTH, height + 1.4)
            return figure, [figure.subplots()]
        figure.set_size_inches(WIDTH, (height := min(height, 4)) + 3.2)
        above, below = figure.subfigures(2, height_ratios=[height + 1, 1.8])
        return figure, [above.subplots(), *below.subplots(1, 2)]

    def _draw(
        self, axes: Any, normal: int, shown: Estimated, colours: Any, levels: Sequence[float]
    ) -> None:
        pixels, (across, up) = self._planes[normal], _in_plane(normal)
        extent = self._low[across], self._high[across], self._low[up], self._high[up]
        look = {"norm": colours.norm, "cmap": colours.cmap, "interpolation": "nearest"}
        axes.imshow(image := pixels(shown.map.values), extent=extent, aspect="auto", **look)
        x, y = pixels.grid.x, pixels.grid.y
        if 0 < (inside := np.isfinite(image)).mean() < 1:
            axes.contour(x, y, inside, [0.5], colors="0.4", linewidths=0.6)
        # Contours would follow the cells' edges where a field jumps, so they are of its mean there.
        joined = np.bincount(self._place, shown.map.values) / np.bincount(self._place)
        smooth = np.ma.masked_invalid(pixels(joined[self._place]))
        if crossed := [each for each in levels if smooth.min() < each < smooth.max()]:
            lines = axes.contour(
                x, y, smooth, crossed, colors="0.1", linewidths=0.6, linestyles="-"
            )
            form = "{:.0%}" if shown.kind == "probability" else "{:.10g}"
            for text in axes.clabel(lines, fmt=form.format, fontsize=7, inline=False):
                text.set(path_effects=HALO, clip_on=False)
        axes.set(xlim=extent[:2], ylim=extent[2:], xlabel=self._axis(across), ylabel=self._axis(up))
        axes.spines[:].set_visible(True)
        axes.ticklabel_format(useOffset=False, scilimits=(-3, 8))
        is_plan, aspect = normal == 2, self._aspect(normal)
        ticks = (
            (max(min(5, int(5 / aspect)), 1), min(6, int(6 * aspect) + 1)) if is_plan else (3, 3)
        )
        for axis, count in zip((axes.xaxis, axes.yaxis), ticks, strict=True):
            axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 4, 5, 10], min_n_ticks=2))
        if is_plan:
            axes.set_box_aspect(aspect)
        else:
            axes.set_title(f"{_AXES[normal]} = {self._middle[normal]:.7g}")

    def _aspect(self, normal: int) -> float:
        width, height = (self._high - self._low)[_in_plane(normal)]
        return float(np.clip(height / width, 1 / _MOST_STRETCH, _MOST_STRETCH))

    def _grid(self, normal: int) -> Grid:
        low, high, aspect = (
            self._low[_in_plane(normal)],
            self._high[_in_plane(normal)],
            self._aspect(normal),
        )
        columns, rows = round(_PIXELS / max(aspect, 1)), round(_PIXELS * min(aspect, 1))
        width, height = (high - low) / [columns, rows]
        return Grid(low[0], high[1], width, height, rows, columns)

    def _axis(self, number: int) -> str:
        return _with_unit(_AXES[number], self._overlay.length_unit or "")


def _in_plane(normal: int) -> list[int]:
    return [axis for axis in range(3) if axis != normal]


def _with_unit(name: str, unit: str) -> str:
    return label(name, 48) + (f" ({label(unit)})" if unit else "")
