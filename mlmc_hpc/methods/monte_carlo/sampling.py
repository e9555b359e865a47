"""Rank 0's side of independent samples: it adds them up, and counts their failures."""

from typing import Any

from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.estimators.adaptive import Adaptive
from mlmc_hpc.estimators.allocation import Doubling, Independent, Weighted
from mlmc_hpc.estimators.base import Estimator
from mlmc_hpc.estimators.multilevel import Multilevel
from mlmc_hpc.estimators.single_level import SingleLevel
from mlmc_hpc.estimators.state import RunState
from mlmc_hpc.inference.observations import likelihood_of
from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.monte_carlo.diagnostics import SampleDiagnostics
from mlmc_hpc.methods.monte_carlo.keys import Keys
from mlmc_hpc.methods.monte_carlo.points import identity_of, points_of
from mlmc_hpc.methods.monte_carlo.sampler import Sampler
from mlmc_hpc.methods.telescoping.choices import declared_cost, estimator_for, limits_of
from mlmc_hpc.methods.telescoping.forecast import Forecast
from mlmc_hpc.methods.telescoping.method import TelescopingMethod
from mlmc_hpc.parallel.tasks import TaskResult
from mlmc_hpc.statistics.accumulator import BatchResult
from mlmc_hpc.statistics.functionals.base import Functionals
from mlmc_hpc.statistics.requests import Requests


def estimator_of(problem: Problem, adaptive: type[Adaptive] = Adaptive) -> Estimator:
    keys: Keys = problem.keys
    random = Weighted() if problem.observations else Independent()
    allocation = Doubling(keys.shifts) if keys.quasi_random else random
    kind = Multilevel if keys.multilevel else SingleLevel
    structure = kind(limits_of(problem), allocation, keys.richardson)
    return estimator_for(problem, structure, adaptive, keys.quasi_random)


class IndependentSampling(TelescopingMethod):
    """With observations, each sample is weighed by its likelihood."""

    adaptive: type[Adaptive] = Adaptive
    functionals: type[Functionals] = Functionals
    diagnostics: type[SampleDiagnostics] = SampleDiagnostics
    solves = 1  # for each copy of a sample

    def __init__(self, problem: Problem) -> None:
        keys: Keys = problem.keys
        model, observations, resources = problem.model, problem.observations, problem.resources
        if keys.richardson and model.meshes:
            raise InputError(
                "estimator.richardson: the error of a whole field has no one shape to extrapolate; "
                f"leave out this key, or {next(iter(model.meshes))!r}"
            )
        self._points = points_of(keys, problem.seed, problem.directory)
        likelihood = None
        if observations:
            likelihood = likelihood_of(observations, problem.directory, problem.note)
        requests = Requests(
            problem.statistics,
            tuple(model.meshes),
            self._points.shifts,
            likelihood=likelihood,
            weighs=observations is not None,
            censored=dict(model.censoring),
            copies=2 if keys.antithetic else 1,
        )
        run = RunState(
            estimator_of(problem, self.adaptive),
            declared_cost(problem, requests.copies * self.solves),
            resources.ranks_per_sample,
            self.functionals(requests, model.meshes, keys.norm),
        )
        super().__init__(
            problem, run, self.diagnostics(run, problem), Forecast(run, resources.workers)
        )

    @property
    def identity(self) -> dict[str, Any]:
        identity = identity_of(self._points, self.problem.keys)
        if likelihood := self.requests.likelihood:
            identity["observations"] = likelihood.identity
        return identity

    def work(self) -> Sampler:
        problem = self.problem
        return Sampler(self._points, self.requests, problem.max_failures, problem.keep_samples)

    def record(self, result: TaskResult) -> None:
        batch: BatchResult = result.value
        if batch.layout and not self.run.layout:
            self.require_outputs(batch.layout)
        self.run.record(batch)
        if batch.failures:
            self._enforce_allowance(batch)

    def _after_decision(self) -> None:
        """New targets may take in failures that idle ranks met ahead of time."""
        self._enforce_allowance()

    def _enforce_allowance(self, latest: BatchResult | None = None) -> None:
        allowed, accumulators = self.problem.max_failures, self.run.accumulators
        if sum(len(accumulator.failures) for accumulator in accumulators.values()) <= allowed:
            return
        failed = [
            (term, index)
            for term, accumulator in accumulators.items()
            for index in accumulator.failed
        ]
        if len(failed) <= allowed:
            return
        term, index = failed[0]
        if latest:
            term, index = latest.term, max(latest.failures)
        cause = accumulators[term].failures[index]
        if latest and latest.traceback and index == latest.stop - 1:
            cause = latest.traceback
        lines = [f"sample {index} of {term} failed:", cause]
        if allowed:
            lines.append(f"That makes {len(failed)} failures, and max_failures is {allowed}.")
        if command := self.problem.sample_command:
            name = f"--level {term.level} --index {index}" + (
                " --alone" if term.could_be_paired else ""
            )
            lines.append(f"To rerun it alone: {command} {name}")
            if (ranks := accumulators[term].ranks) > 1:
                lines.append(f"To rerun it as it ran, put 'mpiexec -n {ranks}' in front.")
        lines.append(
            "Running again retries it. To leave failed samples out instead, at the risk of a "
            f"bias, {'raise' if allowed else 'set'} {'run.' if command else ''}max_failures."
        )
        raise RunError("\n".join(lines))
