"""Reading a lattice rule's generating vector."""

import re
from fractions import Fraction
from pathlib import Path

from mlmc_hpc.errors import InputError
from mlmc_hpc.tables.decoding import unicode_encoding

LARGEST_FILE = 2**20
_KEY = "estimator.generating_vector"


def read_vector(path: Path) -> list[int]:
    """One row or column of integers, or rows "j z_j". Text from a # on is a comment.

    A file that starts with "# lattice" has the dimension and the number of points first.
    """
    try:
        with path.open("rb") as stream:
            content = stream.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{_KEY}: cannot read {path} ({error.strerror})") from None
    if len(content) > LARGEST_FILE:
        raise InputError(f"{_KEY}: {path} is larger than the 1 MiB that it may have")
    text = content.decode(unicode_encoding(content), errors="replace").rstrip("\x1a\0")
    rows = [
        [_integer(path, number, word) for word in words]
        for number, line in enumerate(text.splitlines(), 1)
        if (words := re.findall(r"[^\s,;\"\ufeff]+", line.partition("#")[0]))
    ]
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        first = min(rows[0][0], 1)
        if any(row[:-1] != [number] for number, row in enumerate(rows, first)):
            raise InputError(f'{_KEY}: the rows of {path} should be "1 z", "2 z" and so on, or "z"')
        return [row[1] for row in rows]
    vector = [component for row in rows for component in row]
    if re.match(r"\s*#\s*lattice\s*$", text, re.MULTILINE):
        if vector[:1] != [len(vector) - 2]:
            raise InputError(f"{_KEY}: {path} does not hold as many components as it declares")
        return vector[2:]
    return vector


def _integer(path: Path, line: int, word: str) -> int:
    """Also as `numpy.savetxt` writes it."""
    is_number = re.fullmatch(r"[0-9]{1,18}(\.[0-9]{0,30})?([eE]\+?[0-9]{1,2})?", word)
    if not is_number or Fraction(word).denominator != 1:
        raise InputError(f"{_KEY}: line {line} of {path} has {word[:30]!r}, not a whole number")
    return int(Fraction(word))
