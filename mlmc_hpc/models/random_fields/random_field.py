"""The samplers of a study's [field], for a user's own model."""

from __future__ import annotations

import functools
import hashlib
import json
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_hpc.errors import InputError, source_lines
from mlmc_hpc.fields.base import Derived, Load, Sampler
from mlmc_hpc.fields.kriging import Measurements
from mlmc_hpc.machine import firedrake
from mlmc_hpc.machine.launcher import launch
from mlmc_hpc.models.contract import require_function
from mlmc_hpc.models.python.field_inputs import FieldInput
from mlmc_hpc.models.random_fields.boreholes import LARGEST_LOG, Boreholes
from mlmc_hpc.models.random_fields.conditioning import digest_of, gaussian_values
from mlmc_hpc.models.random_fields.coordinates import doubts_about_coordinates
from mlmc_hpc.models.random_fields.field_wells import read_wells
from mlmc_hpc.models.random_fields.geometry import Geometry, unit_box
from mlmc_hpc.models.random_fields.geometry_keys import Boxed, Counts, Refinement
from mlmc_hpc.models.random_fields.keys import ConditioningSection, FieldSection
from mlmc_hpc.models.random_fields.plausibility import doubts_about_wells
from mlmc_hpc.models.random_fields.spec import FieldSpec
from mlmc_hpc.parallel.world import World
from mlmc_hpc.validation import plain, validate

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SLACK = 1e-6  # of a cell, for a mesh's rounding
_NEARLY_ALL = 0.99  # of the variance


class _Grid(Boxed):
    cells: Counts | None
    refinement: Refinement


class _Keys(FieldSection):
    """The keys of [field] and the other keywords, so that a misspelt one is recognised."""

    conditioning: ConditioningSection | None = None
    points: Any = None
    nested: Any = None


class RandomField(FieldInput):
    """A field on the box from `lower` to `upper`, with `cells` along each axis on level 0.

    conditioning  wells, as {"points": (n, d), "values": (n,)} or with the keys of a table; either
                  may have the other keys of a study's [conditioning], such as "noise_std"
    points        `points(level)` gives the array (..., d) of the places where a `FunctionModel`
                  gets the values. By default they are the vertices of the level's grid.
    nested        embeds all levels with one period, which couples multilevel chains exactly. A
                  `FunctionModel` does so in any case.

    The other keywords are the keys of a study's [field], and `mean` may also be a function from
    points (n, d) to (n,). Files are relative to the working directory.
    Samples are values of k itself, which is lognormal by default. Every rank of the job must make
    it, since it may start PETSc.
    """

    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        cells: int | Sequence[int],
        refinement: int = 2,
        *,
        conditioning: Mapping[str, Any] | None = None,
        points: Callable[[int], np.ndarray] | None = None,
        nested: bool = False,
        **keys: Any,
    ) -> None:
        box = plain({"lower": lower, "upper": upper, "cells": cells, "refinement": refinement})
        grid = validate(_Grid, box)
        self._geometry = Geometry(grid.box or unit_box(2), grid.cells, grid.refinement)
        self._mean = keys.pop("mean") if callable(keys.get("mean")) else None
        self._points, section = points, validate(_Keys, plain(keys))
        self._is_log = section.distribution == "lognormal"
        if self._mean is not None:
            require_function("mean", self._mean, "x")
            self._mean_at(self._geometry.places([]))
        if points is not None:
            require_function("points", points, "level")
            self._points_on(0)

        table, wells, data = None, None, None
        if conditioning is not None:
            table, wells = read_wells(conditioning, self._geometry, self._is_log)
            data = self._measurements(section, table, wells)
        fitted = tuple(table.fit) if table else ()
        self._spec = FieldSpec("field", section, self._geometry, False, data, fitted, nested)
        self.resolved_level = self._spec.resolved_level
        # An array, since those are what a run file's digests see of a library's objects.
        self._digest = np.array(self._digest_of(table, wells))

        self._warnings = list(self._doubts(table, wells))
        if not (started := launch()) or started.rank == 0:
            for text in self._warnings:
                warnings.warn(text, stacklevel=2)
        if self._spec.sampler == "spde" and firedrake.is_installed():
            firedrake.load()

    def build(
        self, level: int, points: Sequence[np.ndarray], comm: Intracomm | None = None
    ) -> Sampler:
        """Collective. `points` has this rank's (n, d) on the level, and on the one below."""
        # A user's level need not pass `local_inputs` on for a circulant field, so that stays whole.
        return self._sampler_on(level, points, comm, shares=self._spec.sampler == "spde")

    def _sampler_on(
        self, level: int, points: Sequence[np.ndarray], comm: Intracomm | None, shares: bool = True
    ) -> Sampler:
        shared = comm is not None and comm.size > 1
        arrays = World(comm).everywhere(lambda: self._checked(level, points))
        if shared and self._spec.sampler == "spde" and not firedrake.is_installed():
            raise InputError(
                'sampler: "spde" on several ranks needs Firedrake\'s PETSc: make firedrake'
            )
        return self._field(self._spec).build(level, arrays, comm if shares else None)

    def _memory(self, load: Load) -> float:
        return self._spec.field.memory(load)

    def _field(self, spec: FieldSpec, further_warnings: Sequence[str] = ()) -> Derived:
        """The spec's field plus the mean function, which was subtracted from the spec's wells."""
        field = spec.field
        if texts := [*self._warnings, *further_warnings]:  # so that they stay with the result
            text = " Also, ".join(each.removesuffix(".") + "." for each in texts)
            field = replace(field, facts={**field.facts, "warning": text})
        if self._mean is None:
            return field
        shift = field.shift or field.mean
        return replace(
            field,
            mean=lambda x: self._mean_at(x) + field.mean(x),
            shift=lambda x: self._mean_at(x) + shift(x),
        )

    def _mean_at(self, points: np.ndarray) -> np.ndarray:
        assert self._mean is not None
        if not len(points):  # a rank may have none
            return np.zeros(0)
        values, problem = np.asarray(self._mean(points.copy())), ""
        has_one_for_each = values.shape in [(len(points),), (len(points), 1)]
        if values.dtype.kind not in "biuf" or not has_one_for_each:
            problem = (
                f"must give a number for each row of x, but x of the shape {points.shape} gave "
                f"{values.dtype} of the shape {values.shape}"
            )
        elif (bad := np.flatnonzero(~np.isfinite(values))).size:
            problem = f"is {values.flat[bad[0]]} at {points[bad[0]].tolist()}, but must be finite"
        elif self._is_log and abs(values).max() > LARGEST_LOG:
            problem = (
                f"reaches {abs(values).max():.6g}, but is that of the natural logarithm, and may "
                f"be at most {LARGEST_LOG} in size"
            )
        if problem:
            raise InputError(f"mean: {problem}{source_lines(self._mean)}")
        return values.ravel().astype(float)

    def _measurements(
        self, section: FieldSection, table: ConditioningSection, wells: Boreholes
    ) -> Measurements:
        values = wells.log_values
        if self._is_log:
            rows = np.array(wells.rows)
            values = gaussian_values("field", section.minimum, values, rows, table.file)
        if self._mean is not None:
            values = values - self._mean_at(wells.points)
        # Unlike a logarithm, a normal field has a unit.
        decade = 0 if self._is_log else math.floor(math.log10(values.std() or 1))
        return Measurements(wells.points, values, table.noise_std, table.kriging, decade)

    def _doubts(self, table: ConditioningSection | None, wells: Boreholes | None) -> Iterator[str]:
        yield from wells.notes if wells else ()
        yield from doubts_about_coordinates(self._geometry.domain, table, wells)
        yield from self._spec.notes
        if wells and (kriging := self._spec.kriging):
            rows, places = np.array(wells.rows), self._geometry.places([])
            yield from doubts_about_wells("field", kriging, rows, places, False, self._is_log)

    def _digest_of(self, table: ConditioningSection | None, wells: Boreholes | None) -> str:
        geometry, section = self._geometry, self._spec.section
        # Without the defaults, so that a key which a later release adds changes nothing.
        keys = section.model_dump(exclude_defaults=True) | {
            "box": [geometry.domain.lower.tolist(), geometry.domain.upper.tolist()],
            "cells": [*geometry.cells, geometry.domain.refinement],
            "sampler": self._spec.sampler,
        }
        if section.length:
            keys["length"] = geometry.by_axis("length", section.length, "length")
        if mean := geometry.maps.get("field.mean"):
            keys["mean"] = mean.digest
        if table and wells:
            keys["wells"] = [digest_of(wells), table.kriging, table.noise_std, sorted({*table.fit})]
        return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:16]

    def _checked(self, level: int, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        d = self._geometry.dimension
        arrays = [np.asarray(each, float) for each in points]
        if not 1 <= len(arrays) <= min(level + 1, 2):
            raise InputError("points: give a list of one array, or of two from level 1 on")
        arrays = [each.reshape(-1, d) if d == 1 or not each.size else each for each in arrays]
        for each in arrays:
            if each.shape[1:] != (d,):
                raise InputError(f"points: have the shape {each.shape}, not (n, {d})")
            self._require_inside(each)
        return arrays

    def _require_inside(self, points: np.ndarray) -> None:
        domain = self._geometry.domain
        slack = _SLACK * domain.spacing
        if not ((domain.lower - slack <= points) & (points <= domain.upper + slack)).all():
            raise InputError(f"points: some lie outside the field, which {self._geometry.span}")

    # As an input of a FunctionModel.

    def _points_on(self, level: int) -> np.ndarray:
        domain, d = self._geometry.domain, self._geometry.dimension
        if self._points is None:
            axes = map(np.linspace, domain.lower, domain.upper, self._grid_shape(level))
            return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        given = self._points(level)
        try:
            points = np.asarray(given, float)
        except (TypeError, ValueError):
            points = np.empty(0)
        if d == 1 and points.ndim == 1:
            points = points[:, None]
        if points.shape[-1:] != (d,) or not points.size:
            found = f"the shape {points.shape}" if points.size else f"{given!r:.80}"
            raise InputError(
                f"points: must give an array of the shape (..., {d}), with the coordinates last, "
                f"but level {level} gave {found}{source_lines(self._points)}"
            )
        self._require_inside(points)
        return points

    def _grid_shape(self, level: int) -> list[int]:
        finer = self._geometry.domain.refinement**level
        return [count * finer + 1 for count in self._geometry.cells]

    @functools.cached_property
    def _nested_spec(self) -> FieldSpec:
        spec = self._spec
        is_nested = spec.nested or spec.sampler != "circulant"
        return spec if is_nested else replace(spec, nested=True)

    def _nested_sampler(self, level: int, points: list[np.ndarray], is_last: bool) -> Sampler:
        doubts = list(self._doubts_about_grid(level, points[0])) if is_last else []
        return self._field(self._nested_spec, doubts).build(level, points, None)

    def _doubts_about_grid(self, level: int, points: np.ndarray) -> Iterator[str]:
        """Warns of variance lost on a model's last level, which no bias estimate shows."""
        if self._spec.sampler != "circulant":
            return
        kriging = self._spec.kriging
        covariance = kriging.prior if kriging else self._spec._covariance()
        wells = kriging.data.points if kriging else None
        lattice = self._geometry.domain.lattice(covariance, wells)
        for name, x in (("points", points), ("wells", wells)):
            kept = 1 if x is None else lattice.retained_variance(level, covariance, x)
            if kept < _NEARLY_ALL:
                yield (
                    f"the {name} lie between the vertices of the field's grid on the last level, "
                    f"where interpolation retains {kept:.1%} of the variance. The error bar does "
                    "not show that; raise cells."
                )

    def _memory_as_input(self, level: int, levels: int | None) -> float:
        count: float = math.prod(self._grid_shape(level))
        if self._points is not None:
            first, second = (self._points_on(n)[..., 0].size for n in (0, int(levels != 1)))
            count = first * (second / first) ** level
        return self._nested_spec.field.memory(Load(level, count))

    def _require_refinement(self, refinement: float) -> None:
        if self._points is None and refinement != (own := self._geometry.domain.refinement):
            raise InputError(
                f"refinement: is {refinement:g} for the model, but {own} for the grid of its "
                "RandomField; give both the same"
            )

    def _identity(self) -> str:
        return str(self._digest)

    def _definition(self) -> Any:
        return self._digest, self._mean, self._points
