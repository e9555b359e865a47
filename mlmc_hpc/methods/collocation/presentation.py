"""The grids and their errors, in the closing table and the report."""

from collections.abc import Iterator, Mapping
from typing import Any

from mlmc_hpc.results.presentation import Choose, Presentation, Row, Section
from mlmc_hpc.results.text import Table, number

_COUNTS = {
    "level": "level",
    "inputs": "inputs\nall",
    "spanned": "in the grid",
    "uniform": "uniform",
    "points": "grid\npoints",
    "most_nodes": "most nodes",
    "most_coupled": "most coupled",
}
_ERRORS = {"frontier": "error / tolerance\nfrontier", "unexplained": "unexplained", "tail": "tail"}


class GridPresentation(Presentation):
    unit = "point"

    def tables(self) -> list[Table]:
        rows = [
            [*(f"{each[key]:,}" for key in _COUNTS), *(number(each[key], 2) for key in _ERRORS)]
            for each in self.result.details.get("grids", ())
        ]
        return [([*_COUNTS.values(), *_ERRORS.values()], rows)] if rows else []

    def sheets(self) -> dict[str, list[Row]]:
        return {name: self.result.details.get(name, []) for name in ("grids", "rounds")}

    def sections(self, study: Mapping[str, Any], choose: Choose) -> Iterator[Section]:
        from mlmc_hpc.results.plot import Plot, panels, positive

        if not (rounds := self.result.details.get("rounds")):
            return
        figure, (axes,) = panels()
        work = [each["work"] for each in rounds]
        for key, style in (("quadrature", "o-"), ("bias", "s--")):
            axes.plot(work, positive([each[key] for each in rounds]), style, label=key)
        axes.axhline(1, color="grey", linewidth=0.8)
        axes.set(xscale="log", yscale="log", xlabel="declared work", ylabel="error / tolerance")
        axes.legend()
        caption = "The estimated errors after each round, of the component that is least accurate."
        note = (
            "The std error of collocation is the sum of three errors on each level. The frontier's "
            "is that of the grid's latest refinements. The unexplained one is what random points "
            "show beyond it. The tail's is that of the inputs outside the grid."
        )
        plots = [Plot("rounds", caption, figure)]
        yield Section("Sparse grids", plots, [note], self.tables()[0], "grids")
