"""Checking an ESRI ASCII grid. GDAL reads a word as 0, and does not notice numbers left over."""

import io
import re
from pathlib import Path

from mlmc_hpc.tables.decoding import decode, unicode_encoding
from mlmc_hpc.tables.rows import TableError, quote

LARGEST_FILE = 128 * 2**20

_KEY = re.compile(r"n(cols|rows)|[xy]ll(corner|center)|cellsize|d[xy]|nodata_value", re.I)
_NUMBER = r"[+-]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e[+-]?+[0-9]++)?+|nan|inf)"
_NUMBERS = re.compile(rf"(?:{_NUMBER}(?: |$))*+")
_NEEDED = {
    "ncols": (),
    "nrows": (),
    "xllcorner": ("xllcenter",),
    "yllcorner": ("yllcenter",),
    "cellsize": ("dx",),
}


def is_ascii_grid(start: bytes) -> bool:
    return bool(_KEY.match(start.decode(unicode_encoding(start), errors="replace").lstrip()))


def checked_ascii(path: Path) -> bytes:
    """The grid in the plainest form, whatever its encoding, line ends and decimal mark."""
    if path.stat().st_size > LARGEST_FILE:
        raise TableError(
            f"is larger than the limit of {LARGEST_FILE // 2**20} MiB for an ASCII grid; "
            "export it as a GeoTIFF"
        )
    header, rows, widths = dict[str, str](), list[str](), dict[int, int]()
    for number, line in enumerate(io.StringIO(decode(path.read_bytes(), None, ())), 1):
        words = line.lower().replace(",", ".").replace("−", "-").split()
        if not rows and len(words) == 2 and _KEY.fullmatch(words[0]):
            header[words[0]] = _numbers(words[1:], number)
        elif words:
            rows.append(_numbers(words, number))
            widths[number] = len(words)
    _require_shape(header, widths)
    return "\n".join([*map(" ".join, header.items()), *rows, ""]).encode()


def _numbers(words: list[str], row: int) -> str:
    text = " ".join(words).replace("d", "e")  # Fortran's exponent
    if not _NUMBERS.fullmatch(text):
        word = next(each for each in words if not _NUMBERS.fullmatch(each.replace("d", "e")))
        raise TableError(f"row {row}: {quote(word)} is not a number; mend it")
    return text.replace("-nan", "nan")


def _require_shape(header: dict[str, str], widths: dict[int, int]) -> None:
    for key, others in _NEEDED.items():
        if not header.keys() & {key, *others}:
            raise TableError(f"has no {key} in its header; add it")
    for key in header.keys() & {"ncols", "nrows", "cellsize", "dx", "dy"}:
        if not float(header[key]) > 0 or (key[0] == "n" and not header[key].isdigit()):
            raise TableError(f"has {key} {header[key]:.40} in its header; mend it")
    columns, rows = int(header["ncols"]), int(header["nrows"])
    count, kinds = sum(widths.values()), set(widths.values())
    # Rows may be wrapped or joined, but a whole table of the other shape has its header mixed up.
    if count != columns * rows or (kinds == {rows} and columns % rows and rows % columns):
        raise TableError(
            f"has {count:,} values in {len(widths):,} rows, but its header says {rows:,} rows of "
            f"{columns:,}; it may be cut short. Export it again"
        )
