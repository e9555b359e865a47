"""One level of a `FunctionModel`. Markov chains call `evaluate` for every step, so it is lean."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.fields.base import in_turns
from mlmc_hpc.model import Level, Outputs, PullBack
from mlmc_hpc.models.python.field_inputs import LevelFields, Values
from mlmc_hpc.models.python.output_check import OutputCheck

if TYPE_CHECKING:
    from mlmc_hpc.models.python.function import Adjoint, FunctionModel

_BATCH_NORMALS = 2**18  # few enough to stay in cache
_BATCH_SECONDS = 0.02  # of a function that takes one sample at a time


class FunctionLevel(Level):
    """A sample's normals are the `_own` ones of counts and distributions, then the fields'."""

    def __init__(self, model: FunctionModel, level: int) -> None:
        self._model, self._level = model, level
        self._simulate, self._vectorized = model._simulate, model._vectorized
        self._own, fine = model._coupled_inputs_on(level)
        self._coarse_inputs, coarse = model._inputs_on(level - 1) if level else (self._own, fine)
        self._variables = {level - 1: coarse, level: fine}
        is_last = model.levels == level + 1
        self._fields = fields = LevelFields(model._fields, level, self._own, is_last)
        self.inputs = fields.end
        self.facts = {
            name: dict(each.facts) for name, each in fields.samplers.items() if each.facts
        }
        shapes = fields.shapes[0] | (fine.shapes if fine else {})
        self._shapes = {name: shapes[name] for name in fine.names} if fine else {}
        self._size = self._own + sum(map(math.prod, fields.shapes[0].values()))  # of the values
        largest = max(self.inputs, self._size)
        self._most = max(1, min(model._largest_batch, _BATCH_NORMALS // largest))
        self.batch = self._most if self._vectorized else 1
        self._check = OutputCheck(lambda: model._origin(model._simulate), model.meshes)
        # By level and batch: the form of the outputs that last passed the check.
        self._accepted: dict[int, dict[int, list[Any]]] = {level - 1: {}, level: {}}
        # By level: normals and their values, which `named_inputs` leaves for the solve after it.
        self._ready: dict[int, tuple[np.ndarray, Values]] = {}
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
        if not self._fields.samplers:
            return self._run(self._level, xi)
        return self._run(self._level, xi[:, : self._own], *self._fields.values(xi))

    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        own, (fine, coarse) = xi[:, : self._own], self._fields.values(xi, paired=True)
        # A copy, made first, in case the function writes into its argument.
        partner = np.array(self._partner(own))
        return self._run(self._level, own, fine), self._run(self._level - 1, partner, coarse)

    def named_inputs(
        self, xi: np.ndarray, paired: bool, largest: float = math.inf
    ) -> list[Outputs]:
        levels, own = range(self._level, self._level - 1 - paired, -1), xi[:, : self._own]
        if not self._variables[self._level]:
            return [{} for _ in levels]
        # A field takes as long to make as the sample's own did, so only a small one is made.
        has_fields = any(math.prod(each) <= largest for each in self._fields.shapes[0].values())
        fields = self._fields.values(xi, paired) if has_fields else [{} for _ in levels]
        normals = [own, self._partner(own)] if paired else [own]
        found: list[Outputs] = []
        for level, its_own, its_fields in zip(levels, map(np.array, normals), fields, strict=True):
            named = self._variables[level]
            values = named.values(its_own) if named else {}
            self._ready[level] = its_own, values
            small = {name: each for name, each in values.items() if each[:1].size <= largest}
            found.append(_copies(small) | its_fields if named else {})
        return found

    def important_inputs(self, count: int) -> Sequence[int] | np.ndarray:
        """With fields the names take turns, so that a long array crowds out no leading mode."""
        if not (self._fields.samplers and (named := self._variables[self._level])):
            return range(count)
        orders = {name: np.arange(at.start, at.stop) for name, at in named.places.items()}
        orders |= self._fields.important_inputs(count)
        return in_turns([orders[name] for name in named.names])[:count]

    def input_counts(self) -> Mapping[str, int]:
        named, fields = self._variables[self._level], self._fields.samplers.items()
        return named.counts | {n: e.inputs for n, e in fields} if named else super().input_counts()

    def differentiate(self, xi: np.ndarray, name: str) -> tuple[Outputs, PullBack] | None:
        if not (adjoint := self._model._adjoint_of(name)):
            return None
        own, named = xi[:, : self._own], self._variables[self._level]
        fields, through_fields = self._fields.differentiate(xi)

        def pull_back(weights: np.ndarray) -> np.ndarray:
            x = named.values(own, _copies(fields)) if named else own.copy()
            if self._vectorized:
                gradients = self._gradients(adjoint, x, weights)
            else:
                calls = zip(_rows(x), weights, strict=True)
                gradients = np.array([self._gradients(adjoint, *each) for each in calls])
            if not named:
                return gradients
            ends = list(itertools.accumulate(map(math.prod, self._shapes.values())))
            by_name = dict(zip(self._shapes, np.split(gradients, ends[:-1], axis=2), strict=True))
            by_own = [named.pull_back(own, by_name)] if self._own else []
            return np.concatenate([*by_own, *through_fields(by_name)], axis=2)

        return self._run(self._level, own.copy(), _copies(fields)), pull_back

    def coarsening(self) -> Any:
        if not (self._model._coarsen or self._fields.samplers) and self._shared is None:
            return None
        from scipy import sparse

        blocks = [each.coarsening() for each in self._fields.samplers.values()]
        if self._own:
            blocks.insert(0, self._own_coarsening())
        return sparse.block_diag(blocks) if blocks[1:] else blocks[0]

    def close(self) -> None:
        for sampler in self._fields.samplers.values():
            sampler.close()

    def _own_coarsening(self) -> Any:
        """Column by column, from what `coarsen` makes of unit vectors."""
        from scipy import sparse

        own = self._own
        if not self._model._coarsen:
            rows = slice(self._coarse_inputs) if self._shared is None else self._shared
            return sparse.csr_array(sparse.identity(own))[rows]
        units = (np.eye(min(self._most, own - at), own, at) for at in range(0, own, self._most))
        return sparse.vstack([sparse.csr_array(self._partner(each)) for each in units]).T

    def _gradients(self, adjoint: Adjoint, x: Any, weights: np.ndarray) -> np.ndarray:
        """One call of the user's adjoint, with all values side by side in a last axis."""
        found, leading = adjoint(self._level, x, weights), weights.shape[:-1]
        try:
            if self._shapes and isinstance(found, Mapping):
                shapes = {name: np.shape(each) for name, each in found.items()}
                wanted = {name: leading + shape for name, shape in self._shapes.items()}
                if shapes != wanted:
                    raise ModelError(f"adjoint must return the shapes {wanted}, not {shapes}")
                return np.concatenate([np.reshape(found[n], (*leading, -1)) for n in wanted], -1)
            if (joined := np.array(found)).shape != (shape := (*leading, self._size)):
                raise ModelError(f"adjoint must return the shape {shape}, not {joined.shape}")
        except (ModelError, ValueError) as error:
            raise self._blame(error, adjoint) from None
        return joined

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

    def _run(self, level: int, xi: np.ndarray, fields: Values | None = None) -> Outputs:
        named = self._variables[level]
        ready = self._ready.pop(level, None)
        if named and ready and np.array_equal(ready[0], xi):
            values = ready[1] | (fields or {})
            x: Any = {name: values[name] for name in named.names}
        else:
            x = named.values(xi, fields) if named else xi
        if self._vectorized:
            returned = self._simulate(level, x)
        else:
            returned = self._one_by_one(level, _rows(x))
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


def _rows(x: np.ndarray | Values) -> Any:
    """The argument of each sample, from that of a batch."""
    if not isinstance(x, dict):
        return x
    return [dict(zip(x, row, strict=True)) for row in zip(*x.values(), strict=True)]


def _copies(values: Values) -> Values:
    return {name: each.copy() for name, each in values.items()}
