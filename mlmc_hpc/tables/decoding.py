"""From a file's bytes to its text."""

import codecs
import re
from collections.abc import Collection
from contextlib import suppress

from mlmc_hpc.tables.rows import TableError, plain

_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 850, 437, 866)),
    *("mac_roman", "gb18030", "cp932", "cp949", "cp950"),
    "utf-8",  # with rows from a code page pasted in
)
_REMEDY = 'name the encoding that it was saved in, such as encoding = "cp1252", or save it as UTF-8'


def unicode_encoding(content: bytes) -> str:
    """What a byte-order mark, or the zeros in UTF-16's Latin letters, declare; or else UTF-8."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = content[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def decode(content: bytes, encoding: str | None, names: Collection[str]) -> str:
    """Text with plain line ends. `names` are expected in it, and tell code pages apart."""
    try:
        text = content.decode(encoding) if encoding else _detect(content, names)
    except LookupError:
        raise TableError(f"{encoding!r} is not a known encoding; {_REMEDY}", "encoding") from None
    except UnicodeError as error:
        row = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise TableError(f"row {row} is not {encoding} text; {_REMEDY}", "encoding") from None
    # Joined files have byte-order marks within, and DOS ends a file with Ctrl-Z.
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text).rstrip("\x1a\0")
    text = re.sub(r'(?<!\0)\0+(?=[\s,;|"])', "", text)  # databases pad cells with zeros
    if control := re.search(r"[\x00-\x08]", text):
        row = text.count("\n", 0, control.start()) + 1
        raise TableError(
            f"row {row} holds {control[0]!r}, which is not text; save the table as CSV or xlsx"
        )
    return re.sub(r"\r{1,2}\n|\r", "\n", text)


def _detect(content: bytes, names: Collection[str]) -> str:
    encoding = unicode_encoding(content)
    with suppress(UnicodeError):
        return content.decode(encoding)
    if encoding != "utf-8-sig" or content.startswith(codecs.BOM_UTF8):
        return content.decode(encoding, errors="replace")
    # Digits are the same in every code page, so any in which the names appear will do.
    words = plain(" ".join(names)).casefold().split()
    for code_page in _CODE_PAGES:
        start = plain(content[: 2**16].decode(code_page, errors="replace")).casefold()
        if all(word in start for word in words):
            return content.decode(code_page, errors="replace")
    return content.decode("cp1252", errors="replace")
