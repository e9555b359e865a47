"""What a report holds, in order."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from matplotlib.figure import Figure

from mlmc_hpc.errors import InputError, suggestion
from mlmc_hpc.maps.collection import section_height
from mlmc_hpc.report.closing import field_lines, level_table
from mlmc_hpc.report.figures import activity, distributions, fields, levels, sensitivity
from mlmc_hpc.results.component import Component
from mlmc_hpc.results.display import estimate_table, share_tables, table_notes
from mlmc_hpc.results.maps import named_maps, why_no_maps
from mlmc_hpc.results.plot import house_style
from mlmc_hpc.results.presentation import Section, presentation_of
from mlmc_hpc.results.result import Result
from mlmc_hpc.results.text import printable
from mlmc_hpc.store.runfile import RunRecord

MOST_QUANTITIES = 6  # in one section, unless they are asked for by name
MOST_FAILURES = 3
_SMOOTHED = ("distribution", "density", "quantile")


def figures(
    result: Result, quantities: Sequence[str] = (), *, height: float | None = None
) -> dict[str, Figure]:
    """The report's figures by name: of these quantities, or else of the first few.

    `height` is that of the maps of whole fields in three dimensions.
    """
    if not isinstance(result, Result):
        raise InputError(f"result: is a {type(result).__name__}; mh.load reads one from a run file")
    chosen = [quantities] if isinstance(quantities, str) else list(quantities)
    require_quantities(result, chosen, "quantities")
    with house_style():
        sections = list(Contents(result, None, chosen, height))
    return {plot.name: plot.figure for section in sections for plot in section.plots}


def require_quantities(result: Result, names: Sequence[str], option: str) -> None:
    for name in names:
        if result.quantities and name not in result:
            hint = suggestion(str(name), result) or f"it has {', '.join(map(repr, result)):.300}"
            raise InputError(f"{option}: the run has no {name!r}; {hint}")


class Contents:
    """Figures are of the `chosen` quantities, or else of the first few."""

    def __init__(
        self,
        result: Result,
        record: RunRecord | None,
        chosen: Sequence[str] = (),
        height: float | None = None,
    ) -> None:
        meshes = [each.points for each in result.solutions.values()]
        self._height = section_height(meshes, height) if meshes else None
        self._result, self._chosen = result, list(dict.fromkeys(chosen))
        self._accumulators = record.accumulators if record else {}
        self._study, self._own = result._context.study, presentation_of(result)
        self._statistics = self._study.get("statistics", {})

    def __iter__(self) -> Iterator[Section]:
        return (each for each in self._sections() if each.plots or each.notes or each.table)

    def _sections(self) -> Iterator[Section]:
        result = self._result
        yield self._estimates()
        for each in share_tables(result):
            yield Section("Shares", table=each, sheet="shares")
        if result.quantities:
            yield self._sensitivities()
            yield self._distributions()
        if any(each.is_norm for each in result.values()):
            yield self._fields()
        if result.levels or result.probes:
            yield self._levels()
        yield from self._own.sections(self._study, self._unsmoothed)
        yield self._timeline()

    def _estimates(self) -> Section:
        if not self._result.quantities:
            return Section("Estimates", notes=["There are too few samples for an estimate so far."])
        section = Section(
            "Estimates", [], [], estimate_table(self._result, "in the CSV"), "estimates"
        )
        section.notes.append(
            "The std dev is the spread of a quantity itself, which more samples do not reduce. "
            "The errors say how well its mean, or the value of a statistic, is known."
        )
        section.notes += table_notes(self._result)
        section.notes += [
            f"{printable(name)} is {distributions.event_text(keys)} in brackets."
            for name, keys in self._statistics.items()
            if keys["kind"] == "exceedance"
        ]
        return section

    def _levels(self) -> Section:
        result = self._result
        section = Section("Levels", [], list(field_lines(result)), level_table(result), "levels")
        if result.quantities:
            name = next(iter(result))
            first = Component(name, result[name], 0).title
            section.notes.insert(0, f"Y is {first}, less its coarse partner if it has one.")
            for name in self._unsmoothed(list(result), section):
                section.plots.append(levels.moments(result, Component.least_sure(result, name)))
        failures = (
            f"Sample {index} of {term} failed: {printable(cause)}"
            for term, accumulator in self._accumulators.items()
            for index, cause in accumulator.failures.items()
        )
        section.notes += islice(failures, MOST_FAILURES)
        if len(result.levels) > 1 and any(each.samples for each in result.levels):
            section.plots.append(levels.effort(result, self._own.unit))
        return section

    def _distributions(self) -> Section:
        result, section = self._result, Section("Distributions")
        curves = [n for n in result if n in self._statistics and np.size(result[n].at) > 1]
        curves = [name for name in curves if not (result[name].is_norm or result[name].is_by_input)]
        for name in self._some(curves, section):
            section.plots.append(distributions.curve(result, name, self._statistics[name]))
        if not curves:
            section.notes.append(
                'The run has none. A [statistics] entry of the kind "density" or "distribution" '
                "asks for one."
            )
        return section

    def _sensitivities(self) -> Section:
        result, section = self._result, Section("Sensitivities")
        for name in self._some([name for name in result if result[name].is_by_input], section):
            section.plots.append(sensitivity.bars(result, name, self._statistics[name]))
        return section

    def _fields(self) -> Section:
        result, section = self._result, Section("Fields")
        maps = named_maps(result.solutions, self._statistics, result._context.overlay)
        atlases: dict[str, fields.Atlas] = {}
        for name in self._some(list(maps), section):
            if (mesh := maps[name][0].map).of not in atlases:
                atlases[mesh.of] = fields.Atlas(result, mesh, self._height)
            section.plots += atlases[mesh.of].pictures(name, maps[name])
        if not maps:
            section.notes.append(why_no_maps(result))
        return section

    def _timeline(self) -> Section:
        if (timeline := self._result._context.timeline) and timeline.busy:
            return Section("Timeline", [activity.activity(timeline)])
        return Section("Timeline", notes=["This file holds no record of the ranks' work."])

    def _unsmoothed(self, names: list[str], section: Section) -> list[str]:
        """The terms of a smoothed histogram say little of the levels."""
        kinds = {name: self._statistics.get(name, {}).get("kind", "") for name in names}
        return self._some([n for n in names if self._chosen or kinds[n] not in _SMOOTHED], section)

    def _some(self, names: list[str], section: Section) -> list[str]:
        if self._chosen:
            return [name for name in self._chosen if name in names]
        if len(names) > MOST_QUANTITIES:
            section.notes.append(
                f"Figures show {MOST_QUANTITIES} of {len(names):,} quantities; --quantity "
                "chooses others."
            )
        return names[:MOST_QUANTITIES]
