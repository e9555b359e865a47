"""A site's wells, boundaries, rivers, releases and pathlines, as seen from above."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.results.plot import label

MOST_NAMED_WELLS, MOST_NAMED_LINES = 12, 4
HALO = [withStroke(linewidth=1.8, foreground="white")]
_BOUNDARY_COLOURS = ("#000000", "#a6611a", "#c51b7d", "#777777")
_RIVER_COLOURS = ("#0050e0", "#00a0d8", "#203080", "#7080ff")


def draw_overlay(axes: Any, overlay: Overlay) -> None:
    """Each part has a label for a legend."""
    if paths := [np.asarray(each)[:, :2] for each in overlay.pathlines if np.size(each)]:
        look = {"colors": "#c2185b", "linewidths": 0.9, "zorder": 3}
        axes.add_collection(LineCollection(paths, label="pathlines", **look), autolim=False)
    _lines(axes, overlay.boundaries, "boundary", _BOUNDARY_COLOURS, 2.5)
    _lines(axes, overlay.rivers, "river", _RIVER_COLOURS, 1.8)
    marker = {"linestyle": "", "markeredgecolor": "black", "markeredgewidth": 0.7, "zorder": 6}
    if (releases := np.atleast_2d(overlay.releases)).size:
        look = {"marker": "*", "markersize": 11} if len(releases) < 10 else {"marker": "."}
        axes.plot(*releases.T[:2], color="#e41a1c", label="release", **look, **marker)
    if wells := {name: np.ravel(point)[:2] for name, point in overlay.wells.items()}:
        x, y = np.transpose(list(wells.values()))
        axes.plot(x, y, marker="o", markersize=4.5, color="white", label="wells", **marker)
    middle = np.mean(axes.get_xlim())
    for name, point in wells.items() if len(wells) <= MOST_NAMED_WELLS else ():
        side, align = (1, "left") if point[0] <= middle else (-1, "right")
        look = {"ha": align, "fontsize": 7.5, "path_effects": HALO, "zorder": 7}
        axes.annotate(label(name), point, (4 * side, 3), textcoords="offset points", **look)


def _lines(
    axes: Any, lines: Mapping[str, ArrayLike], kind: str, colours: tuple[str, ...], width: float
) -> None:
    plans = {f"{kind}: {label(n)}": np.asarray(e)[..., :2] for n, e in lines.items() if np.size(e)}
    if len(plans) > MOST_NAMED_LINES:
        plans = {kind: np.concatenate(list(plans.values()))}
    look = {"capstyle": "round", "clip_on": kind == "river"}  # a boundary lies on the frame
    for (text, segments), colour in zip(plans.items(), cycle(colours)):
        # A halo for each segment would cut the line into pieces, so all of them lie below it.
        halo = LineCollection(segments, colors="white", linewidths=width + 1, zorder=4, **look)
        line = LineCollection(segments, colors=colour, linewidths=width, zorder=5, **look)
        line.set_label(text)
        for each in (halo, line):
            axes.add_collection(each, autolim=False)
