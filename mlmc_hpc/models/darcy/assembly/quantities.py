"""From the keys of a quantity to what an engine measures."""

from collections.abc import Mapping, Sequence

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.meshes.part import Part
from mlmc_hpc.meshes.probes import over_box
from mlmc_hpc.models.darcy import problem
from mlmc_hpc.models.darcy.quantity_keys import (
    Arriving,
    BreakthroughQuantity,
    CaptureZoneQuantity,
    OutflowQuantity,
    ParameterQuantity,
    PatchQuantity,
    PermeabilityQuantity,
    PlainQuantity,
    PointQuantity,
    QuantitySection,
    TravelQuantity,
    points_in,
)
from mlmc_hpc.models.darcy.site import quantities as site
from mlmc_hpc.models.darcy.site.description import Condition, Well
from mlmc_hpc.models.random_fields.geometry import Geometry
from mlmc_hpc.sections import as_list

_PLAIN: dict[str, problem.Plain] = {
    "flux_l1": problem.FluxNorm(),
    "pressure_l2": problem.PressureNorm(),
    "pressure_field": problem.PressureField(),
    "log_conductivity_field": problem.LogConductivityField(),
}
_AVERAGES = {
    "pressure": problem.PressureAverages,
    "drawdown": site.Drawdown,
    "flux": site.FluxAverages,
    "log_conductivity": site.LogConductivity,
}


def suits_box_engines(section: QuantitySection) -> bool:
    if isinstance(section, OutflowQuantity):
        return section.boundary == ["east"]
    if isinstance(section, PointQuantity) and section.well:
        return False
    return section.kind in (*_PLAIN, "pressure", "pressure_average")


def box_quantity(key: str, section: QuantitySection, geometry: Geometry) -> problem.Quantity:
    if isinstance(section, OutflowQuantity):
        return problem.Outflow(section.kind == "log_outflow")
    assert isinstance(section, PlainQuantity | PointQuantity | PatchQuantity)
    return _common(key, section, geometry)


class SiteQuantities:
    def __init__(
        self,
        geometry: Geometry,
        conditions: Mapping[str, Condition],
        wells: Mapping[str, Well],
        numbers: Sequence[str],
        flows_along_x: bool,
    ) -> None:
        self._geometry, self._flows_along_x = geometry, flows_along_x
        self._conditions, self._wells, self._uncertain = conditions, wells, numbers
        self._releases: dict[str, site.Release] = {}

    def __call__(self, key: str, section: QuantitySection) -> site.Quantity:
        geometry = self._geometry
        if section.kind.startswith("drawdown") and not self._wells:
            raise InputError(f"{key}: a drawdown is the work of wells; add one under [wells]")
        match section:
            case OutflowQuantity():
                through = self._crossed(f"{key}.boundary", section.boundary)
                return site.BoundaryFlow(through, section.kind == "log_outflow")
            case PlainQuantity(kind="drawdown_field"):
                return site.DrawdownField()
            case PointQuantity() if section.well:
                wells = self._with_radius(f"{key}.well", as_list(section.well))
                return site.InWells(wells, section.scalar, section.kind == "drawdown")
            case ParameterQuantity(of=name):
                if name not in self._uncertain:
                    known = ", ".join(map(repr, self._uncertain)) or "none"
                    raise InputError(
                        f"{key}.of: {name!r:.80} is no distribution; there are: {known}"
                    )
                return site.UncertainNumber(self._uncertain.index(name))
            case CaptureZoneQuantity():
                pumps = self._pumps(f"{key}.well", section.well)
                return site.CaptureZone(pumps, section.max_time or np.inf)
            case BreakthroughQuantity():
                return self._breakthrough(key, section)
            case PermeabilityQuantity():
                return site.EffectivePermeability(self._direction(f"{key}.direction", section))
            case TravelQuantity():
                # A time and its logarithm share one path.
                same = section.model_dump_json(exclude={"kind"})
                release = self._releases.setdefault(same, self._release(key, section))
                if section.kind == "capture":
                    return site.Capture(release, section.scalar)
                return site.TravelTime(release, section.scalar, section.kind != "travel_time")
            case PatchQuantity():
                boxes = tuple(geometry.box(key, *each) for each in section.corners)
                part = Part(geometry.hierarchy, 0)
                if not all(over_box(part, *box).weights.sum() for box in boxes):
                    raise InputError(
                        f"{key}: the patch lies outside the domain, which {geometry.span}"
                    )
                return _AVERAGES[section.kind.removesuffix("_average")](boxes, section.scalar)
        return _common(key, section, geometry)

    def _direction(self, key: str, section: PermeabilityQuantity) -> site.Point:
        if section.direction is None and self._flows_along_x:
            return tuple(np.eye(self._geometry.dimension)[0])
        if not any(section.direction or ()):
            raise InputError(f"{key}: give the direction of the mean flow, such as [0, -1]")
        return self._geometry.vector(key, section.direction)

    def _release(self, key: str, section: TravelQuantity) -> site.Release:
        starts = self._geometry.inside(f"{key}.at", points_in(section.at))
        target = self._target(key, section, section.max_time or np.inf)
        _require_fenced(f"{key}.at", starts, target.box)
        return site.Release(starts, target)

    def _breakthrough(self, key: str, section: BreakthroughQuantity) -> site.Breakthrough:
        source = f"{key}.line" if section.line else f"{key}.area"
        corners = self._geometry.inside(source, section.line or section.area or ())
        target = self._target(key, section, np.inf)
        _require_fenced(source, corners, target.box)
        quantity = site.Breakthrough(
            np.array(corners, float),
            bool(section.line),
            section.particles,
            target,
            tuple(section.times),
            section.retardation,
            section.decay,
        )
        if not self._geometry.contains(np.vstack([quantity.starts(0), quantity.starts(3)])).all():
            raise InputError(f"{source}: leaves the domain between its corners; make it smaller")
        return quantity

    def _target(self, key: str, section: Arriving, limit: float) -> site.Target:
        if section.well:
            nowhere = self._boundaries(key, [])
            return site.Target(nowhere, self._pumps(f"{key}.well", section.well), None, limit)
        box = self._geometry.box(key, *section.box) if section.box else None
        return site.Target(self._boundaries(f"{key}.boundary", section.boundary), (), box, limit)

    def _boundaries(self, key: str, names: Sequence[str]) -> site.Boundaries:
        placed = [
            n for n, each in self._conditions.items() if not isinstance(each.extent, np.ndarray)
        ]
        facets = np.zeros_like(self._geometry.hierarchy.outline)
        for name in (name for name in names if name not in placed):
            try:
                facets |= self._geometry.facets(key, [name])
            except InputError as error:
                raise InputError(", ".join([str(error), *map(repr, placed)])) from None
        return site.Boundaries(facets, tuple(name for name in placed if name in names))

    def _crossed(self, key: str, names: Sequence[str]) -> site.Boundaries:
        """Those that water may leave the aquifer by."""
        found, extents = self._boundaries(key, names), [c.extent for c in self._conditions.values()]
        masks = [each for each in extents if isinstance(each, np.ndarray)]
        if (found.facets & ~np.any([self._geometry.hierarchy.outline, *masks], axis=0)).any():
            raise InputError(
                f"{key}: runs through the inside of the mesh; name an outer boundary, or one with "
                "an entry in [boundaries]"
            )
        return found

    def _numbers(self, key: str, names: Sequence[str]) -> tuple[int, ...]:
        for name in (name for name in names if name not in self._wells):
            known = f"use one of {', '.join(map(repr, self._wells))}"
            hint = known if self._wells else "add it under [wells]"
            raise InputError(f"{key}: there is no well {name!r:.80}; {hint}")
        return tuple(map(list(self._wells).index, names))

    def _pumps(self, key: str, names: Sequence[str]) -> tuple[int, ...]:
        numbers = self._numbers(key, names)
        for name in (name for name in names if self._wells[name].rate >= 0):
            raise InputError(f"{key}: wells.{name} draws in no water; pumping is a negative rate")
        return numbers

    def _with_radius(self, key: str, names: Sequence[str]) -> tuple[int, ...]:
        numbers = self._numbers(key, names)
        for name in (name for name in names if not self._wells[name].radius):
            raise InputError(f"wells.{name}.radius: is missing, and {key} needs it; add it")
        return numbers


def _require_fenced(key: str, starts: Sequence[site.Point], box: site.Box | None) -> None:
    if box and not (np.less(box[0], starts) & np.less(starts, box[1])).all():
        raise InputError(f"{key}: must lie inside the box from lower to upper")


def _common(
    key: str, section: PlainQuantity | PointQuantity | PatchQuantity, geometry: Geometry
) -> problem.Plain | problem.PressureAverages:
    if isinstance(section, PointQuantity):
        if not section.at:
            raise InputError(f"{key}.at: is missing; add it")
        points = geometry.inside(f"{key}.at", points_in(section.at))
        return _AVERAGES[section.kind](tuple(zip(points, points, strict=True)), section.scalar)
    if isinstance(section, PatchQuantity):
        lowers = geometry.inside(f"{key}.lower", [lower for lower, _ in section.corners])
        uppers = geometry.inside(f"{key}.upper", [upper for _, upper in section.corners])
        boxes = tuple(
            geometry.box(key, *each, flat=True) for each in zip(lowers, uppers, strict=True)
        )
        return problem.PressureAverages(boxes, section.scalar)
    return _PLAIN[section.kind]
