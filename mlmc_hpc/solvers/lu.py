"""Sparse L D U factorisation of many matrices of one pattern, one matrix per SIMD lane."""

from typing import Any

import numpy as np

from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.fronts import Ordering
from mlmc_hpc.solvers.lanes import LANES
from mlmc_hpc.solvers.multifrontal import LaneMultifrontal

LARGEST_MULTIPLIER = 1e3  # in L and U: what threshold pivoting would accept


class LaneLu(LaneMultifrontal):
    """Lanes cannot exchange rows, so a matrix that would need it is left to SuperLU."""

    _halves = 2

    def __init__(
        self, system: Cellwise, owners: np.ndarray | None = None, ordering: Ordering | None = None
    ) -> None:
        super().__init__(system, owners, ordering)
        self._system, self._owners = system, slice(None) if owners is None else owners
        self._pivoted: dict[int, Any] = {}
        self._is_alone = False

    def factorise(self, coefficients: np.ndarray) -> None:
        from scipy.sparse.linalg import splu

        super().factorise(coefficients)
        is_stable = self._growth[: len(coefficients)] <= LARGEST_MULTIPLIER**4
        self._is_alone = len(coefficients) == 1
        self._pivoted = {
            int(sample): splu(self._system.matrix(coefficients[sample, self._owners]))
            for sample in np.flatnonzero(~is_stable)
            if np.isfinite(coefficients[sample]).all()
        }

    def substitute(self, vectors: np.ndarray, transposed: bool = False) -> None:
        found = []
        for sample, factors in self._pivoted.items():
            # A matrix that is alone serves all lanes.
            lanes = range(len(vectors) * LANES) if self._is_alone else [sample]
            for lane in lanes:
                vector = vectors[lane // LANES, : self.size, lane % LANES]
                found.append((vector, factors.solve(vector.copy(), "T" if transposed else "N")))
        super().substitute(vectors, transposed)
        for vector, solution in found:
            vector[:] = solution
