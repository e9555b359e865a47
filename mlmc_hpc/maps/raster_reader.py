"""Reading the needed window of a GeoTIFF or an ESRI ASCII grid, with rasterio."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mlmc_hpc.maps.ascii_check import checked_ascii, is_ascii_grid
from mlmc_hpc.maps.footprint import Footprint, span_of
from mlmc_hpc.maps.raster import Raster
from mlmc_hpc.tables.no_data import HUGE, is_negative_mark
from mlmc_hpc.tables.rows import TableError

MOST_CELLS = 2**24  # of the window, which every rank holds

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MARGIN = 2  # cells around the footprint, for interpolation and for filling gaps
_SHORTFALL = 0.01  # of a raster's size, and at most half a cell: a GIS crops to whole cells


def read_raster(
    path: Path, band: int | None, footprint: Footprint, further: np.ndarray
) -> tuple[Raster, str | None]:
    """The cells around the footprint and the `further` points (n, 2), and the coordinate system."""
    try:
        with warnings.catch_warnings(action="ignore"), _opened(path.resolve()) as dataset:
            return _window(dataset, _band(dataset, band), footprint, further), _crs(dataset)
    except TableError:
        raise
    except Exception as error:  # GDAL's errors have no public base class
        cause = getattr(error, "strerror", None) or error.__cause__ or error
        raise TableError(f"cannot be read ({cause!s:.200}); check it, or export it again") from None


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """GDAL follows URLs and references to other files. So it gets only these two local formats."""
    if not path.is_file():
        raise TableError("is no file; check the path. A map must be a file on this machine")
    start = _start(path)
    if not (start.startswith(_TIFF) or is_ascii_grid(start)):
        raise TableError(
            "is neither a GeoTIFF nor an ESRI ASCII grid; export it as one of them. For a table "
            'of points, add coordinates = ["x", "y"] and column = "…"'
        )
    try:
        import rasterio
    except ImportError:
        raise TableError("needs rasterio to be read: pip install 'mlmc-hpc[maps]'") from None

    with rasterio.Env(), contextlib.ExitStack() as stack:
        enter = stack.enter_context
        if start.startswith(_TIFF):
            dataset = enter(rasterio.open(path, driver="GTiff"))
            _require_plain_companions(path, dataset)
            yield dataset
            return
        grid = enter(rasterio.MemoryFile(checked_ascii(path), filename="grid.asc"))
        for each in (path.with_suffix(".prj"), path.with_suffix(".PRJ")):
            if each.is_file():
                folder = Path(grid.name).parent.name
                enter(rasterio.MemoryFile(_start(each), dirname=folder, filename="grid.prj"))
                break
        yield enter(grid.open(driver="AAIGrid", DATATYPE="Float64"))


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(2**16)


def _require_plain_companions(path: Path, dataset: Any) -> None:
    """GDAL opens a mask and overviews in any format, once it is asked where there is data."""
    names = {f"{path.name}.{ending}".lower() for ending in ("msk", "ovr")}
    for each in path.parent.iterdir():
        if each.name.lower() in names and not (each.is_file() and _start(each).startswith(_TIFF)):
            raise TableError(f"has {each.name} beside it, which is no TIFF; remove that")
    if dataset.tags(ns="OVERVIEWS"):
        raise TableError("refers to another file for its overviews; export it without them")


def _band(dataset: Any, band: int | None) -> int:
    count = sum(each.name != "alpha" for each in dataset.colorinterp)
    if band is None and count > 1:
        raise TableError(f"has {count} bands; choose one, such as band = 1", "band")
    if (band := band or 1) > dataset.count:
        raise TableError(f"has no band {band}, but only {dataset.count}", "band")
    if "complex" in dataset.dtypes[band - 1]:
        raise TableError("holds complex numbers; export it with real ones")
    return band


def _crs(dataset: Any) -> str | None:
    return dataset.crs.to_string() if dataset.crs else None


def _window(dataset: Any, band: int, footprint: Footprint, further: np.ndarray) -> Raster:
    whole, shape = _placed(dataset), np.array(dataset.shape)
    needed = whole.indices(footprint.vertices)
    _require_cover(whole, shape, needed, footprint)
    wanted = np.vstack([needed, whole.indices(further)]).clip(0, shape - 1)
    first = np.maximum(np.floor(wanted.min(axis=0)) - _MARGIN, 0).astype(int)
    stop = np.minimum(np.ceil(wanted.max(axis=0)) + _MARGIN + 1, shape).astype(int)
    rows, columns = (stop - first).tolist()
    if rows * columns > MOST_CELLS:
        raise TableError(
            f"has {columns:,} × {rows:,} cells where it is needed, and the limit is "
            f"{MOST_CELLS:,}; resample it to larger cells"
        )
    if np.prod(dataset.block_shapes[band - 1], dtype=float) > 4 * MOST_CELLS:
        raise TableError("is stored in blocks too large to unpack; export it with tiles")
    window = tuple(zip(first.tolist(), stop.tolist(), strict=True))
    values = dataset.read(band, window=window, out_dtype=float)
    values[(dataset.read_masks(band, window=window) == 0) | ~(abs(values) < HUGE)] = np.nan
    # Many files do not declare their mark for no data.
    while is_negative_mark(least := float(np.fmin.reduce(values, axis=None, initial=0))):
        values[values == least] = np.nan
    values *= dataset.scales[band - 1]
    values += dataset.offsets[band - 1]
    return Raster(values, whole.origin + first @ whole.steps, whole.steps)


def _placed(dataset: Any) -> Raster:
    """The raster's place, without values."""
    if dataset.crs and dataset.crs.is_geographic:
        raise TableError(
            f"is in degrees ({_crs(dataset):.60}); project it to the coordinates of the domain, "
            "as with gdalwarp -t_srs"
        )
    place = dataset.transform
    steps = np.array([[place.b, place.e], [place.a, place.d]])
    if place.is_identity or not (np.isfinite(place[:6]).all() and place.determinant):
        raise TableError("does not say where its cells lie; export it with georeferencing")
    return Raster(np.empty((0, 0)), np.array([place.c, place.f]) + steps.sum(axis=0) / 2, steps)


def _require_cover(
    whole: Raster, shape: np.ndarray, needed: np.ndarray, footprint: Footprint
) -> None:
    slack = np.minimum(_SHORTFALL * shape, 0.5)
    below, above = needed < -0.5 - slack, needed > shape - 0.5 + slack
    if not (below | above).any():
        return
    corners = (
        whole.origin + (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * shape - 0.5) @ whole.steps
    )
    extents = f"it {span_of(corners)}, and is needed on a part that {footprint.span}"
    remedy = "Check its coordinate system and units."
    if (abs(corners) <= [360, 90]).all() and abs(footprint.vertices).max() > 360:
        remedy = "Its coordinates look like degrees: project it."
    if below.all(axis=0).any() or above.all(axis=0).any():
        raise TableError(f"misses the domain: {extents}. {remedy}")
    raise TableError(f"covers too little of the domain: {extents}. Extend it. {remedy}")
