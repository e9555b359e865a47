"""The maps of a run or of one sample, and the forms in which they are handed on."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.maps import geotiff, paraview
from mlmc_hpc.maps.overlay import Overlay, check_crs
from mlmc_hpc.maps.pixels import Grid, Pixels, usual_size
from mlmc_hpc.maps.section import section

MOST_PIXELS = 25_000_000
Directory = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Map:
    """A function that is linear in each cell. The maps of one output share its mesh."""

    points: np.ndarray = field(repr=False)
    cells: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    of: str  # the output
    title: str
    unit: str = ""


class Maps(Mapping[str, Map]):
    """Maps by name. The arguments of its exports are:

    `resolution`, the side of a pixel; `height`, that of the horizontal section in three dimensions,
    by default the middle; and `crs`, the coordinate reference system, by default the model's.
    """

    def __init__(self, maps: Mapping[str, Map], overlay: Overlay | None = None) -> None:
        self._maps, self._overlay = dict(maps), overlay or Overlay()

    def to_xarray(
        self,
        *,
        resolution: float | None = None,
        height: float | None = None,
        crs: str | None = None,
    ) -> Any:
        """A Dataset with each map on one grid (y, x), and NaN outside the domain."""
        require("xarray")
        import xarray

        crs, (grid, height, draw) = self._crs(crs), self._raster(resolution, height)
        length = {"units": self._overlay.length_unit} if self._overlay.length_unit else {}
        coordinates: dict[str, Any] = {"x": ("x", grid.x, length), "y": ("y", grid.y, length)}
        if height is not None:
            coordinates["z"] = (), height, length
        shared, variables = {}, dict[str, Any]()
        if crs and find_spec("rasterio"):
            from rasterio.crs import CRS

            # As the CF conventions have it, and rioxarray reads it.
            coordinates["spatial_ref"] = (), 0, {"crs_wkt": CRS.from_string(crs).to_wkt()}
            shared = {"grid_mapping": "spatial_ref"}
        for name, each in self.items():
            facts = {"long_name": each.title} | ({"units": each.unit} if each.unit else {}) | shared
            key = unused(name, {*coordinates, *self}) if name in coordinates else name
            variables[key] = ("y", "x"), draw(each), facts
        return xarray.Dataset(variables, coordinates, {"crs": crs} if crs else {})

    def to_geotiff(
        self,
        directory: Directory,
        *,
        resolution: float | None = None,
        height: float | None = None,
        crs: str | None = None,
    ) -> list[Path]:
        """A file NAME.tif for each map. Returns their paths."""
        paths = _paths(directory, list(self), ".tif")
        write_geotiffs(self, paths, resolution, height, crs)
        return list(paths.values())

    def to_paraview(self, directory: Directory) -> list[Path]:
        """A file OUTPUT.vtu for each whole field, with all of its maps on its own mesh."""
        paths = _paths(directory, list(dict.fromkeys(each.of for each in self.values())), ".vtu")
        for output, path in paths.items():
            write_paraview(path, {name: each for name, each in self.items() if each.of == output})
        return list(paths.values())

    def __getitem__(self, name: str) -> Map:
        return self._maps[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._maps)

    def __len__(self) -> int:
        return len(self._maps)

    def __repr__(self) -> str:
        return f"Maps({ {name: each.title for name, each in self.items()} })"

    def _crs(self, given: str | None) -> str | None:
        if (crs := self._overlay.crs if given is None else given) is not None:
            check_crs("crs", crs)
        return crs

    def _raster(
        self, resolution: float | None, height: float | None
    ) -> tuple[Grid, float | None, Callable[[Map], np.ndarray]]:
        """The grid, the height if there is one, and what gives a map's image."""
        meshes = {id(each.points): each for each in self.values()}
        if flat := [each.of for each in meshes.values() if each.points.shape[1] < 2]:
            raise InputError(f"{flat[0]!r} lies on a line, and a raster needs two dimensions")
        height = section_height([each.points for each in meshes.values()], height)
        cuts = {key: section(e.points, e.cells, 2, height or 0) for key, e in meshes.items()}
        plan = np.concatenate([each.points[:, :2] for each in meshes.values()])
        low, high = plan.min(axis=0), plan.max(axis=0)
        if not len(corners := np.concatenate([each.corners for each in cuts.values()])):
            raise InputError(f"height: is {height:g}, where the domain has no cells")
        longest, shortest = float(max(high - low)), float(min(high - low))
        size = min(usual_size(corners, longest), shortest) if resolution is None else resolution
        finest = math.sqrt(longest * shortest / MOST_PIXELS)
        if not (isinstance(size, Real) and finest <= float(size) <= shortest):
            raise InputError(
                f"resolution: is {size!r:.80}, but should be from {1.005 * finest:.3g}, which "
                f"gives {MOST_PIXELS:,} pixels, to the domain's width of {shortest:g}"
            )
        grid = Grid.covering(low, high, float(size))
        pixels = {key: Pixels(cut, grid) for key, cut in cuts.items()}
        return grid, height, lambda each: pixels[id(each.points)](each.values)


def write_paraview(path: Path, maps: Mapping[str, Map]) -> None:
    """They have one mesh."""
    first, values = next(iter(maps.values())), {name: each.values for name, each in maps.items()}
    _write(path, paraview.write, first.points, first.cells, values)


def write_geotiffs(
    maps: Maps,
    paths: Mapping[str, Path],
    resolution: float | None,
    height: float | None,
    crs: str | None,
) -> None:
    require_replaceable(list(paths.values()))
    crs, (grid, height, draw) = maps._crs(crs), maps._raster(resolution, height)
    for name, path in paths.items():
        title = maps[name].title + ("" if height is None else f", at z = {height:.10g}")
        _write(path, geotiff.write, draw(maps[name]), grid, crs, title, maps[name].unit)


def section_height(meshes: Sequence[np.ndarray], height: float | None) -> float | None:
    """Of the horizontal section through meshes with these points; None if they are plane."""
    if not (heights := [points[:, 2] for points in meshes if points.shape[1] == 3]):
        if height is not None:
            raise InputError("height: is only for whole fields in three dimensions")
        return None
    low, high = min(map(np.min, heights)), max(map(np.max, heights))
    if height is None:
        return float(low + high) / 2
    leeway = 1e-10 * (high - low)
    if not (isinstance(height, Real) and low - leeway <= height <= high + leeway):
        raise InputError(f"height: is {height!r:.80}, but should be from {low:.10g} to {high:.10g}")
    return float(height)


def require(package: str) -> None:
    if not find_spec(package):
        raise InputError(f"{package} is not installed: pip install 'mlmc-hpc[maps]'")


def require_replaceable(paths: Sequence[Path]) -> None:
    """As GeoTIFF files, so that a slip cannot cost one of the user's own rasters."""
    require("rasterio")
    for path in paths:
        if path.exists() and not (path.is_file() and geotiff.is_ours(path)):
            raise InputError(f"cannot write {path}: it exists, and mlmc-hpc did not write it")


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _paths(directory: Directory, names: Sequence[str], suffix: str) -> dict[str, Path]:
    """By name, files that are safe and distinct on any file system."""
    paths, taken = {}, set[str]()
    for name in names:
        stem = re.sub(r"[^\w.-]+", "-", name)[:60].strip("-.") or "map"
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        paths[name] = Path(directory, stem + suffix)
    return paths


def _write(path: Path, write: Callable[..., None], *content: Any) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path, *content)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None
