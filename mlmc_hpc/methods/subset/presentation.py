"""The stages and levels of subset simulation, in the closing table and the report."""

from collections.abc import Iterator, Mapping
from typing import Any

from mlmc_hpc.results.presentation import Choose, Presentation, Row, Section
from mlmc_hpc.results.result import as_value
from mlmc_hpc.results.text import Table, number


class SubsetPresentation(Presentation):
    unit = "tree"

    def phase(self) -> str:
        return "waiting for trees to reach the event" if self.result.levels else "pilot"

    def tables(self) -> list[Table]:
        return [_table(rows) for rows in self.sheets().values() if rows]

    def lines(self) -> Iterator[str]:
        details = self.result.details
        if plain := details.get("plain_work"):
            yield (
                f"The chains ran on level {details['base']}. For this standard error, plain "
                f"sampling of level {details['levels'][-1]['level']} would take "
                f"{plain / details['work']:.3g} times the work."
            )
        if kept := [each for each in details.get("levels", ()) if each["examples"]]:
            count, level = kept[-1]["examples"], kept[-1]["level"]
            yield f"Samples in the event, with their inputs: {count:,} in result.samples({level})."

    def sheets(self) -> dict[str, list[Row]]:
        details = self.result.details
        stages = [{"stage": n} | each for n, each in enumerate(details.get("stages", ()), 1)]
        return {"stages": stages, "refinement": details.get("levels", [])}

    def sections(self, study: Mapping[str, Any], choose: Choose) -> Iterator[Section]:
        from mlmc_hpc.methods.subset import figures

        result, sheets = self.result, self.sheets()
        if not result.quantities:
            return
        (name,) = result
        of = study["statistics"][name]["of"]
        if rows := sheets["stages"]:
            note = "Each stage's chains stay beyond its threshold, on the coarsest level in use."
            yield Section("Stages", [figures.stages(result, of)], [note], _table(rows), "stages")
        note = (
            "A factor is a level's probability over that of the level below. Only states near the "
            "threshold are solved for on finer levels."
        )
        rows = sheets["refinement"]
        plots = [figures.refinement(rows)] if rows[1:] else []
        yield Section("Refinement", plots, [note, *self.lines()], _table(rows), "refinement")
        if result.kept:
            yield Section("Samples in the event", [figures.examples(result, of)])


def _table(rows: list[Row]) -> Table:
    header = [key.replace("_", " ") for key in rows[0]]
    return header, [[_cell(key, value) for key, value in row.items()] for row in rows]


def _cell(key: str, value: float | None) -> str:
    if isinstance(value, int) or key == "effective_trees":
        return f"{value:,.0f}"
    return number(as_value(value), 6 if key == "threshold" else 3)
