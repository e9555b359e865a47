"""Monte Carlo or quasi-Monte Carlo, in a study that asks for a sensitivity."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.monte_carlo.method import MonteCarlo
from mlmc_hpc.methods.sensitivity.groups import ModelInputs
from mlmc_hpc.methods.sensitivity.indices import SensitivityFunctionals
from mlmc_hpc.methods.sensitivity.sampler import (
    FURTHER_SOLVE,
    Design,
    SensitivitySampler,
    distinct_groups,
)
from mlmc_hpc.model import FIRST_LEVELS, InputGroup
from mlmc_hpc.parallel.tasks import TaskResult
from mlmc_hpc.results.result import Result
from mlmc_hpc.statistics.requests import MOST_COMPONENTS, Requests


class Sensitivity(MonteCarlo):
    """Each sample keeps its own inputs and outputs, and has further solves beside them."""

    functionals = SensitivityFunctionals

    def __init__(self, problem: Problem) -> None:
        self._groups = _groups_of(problem)
        statistics = dict(problem.statistics)
        # With its groups spelt out, since a stored channel of sums is named for them.
        for name, groups in self._groups.items():
            spelt = tuple((label, tuple(map(str, each))) for label, each in groups.items())
            statistics[name] = statistics[name]._replace(groups=spelt)
        self._designs = {
            Requests(statistics).channel_of(name): Design(statistics[name].of, (*groups.values(),))
            for name, groups in self._groups.items()
        }
        self.solves = 2 + len(distinct_groups(self._designs))
        super().__init__(replace(problem, statistics=statistics))

    def work(self) -> SensitivitySampler:
        return SensitivitySampler(**vars(super().work()), designs=self._designs)

    def require_outputs(self, layout: Layout) -> None:
        super().require_outputs(layout)
        for name in self._groups:
            size = self._designs[self.requests.channel_of(name)].size(layout)
            if size > MOST_COMPONENTS:
                raise InputError(
                    f"statistics.{name}: has {size:,} indices; {MOST_COMPONENTS:,} at most"
                )

    def record(self, result: TaskResult) -> None:
        for index, cause in result.value.failures.items() if self._replay.waiting else ():
            if FURTHER_SOLVE in cause:
                raise RunError(
                    f"sample {index} of {result.task.term} failed:\n"
                    f"{result.value.traceback or cause}\nIt is stored, and cannot be taken out of "
                    "the other estimates. Ask for the sensitivity in a run with another output."
                )
        super().record(result)

    def summary(self, finished: bool) -> Result:
        result = super().summary(finished)
        for name in (name for name in self._groups if name in result):
            result.quantities[name] = replace(result[name], at=list(self._groups[name]))
            if finished and np.isnan(result[name].mean).any():
                of = self.requests.statistics[name].of
                result.warnings.append(f"{name!r} has no value where {of!r} never varied.")
        return result


def _groups_of(problem: Problem) -> dict[str, dict[str, InputGroup]]:
    """By statistic, and then by label."""
    model, keys, found = problem.model, problem.keys, {}
    sure = max(FIRST_LEVELS - 1, model.resolved_level, keys.min_level or 0)
    level = len(keys.samples) - 1 if keys.samples else min(sure, problem.resources.max_level)
    inputs = ModelInputs(model, level)
    for name, statistic in problem.statistics.items():
        if statistic.kind != "sensitivity":
            continue
        key = f"statistics.{name}"
        if statistic.of in model.meshes:
            raise InputError(
                f"{key}.of: {statistic.of!r} is a whole field, which has no sensitivity; ask for "
                "that of its values at some points"
            )
        if _applies(keys.relative_tolerance, name) and not _applies(keys.tolerance, name):
            raise InputError(
                f"{key}: an index may be 0, so a relative tolerance alone may never be met. Give "
                f"{name!r} a tolerance too, such as 0.01."
            )
        found[name] = inputs.groups(key, statistic.groups)
        if len(found[name]) == 1 and not statistic.groups:
            problem.note(
                f"{key}: the model has one input, {next(iter(found[name]))!r}, whose index is 1 by "
                "definition. Make more of it uncertain, or name parts of an array in groups."
            )
    return found


def _applies(tolerance: float | Mapping[str, float] | None, name: str) -> bool:
    return name in tolerance if isinstance(tolerance, Mapping) else bool(tolerance)
