"""From an xlsx workbook to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from mlmc_hpc.tables.header import DEEPEST_HEADER, MOST_COLUMNS, find_header, not_found
from mlmc_hpc.tables.rows import Cell, Grid, Row, TableError

LARGEST_UNPACKED = 16 * 2**20


def read_workbook(
    content: bytes, sheet: str | None, keys: Mapping[str, str], most_rows: int
) -> Grid:
    """The header and at most `most_rows` rows after it."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            return _choose(_sheets(content), sheet, keys, most_rows)
    except TableError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise TableError(
            f"cannot be read as an xlsx workbook ({error!s:.80}); save it as xlsx or CSV"
        ) from None


def _sheets(content: bytes) -> dict[str, Iterator[Row]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > LARGEST_UNPACKED:
            raise TableError(
                f"unpacks to more than the limit of {LARGEST_UNPACKED // 2**20} MiB; "
                "save the table in a file of its own"
            )
    from openpyxl import load_workbook  # slow to import

    results, formulas = (
        load_workbook(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)
        for data_only in (True, False)
    )
    return {sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in results.worksheets}


def _choose(
    sheets: dict[str, Iterator[Row]], sheet: str | None, keys: Mapping[str, str], most_rows: int
) -> Grid:
    if sheet is not None and sheet not in sheets:
        titles = ", ".join(map(repr, sheets))
        raise TableError(f"has no sheet {sheet!r}; choose one of {titles}", "sheet")
    starts = {
        title: list(islice(rows, DEEPEST_HEADER))
        for title, rows in sheets.items()
        if sheet in (None, title)
    }
    found = [
        (title, index)
        for title, start in starts.items()
        if (index := find_header(start, keys)) is not None
    ]
    if not found:
        raise not_found((row for start in starts.values() for row in start), keys)
    if len(found) > 1:
        titles = ", ".join(repr(title) for title, _ in found)
        raise TableError(f"the sheets {titles} all hold the columns; set sheet to one", "sheet")
    ((title, index),) = found
    header, *body = [*starts[title][index:], *islice(sheets[title], most_rows)][: most_rows + 1]
    return Grid(header, body, None)


def _rows(results: Any, formulas: Any) -> Iterator[Row]:
    # Some programs declare too small a range, which would cut rows off.
    results.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(results.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, sources) in enumerate(pairs, 1):
        row = Row(number, list(map(_cell, cells[:MOST_COLUMNS], sources)))
        if row.filled:
            yield row


def _cell(cell: Any, source: Any) -> Cell:
    if cell.value is None:
        never_calculated = source is not None and cell.data_type == "n"
        return str(getattr(source, "text", source)) if never_calculated else ""
    return float(cell.value) if type(cell.value) in (int, float) else str(cell.value).strip()
