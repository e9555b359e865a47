"""A coefficient that is a plain function of a few standard normals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.fields.base import Adjoint, Normals, Points
from mlmc_hpc.models.forms.blame import Place

_STEP = 2.0**-25  # balances a forward difference's two errors, near 1e-7 each


class Formulas(Normals):
    """The values of several functions f(xi, x) of the same inputs, side by side.

    `points` has, for the level and for its partner, the x of each function.
    """

    def __init__(self, places: Sequence[Place], inputs: int, points: Sequence[Points]) -> None:
        super().__init__(inputs)
        self._places, self._points = places, points

    def sample(self, xi: np.ndarray) -> Iterator[np.ndarray]:
        return (self._values(xi, x) for x in self._points)

    def differentiate(self, xi: np.ndarray) -> tuple[np.ndarray, Adjoint]:
        """By forward differences, which cost no solve."""
        x, steps = self._points[0], _STEP * np.eye(self.inputs)
        values = self._values(xi, x)

        def pull_back(w: np.ndarray) -> np.ndarray:
            changes = (self._values(at + steps, x) - k for at, k in zip(xi, values, strict=True))
            return np.array([a @ b.T for a, b in zip(w, changes, strict=True)]) / _STEP

        return values, pull_back

    def _values(self, xi: np.ndarray, points: Points) -> np.ndarray:
        parts = [values_of(place, xi, x) for place, x in zip(self._places, points, strict=True)]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def values_of(place: Place, xi: np.ndarray, x: np.ndarray) -> np.ndarray:
    # Copies, in case the function writes into its arguments.
    values = np.asarray(place.function(xi.copy(), x.copy()))
    if values.dtype.kind not in "biuf" or values.shape not in ((len(xi), len(x)), (len(xi), 1)):
        shapes = f"({len(xi)}, {len(x)}) or ({len(xi)}, 1)"
        text = f"a coefficient must be real, of shape (batch, points) or (batch, 1): here {shapes}"
        raise ModelError(str(place.mistake(f"{text}, not {values.dtype} of shape {values.shape}")))
    return np.broadcast_to(values, (len(xi), len(x)))
