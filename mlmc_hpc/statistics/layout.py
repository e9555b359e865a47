"""Named scalar and array quantities, side by side in one vector of components."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.model import Outputs


@dataclass(frozen=True)
class Layout:
    """The shape of one sample of each quantity. Components are in the order of sorted names."""

    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def of(cls, outputs: Outputs, batch: int) -> Layout:
        if not outputs:
            raise ModelError("the model returned no outputs")
        for name, values in outputs.items():
            if not isinstance(name, str):
                raise ModelError(f"the names of outputs must be strings, not {name!r}")
            array = np.asarray(values)
            if array.dtype.kind not in "biuf" or array.size == 0:
                raise ModelError(f"output {name!r} must be real numbers, not {array!r:.80}")
            if array.shape[:1] != (batch,):
                raise ModelError(
                    f"output {name!r} has the shape {array.shape} for a batch of {batch}: "
                    "its first axis must be the batch"
                )
        return cls({name: np.shape(values)[1:] for name, values in outputs.items()})

    def require_same(self, other: Layout, level: int) -> None:
        if other != self:
            raise ModelError(
                "outputs must have the same names and shapes in every sample on every level, "
                f"but level {level} gave {other.shapes} beside {self.shapes}"
            )

    def join(self, outputs: Outputs) -> np.ndarray:
        """Outputs as an array of shape (components, batch)."""
        arrays = [np.asarray(outputs[name], float) for name in sorted(self.shapes)]
        return np.concatenate([array.reshape(len(array), -1).T for array in arrays])

    def split(self, components: np.ndarray) -> dict[str, np.ndarray]:
        """One vector of components as an array per quantity."""
        names = sorted(self.shapes)
        ends = np.cumsum([math.prod(self.shapes[name]) for name in names])
        parts = dict(zip(names, np.split(components, ends[:-1]), strict=True))
        return {name: parts[name].reshape(shape) for name, shape in self.shapes.items()}
