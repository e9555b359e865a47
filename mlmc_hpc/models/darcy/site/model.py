"""A site as a model. Each level halves the cells of its mesh, once or several times."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.fields.base import Combined, Field, Load, Normals, Sampler
from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.model import Censoring, Level, MeshOfLevel, pair
from mlmc_hpc.models.darcy.model import FIELD_BYTES, Darcy, DarcyLevel
from mlmc_hpc.models.darcy.site.description import Area, Site
from mlmc_hpc.models.darcy.site.engine import SiteEngine
from mlmc_hpc.models.darcy.site.features import features
from mlmc_hpc.models.darcy.site.flow import Flow
from mlmc_hpc.models.darcy.site.input_names import sampled_inputs, uncertain_inputs
from mlmc_hpc.models.darcy.site.inputs import Gather, Numbers
from mlmc_hpc.models.darcy.site.quantities import Tracked, TravelTime
from mlmc_hpc.models.darcy.site.resolution import misshapen_zones, weak_pumps
from mlmc_hpc.models.darcy.site.solvers import (
    Embedded,
    Petsc,
    embedded_solver,
    petsc_solver_name,
    suits_petsc_multigrid,
)
from mlmc_hpc.models.darcy.site.stages import periods
from mlmc_hpc.models.darcy.site.tracker import FATES

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Bytes, measured: per cell by dimension, per cell and sample, and per entry of a Cholesky factor.
_CELL_BYTES = {1: 800, 2: 1500, 3: 2500}
_SAMPLE_BYTES, _ENTRY_BYTES = 100, 120
_FURTHER_SHARE = 0.5  # of a cell's bytes, for its leakage or its storage
_PATHLINE_CELLS = 10_000
_STEP_WORK = 0.25  # of a step in time, in steady samples
_MESH_BYTES = 280  # per cell of level 0 and dimension, on every rank


@dataclass
class SiteDarcy(Darcy):
    site: Site

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_heads_everywhere(self.site)
        times = {n: each for n, each in self.quantities.items() if isinstance(each, TravelTime)}
        self.censoring = {name: _censoring(each) for name, each in times.items()}
        self._numbers = Numbers(self.site)

    @property
    def dimension(self) -> int:
        return self.site.hierarchy.dimension

    @property
    def quantities(self) -> Mapping[str, object]:
        return self.site.quantities

    @property
    def halvings(self) -> int:
        """Of the mesh, from one level to the next."""
        return self.refinement.bit_length() - 1

    def space(self) -> MeshOfLevel:
        from mlmc_hpc.models.darcy.spaces import SiteSpace

        return SiteSpace(self.site.hierarchy, self.halvings)

    def build(self, level: int, comm: Intracomm | None) -> Level:
        site, ranks = self.site, comm.size if comm else 1

        def solver(n: int) -> Embedded | Petsc:
            if self.uses_petsc(ranks):
                return Petsc(comm or _alone(), self.petsc_options, self._is_geometric(n))
            return self._embedded_solver(n)

        engines = [SiteEngine(site, n * self.halvings, solver(n)) for n in pair(level)]
        sampler, samplers = self.sampler(level, engines, comm)
        facts = {name: dict(each.facts) for name, each in samplers.items()}
        for name, warning in _doubts(site, engines[0], sampler, comm):
            own = facts.setdefault(name, {})
            own["warning"] = f"{own['warning']} Also, {warning}" if "warning" in own else warning
        batch = self.batch(level, ranks)
        return DarcyLevel(sampler, engines, batch, facts, self.meshes, comm, self._numbers.named)

    def sampler(
        self, level: int, engines: Sequence[SiteEngine], comm: Intracomm | None
    ) -> tuple[Sampler, dict[str, Sampler]]:
        """That of the engines' coefficients, and those of its fields by name."""
        site = self.site
        samplers = {
            name: field.build(level, [e.points[e.zones == n] for e in engines], comm)
            for n, (name, field) in enumerate(site.fields.items())
        }
        if site.source:
            samplers["source"] = site.source.build(level, [each.points for each in engines], comm)
        steps = [Gather(site, self._numbers, each.zones) for each in engines]
        parts = [Normals(self._numbers.inputs), *samplers.values()]
        return Combined(parts, steps, sampled_inputs(site, samplers)), samplers

    def input_counts(self, level: int) -> Mapping[str, int | None]:
        return uncertain_inputs(self.site, level)

    def features(self) -> Overlay:
        """With the pathlines of the median sample, on a mesh that is quick to solve."""
        if not any(isinstance(each, Tracked) for each in self.quantities.values()):
            return features(self.site, None)
        level = next(n for n in itertools.count() if self._cells(n + 1) > _PATHLINE_CELLS)
        engines = [
            SiteEngine(self.site, n * self.halvings, self._embedded_solver(n)) for n in pair(level)
        ]
        return features(self.site, median_flow(engines[0], self.sampler(level, engines, None)[0]))

    def unknowns(self, level: int) -> int:
        d, cells = self.dimension, self._cells(level)
        return 1 + (cells * (d + 1) // 2 if self.site.mixed else cells // math.factorial(d))

    def solves_directly(self, level: int) -> bool:
        return self._embedded_solver(level) == "cholesky"

    def solver(self, level: int, ranks: int, petsc_solver: str) -> str:
        if self.uses_petsc(ranks):
            return f"petsc: {petsc_solver_name(petsc_solver, self._is_geometric(level))}"
        return f"embedded: {self._embedded_solver(level)}"

    def work(self, level: int) -> float:
        load, unknowns = Load(level, self._cells(level)), self.unknowns(level) + 1
        steps = sum(period.steps for period in periods(self.site)) << level * self.halvings
        solves = 1 + _STEP_WORK * steps
        return solves * unknowns * math.log2(unknowns) + sum(
            each.work(load) for each in self._fields
        )

    def field_memory(self, level: int, ranks: int, batch: int) -> float:
        load = Load(level, self._cells(level), ranks, batch)
        return sum(each.memory(load) for each in self._fields)

    def memory(self, level: int, ranks: int) -> float:
        d, batch = self.dimension, self.batch(level, ranks)
        total = self.field_memory(level, ranks, batch)
        total += FIELD_BYTES * (d + 1) * self._cells(level) * len(self.meshes)
        total += 0 if level else _MESH_BYTES * d * self.site.hierarchy.size(0)
        areas = sum(isinstance(each.extent, Area) for each in self.site.conditions.values())
        elements = 1 + _FURTHER_SHARE * (areas + bool(self.site.timeline))
        for each in pair(level):
            total += elements * (_CELL_BYTES[d] + _SAMPLE_BYTES * batch) * self._cells(each) / ranks
            if self.solves_directly(each) and not self.uses_petsc(ranks):
                size = self.unknowns(each)
                entries_per_row = {1: 2, 2: 0.4 * math.log2(size), 3: 2 * size ** (1 / 3)}[d]
                total += _ENTRY_BYTES * size * entries_per_row
        return total

    def _embedded_solver(self, level: int) -> Embedded:
        return embedded_solver(self.site, level * self.halvings, self.unknowns(level))

    def _is_geometric(self, level: int) -> bool:
        sizes = level * self.halvings, self.unknowns(level)
        return suits_petsc_multigrid(self.petsc_options, self.site, *sizes)

    def _cells(self, level: int) -> int:
        return self.site.hierarchy.size(level * self.halvings)

    @property
    def _fields(self) -> list[Field]:
        return [*self.site.fields.values(), *filter(None, [self.site.source])]


def _require_heads_everywhere(site: Site) -> None:
    """A piece of the mesh without a fixed head has no unique solution."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not (extents := [each.extent for each in site.conditions.values() if each.head]):
        raise InputError("boundaries: none fixes the head; add one")
    if len(masks := [each for each in extents if isinstance(each, np.ndarray)]) < len(extents):
        return
    facets, heads = site.hierarchy.facets, np.any(masks, axis=0)
    pairs = np.repeat(facets[:, 0], facets.shape[1]), facets.ravel()
    _, pieces = connected_components(coo_array((np.ones(facets.size), pairs), (heads.size,) * 2))
    if (adrift := ~np.isin(pieces[facets[:, 0]], pieces[heads])).any():
        near = site.hierarchy.corners[adrift.argmax()].mean(axis=0).tolist()
        raise InputError(
            f"boundaries: none fixes the head in the piece of the mesh around {near}; add one"
        )


def _censoring(quantity: TravelTime) -> Censoring:
    if (time := quantity.release.target.limit) == math.inf:
        return Censoring(FATES, None, "")
    limit = float(np.log10(time)) if quantity.logarithm else time
    return Censoring(FATES, limit, f"max_time = {time:g}")


def median_flow(engine: SiteEngine, sampler: Sampler) -> Flow:
    inputs = sum(map(len, sampler.local_inputs or [range(sampler.inputs)]))
    return engine.solve(next(sampler.sample(np.zeros((1, inputs)))))


def _doubts(
    site: Site, engine: SiteEngine, sampler: Sampler, comm: Intracomm | None
) -> Iterator[tuple[str, str]]:
    yield from misshapen_zones(site, engine.part, comm)
    yield from weak_pumps(site, engine.part, lambda: median_flow(engine, sampler), comm)


def _alone() -> Intracomm:
    from mpi4py import MPI

    return MPI.COMM_SELF
