"""A model's domain, and whether the places and names that its keys mention lie in it."""

import itertools
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.fields.lattice import Domain
from mlmc_hpc.fields.linear import Linear
from mlmc_hpc.maps.footprint import Footprint
from mlmc_hpc.meshes.hierarchy import MeshHierarchy
from mlmc_hpc.meshes.mesh import MOST_CELLS, Mesh, box
from mlmc_hpc.meshes.nearest import Nearest, Outline
from mlmc_hpc.models.random_fields.geometry_keys import LinearSection, MapSection
from mlmc_hpc.models.random_fields.spatial import MapReader, Spatial
from mlmc_hpc.sections import LARGEST

DEFAULT_CELLS = 8
_PLACES_PER_AXIS = 9
_FINEST_SPACING = 1e-9  # of the coordinates' size; beyond it rounding deforms the cells
_MESH_ROUNDING = 1e-6  # of the domain's size, since its own corners may be rounded
_MOST_ROUNDING = 0.01  # of a cell

Point = tuple[float, ...]
Extent = np.ndarray | tuple[Point, Point]  # a mask of the cells of level 0, or a box


def unit_box(dimension: int) -> tuple[Point, Point]:
    return (0.0,) * dimension, (1.0,) * dimension


class Geometry:
    """A mesh, or a box from its lower to its upper corner with `cells` along each axis.

    A box is meshed only if its hierarchy is asked for. Messages name a study's keys. The files
    of maps are relative to `directory`, and `maps` collects those that were read, by key.
    """

    def __init__(
        self,
        shape: Mesh | tuple[Point, Point],
        cells: Sequence[int] | None = None,
        refinement: int = 2,
        directory: Path = Path(),
    ) -> None:
        self.directory, self.maps = directory, dict[str, Spatial]()
        self._mesh = shape if isinstance(shape, Mesh) else None
        if isinstance(shape, Mesh):
            self.dimension, points = shape.dimension, shape.points
            spacing = np.ptp(points[shape.cells], axis=1).mean(axis=0)
            lower, upper = points.min(axis=0), points.max(axis=0)
            self.domain = Domain(lower, upper, spacing, self.contains, refinement)
            return
        self.dimension = len(shape[0])
        if self.dimension > 3:
            raise InputError("model.lower: give one, two or three coordinates")
        lower, upper = np.array(self.box("model", *shape))
        self.cells = self.by_axis("model.cells", cells or [DEFAULT_CELLS], "count")
        self.domain = Domain(lower, upper, (upper - lower) / self.cells, None, refinement)
        is_small = self.domain.spacing < _FINEST_SPACING * (abs(lower) + abs(upper))
        if is_small.any():
            raise InputError("model.lower: is too large for such small cells; move the origin")

    @cached_property
    def hierarchy(self) -> MeshHierarchy:
        if self._mesh:
            return MeshHierarchy(self._mesh)
        if (count := math.prod(self.cells) * math.factorial(self.dimension)) > MOST_CELLS:
            raise InputError(
                f"model.cells: gives level 0 {count:,} simplices, and at most {MOST_CELLS:,} are "
                "allowed. Lower it: each level refines the mesh."
            )
        return MeshHierarchy(
            box(self.domain.lower.tolist(), self.domain.upper.tolist(), self.cells)
        )

    def contains(self, points: np.ndarray) -> np.ndarray:
        if self._mesh:
            return self.hierarchy.locate(points)[0] >= 0
        return np.all((self.domain.lower <= points) & (points <= self.domain.upper), axis=1)

    def places(self, boxes: Sequence[tuple[Point, Point]]) -> np.ndarray:
        """Points of a coarse grid over the domain, and the centres of some boxes, if inside."""
        lower, upper = self.domain.lower, self.domain.upper
        axes = np.linspace(lower, upper, _PLACES_PER_AXIS).T
        centres = [np.clip(each, lower, upper).mean(axis=0) for each in boxes]
        points = np.array([*itertools.product(*axes), *centres])
        return points[self.contains(points)]

    def resolving_level(self, lower: Point, upper: Point) -> int:
        """The first level with a few cells across a box, unless whole cells fill it before."""
        domain = self.domain
        sides = np.clip([lower, upper], domain.lower, domain.upper)
        cut = ((domain.lower < sides) & (sides < domain.upper)).any(axis=0)
        enough = domain.resolving_level(domain.spacing[cut], np.ptp(sides, axis=0)[cut])
        for level in range(0 if self._mesh else enough):
            steps = (sides - domain.lower) / domain.spacing * domain.refinement**level
            if np.allclose(steps, steps.round(), rtol=0) and np.ptp(steps.round(), axis=0).all():
                return level
        return enough

    def require_halving(self, user: str) -> None:
        if self.domain.refinement.bit_count() > 1:
            raise InputError(f"model.refinement: {user} needs a power of two: 2, 4, 8 or 16")

    def by_axis(self, key: str, values: Sequence[Any], noun: str) -> tuple[Any, ...]:
        if len(values) not in (1, self.dimension):
            raise InputError(
                f"{key}: give one {noun}, or one for each of the {self.dimension} axes"
            )
        return tuple(values) * (self.dimension // len(values))

    def vector(self, key: str, given: Any) -> Point:
        numbers = isinstance(given, list | tuple) and all(type(x) in (int, float) for x in given)
        if not numbers or len(given) != self.dimension:
            written = list(given) if numbers else given
            raise InputError(
                f"{key}: {written} is no point in {self.dimension} dimensions; "
                "give one number for each axis"
            )
        return tuple(given)

    def inside(self, key: str, given: Iterable[Any]) -> tuple[Point, ...]:
        """The points. Those that only rounding puts outside are moved onto the boundary."""
        points = [self.vector(key, each) for each in given]
        for point in points:
            if not all(abs(x) <= LARGEST for x in point):
                raise InputError(f"{key}: {list(point)} lies outside the domain, which {self.span}")
        array = np.array(points, float)
        for index in np.flatnonzero(~self.contains(array)):
            nearest = self._nearest(array[index])
            if not self._is_rounding(array[index], nearest):
                spot = ", ".join(f"{x:.12g}" for x in nearest.point)
                raise InputError(
                    f"{key}: {list(points[index])} lies outside the domain, which ends at a "
                    f"distance of {nearest.distance:.3g} from it, at [{spot}]"
                )
            points[index] = tuple(nearest.point.tolist())
        return tuple(points)

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """The points, with those that only rounding puts outside moved onto the boundary."""
        moved = points.copy()
        for index in np.flatnonzero(~self.contains(points)):
            if self._is_rounding(points[index], nearest := self._nearest(points[index])):
                moved[index] = nearest.point
        return moved

    def _nearest(self, point: np.ndarray) -> Nearest:
        if self._mesh:
            return self._outline.nearest(point)
        spot = np.clip(point, self.domain.lower, self.domain.upper)
        gaps = abs(point - spot)
        return Nearest(spot, math.hypot(*gaps), float((gaps / self.domain.spacing).max()))

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self.hierarchy)

    def _is_rounding(self, point: np.ndarray, nearest: Nearest) -> bool:
        """Each coordinate may be off by half a unit in the last decimal that any of them has."""
        last = min(int(Decimal(repr(x)).normalize().as_tuple().exponent) for x in point.tolist())
        typed = 0.5 * 10.0 ** min(last, 0) * math.sqrt(self.dimension)
        meshed = _MESH_ROUNDING * (self.domain.upper - self.domain.lower).max()
        return nearest.distance <= typed + meshed and nearest.cells <= _MOST_ROUNDING

    @property
    def span(self) -> str:
        return f"spans {self.domain.lower.tolist()} to {self.domain.upper.tolist()}"

    def box(
        self, key: str, lower: Sequence[float], upper: Sequence[float], flat: bool = False
    ) -> tuple[Point, Point]:
        corners = self.vector(f"{key}.lower", lower), self.vector(f"{key}.upper", upper)
        if not all(abs(x) <= LARGEST for corner in corners for x in corner):
            raise InputError(f"{key}: lower and upper may be at most {LARGEST:g} in size")
        if any(a > b or (a == b and not flat) for a, b in zip(*corners, strict=True)):
            raise InputError(f"{key}.lower: must be below upper on every axis")
        return corners

    def linear(self, key: str, section: LinearSection) -> Linear:
        if section.gradient is None:
            if section.at:
                raise InputError(f"{key}.at: applies only with a gradient; add one, or remove it")
            return Linear(section.value)
        centre = ((self.domain.lower + self.domain.upper) / 2).tolist()
        at = self.vector(f"{key}.at", section.at or centre)
        return Linear(section.value, self.vector(f"{key}.gradient", section.gradient), at)

    def spatial(
        self,
        key: str,
        section: LinearSection | MapSection,
        facets: np.ndarray | None = None,
        *,
        points: Any = None,
        cells: Extent | None = None,
        **options: Any,
    ) -> Spatial:
        """A key's function, which is needed on the whole domain unless a part is given.

        That is a mask of `facets`, a polyline through `points` (n, d), or `cells`. The `options`
        are those of a `MapReader`.
        """
        simplices = self._simplices(facets, points, cells)
        lower, upper = self.domain.lower, self.domain.upper
        is_box = cells is not None and not isinstance(cells, np.ndarray)
        if is_box:
            lower, upper = np.clip(np.array(cells), lower, upper)
        if isinstance(section, LinearSection):
            linear = self.linear(key, section)
            corners = self.domain.corners if simplices is None else simplices
            values = linear(corners.clip(lower, upper) if is_box else corners)
            return Spatial(linear, float(values.min()), float(values.max()))
        footprint = Footprint.of_box(lower, upper)
        if simplices is not None:
            whole = Footprint.of_simplices(simplices)
            part = whole.within(lower, upper) if is_box else whole
            footprint = part if len(part.pieces) else footprint
        options.setdefault("wells", np.zeros((0, self.dimension)))
        self.maps[key] = MapReader(key, section, footprint, **options).read(self.directory)
        return self.maps[key]

    def _simplices(
        self, facets: np.ndarray | None, points: Any, cells: Extent | None
    ) -> np.ndarray | None:
        """The corners (n, vertices, d) of a part, or of the mesh if it is empty. None for a box."""
        if points is not None:
            line = np.array(points, float).reshape(-1, self.dimension)
            return np.stack([line[:-1], line[1:]], axis=1) if len(line) > 1 else line[None]
        if facets is not None and facets.any():
            hierarchy, size = self.hierarchy, self.dimension + 1
            own, apexes = np.nonzero(facets[hierarchy.facets])
            once = np.unique(hierarchy.facets[own, apexes], return_index=True)[1]
            vertices = (apexes[once, None] + np.arange(1, size)) % size
            return hierarchy.corners[own[once, None], vertices]
        if isinstance(cells, np.ndarray) and cells.any():
            return self.hierarchy.corners[cells]
        return self.hierarchy.corners if self._mesh else None

    def facets(self, key: str, names: Iterable[str]) -> np.ndarray:
        """A mask of entities. "all" is the whole outline, unless the mesh has that name."""
        hierarchy, masks = self.hierarchy, []
        for name in names:
            if name in hierarchy.mesh.boundaries:
                masks.append(hierarchy.boundary(name))
            elif name == "all":
                masks.append(hierarchy.outline)
            else:
                known = ", ".join(map(repr, [*hierarchy.mesh.boundaries, "all"]))
                raise InputError(f"{key}: the domain has no boundary {name!r}; use one of {known}")
        return np.any(masks, axis=0)

    def outer_facets(self, key: str, names: Sequence[str]) -> np.ndarray:
        facets = self.facets(key, names)
        if (facets & ~self.hierarchy.outline).any():
            raise InputError(f"{key}: runs through the inside of the mesh; name an outer boundary")
        return facets
