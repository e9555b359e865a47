"""From what is random in a batch of samples to the numbers in their equations, and back."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.models.darcy.site.parameters import Affine, Placed
from mlmc_hpc.models.darcy.site.wells import Wells
from mlmc_hpc.solvers.exponential import exponential


class Coefficients(NamedTuple):
    """What is random in a batch of flows. Each array has the batch as its first axis."""

    log_conductivity: np.ndarray
    source: np.ndarray | None
    rates: np.ndarray
    numbers: np.ndarray = np.zeros((1, 0))


class Properties:
    """A site's parameters on one rank's elements, as functions of its uncertain numbers."""

    def __init__(self, elements: Elements) -> None:
        self.elements, self.wells = elements, Wells(elements)
        self.porosity, self.thickness, self.storage, self.recharge = map(
            self._by_cell, ("porosity", "thickness", "storage", "recharge")
        )
        self.has_recharge = bool(self.recharge)
        self.head, self.conductance, self.inflow = map(
            elements.exchanges.values, ("head", "conductance", "inflow")
        )
        self.head.known -= elements.datum
        self.fixed_heads = elements.fixed_heads()

        # Only the few elements beside fixed heads and the exchanges have loads in every study.
        unknown, cells = elements.keys.size, len(elements.part)
        beside_fixed = (elements.numbers >= unknown).any(axis=1)
        self.rim = np.append(np.flatnonzero(beside_fixed), np.arange(cells, len(elements)))
        self.rim_matrices = elements.system.matrices[self.rim]
        self.rim_values = (elements.numbers[elements.hosts[self.rim]] - unknown).clip(-1)
        numbers = elements.system.unknowns[self.rim].ravel()
        places = np.flatnonzero(numbers >= 0)
        self.rim_unknowns, rows = np.unique(numbers[places], return_inverse=True)
        shape = self.rim_unknowns.size, numbers.size
        self.rim_assembly = scipy.sparse.csr_array((np.ones(places.size), (rows, places)), shape)

    def _by_cell(self, name: str) -> Affine:
        site, part = self.elements.site, self.elements.part
        layers = site.layers(name, part.centres, part.ancestors)
        terms = (Placed(each, rows, part.centres[rows]) for each, rows in layers if each)
        return Affine(len(part), len(site.numbers), terms)


class Gradients:
    """Of k sums in an `Aquifer`'s arrays, added up as they are found. Axes end in (batch, k)."""

    def __init__(self, aquifer: "Aquifer", k: int) -> None:
        elements, rows = aquifer.elements, (aquifer.batch, k)
        self.log_conductivity, self.storage = np.zeros((2, len(elements.part), *rows))
        self.log_at_wells = np.zeros((len(aquifer.log_at_wells), *rows))
        self.coefficients = np.zeros((len(elements), *rows))
        self.loads = np.zeros((len(elements), elements.part.dimension + 1, *rows))
        self.fixed_heads = np.zeros((len(aquifer.fixed_heads), *rows))
        self.rates = np.zeros((len(aquifer.rates), *rows))


class Aquifer:
    """A batch of samples. It is the last axis of each array, of length 1 if they are all alike."""

    def __init__(self, properties: Properties, fields: Coefficients) -> None:
        self.properties, self.elements = properties, properties.elements
        self.batch, self.numbers = len(fields.log_conductivity), fields.numbers.T
        cells, self.rates = len(self.elements.part), fields.rates.T
        self.log_conductivity, self.log_at_wells = np.split(fields.log_conductivity.T, [cells])
        self.fixed_heads = properties.fixed_heads(self.numbers)
        self._head = properties.head(self.numbers)
        self._conductance = properties.conductance(self.numbers)
        # An exchange's load is this times M · 1.
        self.supply = properties.inflow(self.numbers) + self._conductance * self._head
        self.recharge = None if fields.source is None else fields.source.T[:cells]
        if properties.has_recharge:
            given = properties.recharge(self.numbers)
            self.recharge = given if self.recharge is None else given + self.recharge
        # The elements' coefficients, with the batch first.
        self.by_sample = self._joined(exponential(self.log_conductivity.T), self._conductance)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """By element: k, and then the exchanges' conductances."""
        return np.ascontiguousarray(self.by_sample.T)

    def coefficients_of(self, elements: np.ndarray) -> np.ndarray:
        return self.by_sample[:, elements].T

    @cached_property
    def storage(self) -> np.ndarray:
        return self.properties.storage(self.numbers)

    @cached_property
    def pores(self) -> np.ndarray:
        """The water in a cell, per unit of its volume or area."""
        return self.properties.porosity(self.numbers) * self.properties.thickness(self.numbers)

    def for_solver(self, span: float) -> np.ndarray:
        """The coefficients (batch, elements) for an implicit step of this length in time."""
        if not self.elements.site.timeline:
            return self.by_sample
        return self._joined(self.by_sample, self.storage / span)

    def source(self, with_wells: bool) -> np.ndarray:
        """The right side (batch, unknowns) of the steady equations."""
        own, elements = self.properties, self.elements
        fixed = np.vstack([self.fixed_heads, np.zeros(self.fixed_heads.shape[1])])[own.rim_values]
        loads = -self.coefficients_of(own.rim)[:, None] * (own.rim_matrices @ fixed)
        loads[len(loads) - len(self.supply) :] += self.exchange_loads()
        total = np.zeros((self.batch, elements.keys.size))
        total[:, own.rim_unknowns] = (own.rim_assembly @ loads.reshape(-1, self.batch)).T
        if self.recharge is not None:
            total += (elements.lumping @ self.recharge).T
        if with_wells:
            total[:, own.wells.unknowns] += self.rates.T @ own.wells.sources
        return total

    def exchange_loads(self) -> np.ndarray:
        return self.elements.exchanges.sizes[..., None] * self.supply[:, None]

    def pull_back(self, by: Gradients) -> Coefficients:
        own, elements, cells = self.properties, self.elements, len(self.elements.part)
        by_log = by.log_conductivity + self.coefficients[:cells, :, None] * by.coefficients[:cells]
        by_recharge = by.loads[:cells].sum(axis=1) * elements.shares[:, None, None]
        by_supply = np.einsum("ep,epbk->ebk", elements.exchanges.sizes, by.loads[cells:])
        by_number = (
            own.recharge.pull_back(by_recharge)
            + own.storage.pull_back(by.storage)
            + own.fixed_heads.pull_back(by.fixed_heads)
            + own.inflow.pull_back(by_supply)
            + own.head.pull_back(self._conductance[..., None] * by_supply)
            + own.conductance.pull_back(by.coefficients[cells:] + self._head[..., None] * by_supply)
        )
        by_log = np.concatenate([by_log, by.log_at_wells])
        by_source = np.concatenate([by_recharge, 0 * by.log_at_wells])
        found = by_log, by_source, by.rates, by_number
        return Coefficients(*(each.transpose(1, 2, 0) for each in found))

    def _joined(self, by_sample: np.ndarray, further: np.ndarray) -> np.ndarray:
        if not len(further):
            return by_sample
        return np.hstack([by_sample, np.broadcast_to(further.T, (self.batch, len(further)))])
