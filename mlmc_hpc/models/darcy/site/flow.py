"""A batch of solutions at one time, on one rank's cells. The batch is the last axis of arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlmc_hpc.models.darcy.site.aquifer import Aquifer
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.models.darcy.site.paths import Flows


@dataclass
class Flow:
    aquifer: Aquifer
    heads: np.ndarray  # by number, above the datum
    factors: np.ndarray  # on the wells' rates
    time: float = np.inf
    drawdown: np.ndarray | None = None  # by number, if the site needs it
    speed: np.ndarray | None = None  # ∂p/∂t by number, if the flow is transient
    journeys: dict[Any, Any] = field(default_factory=dict)  # those tracked so far, by release

    @property
    def elements(self) -> Elements:
        return self.aquifer.elements

    @property
    def log_conductivity(self) -> np.ndarray:
        return self.aquifer.log_conductivity

    @property
    def conductivity(self) -> np.ndarray:
        return self.aquifer.coefficients[: len(self.elements.part)]

    @cached_property
    def gradient(self) -> np.ndarray:
        """∇p by cell and axis."""
        return self._by_cell(self.elements.gradient @ self.heads)

    @cached_property
    def flux(self) -> np.ndarray:
        """−k A ∇p by cell and axis, which is the flux of P1."""
        return -self.conductivity[:, None] * self._by_cell(self.elements.conduction @ self.heads)

    @cached_property
    def residuals(self) -> np.ndarray:
        """By element and place: the load, less coefficient · matrix · heads."""
        residuals = products(self.elements, self.heads)
        residuals *= -self.aquifer.coefficients[:, None]
        return self._with_loads(residuals, np.arange(len(self.elements.part)))

    @cached_property
    def rim_residuals(self) -> np.ndarray:
        """Those of the elements by which water leaves the aquifer, which are far fewer."""
        own, elements = self.aquifer.properties, self.elements
        residuals = own.rim_matrices @ self.heads[elements.numbers[elements.hosts[own.rim]]]
        residuals *= -self.aquifer.coefficients_of(own.rim)[:, None]
        return self._with_loads(residuals, own.rim[own.rim < len(elements.part)])

    @cached_property
    def facet_flows(self) -> Flows:
        """With RT0, the flows out of each cell through its facets."""
        aquifer, elements, cells = self.aquifer, self.elements, len(self.elements.part)
        inside = np.flatnonzero(elements.exchanges.facets < 0)
        loads = np.zeros((0, 0, 0))
        if inside.size or len(self.factors) or aquifer.recharge is not None:
            blank = np.zeros((len(elements), elements.part.dimension + 1, aquifer.batch))
            loads = self._with_loads(blank, np.arange(cells))[:cells]
        if inside.size:
            of_exchanges = self.rim_residuals[-len(elements.exchanges) :]
            np.add.at(loads, elements.exchanges.hosts[inside], of_exchanges[inside])
        given = self.heads.T, aquifer.by_sample, loads, aquifer.pores
        return Flows(elements.system.matrices, elements.numbers, *map(np.ascontiguousarray, given))

    @property
    def rates(self) -> np.ndarray:
        return self.factors[:, None] * self.aquifer.rates

    @cached_property
    def rates_over_k(self) -> np.ndarray:
        """By well, for those of this rank whose heads are asked for, and else 0."""
        bored, found = self.aquifer.properties.wells.bored, np.zeros(self.rates.shape)
        found[bored] = self.rates[bored] * np.exp(-self.aquifer.log_at_wells)
        return found

    def _with_loads(self, residuals: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For the residuals of these cells, and then of all exchanges."""
        aquifer, shares, count = self.aquifer, self.elements.shares, len(cells)
        residuals[count:] += aquifer.exchange_loads()
        if aquifer.recharge is not None:
            residuals[:count] += (shares[cells, None] * aquifer.recharge[cells])[:, None]
        if self.speed is not None:
            stored = shares[cells, None] * aquifer.storage[cells]
            residuals[:count] -= stored[:, None] * self.speed[self.elements.numbers[cells]]
        wells, rates = aquifer.properties.wells, self.rates
        for well, cell, own in zip(wells.held, wells.cells, wells.shares, strict=True):
            residuals[slice(*cells.searchsorted([cell, cell + 1]))] += np.outer(own, rates[well])
        return residuals

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        part = self.elements.part
        return values.reshape(len(part), part.dimension, self.aquifer.batch)


def products(elements: Elements, heads: np.ndarray) -> np.ndarray:
    """Each element's matrix times its heads, by element, place and sample."""
    shape = len(elements), elements.part.dimension + 1, heads.shape[1]
    return (elements.stiffness @ heads).reshape(shape)
