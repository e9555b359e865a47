"""A model with further outputs, which are functions of another model's."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_hpc.errors import ModelError, source_lines
from mlmc_hpc.layout import Layout
from mlmc_hpc.model import CensoredOutputs, InputGroup, Level, Model, Outputs, PullBack
from mlmc_hpc.models.origin import OwnModel, declare, origin_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Derive = Callable[[Outputs], Outputs]


class DerivedModel(OwnModel):
    """All but the outputs is as in `model`. The further ones have no adjoint."""

    def __init__(self, model: Model, derive: Derive) -> None:
        self._model, self._derive = model, derive
        self.refinement, self.levels = model.refinement, model.levels
        self.resolved_level, self.parallel = model.resolved_level, model.parallel
        self.meshes, self.censoring = model.meshes, model.censoring
        # `derive` is the user's code, so a stored run must be checked against it.
        origin = origin_of(model)
        identity = {**origin.identity, "model.outputs": "extended by with_outputs"}
        changed = {"identity": identity, "revision": "", "self_contained": False, "outputs": ()}
        declare(self, **vars(origin) | changed)

    def _definition(self) -> dict[str, Any]:
        return {"the study's model": self._model, "the function of with_outputs": self._derive}

    def build(self, level: int, comm: Intracomm | None) -> Level:
        return _DerivedLevel(self._model.build(level, comm), self._derive, comm)

    def work(self, level: int) -> float | None:
        return self._model.work(level)

    def memory(self, level: int, ranks: int) -> float:
        return self._model.memory(level, ranks)

    def preferred_ranks(self, level: int) -> int:
        return self._model.preferred_ranks(level)

    def input_counts(self, level: int) -> Mapping[str, int | None]:
        return self._model.input_counts(level)

    def input_tie(self, level: int, group: InputGroup) -> str:
        return self._model.input_tie(level, group)


def _forwarded(name: str) -> Any:
    """Not a copy, since a level may change its batch or its facts as it goes."""
    return property(lambda self: getattr(self._level, name))


class _DerivedLevel(Level):
    inputs, batch, facts = map(_forwarded, ("inputs", "batch", "facts"))
    local_inputs, local_points = map(_forwarded, ("local_inputs", "local_points"))

    def __init__(self, level: Level, derive: Derive, comm: Intracomm | None) -> None:
        self._level, self._derive, self._comm = level, derive, comm
        self._further: set[str] | None = None  # the names, once they are known

    def evaluate(self, xi: np.ndarray) -> Outputs:
        return self._extended(self._level.evaluate(xi), len(xi), 0)

    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        fine, coarse = self._level.evaluate_pair(xi)
        return self._extended(fine, len(xi), 0), self._extended(coarse, len(xi), 1)

    def differentiate(self, xi: np.ndarray, name: str) -> tuple[Outputs, PullBack] | None:
        if self._further is None:
            self.evaluate(xi.copy())
        if name in (self._further or ()) or not (found := self._level.differentiate(xi, name)):
            return None
        return self._extended(found[0], len(xi), 0), found[1]

    def important_inputs(self, count: int) -> Sequence[int] | np.ndarray:
        return self._level.important_inputs(count)

    def named_inputs(
        self, xi: np.ndarray, paired: bool, largest: float = math.inf
    ) -> list[Outputs]:
        return self._level.named_inputs(xi, paired, largest)

    def input_counts(self) -> Mapping[str, int]:
        return self._level.input_counts()

    def coarsening(self) -> Any:
        return self._level.coarsening()

    def close(self) -> None:
        self._level.close()

    def _extended(self, outputs: Outputs, batch: int, member: int) -> Outputs:
        points = {name: each[member] for name, each in self.local_points.items()}
        further = self._derive(_WholeOutputs(outputs, points, self._comm))
        try:
            if not (isinstance(further, Mapping) and further):
                raise ModelError(f"its function must return a dict of arrays, not {further!r:.80}")
            if taken := sorted(further.keys() & outputs.keys()):
                raise ModelError(f"the model has an output {taken[0]!r}; return only further ones")
            Layout.of(further, batch)
        except ModelError as error:
            raise ModelError(f"with_outputs: {error}{source_lines(self._derive)}") from None
        self._further = set(further)
        # Copies, since the function may use its arrays again for the partner.
        joined = {**outputs, **{name: np.array(each) for name, each in further.items()}}
        if isinstance(outputs, CensoredOutputs):
            return CensoredOutputs(joined, outputs.fates)
        return joined


class _WholeOutputs(Mapping[str, np.ndarray]):
    """Copies of the outputs. A field that ranks share is gathered only if it is asked for."""

    def __init__(self, outputs: Outputs, points: Outputs, comm: Intracomm | None) -> None:
        self._outputs, self._points, self._comm = outputs, points, comm

    def __getitem__(self, name: str) -> np.ndarray:
        values = np.array(self._outputs[name])
        if name not in self._points:
            return values
        mine = self._points[name], values
        points, parts = zip(*(self._comm.allgather(mine) if self._comm else [mine]), strict=True)
        return np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(points))]

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._outputs))

    def __len__(self) -> int:
        return len(self._outputs)
