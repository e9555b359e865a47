"""Reading a text file that holds nothing but rows of numbers, as `numpy.savetxt` writes them."""

import re
from pathlib import Path

from mlmc_hpc.tables.decoding import decode
from mlmc_hpc.tables.reader import file_content
from mlmc_hpc.tables.rows import TableError

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def read_bare(path: Path, most_rows: int, encoding: str | None = None) -> list[list[float]] | None:
    """None if it starts with anything else, such as a header."""
    content, rows = file_content(path, most_rows), list[list[float]]()
    if content.startswith(b"PK\x03\x04"):
        return None
    for number, line in enumerate(decode(content, encoding, ()).split("\n"), 1):
        if not (line := line.partition("#")[0].strip()):
            continue
        cells = re.split(r"\s*[,;]\s*|\s+", line)
        if bad := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            if not rows:
                return None
            raise TableError(f"row {number}: {bad[0][:80]!r} is not a number; mend it")
        if rows and len(cells) != len(rows[0]):
            raise TableError(
                f"row {number} has {len(cells)} numbers, but the first has {len(rows[0])}"
            )
        rows.append([float(cell) for cell in cells])
    return rows or None
