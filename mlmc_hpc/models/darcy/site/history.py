"""A batch's flows over time: a steady solve, and the rise that the wells add to it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.models.darcy.site.aquifer import Aquifer
from mlmc_hpc.models.darcy.site.flow import Flow
from mlmc_hpc.models.darcy.site.stages import Stage
from mlmc_hpc.solvers import Inverse


class State(NamedTuple):
    """After a stage. Arrays are (batch, unknowns)."""

    stage: Stage
    rise: np.ndarray
    speed: np.ndarray


class History:
    """Without `stages`, the wells are part of the steady solve. `keep` is for the adjoint."""

    def __init__(self, aquifer: Aquifer, solver: Any, stages: Sequence[Stage], keep: bool) -> None:
        self.aquifer, self.stages, self._solver, self._keep = aquifer, stages, solver, keep
        self._factorised: tuple[float, Inverse] | None = None
        self.states: list[State] = []
        source = aquifer.source(with_wells=not stages)
        if stages or keep:
            unknowns = self.solve(math.inf, source[:, None])[:, 0]
        else:
            unknowns = solver.solve(aquifer.for_solver(math.inf), source)
        self.steady = self.by_number(unknowns, aquifer.fixed_heads)

    def solve(self, span: float, sources: np.ndarray) -> np.ndarray:
        """For a stage of this span, and sources (batch, k, unknowns)."""
        if not self._factorised or self._factorised[0] != span:
            self._factorised = span, self._solver.inverse(self.aquifer.for_solver(span))
        return self._factorised[1](sources)

    def flows(self) -> Iterator[Flow]:
        """At the start of a transient flow, and at the end of each of its periods."""
        aquifer, is_transient = self.aquifer, bool(self.aquifer.elements.site.timeline)
        if not self.stages:
            yield Flow(aquifer, self.steady, np.ones(len(aquifer.rates)))
        if is_transient:
            yield Flow(aquifer, self.steady, np.zeros(len(aquifer.rates)), 0, 0 * self.steady)
        for stage, rise, speed in self._states() if self.stages else ():
            if stage.time is not None:
                rises, speeds = self.by_number(rise), self.by_number(speed)
                heads = self.steady + rises
                yield Flow(
                    aquifer,
                    heads,
                    stage.factors,
                    stage.time,
                    -rises,
                    speeds if is_transient else None,
                )

    def masses(self) -> np.ndarray:
        """This rank's part of the storage, (batch or 1, unknowns)."""
        return np.ascontiguousarray((self.aquifer.elements.lumping @ self.aquifer.storage).T)

    def by_number(self, unknowns: np.ndarray, fixed: np.ndarray | float = 0) -> np.ndarray:
        """From (batch, unknowns) to (values, batch). Each sample stays together in memory."""
        values = np.empty((len(unknowns), self.aquifer.elements.values)).T
        values[: unknowns.shape[1]], values[unknowns.shape[1] :] = unknowns.T, fixed
        return values

    def _states(self) -> Iterator[State]:
        aquifer, masses, wells = self.aquifer, self.masses(), self.aquifer.properties.wells
        last = before = np.zeros((aquifer.batch, masses.shape[1]))
        for stage in self.stages:
            start = last + stage.momentum * (last - before) if stage.momentum else last
            source = masses / stage.span * start
            source[:, wells.unknowns] += (stage.factors * aquifer.rates.T) @ wells.sources
            before, last = last, self.solve(stage.span, source[:, None])[:, 0]
            if self._keep or stage.time is not None:
                state = State(stage, last, (last - start) / stage.span)
                if self._keep:
                    self.states.append(state)
                yield state
