"""Whole fields as VTK files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

_CELLS = {2: "line", 3: "triangle", 4: "tetra"}


def write(
    path: Path, points: np.ndarray, cells: np.ndarray, fields: Mapping[str, np.ndarray]
) -> None:
    import meshio

    # meshio puts names into the XML as they are.
    data = {_xml(name): values for name, values in fields.items()}
    padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    partial = path.with_name(path.name + ".partial")
    try:
        meshio.Mesh(padded, [(_CELLS[cells.shape[1]], cells)], data).write(partial, "vtu")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _xml(name: str) -> str:
    from xml.sax.saxutils import escape

    text = escape("".join(c if c.isprintable() else "?" for c in name), {'"': "&quot;"})
    return text.encode("ascii", "xmlcharrefreplace").decode()
