"""A table of wells as points and logarithms. docs/tables.md explains the keys."""

import math
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from mlmc_hpc.errors import InputError
from mlmc_hpc.sections import Section, as_list
from mlmc_hpc.tables.no_data import HUGE, is_negative_mark, may_be_mark
from mlmc_hpc.tables.reader import Record, read_table
from mlmc_hpc.tables.rows import TableError, name_rows, quote

MOST_WELLS = 2000  # kriging is dense
LARGEST_LOG = 100

_SHORT_MARKS = (-99, -99.9, -99.99, -99.999, -99.9999, -99.25)  # no value of a well is so low
_FEWEST_LEVELS = 4  # different values, among which one can stand apart
_APART = 12  # in ln k, between a value and all others: five orders of magnitude

Name = Annotated[str, Field(min_length=1)]


class TableSection(Section):
    file: Name
    coordinates: Annotated[list[str], BeforeValidator(as_list), Field(min_length=1, max_length=3)]
    column: str
    scale: Literal["raw", "ln", "log10"]
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: Literal["refuse", "skip"] = "refuse"
    duplicates: Literal["refuse", "average", "keep"] = "refuse"

    @model_validator(mode="after")
    def _columns_differ(self) -> Self:
        names = [*self.coordinates, self.column]
        if len(set(names)) < len(names) or not all(map(str.strip, names)):
            raise ValueError(f"coordinates and column are {names}: name a different column in each")
        return self


class Boreholes(NamedTuple):
    points: np.ndarray  # (wells, d), in the file's order
    log_values: np.ndarray  # natural logarithms, unless the values themselves were asked for
    rows: tuple[int, ...]  # as an editor numbers them
    notes: tuple[str, ...]  # warnings about what was skipped or averaged


class _Well(NamedTuple):
    point: tuple[float, ...]
    log_value: float
    row: int


def read_boreholes(section: TableSection, directory: Path, is_log: bool = True) -> Boreholes:
    """The wells of a table. Without `is_log` no logarithm is taken, for a Gaussian field."""
    path = directory / section.file
    try:
        records, notes = read_table(
            path,
            dict.fromkeys(section.coordinates, "coordinates") | {section.column: "column"},
            most_rows=MOST_WELLS,
            sheet=section.sheet,
            encoding=section.encoding,
            decimal=section.decimal,
        )
        return _checked(records, notes, section, is_log)
    except TableError as error:
        raise InputError(f"conditioning.{error.key}: {path}: {error}") from None


def boreholes_of(numbers: np.ndarray, section: TableSection, is_log: bool) -> Boreholes:
    """The wells of an array with coordinates and a value in each row, counted from 0."""
    records = [Record(row, each, list(each)) for row, each in enumerate(numbers.tolist())]
    try:
        return _checked(records, [], section, is_log)
    except TableError as error:
        key = "values" if error.key == "column" else error.key
        raise InputError(f"conditioning.{key}: {error}") from None


def _checked(
    records: list[Record], notes: list[str], section: TableSection, is_log: bool
) -> Boreholes:
    names = [*section.coordinates, section.column]
    records, on_missing = _complete(records, names, section.missing)
    wells = [
        _Well(tuple(r.values[:-1]), _logarithm(r, section) if is_log else r.values[-1], r.row)
        for r in records
    ]
    doubts = [*_on_doubtful_numbers(records), *(_on_outliers(wells) if is_log else ())]
    wells, on_duplicates = _distinct(wells, section, "logarithms" if is_log else "values")
    points, log_values, rows = zip(*wells, strict=True)
    notes = [f"{section.file}: {note}" for note in notes + on_missing + on_duplicates + doubts]
    return Boreholes(np.array(points), np.array(log_values), rows, tuple(notes))


def complete_records(
    records: list[Record], names: list[str], missing: str
) -> tuple[list[Record], list[str]]:
    """The rows with coordinates and a value, and warnings. `missing` is the key of that name."""
    records, notes = _complete(records, names, missing)
    return records, [*notes, *_on_doubtful_numbers(records)]


def _complete(
    records: list[Record], names: list[str], missing: str
) -> tuple[list[Record], list[str]]:
    gaps = {record.row: gap for record in records if (gap := _gap(record, names))}
    if not gaps:
        return records, []
    first, *others = gaps
    problem = f"row {first}, {gaps[first]}"
    if len(gaps) == len(records):
        raise TableError(f"{problem}, and no row is complete; choose other columns", "column")
    if missing == "refuse":
        more = f" (also in {name_rows(others)})" if others else ""
        raise TableError(f'{problem}{more}; fill it in, or set missing = "skip"', "missing")
    note = f"skipped {name_rows(list(gaps))} for missing values"
    return [record for record in records if record.row not in gaps], [note]


def _gap(record: Record, names: list[str]) -> str | None:
    for name, value, cell in zip(names, record.values, record.cells, strict=True):
        is_low = value in _SHORT_MARKS or is_negative_mark(value)
        if math.isnan(value) or abs(value) >= HUGE or (name == names[-1] and is_low):
            return f"column {name!r}: the value is missing ({quote(cell) if cell else 'empty'})"
    return None


def _logarithm(record: Record, section: TableSection) -> float:
    value = record.values[-1]
    subject = f"row {record.row}, column {section.column!r}: {quote(record.cells[-1])}"
    if section.scale != "raw":
        logarithm = value * math.log(10) if section.scale == "log10" else value
    elif value > 0:
        logarithm = math.log(value)
    else:
        raise TableError(
            f"{subject} is not positive, and has no logarithm; correct or remove the row, "
            'or set scale = "ln" or "log10" if the column holds logarithms',
            "scale",
        )
    if abs(logarithm) > LARGEST_LOG:
        raise TableError(
            f'{subject} with scale = "{section.scale}" has a natural logarithm beyond '
            f"±{LARGEST_LOG}; correct the scale, or write NA if it stands for no data",
            "scale",
        )
    return logarithm


def _distinct(
    wells: list[_Well], section: TableSection, what: str
) -> tuple[list[_Well], list[str]]:
    places: dict[tuple[float, ...], list[_Well]] = {}
    for well in wells:
        places.setdefault(well.point, []).append(well)
    shared = [
        f"{name_rows([well.row for well in group])} at ({', '.join(f'{x:.12g}' for x in point)})"
        for point, group in places.items()
        if len(group) > 1
    ]
    if not shared:
        return wells, []
    which = "; ".join(shared[:10]) + (f"; and {len(shared) - 10} more" if shared[10:] else "")
    if section.duplicates == "refuse":
        raise TableError(
            f"wells share their coordinates: {which}; keep one of each, "
            'or set duplicates = "average" or "keep"',
            "duplicates",
        )
    if section.duplicates == "keep":
        return wells, [f"kept wells that share their coordinates: {which}"]
    averaged = [
        group[0]._replace(log_value=fmean(well.log_value for well in group))
        for group in places.values()
    ]
    return averaged, [f"averaged the {what} of wells that share their coordinates: {which}"]


def _on_doubtful_numbers(records: list[Record]) -> Iterator[str]:
    """Warns of what may mean no data, though a coordinate may be -9999, and a value 9999."""
    for what, part in (("a coordinate", slice(-1)), ("the value", slice(-1, None))):
        if rows := [each.row for each in records if any(map(may_be_mark, each.values[part]))]:
            yield f"kept {name_rows(rows)}, where {what} looks like no data; if so, write NA"


def _on_outliers(wells: list[_Well]) -> Iterator[str]:
    """Warns of a user's own marks for no data, such as 1e10: they are far out, and all alike."""
    levels = sorted({well.log_value for well in wells})
    if len(levels) < _FEWEST_LEVELS:
        return
    for extreme, nearest in (levels[:2], levels[:-3:-1]):
        if (gap := abs(extreme - nearest)) > _APART:
            rows = [well.row for well in wells if well.log_value == extreme]
            yield (
                f"kept {name_rows(rows)}, where the value is {gap / math.log(10):.0f} orders of "
                "magnitude from all others; write NA if it stands for no data"
            )
