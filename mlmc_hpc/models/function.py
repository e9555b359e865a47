"""A plain Python function as a model."""

from __future__ import annotations

import numbers
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_hpc.errors import InputError, ModelError
from mlmc_hpc.model import Level, MeshOfLevel, Model, Outputs, PullBack

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Enough to hide the cost of a call, and few enough to stay in cache.
_BATCH_SAMPLES = 2**14
_BATCH_NORMALS = 2**18
_BATCH_SECONDS = 0.02  # of a function that takes one sample at a time


class FunctionModel(Model):
    """The model `simulate(level, xi) -> {name: scalar or array}`, where xi is standard normal.

    inputs      the length of xi, or a function of the level that gives it
    vectorized  xi has shape (batch, inputs), and each output has the batch as its first axis
    levels      the number of levels, if the last one is the truth
    work        a function of the level: the cost of one call, in any unit. With it one seed gives
                one answer; without it sample counts follow measured time.
    coarsen     `coarsen(level, xi)` gives the inputs of the partner on level − 1, which must again
                be independent standard normals. By default they are the leading inputs.
    refinement  the factor by which each level divides the mesh width or time step
    meshes      for outputs that are whole fields, by name: `mesh(level)` gives points and simplices
    adjoint     `adjoint(level, xi, weights)` gives weights @ J, for the Jacobian J of the observed
                output and `weights` of shape (k, values); if vectorized, each has the batch first
    """

    def __init__(
        self,
        simulate: Callable[[int, np.ndarray], Mapping[str, Any]],
        inputs: int | Callable[[int], int],
        *,
        vectorized: bool = False,
        levels: int | None = None,
        work: Callable[[int], float] | None = None,
        coarsen: Callable[[int, np.ndarray], np.ndarray] | None = None,
        refinement: float = 2,
        meshes: Mapping[str, MeshOfLevel] | None = None,
        adjoint: Callable[[int, np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        functions = {"simulate": simulate, "work": work, "coarsen": coarsen, "adjoint": adjoint}
        for name, function in functions.items():
            if not callable(function) and (function is not None or name == "simulate"):
                raise InputError(f"{name}: must be a function, not {function!r}")
        self._simulate, self._inputs, self._vectorized = simulate, inputs, vectorized
        self._work, self._coarsen, self._adjoint = work, coarsen, adjoint
        self.levels = None if levels is None else _count("levels", levels)
        if isinstance(refinement, bool) or not isinstance(refinement, numbers.Real):
            raise InputError(f"refinement: must be a number above 1, not {refinement!r}")
        if not (isinstance(meshes or {}, Mapping) and all(map(callable, (meshes or {}).values()))):
            raise InputError("meshes: must map the name of an output to a function of the level")
        self.refinement, self.meshes = float(refinement), dict(meshes or {})
        self._input_count(0)

    def build(self, level: int, comm: Intracomm | None) -> Level:
        return _FunctionLevel(self, level)

    def work(self, level: int) -> float | None:
        return self._work(level) if self._work else None

    def _input_count(self, level: int) -> int:
        return _count("inputs", self._inputs(level) if callable(self._inputs) else self._inputs)


class _FunctionLevel(Level):
    def __init__(self, model: FunctionModel, level: int) -> None:
        self._model, self._level = model, level
        self.inputs = model._input_count(level)
        self._coarse_inputs = model._input_count(max(level - 1, 0))
        self._most = max(1, min(_BATCH_SAMPLES, _BATCH_NORMALS // self.inputs))
        self.batch = self._most if model._vectorized else 1
        if self._coarse_inputs > self.inputs and not model._coarsen:
            raise ModelError(
                f"inputs: level {level} takes {self.inputs}, fewer than the "
                f"{self._coarse_inputs} of level {level - 1}; they must not fall with the level"
            )

    def evaluate(self, xi: np.ndarray) -> Outputs:
        return self._run(self._level, xi)

    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        # A copy, made first, in case the function writes into its argument.
        partner = np.array(self._partner(xi))
        return self._run(self._level, xi), self._run(self._level - 1, partner)

    def differentiate(self, xi: np.ndarray, name: str) -> tuple[Outputs, PullBack] | None:
        if not (adjoint := self._model._adjoint):
            return None

        def pull_back(weights: np.ndarray) -> np.ndarray:
            if self._model._vectorized:
                return np.asarray(adjoint(self._level, xi.copy(), weights))
            rows = zip(xi.copy(), weights, strict=True)
            return np.array([adjoint(self._level, *row) for row in rows])

        return self.evaluate(xi.copy()), pull_back

    def coarsening(self) -> Any:
        """Column by column, from what `coarsen` makes of unit vectors."""
        if not self._model._coarsen:
            return None
        from scipy import sparse

        starts = range(0, self.inputs, self._most)
        units = (np.eye(min(self._most, self.inputs - at), self.inputs, at) for at in starts)
        return sparse.vstack([sparse.csr_array(self._partner(each)) for each in units]).T

    def _partner(self, xi: np.ndarray) -> np.ndarray:
        coarsen, level = self._model._coarsen, self._level
        if coarsen is None:
            return xi[:, : self._coarse_inputs]
        xi = xi.copy()
        partner = coarsen(level, xi) if self._model._vectorized else [coarsen(level, x) for x in xi]
        if np.shape(partner) != (len(xi), self._coarse_inputs):
            raise ModelError(
                f"coarsen must return the {self._coarse_inputs} inputs of level {level - 1} for "
                f"each sample, but {len(xi)} samples gave the shape {np.shape(partner)}"
            )
        return np.asarray(partner)

    def _run(self, level: int, xi: np.ndarray) -> Outputs:
        if self._model._vectorized:
            return self._call(level, xi)
        began = time.perf_counter()
        rows = [self._call(level, x) for x in xi]
        if level == self._level:
            # A run can stop only between batches, and repeats one that raises.
            rate = len(xi) / max(time.perf_counter() - began, 1e-9)
            self.batch = max(1, min(int(_BATCH_SECONDS * rate), self._most))
        try:
            if any(row.keys() != rows[0].keys() for row in rows):
                raise ValueError("different names")
            return {name: np.array([row[name] for row in rows]) for name in rows[0]}
        except ValueError as error:
            raise ModelError(
                f"the outputs on level {level} differ between samples in their names or shapes"
            ) from error

    def _call(self, level: int, xi: np.ndarray) -> Mapping[str, Any]:
        outputs = self._model._simulate(level, xi)
        if not isinstance(outputs, Mapping):
            raise ModelError(
                "the model must return a dict of outputs, such as {'q': value}, "
                f"not {type(outputs).__name__}"
            )
        # Copies, in case the function hands out the same buffer every time.
        return {
            name: value if isinstance(value, float) else np.array(value)
            for name, value in outputs.items()
        }


def _count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name}: must be a whole number of at least 1, not {value!r}")
    return int(value)
