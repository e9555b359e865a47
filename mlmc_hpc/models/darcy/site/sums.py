"""Quantities that are sparse products with arrays of the flow, and so have an adjoint."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse

from mlmc_hpc.meshes.probes import Probe
from mlmc_hpc.models.darcy.problem import PressureAverages
from mlmc_hpc.models.darcy.site.aquifer import Properties
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.models.darcy.site.flow import Flow
from mlmc_hpc.models.darcy.site.quantities import (
    BoundaryFlow,
    Drawdown,
    FluxAverages,
    InWells,
    LogConductivity,
)
from mlmc_hpc.models.darcy.site.wells import Wells, bore_resistance

Array = Literal[
    "heads", "drawdown", "residuals", "rim_residuals", "flux", "log_conductivity", "rates_over_k"
]
Total = Callable[[np.ndarray], np.ndarray]  # over the ranks of a group


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """constant + Σ matrix · (an array of the flow, flattened), in the `shape` of one sample."""

    matrices: Mapping[Array, scipy.sparse.csr_array]
    shape: tuple[int, ...]
    total: Total
    constant: float = 0
    logarithm: bool = False

    def __call__(self, flow: Flow) -> np.ndarray:
        sums = self._sums(flow).reshape(*self.shape, -1)
        return np.log(sums) if self.logarithm else sums

    def slopes(self, flow: Flow, weights: np.ndarray) -> dict[Array, np.ndarray]:
        """The gradients of k weighted sums in each array, for weights (batch, k, values)."""
        if self.logarithm:
            weights = weights / self._sums(flow).T[:, None]
        rows, k = weights.reshape(-1, weights.shape[2]).T, weights.shape[1]
        return {
            array: (matrix.T @ rows).reshape(*getattr(flow, array).shape, k)
            for array, matrix in self.matrices.items()
        }

    def _sums(self, flow: Flow) -> np.ndarray:
        products = [
            matrix @ getattr(flow, array).reshape(-1, flow.aquifer.batch)
            for array, matrix in self.matrices.items()
        ]
        return self.constant + self.total(np.sum(products, axis=0))


def boundary_flow(properties: Properties, quantity: BoundaryFlow, total: Total) -> WeightedSums:
    """The residuals at fixed heads, less what the exchanges let in.

    A vertex is shared among the facets of fixed head at it.
    """
    elements = properties.elements
    part, heads, through = elements.part, elements.site.head_facets, quantity.through
    touching, exchanges = part.hierarchy.touching, elements.exchanges
    shares = touching(heads & through.facets) / np.maximum(touching(heads), 1)
    weights = shares[elements.entities[elements.hosts]]
    chosen = exchanges.facets >= 0
    if chosen.any():
        chosen &= through.facets[part.facet_entities[exchanges.hosts, exchanges.facets]]
    for name in through.conditions:
        chosen[exchanges.rows[name]] = True
    weights[len(part) :] -= chosen[:, None]
    matrix = scipy.sparse.csr_array(weights[properties.rim].reshape(1, -1))
    return WeightedSums({"rim_residuals": matrix}, (), total, logarithm=quantity.logarithm)


def in_wells(elements: Elements, wells: Wells, quantity: InWells, total: Total) -> WeightedSums:
    site, chosen = elements.site, list(quantity.wells)
    resistances = np.zeros(len(site.wells))
    for n in set(chosen) & set(wells.held):
        cell = int(wells.all_cells[n])
        resistances[n] = bore_resistance(site, elements.part.level, site.wells[n], cell)
    probes, bores = wells.probes[chosen], scipy.sparse.csr_array(np.diag(resistances)[chosen])
    shape = () if quantity.scalar else (len(chosen),)
    if quantity.drawdown:
        return WeightedSums({"drawdown": probes, "rates_over_k": -bores}, shape, total)
    return WeightedSums({"heads": probes, "rates_over_k": bores}, shape, total, elements.datum)


def averages(
    elements: Elements, quantity: PressureAverages, probes: Sequence[Probe], total: Total
) -> WeightedSums:
    part, d = elements.part, elements.part.dimension
    cells, positions, weights = map(np.concatenate, zip(*probes, strict=True))
    owners = np.repeat(np.arange(len(probes)), [len(each.cells) for each in probes])
    shape: tuple[int, ...] = () if quantity.scalar else (len(probes),)

    def matrix(size: int, columns: np.ndarray, factors: np.ndarray) -> scipy.sparse.csr_array:
        """Component i at a point is Σⱼ factors[point, i, j] · array[columns[point, j]]."""
        components = factors.shape[1]
        rows = (owners[:, None] * components + np.arange(components))[..., None]
        terms = np.broadcast_arrays(weights[:, None, None] * factors, rows, columns[:, None])
        values, *places = (each.ravel() for each in terms)
        return scipy.sparse.csr_array((values, places), (len(probes) * components, size))

    if isinstance(quantity, LogConductivity):
        picked = matrix(len(part), cells[:, None], np.ones((1, 1, 1)))
        return WeightedSums({"log_conductivity": picked}, shape, total)
    if not isinstance(quantity, FluxAverages):
        heads = matrix(elements.values, elements.numbers[cells], elements.basis(positions)[:, None])
        if isinstance(quantity, Drawdown):
            return WeightedSums({"drawdown": heads}, shape, total)
        return WeightedSums({"heads": heads}, shape, total, elements.datum)
    if not elements.site.mixed:
        fluxes = matrix(len(part) * d, cells[:, None] * d + np.arange(d), np.eye(d)[None])
        return WeightedSums({"flux": fluxes}, (*shape, d), total)
    # With RT0 it is Σ Fᵢ (x − vertex i) / (d · volume), for the flows F through the facets.
    corners = part.corners[cells] - part.centres[cells, None]
    arms = (positions[:, None] @ corners - corners) / (d * part.volumes[cells, None, None])
    facets = cells[:, None] * (d + 1) + np.arange(d + 1)
    fluxes = matrix(len(part) * (d + 1), facets, arms.swapaxes(1, 2))
    fluxes = fluxes @ scipy.sparse.kron(elements.hosting, np.eye(d + 1), "csr")
    return WeightedSums({"residuals": fluxes}, (*shape, d), total)
