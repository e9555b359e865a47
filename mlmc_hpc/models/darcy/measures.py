"""The quantities of the embedded engine and their partial derivatives, set up once per grid."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mlmc_hpc.models.darcy.network import Network
from mlmc_hpc.models.darcy.problem import (
    FluxNorm,
    LogConductivityField,
    Outflow,
    PressureAverages,
    PressureField,
    PressureNorm,
    Quantity,
    average_matrix,
    outflow_weight,
)
from mlmc_hpc.solvers.grid import Grid

_LARGEST_DENSE = 2**13  # entries of a matrix, up to which a sparse product costs more to start


class State(NamedTuple):
    """A batch of solutions."""

    log_conductivity: np.ndarray
    conductance: np.ndarray
    head: np.ndarray


class Slopes(NamedTuple):
    """Derivatives of k weighted sums Q per sample, in which k enters only by a term ψᵀ A p."""

    by_head: np.ndarray
    psi: np.ndarray | float = 0


class Measure(NamedTuple):
    """`slopes` takes weights of shape (batch, k, values)."""

    value: Callable[[State], np.ndarray]
    slopes: Callable[[State, np.ndarray], Slopes] | None = None


def measure(quantity: Quantity, network: Network, source: np.ndarray) -> Measure:
    match quantity:
        case Outflow(logarithm):
            outflow = _outflow(network, source)
            return _logarithm(outflow) if logarithm else outflow
        case FluxNorm():
            return Measure(partial(_flux_norm, network.grid))
        case PressureField():
            return Measure(lambda state: state.head)
        case LogConductivityField():
            return Measure(lambda state: state.log_conductivity)
        case PressureNorm():
            return _pressure_norm(network)
        case PressureAverages():
            return _averages(network, quantity)


def _outflow(network: Network, source: np.ndarray) -> Measure:
    @cache
    def psi() -> np.ndarray:
        return outflow_weight(network.grid, np.indices(network.grid.shape)).ravel()

    def dissipation(state: State) -> np.ndarray:
        """pᵀ A p. Without a source it is the outflow, with the square of the solver's error."""
        return network.energy(state.conductance, state.head)

    def value(state: State) -> np.ndarray:
        flows = network.apply(state.conductance, psi())
        return source @ psi() - np.einsum("bn,bn->b", state.head, flows)

    def slopes(state: State, weights: np.ndarray) -> Slopes:
        return Slopes(-weights * network.apply(state.conductance, psi())[:, None], -weights * psi())

    return Measure(value if source.any() else dissipation, slopes)


def _logarithm(inner: Measure) -> Measure:
    def slopes(state: State, weights: np.ndarray) -> Slopes:
        assert inner.slopes
        return inner.slopes(state, weights / inner.value(state)[:, None, None])

    return Measure(lambda state: np.log(inner.value(state)), slopes)


def _flux_norm(grid: Grid, state: State) -> np.ndarray:
    stride = grid.strides[0]
    drops = state.head[:, :-stride] - state.head[:, stride:]
    return abs(state.conductance[:, 0, :-stride] * drops).sum(axis=1) / grid.cells


def _pressure_norm(network: Network) -> Measure:
    def value(state: State) -> np.ndarray:
        return np.sqrt(np.einsum("bn,bn->b", state.head, network.mass(state.head)))

    def slopes(state: State, weights: np.ndarray) -> Slopes:
        return Slopes(weights * (network.mass(state.head) / value(state)[:, None])[:, None])

    return Measure(value, slopes)


def _averages(network: Network, quantity: PressureAverages) -> Measure:
    matrix = average_matrix(network.grid, quantity)
    if len(quantity.boxes) * network.grid.nodes <= _LARGEST_DENSE:
        matrix = matrix.toarray()
    transposed, chosen = matrix.T, 0 if quantity.scalar else slice(None)

    def slopes(_: State, weights: np.ndarray) -> Slopes:
        by_head = weights.reshape(-1, weights.shape[2]) @ matrix
        return Slopes(by_head.reshape(*weights.shape[:2], -1))

    return Measure(lambda state: (state.head @ transposed)[:, chosen], slopes)
