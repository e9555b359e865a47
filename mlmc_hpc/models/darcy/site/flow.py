"""A batch of solutions on one rank's cells. The batch is the last axis of every array."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mlmc_hpc.meshes.probes import Probe
from mlmc_hpc.models.darcy.site.description import Journey
from mlmc_hpc.models.darcy.site.elements import Elements


@dataclass
class Flow:
    elements: Elements
    conductivity: np.ndarray  # by cell
    loads: np.ndarray  # of sources and wells, by cell and place
    heads: np.ndarray  # by number, above the datum
    times: dict[Journey, np.ndarray] = field(default_factory=dict)

    @cached_property
    def gradient(self) -> np.ndarray:
        """By cell and axis."""
        return self._by_cell(self.elements.gradient @ self.heads, self.elements.part.dimension)

    @cached_property
    def residuals(self) -> np.ndarray:
        """By cell and place. With RT0 they are the flows out through the facets."""
        products = self._by_cell(self.elements.stiffness @ self.heads, self.loads.shape[1])
        return self.loads - self.conductivity[:, None] * products

    def head(self, cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
        values = self.heads[self.elements.numbers[cells]]
        return self.elements.datum + np.einsum(
            "...i,...ib->...b", self.elements.basis(positions), values
        )

    def flux(self, probe: Probe) -> np.ndarray:
        """With RT0 it is Σ Fᵢ (x − vertex i) / (d · volume), for the flows F through the facets."""
        part, cells = self.elements.part, probe.cells
        if not self.elements.site.mixed:
            return -self.conductivity[cells, None] * self.gradient[cells]
        corners = part.corners[cells] - part.centres[cells, None]
        arms = probe.positions[:, None] @ corners - corners
        sizes = part.dimension * part.volumes[cells, None, None]
        return arms.swapaxes(1, 2) @ self.residuals[cells] / sizes

    def _by_cell(self, values: np.ndarray, rows: int) -> np.ndarray:
        return values.reshape(len(self.conductivity), rows, self.heads.shape[1])
