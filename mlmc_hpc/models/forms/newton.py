"""Any problem, one sample at a time: Firedrake assembles, and PETSc solves on the group."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from petsctools import flatten_parameters  # type: ignore[import-not-found]

from mlmc_hpc.model import Outputs
from mlmc_hpc.models.forms.blame import Place
from mlmc_hpc.models.forms.problem import Problem
from mlmc_hpc.models.forms.snapshot import Snapshot, terminals
from mlmc_hpc.models.forms.solves import solve_for


class NewtonEngine:
    """Each sample begins from the Function `start`. `reason` says why it is not batched.

    `batch_limit` tells up to which size factorising beats AMG.
    """

    batch = 1

    def __init__(
        self,
        problem: Problem,
        start: Any,
        parameters: Mapping[str, Any],
        reason: str,
        batch_limit: int = 0,
    ) -> None:
        self._problem, self._start, self._reason = problem, start, reason
        chosen = flatten_parameters(dict(parameters))
        self._solver, self._nullspace = solve_for(problem, chosen, batch_limit)
        self._in_matrix: list[Any] = []
        self._assembled: Snapshot | None = None
        if problem.may_keep_matrix:
            self._in_matrix = [*terminals([problem.jacobian]), problem.mesh.coordinates]

    def __call__(self, k: np.ndarray) -> Outputs:
        rows = [self._sample(each) for each in k]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    @property
    def facts(self) -> dict[str, str | float]:
        name, unused = self._solver.name, ", ".join(self._solver.unused or ())
        unread = unused and f"{name} does not read solver_parameters {unused}."
        facts = {"solver": f"petsc: {name}", "not_batched_since": self._reason}
        warning = f"{unread} {self._nullspace.warning}".strip()
        return {**facts, "warning": warning} if warning else {**facts}

    def solution(self, k: np.ndarray) -> np.ndarray:
        self._sample(k)
        return np.array(self._problem.solution.dat.data_ro)

    def require_no_memory(self, k: np.ndarray) -> None:
        """`steps` changes Functions and Constants that only the user can put back."""
        first, second = self._sample(k), self._sample(k)
        for name in first:
            size = np.max(np.abs(first[name]))
            if np.max(np.abs(first[name] - second[name])) > 1e-6 * size:
                raise Place(self._problem.steps, returns=False).mistake(
                    f"steps: one sample gave two values of {name!r}. Only the solution is put back "
                    "between samples: begin by setting all else that the steps change."
                )

    def _sample(self, k: np.ndarray) -> dict[str, np.ndarray]:
        problem = self._problem
        fd.PETSc.garbage_cleanup(problem.mesh.comm)
        problem.set(k)
        self._assembled = None
        self._start.dat.copy(problem.solution.dat)
        if problem.steps:
            problem.steps(self._solve)
        else:
            self._solve()
        return {name: np.array(each()) for name, each in problem.quantities.items()}

    def _solve(self) -> None:
        is_kept = self._assembled is not None and self._assembled.holds()
        if self._in_matrix and not (is_kept := all(self._problem.mesh.comm.allgather(is_kept))):
            self._assembled = Snapshot(self._in_matrix)
        self._solver(is_kept)
        self._nullspace.centre()
