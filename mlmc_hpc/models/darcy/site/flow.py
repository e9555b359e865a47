"""A batch of solutions at one time, on one rank's cells. The batch is the last axis of arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlmc_hpc.models.darcy.site.aquifer import Aquifer
from mlmc_hpc.models.darcy.site.elements import Elements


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
        aquifer, elements, cells = self.aquifer, self.elements, len(self.elements.part)
        residuals = products(elements, self.heads)
        residuals *= -aquifer.coefficients[:, None]
        residuals[cells:] += aquifer.exchange_loads()
        if aquifer.recharge is not None:
            residuals[:cells] += (elements.shares[:, None] * aquifer.recharge)[:, None]
        if self.speed is not None:
            stored = elements.shares[:, None] * aquifer.storage
            residuals[:cells] -= stored[:, None] * self.speed[elements.numbers]
        if (wells := aquifer.properties.wells).held.size:
            loads = wells.shares[..., None] * self.rates[wells.held, None]
            np.add.at(residuals, wells.cells, loads)
        return residuals

    @cached_property
    def facet_flows(self) -> np.ndarray:
        """With RT0, the flows out of each cell through its facets."""
        elements, residuals = self.elements, self.residuals
        if (elements.exchanges.facets >= 0).all():
            return residuals[: len(elements.part)]
        by_cell = elements.hosting @ residuals.reshape(len(residuals), -1)
        return by_cell.reshape(-1, *residuals.shape[1:])

    @property
    def rates(self) -> np.ndarray:
        return self.factors[:, None] * self.aquifer.rates

    @cached_property
    def rates_over_k(self) -> np.ndarray:
        """By well, for those of this rank whose heads are asked for, and else 0."""
        bored, found = self.aquifer.properties.wells.bored, np.zeros(self.rates.shape)
        found[bored] = self.rates[bored] * np.exp(-self.aquifer.log_at_wells)
        return found

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        part = self.elements.part
        return values.reshape(len(part), part.dimension, self.aquifer.batch)


def products(elements: Elements, heads: np.ndarray) -> np.ndarray:
    """Each element's matrix times its heads, by element, place and sample."""
    shape = len(elements), elements.part.dimension + 1, heads.shape[1]
    return (elements.stiffness @ heads).reshape(shape)
