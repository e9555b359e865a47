"""The adjoint of a site's flow, for both elements. Arrays end in the axes (batch, k).

The residuals r = loads − c M p add up to zero at each unknown. So with A λ = ∂Q/∂p, whatever
changes r at fixed heads changes Q by (∂Q/∂r + λ) · dr. Time steps are undone from the last one.
"""

import math
from collections.abc import Mapping

import numpy as np

from mlmc_hpc.models.darcy.site.aquifer import Coefficients, Gradients
from mlmc_hpc.models.darcy.site.flow import Flow, products
from mlmc_hpc.models.darcy.site.history import History
from mlmc_hpc.models.darcy.site.parameters import transposed
from mlmc_hpc.models.darcy.site.sums import Array


class Adjoint:
    """`add` takes the slopes of k sums at each time, and `gradients` ends it. Collective."""

    def __init__(self, history: History, k: int) -> None:
        self._history, self._aquifer = history, history.aquifer
        self._elements, self._wells = history.aquifer.elements, history.aquifer.properties.wells
        self._by = Gradients(history.aquifer, k)
        self._by_steady = np.zeros((*history.steady.shape, k))
        self._by_state: dict[float | None, tuple[np.ndarray, np.ndarray]] = {}  # rise and speed

    def add(self, flow: Flow, slopes: Mapping[Array, np.ndarray]) -> None:
        by, elements, bored = self._by, self._elements, self._wells.bored
        by_head, by_drawdown, by_speed = np.zeros((3, *self._by_steady.shape))
        for array, slope in slopes.items():
            match array:
                case "log_conductivity":
                    by.log_conductivity += slope
                case "heads":
                    by_head += slope
                case "drawdown":
                    by_drawdown += slope
                case "flux":
                    by.log_conductivity += np.einsum("cab,cabk->cbk", flow.flux, slope)
                    weighted = flow.conductivity[:, None, :, None] * slope
                    by_head -= transposed(elements.conduction, weighted)
                case "rates_over_k":
                    own = slope[bored] * np.exp(-self._aquifer.log_at_wells)[..., None]
                    by.log_at_wells -= flow.rates[bored, :, None] * own
                    by.rates[bored] += flow.factors[bored, None, None] * own
                case "residuals" | "rim_residuals":
                    if array == "rim_residuals":
                        on_rim, slope = slope, np.zeros(by.loads.shape)
                        slope[self._aquifer.properties.rim] = on_rim
                    by_head += self._through_residuals(flow.heads, flow.factors, slope)
                    if flow.speed is not None:
                        self._through_storage(flow.speed, slope[: len(elements.part)], by_speed)
        self._by_steady += by_head
        self._by_state[flow.time] = self._unknowns(by_head - by_drawdown), self._unknowns(by_speed)

    def gradients(self) -> Coefficients:
        history, unknown = self._history, self._elements.keys.size
        if history.stages:
            self._undo_stages()
        dual = history.solve(math.inf, self._unknowns(self._by_steady))
        factors = np.full(len(self._aquifer.rates), 0.0 if history.stages else 1.0)
        by_head = self._through_residuals(history.steady, factors, self._by_place(dual))
        self._by.fixed_heads += (self._by_steady + by_head)[unknown:]
        return self._aquifer.pull_back(self._by)

    def _undo_stages(self) -> None:
        history, by = self._history, self._by
        masses = history.masses()[:, None]
        by_last, by_before, by_mass = np.zeros((3, *self._unknowns(self._by_steady).shape))
        for stage, rise, speed in reversed(history.states):
            by_rise, by_speed = self._by_state.get(stage.time, (0, 0))
            dual = history.solve(stage.span, by_last + by_rise + by_speed / stage.span)
            by_start = (masses * dual - by_speed) / stage.span
            by_last, by_before = (
                by_before + (1 + stage.momentum) * by_start,
                -stage.momentum * by_start,
            )
            by_mass -= dual * speed[:, None]
            by_place = self._by_place(dual)
            self._through_matrices(history.by_number(rise), by_place)
            self._through_wells(stage.factors, by_place)
        by.storage += transposed(self._elements.lumping, by_mass.transpose(2, 0, 1))

    def _through_residuals(
        self, heads: np.ndarray, factors: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Adds what the residuals owe to the aquifer, and gives their gradients in the heads."""
        self._by.loads += slopes
        self._through_wells(factors, slopes)
        self._through_matrices(heads, slopes)
        weighted = self._aquifer.coefficients[:, None, :, None] * slopes
        return -transposed(self._elements.stiffness, weighted)

    def _through_matrices(self, heads: np.ndarray, slopes: np.ndarray) -> None:
        self._by.coefficients -= np.einsum("epb,epbk->ebk", products(self._elements, heads), slopes)

    def _through_wells(self, factors: np.ndarray, slopes: np.ndarray) -> None:
        held, shares, cells = self._wells.held, self._wells.shares, self._wells.cells
        self._by.rates[held] += np.einsum("w,wp,wpbk->wbk", factors[held], shares, slopes[cells])

    def _through_storage(self, speed: np.ndarray, slopes: np.ndarray, by_speed: np.ndarray) -> None:
        numbers, weighted = (
            self._elements.numbers,
            self._elements.shares[:, None, None, None] * slopes,
        )
        self._by.storage -= np.einsum("cpb,cpbk->cbk", speed[numbers], weighted)
        np.subtract.at(by_speed, numbers, self._aquifer.storage[:, None, :, None] * weighted)

    def _unknowns(self, by_number: np.ndarray) -> np.ndarray:
        """As the solvers take them: (batch, k, unknowns)."""
        return by_number[: self._elements.keys.size].transpose(1, 2, 0)

    def _by_place(self, dual: np.ndarray) -> np.ndarray:
        spread = transposed(self._elements.assembly, dual.transpose(2, 0, 1))
        return spread.reshape(self._by.loads.shape)
