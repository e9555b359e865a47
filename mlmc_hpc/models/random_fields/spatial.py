"""A key whose value varies in space: a linear function, or a map from a file."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.fields.linear import Linear
from mlmc_hpc.fields.transforms import Function
from mlmc_hpc.maps.footprint import Footprint, in_plan, place, span_of
from mlmc_hpc.models.random_fields.boreholes import complete_records
from mlmc_hpc.models.random_fields.geometry_keys import MapSection
from mlmc_hpc.sections import LARGEST
from mlmc_hpc.tables.reader import Record, read_table
from mlmc_hpc.tables.rows import TableError, name_rows

MOST_POINTS = 40_000
_FAR = 1 / 3  # of the extent on which a map is needed


@dataclass(frozen=True, eq=False)
class Spatial:
    """A function from points (..., d) to (...), with bounds for where it is needed.

    It is finite elsewhere too. `notes` are warnings that name their key.
    """

    function: Function
    lowest: float
    highest: float
    digest: str = ""  # of a map's numbers and places, whatever the file
    crs: str | None = None
    notes: tuple[str, ...] = ()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.function(points)

    @property
    def linear(self) -> Linear | None:
        """The function itself, unless it is a map."""
        return self.function if isinstance(self.function, Linear) else None

    def plus(self, offset: float) -> "Spatial":
        function: Function = lambda points: self(points) + offset  # noqa: E731
        if self.linear:
            function = replace(self.linear, value=self.linear.value + offset)
        lowest, highest = self.lowest + offset, self.highest + offset
        return replace(self, function=function, lowest=lowest, highest=highest)


@dataclass(frozen=True)
class MapReader:
    """`wells` (n, d) are further places, where the nearest value will do if the map has none.

    `convert` is applied to the file's values before they are interpolated. Where it gives no finite
    number there is no data, and `unusable` then tells the user why.
    """

    key: str
    section: MapSection
    footprint: Footprint
    wells: np.ndarray
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray
    unusable: str = ""

    def read(self, directory: Path) -> Spatial:
        path, dimension = directory / self.section.map, self.wells.shape[1]
        try:
            if self.section.coordinates is None and dimension == 1:
                raise TableError("must be a table in one dimension; add coordinates and column")
            found = self._table(path) if self.section.coordinates else self._raster(path)
            if not max(-found.lowest, found.highest) <= LARGEST:
                raise TableError(f"has values over {LARGEST:g} in size with this factor", "factor")
        except TableError as error:
            name = "map" if error.key == "file" else error.key
            raise InputError(f"{self.key}.{name}: {path}: {error}") from None

        def function(points: np.ndarray) -> np.ndarray:
            return found(in_plan(points).reshape(-1, 2)).reshape(points.shape[:-1])

        notes = tuple(f"{self.key}: {self.section.map}: {note}" for note in found.notes)
        return replace(found, function=function, notes=notes)

    def _raster(self, path: Path) -> Spatial:
        from mlmc_hpc.maps.raster_reader import read_raster

        wells, notes = in_plan(self.wells), []
        stored, crs = read_raster(path, self.section.band, self.footprint, wells)
        digest = self._digest(stored.values, stored.origin, stored.steps)
        values = self._converted(stored.values)
        raster = replace(stored, values=values, is_linear=self.section.interpolation == "linear")
        if (lacking := ~raster.has_data(wells)).any():
            notes.append(
                f"has no data at {lacking.sum()} of the wells, such as the one at "
                f"{place(wells[lacking][0])}; took its nearest value there"
            )
        try:
            raster = raster.filled(self.footprint)
        except TableError:
            stored.filled(self.footprint)  # gaps in the file itself come first
            raise TableError(self.unusable, "scale") from None
        return Spatial(raster, *raster.bounds(self.footprint), digest, crs, tuple(notes))

    def _table(self, path: Path) -> Spatial:
        from mlmc_hpc.maps.scattered import interpolant

        section, axes = self.section, min(self.wells.shape[1], 2)
        assert section.coordinates
        assert section.column
        if len(section.coordinates) != axes:
            which = "the two horizontal axes" if axes == 2 else "the one axis"
            raise TableError(f"name a column for {which}", "coordinates")
        keys = dict.fromkeys(section.coordinates, "coordinates") | {section.column: "column"}
        options = section.model_dump(include={"sheet", "encoding", "decimal"})
        records, notes = read_table(path, keys, most_rows=MOST_POINTS, **options)
        records, doubts = complete_records(records, list(keys), section.missing)
        notes += doubts
        points, values = self._distinct(records, notes)
        digest, values = self._digest(points, values), self._converted(values)
        if np.isnan(values).any():
            raise TableError(self.unusable, "scale")
        found = interpolant(points, values, section.interpolation == "linear", self.footprint)
        notes += self._doubts_about_reach(points, found.gaps(self.footprint.vertices))
        bounds = float(values.min()), float(values.max())
        return Spatial(found.values, *bounds, digest, None, tuple(notes))

    def _distinct(self, records: list[Record], notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Sorted, so that the order of the rows does not matter. A row may be repeated."""
        numbers, rows = np.array([r.values for r in records]), np.array([r.row for r in records])
        points, first, group = np.unique(
            in_plan(numbers[:, :-1]), axis=0, return_index=True, return_inverse=True
        )
        group, values = group.ravel(), numbers[first, -1]
        if (differences := numbers[:, -1] - values[group]).any():
            which = name_rows(rows[np.isin(group, group[differences != 0])].tolist())
            if self.section.duplicates == "refuse":
                raise TableError(
                    f"{which} give different values for the same place; keep one for each, or set "
                    'duplicates = "average"',
                    "duplicates",
                )
            notes.append(f"averaged the values at the same place in {which}")
        return points, values + np.bincount(group, differences) / np.bincount(group)

    def _doubts_about_reach(self, points: np.ndarray, gaps: np.ndarray) -> list[str]:
        needed = self.footprint.vertices
        extent = math.hypot(*np.ptp(needed, axis=0)) or math.inf
        outside = points - points.clip(needed.min(axis=0), needed.max(axis=0))
        if min(gaps.min(), np.linalg.norm(outside, axis=1).min()) > extent:
            raise TableError(
                f"misses the domain: it {span_of(points)}, and is needed on a part that "
                f"{self.footprint.span}. Check the order of the columns, and their units.",
                "coordinates",
            )
        if gaps.max() <= _FAR * extent:
            return []
        return [
            f"is needed at {place(needed[gaps.argmax()])}, which is {gaps.max():.3g} beyond its "
            f"points; took the nearest value there. The table {span_of(points)}."
        ]

    def _converted(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self.convert(self.section.factor * values)
        values[np.isinf(values)] = np.nan
        return values

    def _digest(self, *arrays: np.ndarray) -> str:
        keys = self.section.model_dump(include={"factor", "interpolation", "scale"})
        digest = hashlib.sha256(repr([keys, arrays[0].shape]).encode())
        for each in arrays:
            digest.update(np.nan_to_num(each + 0.0, copy=False, nan=np.inf).tobytes())
        return digest.hexdigest()[:16]
