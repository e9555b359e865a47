"""A study's zones, each with its field and the wells that lie in it."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.fields.kriging import Measurements
from mlmc_hpc.models.darcy.keys import Tables, ZoneSection
from mlmc_hpc.models.darcy.site.description import Zoning
from mlmc_hpc.models.darcy.site.quantities import Box
from mlmc_hpc.models.random_fields.boreholes import Boreholes, read_boreholes
from mlmc_hpc.models.random_fields.conditioning import (
    digest_of,
    gaussian_values,
    require_a_well_inside,
    require_usable_keys,
)
from mlmc_hpc.models.random_fields.coordinates import doubts_about_coordinates
from mlmc_hpc.models.random_fields.geometry import Geometry
from mlmc_hpc.models.random_fields.keys import ConditioningSection, FieldSection
from mlmc_hpc.models.random_fields.plausibility import doubts_about_contrast, doubts_about_wells
from mlmc_hpc.models.random_fields.spec import FieldSpec
from mlmc_hpc.tables.rows import name_rows

_UNUSED = FieldSection(variance=0)


class Geology:
    """A study's fields. `specs` begins with [field], which fills what the zones' fields leave."""

    def __init__(self, study: Tables, geometry: Geometry, directory: Path, nested: bool) -> None:
        assert study.field
        self._geometry, self.notes, self.wells_digest = geometry, list[str](), ""
        self.has_snapped_wells = False  # whether one is in its zone only to within rounding
        self._rows: dict[str, np.ndarray] = {}
        self.zones = {f"zones.{name}": zone for name, zone in study.zones.items()}
        self.extents = {f"zones.{n}": self._extent(n, zone) for n, zone in study.zones.items()}
        self.zoning = Zoning(list(self.extents.values()))
        self.boxes = {k: e for k, e in self.extents.items() if not isinstance(e, np.ndarray)}

        with_fields = {key: zone for key, zone in self.zones.items() if not zone.keeps_field}
        self._field_zoning = Zoning([self.extents[key] for key in with_fields])
        background = _UNUSED if self.is_covered_by(with_fields) else study.field
        sections = {"field": background, **with_fields}

        data: list[Measurements | None] = [None] * len(sections)
        wells = None
        if study.conditioning:
            wells = self._read(study.conditioning, directory)
            data = self._measurements(study.conditioning, wells, sections)
        self.notes += doubts_about_coordinates(geometry.domain, study.conditioning, wells)
        fitted = tuple(study.conditioning.fit) if study.conditioning else ()
        stated = {key: zone.model_fields_set for key, zone in with_fields.items()}
        self.specs = [
            FieldSpec(
                key,
                section,
                geometry,
                data=own,
                fitted=fitted,
                nested=nested,
                stated=stated.get(key, ()),
            )
            for (key, section), own in zip(sections.items(), data, strict=True)
        ]
        self.notes += self._doubts()

    def is_covered_by(self, zones: Iterable[str]) -> bool:
        """Whether the regions among these zones fill the mesh."""
        extents = [self.extents[key] for key in zones]
        regions = [each for each in extents if isinstance(each, np.ndarray)]
        return bool(regions) and bool(np.any(regions, axis=0).all())

    def _doubts(self) -> Iterator[str]:
        places = self._geometry.places(list(self.boxes.values()))
        zones, medians = self._zones(places), []
        for number, spec in enumerate(self.specs):
            own = places[zones == number]
            medians.append(spec.field.transform(spec.field.mean(own)))
            if spec.kriging:
                rows = self._rows[spec.key]
                yield from doubts_about_wells(
                    spec.key, spec.kriging, rows, own, "mean" in spec.stated
                )
        yield from doubts_about_contrast(medians)

    def _zones(self, points: np.ndarray, snap: bool = True) -> np.ndarray:
        """For each point, the index in `specs` of the field that holds there."""
        if not self._field_zoning.extents:
            return np.zeros(len(points), int)
        if snap:
            points = self._geometry.snapped(points)
        return self._field_zoning(points, self._geometry.hierarchy.locate(points)[0])

    def _extent(self, name: str, zone: ZoneSection) -> np.ndarray | Box:
        geometry, key = self._geometry, f"zones.{name}"
        if zone.box:
            lower, upper = geometry.box(key, *zone.box)
            if any(lower >= geometry.domain.upper) or any(upper <= geometry.domain.lower):
                raise InputError(f"{key}: lies outside the domain, which {geometry.span}")
            return lower, upper
        if name not in (regions := geometry.hierarchy.mesh.regions):
            listed = ", ".join(map(repr, regions))
            named = f", or name it after a region: {listed}" if regions else ""
            raise InputError(f"{key}: is no region of the mesh; give it lower and upper{named}")
        return geometry.hierarchy.region(name)

    def _measurements(
        self, keys: ConditioningSection, wells: Boreholes, sections: dict[str, FieldSection]
    ) -> list[Measurements | None]:
        zones = self._zones(wells.points)
        self.has_snapped_wells = bool((zones != self._zones(wells.points, snap=False)).any())
        data: list[Measurements | None] = []
        for number, (key, section) in enumerate(sections.items()):
            own = zones == number
            rows, values = np.array(wells.rows)[own], wells.log_values[own]
            self._rows[key] = rows
            if section is _UNUSED and own.any():
                self.notes.append(
                    f"{keys.file}: no zone holds the wells in {name_rows(rows.tolist())}, "
                    "so they are not used."
                )
            elif section.variance and not own.any():
                self.notes.append(
                    f"conditioning: no well lies in {key}, so it is neither conditioned nor fitted."
                )
            if section is _UNUSED or not own.any():
                data.append(None)
                continue
            values = gaussian_values(key, section.minimum, values, rows, keys.file)
            data.append(Measurements(wells.points[own], values, keys.noise_std, keys.kriging))
        return data

    def _read(self, keys: ConditioningSection, directory: Path) -> Boreholes:
        require_usable_keys(keys, self._geometry)
        wells = read_boreholes(keys, directory)
        require_a_well_inside(keys, wells, self._geometry)
        self.notes += wells.notes
        self.wells_digest = digest_of(wells)
        return wells
