"""What the maps of a Darcy study say beside their fields: a coordinate system, units, the site."""

from dataclasses import replace

from mlmc_hpc.maps.overlay import Overlay, check_crs
from mlmc_hpc.models.darcy.keys import UnitsSection
from mlmc_hpc.models.darcy.model import Darcy
from mlmc_hpc.models.darcy.problem import LogConductivityField, PressureField
from mlmc_hpc.models.darcy.site.quantities import DrawdownField
from mlmc_hpc.models.random_fields.geometry import Geometry


def coordinate_system(stated: str | None, geometry: Geometry, notes: list[str]) -> str | None:
    """The stated one, or else that of the study's maps. Adds the maps' warnings to `notes`."""
    if stated:
        check_crs("model.crs", stated)
    notes += [note for each in geometry.maps.values() for note in each.notes if note not in notes]
    systems = {"model.crs": stated} | {key: each.crs for key, each in geometry.maps.items()}
    systems = {key: text for key, text in systems.items() if text}
    if len(set(systems.values())) > 1:
        from rasterio.crs import CRS

        (first, ours), *others = ((key, CRS.from_string(text)) for key, text in systems.items())
        notes += [
            f"{key}: has another coordinate system than {first}, and nothing is reprojected: "
            f"{theirs.to_string():.60}, against {ours.to_string():.60}."
            for key, theirs in others
            if theirs != ours
        ]
    return next(iter(systems.values()), None)


def overlay_of(model: Darcy, crs: str | None, units: UnitsSection | None) -> Overlay:
    by_kind: dict[type, str] = {}
    if units:
        by_kind = dict.fromkeys([PressureField, DrawdownField], units.length)
    if units and units.time:
        power = "²" if model.dimension == 2 else ""
        by_kind[LogConductivityField] = f"ln({units.length}{power}/{units.time})"
    labels = {n: by_kind[type(q)] for n, q in model.quantities.items() if type(q) in by_kind}
    return replace(
        model.features(), crs=crs, length_unit=units.length if units else None, units=labels
    )
