"""One map as a GeoTIFF file."""

import warnings
from pathlib import Path

import numpy as np

from mlmc_hpc.maps.pixels import Grid

_SOFTWARE = {"TIFFTAG_SOFTWARE": "mlmc-hpc"}


def write(
    path: Path, image: np.ndarray, grid: Grid, crs: str | None, title: str, unit: str
) -> None:
    """One band of doubles, in which NaN is no-data."""
    from rasterio import Affine, MemoryFile

    transform = Affine(grid.width, 0, grid.west, 0, -grid.height, grid.north)
    shape = {"width": grid.columns, "height": grid.rows, "count": 1, "dtype": "float64"}
    place = {"crs": crs, "transform": transform, "nodata": np.nan}
    partial = path.with_name(path.name + ".partial")
    # In memory, since GDAL takes some paths for addresses, and does not report every failed write.
    with MemoryFile() as memory:
        with memory.open(driver="GTiff", compress="deflate", **shape, **place) as file:
            file.write(image, 1)
            file.set_band_description(1, title)
            file.set_band_unit(1, unit)
            file.update_tags(**_SOFTWARE)
        try:
            partial.write_bytes(memory.read())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def is_ours(path: Path) -> bool:
    """Whether `write` made this file. Any other may be one of the study's inputs."""
    import rasterio

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path.absolute(), driver="GTiff") as file,
        ):
            return bool(_SOFTWARE.items() <= file.tags().items())
    except OSError:
        return False
