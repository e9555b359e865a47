"""One level of a `FunctionModel`. Markov chains call `evaluate` for every step, so it is lean."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.model import Level, Outputs, PullBack
from mlmc_hpc.models.output_check import OutputCheck

if TYPE_CHECKING:
    from mlmc_hpc.models.function import FunctionModel

_BATCH_NORMALS = 2**18  # few enough to stay in cache
_BATCH_SECONDS = 0.02  # of a function that takes one sample at a time


class FunctionLevel(Level):
    def __init__(self, model: FunctionModel, level: int) -> None:
        self._model, self._level = model, level
        self._simulate, self._vectorized = model._simulate, model._vectorized
        self.inputs, fine = model._inputs_on(level)
        self._coarse_inputs, coarse = model._inputs_on(level - 1) if level else (self.inputs, fine)
        self._variables = {level - 1: coarse, level: fine}
        self._most = max(1, min(model._largest_batch, _BATCH_NORMALS // self.inputs))
        self.batch = self._most if self._vectorized else 1
        self._check = OutputCheck(lambda: model._origin(model._simulate), model.meshes)
        # By level and batch: the form of the outputs that last passed the check.
        self._accepted: dict[int, dict[int, list[Any]]] = {level - 1: {}, level: {}}
        self._shared: np.ndarray | None = None  # with the partner, if not simply the leading ones
        if model._coarsen:
            return
        try:
            if fine and coarse:
                shared = fine.shared_with(coarse)
                self._shared = None if (shared == np.arange(len(shared))).all() else shared
            elif self._coarse_inputs > self.inputs:
                raise ModelError(
                    f"inputs: level {level} takes {self.inputs}, fewer than the "
                    f"{self._coarse_inputs} of level {level - 1}; they must not fall with the level"
                )
        except ModelError as error:
            raise self._blame(error, model._inputs) from None

    def evaluate(self, xi: np.ndarray) -> Outputs:
        return self._run(self._level, xi)

    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        # A copy, made first, in case the function writes into its argument.
        partner = np.array(self._partner(xi))
        return self._run(self._level, xi), self._run(self._level - 1, partner)

    def differentiate(self, xi: np.ndarray, name: str) -> tuple[Outputs, PullBack] | None:
        if not (adjoint := self._model._adjoint_of(name)):
            return None
        level, named = self._level, self._variables[self._level]

        def pull_back(weights: np.ndarray) -> np.ndarray:
            if self._vectorized:
                calls: Any = [(named.values(xi) if named else xi.copy(), weights)]
            else:
                calls = zip(named.rows(xi) if named else xi.copy(), weights, strict=True)
            found = []
            for x, w in calls:
                gradient, shape = adjoint(level, x, w), (*w.shape[:-1], self.inputs)
                try:
                    found.append(np.array(named.join(gradient, shape[:-1]) if named else gradient))
                    if found[-1].shape != shape:
                        raise ModelError(
                            f"adjoint must return the shape {shape}, not {found[-1].shape}"
                        )
                except (ModelError, ValueError) as error:
                    raise self._blame(error, adjoint) from None
            gradients = found[0] if self._vectorized else np.array(found)
            return gradients * named.slopes(xi)[:, None] if named else gradients

        return self.evaluate(xi.copy()), pull_back

    def coarsening(self) -> Any:
        """Column by column, from what `coarsen` makes of unit vectors."""
        if not self._model._coarsen and self._shared is None:
            return None
        from scipy import sparse

        if self._shared is not None:
            return sparse.csr_array(sparse.identity(self.inputs))[self._shared]
        starts = range(0, self.inputs, self._most)
        units = (np.eye(min(self._most, self.inputs - at), self.inputs, at) for at in starts)
        return sparse.vstack([sparse.csr_array(self._partner(each)) for each in units]).T

    def _partner(self, xi: np.ndarray) -> np.ndarray:
        coarsen, level = self._model._coarsen, self._level
        if coarsen is None:
            return xi[:, : self._coarse_inputs] if self._shared is None else xi[:, self._shared]
        xi = xi.copy()
        partner = coarsen(level, xi) if self._vectorized else [coarsen(level, x) for x in xi]
        if np.shape(partner) != (len(xi), self._coarse_inputs):
            fault = (
                f"coarsen must return the {self._coarse_inputs} inputs of level {level - 1} for "
                f"each sample, but {len(xi)} samples gave the shape {np.shape(partner)}"
            )
            raise self._blame(fault, coarsen)
        return np.asarray(partner)

    def _blame(self, fault: object, function: Any) -> ModelError:
        return ModelError(f"{fault}{self._model._origin(function)}")

    def _run(self, level: int, xi: np.ndarray) -> Outputs:
        named = self._variables[level]
        if self._vectorized:
            returned = self._simulate(level, named.values(xi) if named else xi)
        else:
            returned = self._one_by_one(level, named.rows(xi) if named else xi)
        outputs: dict[str, np.ndarray] = {}
        form: list[Any] = []
        try:
            for name, values in returned.items():
                # A copy, in case the function hands out the same buffer every time.
                outputs[name] = array = np.array(values)
                # A vectorised call has no time for more, and the run checks every batch again.
                form.append(name if self._vectorized else (name, array.shape, array.dtype))
        except (AttributeError, ValueError):
            raise self._check.unreadable(level, returned) from None
        if form != self._accepted[level].get(len(xi)):
            self._check(level, outputs, len(xi))
            self._accepted[level][len(xi)] = form
        return outputs

    def _one_by_one(self, level: int, samples: Any) -> Mapping[str, list[Any]]:
        columns: dict[str, list[Any]] = {}
        began, done = time.perf_counter(), 0
        for x in samples:
            returned = self._simulate(level, x)
            try:
                for name, value in returned.items():
                    copy = value if isinstance(value, float) else np.array(value)
                    if not done:
                        columns[name] = [copy]
                    else:
                        columns[name].append(copy)
                if len(returned) != len(columns):
                    raise KeyError
            except (AttributeError, KeyError, ValueError):
                raise self._check.odd_one(level, returned, columns) from None
            done += 1
        if level == self._level:
            # A run can stop only between batches, and repeats one that raises.
            rate = done / max(time.perf_counter() - began, 1e-9)
            self.batch = max(1, min(int(_BATCH_SECONDS * rate), self._most))
        return columns
