"""Solving a site's flow on one level: on one rank, or with PETSc on a group."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from mlmc_hpc.meshes.part import Part
from mlmc_hpc.model import CensoredOutputs, Outputs
from mlmc_hpc.models.darcy.site.adjoint import Adjoint
from mlmc_hpc.models.darcy.site.aquifer import Aquifer, Coefficients, Properties
from mlmc_hpc.models.darcy.site.description import Site
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.models.darcy.site.flow import Flow
from mlmc_hpc.models.darcy.site.history import History
from mlmc_hpc.models.darcy.site.measures import Measures
from mlmc_hpc.models.darcy.site.quantities import TravelTime
from mlmc_hpc.models.darcy.site.solvers import Embedded, Petsc, make_solver
from mlmc_hpc.models.darcy.site.stages import Stage, stages
from mlmc_hpc.models.darcy.site.sums import WeightedSums


class SiteEngine:
    """Fields are taken at the cells' centres, and at some wells. A rank holds its own cells."""

    def __init__(self, site: Site, level: int, solver: Embedded | Petsc) -> None:
        comm = solver.comm if isinstance(solver, Petsc) and solver.comm.size > 1 else None
        self.part = part = Part(site.hierarchy, level, *((comm.rank, comm.size) if comm else ()))
        self._site, self._elements = site, Elements(site, part)
        self._solver = make_solver(self._elements, solver)
        self.properties = Properties(self._elements)
        self.points = self.properties.wells.points
        self.zones = site.field_numbers(self.points, self.properties.wells.ancestors)
        measures = Measures(self.properties, comm)
        self._measures = {name: measures.of(each) for name, each in site.quantities.items()}
        end = site.timeline.end if site.timeline else math.inf
        self._times = {name: site.times.get(name, [end]) for name in site.quantities}

    @property
    def field_points(self) -> np.ndarray:
        corners = self.part.dimension + 1
        return np.arange(self.part.start * corners, self.part.stop * corners)

    def __call__(self, fields: Coefficients) -> Outputs:
        return self._outputs(self._history(fields).flows())

    def solve(self, fields: Coefficients) -> Flow:
        """The steady flow, or the one at the end."""
        *_, last = self._history(fields).flows()
        return last

    def differentiate(
        self, fields: Coefficients, name: str
    ) -> tuple[Outputs, Callable[[np.ndarray], Coefficients]] | None:
        if not isinstance(sums := self._measures[name], WeightedSums):
            return None
        history, times = self._history(fields, keep=True), np.array(self._times[name])
        flows = list(history.flows())

        def pull_back(weights: np.ndarray) -> Coefficients:
            adjoint = Adjoint(history, weights.shape[1])
            by_time = weights.reshape(*weights.shape[:2], -1, len(times))
            for flow in flows:
                if (now := times == flow.time).any():
                    adjoint.add(flow, sums.slopes(flow, by_time[..., now].sum(axis=3)))
            return adjoint.gradients()

        return self._outputs(flows), pull_back

    def close(self) -> None:
        if hasattr(self._solver, "close"):
            self._solver.close()

    @cached_property
    def _stages(self) -> list[Stage]:
        is_apart = self._site.timeline or self._site.has_drawdowns
        return list(stages(self._site, self.part.level)) if is_apart else []

    def _history(self, fields: Coefficients, keep: bool = False) -> History:
        return History(Aquifer(self.properties, fields), self._solver, self._stages, keep)

    def _outputs(self, flows: Iterable[Flow]) -> Outputs:
        """A list of times is the last axis."""
        found: dict[tuple[str, float], np.ndarray] = {}
        for flow in flows:
            for name, measure in self._measures.items():
                if flow.time in self._times[name]:
                    with np.errstate(divide="ignore", invalid="ignore"):
                        found[name, flow.time] = np.moveaxis(measure(flow), -1, 0)
        outputs = {}
        for name, times in self._times.items():
            values = [found[name, time] for time in times]
            outputs[name] = np.stack(values, axis=-1) if name in self._site.times else values[0]
        fates = {
            name: flow.journeys[each.release].fates.T.reshape(outputs[name].shape)
            for name, each in self._site.quantities.items()
            if isinstance(each, TravelTime)
        }
        return CensoredOutputs(outputs, fates)
