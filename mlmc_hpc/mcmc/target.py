"""The posterior on one level."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mlmc_hpc.mcmc.state import State
from mlmc_hpc.mcmc.subspace import Linearisation
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.likelihood import Misfit

Weigh = Callable[[np.ndarray], np.ndarray]
"""From the observed output F (batch, values) to weights (batch, k, values) on it."""


class Evaluation(NamedTuple):
    """Arrays start with the batch, and are zero where a solve has failed."""

    failed: np.ndarray
    values: np.ndarray
    fields: dict[str, np.ndarray]
    gradients: np.ndarray | None = None  # of weights · F, of shape (batch, k, inputs)


class Forward(Protocol):
    """A level of the model, for any number of inputs at once."""

    inputs: int
    layout: Layout
    observed: slice  # among the components

    def __call__(self, x: np.ndarray, weigh: Weigh | None = None) -> Evaluation: ...

    def coarsening(self, coarse_inputs: int) -> Any: ...


class Target:
    def __init__(self, forward: Forward, misfit: Misfit, with_gradient: bool = False) -> None:
        self.forward, self.misfit = forward, misfit
        self._weigh = (lambda observed: misfit.slope(observed)[:, None]) if with_gradient else None

    def __call__(self, x: np.ndarray, coarse: State | None = None) -> State:
        failed, values, fields, gradients = self.forward(x, self._weigh)
        gradient = None if gradients is None else gradients[:, 0]
        return State(x, values, fields, self._misfits(values, failed), gradient, coarse)

    def reweighed(self, state: State, coarse: State | None) -> State:
        """Of a state that may have been found with another error model."""
        gradient = self(state.x).gradient if self._weigh else None
        misfit = self._misfits(state.values, np.isinf(state.misfit))
        return replace(state, misfit=misfit, gradient=gradient, coarse=coarse)

    def linearised(self, x: np.ndarray) -> Linearisation:
        """In all inputs. Where a solve fails, the rows are zero."""
        whitener = self.misfit.whitener
        found = self.forward(
            x, lambda each: np.broadcast_to(whitener, (len(each), *whitener.shape))
        )
        assert found.gradients is not None
        residuals = self.misfit.residuals(found.values[:, self.forward.observed])
        targets = np.einsum("bki,bi->bk", found.gradients, x) - residuals
        return Linearisation(found.gradients, targets)

    def _misfits(self, values: np.ndarray, failed: np.ndarray) -> np.ndarray:
        misfits = self.misfit(values[:, self.forward.observed])
        misfits[failed] = np.inf
        return misfits
