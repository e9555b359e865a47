"""One level of a user's problem: a sampler of its coefficients, and an engine for each mesh."""

from __future__ import annotations

import gc
from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from mlmc_hpc.fields.base import Sampler
from mlmc_hpc.model import Facts, Level, Outputs, PullBack
from mlmc_hpc.models.forms.batched import BatchedEngine
from mlmc_hpc.models.forms.newton import NewtonEngine
from mlmc_hpc.models.forms.problem import Problem, UnfitError
from mlmc_hpc.noise import normals

_SAME = 1e-8  # relative; above a solver's tolerance


class FormLevel(Level):
    """`sampler` yields the samples k of each of the `problems`: the level's and its partner's."""

    def __init__(
        self,
        problems: Sequence[Problem],
        sampler: Sampler,
        field_facts: Facts,
        parameters: Mapping[str, Any],
        batch_limit: int,
    ) -> None:
        self._sampler, self._field_facts, self._comm = sampler, field_facts, problems[0].mesh.comm
        self.inputs, self.local_inputs = sampler.inputs, sampler.local_inputs
        self._unknowns = problems[0].space.dim()
        obstacles = [_obstacle(each, batch_limit) for each in problems]
        trials: list[Any] = [None] * len(problems)
        if not all(obstacles):
            trials = list(sampler.sample(self._trial_inputs(2)))
        first = None
        if problems[0].steps and len(problems) == 1:
            first = next(sampler.sample(0 * self._trial_inputs(1)))[0]
        self._engines = [
            _engine(*each, parameters, batch_limit, first)
            for each in zip(problems, obstacles, trials, strict=True)
        ]
        self.batch = self._engines[0].batch

    @property
    def facts(self) -> Facts:  # type: ignore[override]  # PETSc reads some options only as it solves
        form = {"unknowns": self._unknowns, **self._engines[0].facts}
        return {**self._field_facts, "form": form}

    def evaluate(self, xi: np.ndarray) -> Outputs:
        return self._engines[0](next(self._sampler.sample(xi)))

    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        samples = zip(self._engines, self._sampler.sample(xi), strict=True)
        fine, coarse = (engine(k) for engine, k in samples)
        return fine, coarse

    def differentiate(self, xi: np.ndarray, name: str) -> tuple[Outputs, PullBack] | None:
        engine = self._engines[0]
        if not (isinstance(engine, BatchedEngine) and engine.can_differentiate(name)):
            return None
        k, to_inputs = self._sampler.differentiate(xi)
        outputs, to_coefficients = engine.differentiate(k, name)
        return outputs, lambda weights: to_inputs(to_coefficients(weights))

    def coarsening(self) -> Any:
        return self._sampler.coarsening()

    def important_inputs(self, count: int) -> np.ndarray:
        return self._sampler.important_inputs(count)

    def input_counts(self) -> Mapping[str, int]:
        return self._sampler.input_counts

    def close(self) -> None:
        """PETSc keeps its copies of a communicator until the last object on it is destroyed."""
        self._sampler.close()
        self._engines.clear()
        gc.collect()
        fd.PETSc.garbage_cleanup(self._comm)

    def _trial_inputs(self, count: int) -> np.ndarray:
        mine = sum(map(len, self.local_inputs or [range(self.inputs)]))
        return normals(0, 0, 0, count * mine).reshape(count, mine)


def _obstacle(problem: Problem, batch_limit: int) -> str:
    if problem.mesh.comm.size > 1:
        return "ranks share it"
    if problem.space.dim() > batch_limit:
        return "it has more unknowns than batch_limit"
    return problem.obstacle()


def _engine(
    problem: Problem,
    obstacle: str,
    trials: np.ndarray,
    parameters: Mapping[str, Any],
    batch_limit: int,
    repeated: np.ndarray | None,
) -> BatchedEngine | NewtonEngine:
    """`repeated` is a sample with which to check that the steps leave nothing behind."""
    start, batched = problem.solution.copy(deepcopy=True), None
    try:
        if not obstacle:
            batched = BatchedEngine(problem.spare() if problem.steps else problem, trials)
    except UnfitError as error:
        obstacle = str(error)
    if batched and not problem.steps:
        return batched
    engine = NewtonEngine(problem, start, {} if batched else parameters, obstacle, batch_limit)
    if repeated is not None:
        engine.require_no_memory(repeated)
    if not batched or _agree(batched, engine, trials[0]):
        return batched or engine
    reason = "its batched steps do not give Firedrake's answer"
    return NewtonEngine(problem, start, parameters, reason, batch_limit)


def _agree(batched: BatchedEngine, engine: NewtonEngine, k: np.ndarray) -> bool:
    try:
        expected = engine.solution(k)
    except (ArithmeticError, fd.ConvergenceError):
        return False
    return bool(abs(batched.solution(k) - expected).max() <= _SAME * abs(expected).max())
