"""The convergence test of a study: plain, fixed samples on each level, and what they show."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.estimators.base import MOST_SAMPLES
from mlmc_hpc.methods.keys import ADAPTIVE_GOALS, EstimatorKeys
from mlmc_hpc.methods.mlblue.keys import Keys as GroupKeys
from mlmc_hpc.methods.mlblue.prediction import gain_lines, with_gain
from mlmc_hpc.methods.monte_carlo.complexity import Complexity, complexity, with_rates_above
from mlmc_hpc.methods.monte_carlo.convergence import convergence_report
from mlmc_hpc.methods.monte_carlo.keys import Keys
from mlmc_hpc.methods.monte_carlo.points import plain_sample_command
from mlmc_hpc.methods.telescoping.keys import TelescopingKeys
from mlmc_hpc.results.result import Result
from mlmc_hpc.results.text import tag
from mlmc_hpc.runs.job import Job
from mlmc_hpc.sections import MOST_LEVELS
from mlmc_hpc.statistics.functionals.distributions import samples_for_a_density

LEVELS = 5
BEYOND_MIN_LEVEL = 3  # pairs, which is what it takes to see that α has settled
SAMPLES, LEAST_SAMPLES = 2000, 125  # halved from level to level


@dataclass(frozen=True, eq=False, repr=False)
class CheckResult(Result):
    """The result of a finished test, which shows as its report."""

    # By quantity: a Complexity for a scalar, and otherwise an array of them of its shape.
    complexity: dict[str, Any] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        flat = {name: list(np.ravel(each)) for name, each in self.complexity.items()}
        *tables, notes = convergence_report(self, flat).rsplit("\n\n", 1)
        return "\n\n".join([*tables, "\n".join([*gain_lines(self), notes])])

    def _repr_html_(self) -> str:
        return tag("pre", repr(self))


class Check:
    """Of the `study`'s job. `flag` is what messages put before the names of the two counts."""

    def __init__(self, study: Job, levels: int | None, samples: int | None, flag: str = "") -> None:
        self._study, self._most_levels = study, study.model.levels or MOST_LEVELS
        for name, value, limit in (
            ("levels", levels, self._most_levels),
            ("samples", samples, MOST_SAMPLES),
        ):
            if not (value is None or (isinstance(value, int) and 2 <= value <= limit)):
                raise InputError(
                    f"{flag}{name}: is {value!r:.80}, but should be a whole number from 2 to "
                    f"{limit:,}"
                )
        # A posterior's levels are tested under its prior.
        given = study.settings.estimator.model_dump(
            include={"norm", "cost", "confidence", "min_level"}
        )
        keys: EstimatorKeys = Keys(**given, samples=self._counts(levels, samples))
        if isinstance(own := study.settings.estimator, GroupKeys):
            # Its gain rests on wider groups than pairs, which only its own samples show.
            given = own.model_dump(exclude=set(ADAPTIVE_GOALS) | {"max_level"})
            keys = GroupKeys.model_validate(given | {"samples": keys.samples})
        is_posterior = study.settings.observations is not None
        self.job = replace(
            study,
            settings=study.settings.model_copy(update={"estimator": keys, "observations": None}),
            sample_command=plain_sample_command(study.sample_command, is_posterior),
        )

    def assess(self, result: Result) -> Result:
        """A CheckResult, if the run of `job` has finished."""
        if result.state != "finished":
            return result
        settings = self._study.settings
        # The method is for the means of a prior, so a study that it would refuse gets no gain.
        if not (settings.observations or settings.statistics or self._study.model.meshes):
            result = with_gain(result)
        min_level = settings.estimator.min_level or 0
        result = with_rates_above(result, min_level, self._study.model.refinement)
        found = {
            name: np.array(self._complexities(result, name)).reshape(np.shape(each.mean))[()]
            for name, each in result.items()
        }
        inherited = {each.name: getattr(result, each.name) for each in fields(result)}
        return CheckResult(**inherited, complexity=found)

    def _counts(self, levels: int | None, samples: int | None) -> list[int]:
        keys, most = self._study.settings.estimator, self._most_levels
        given = keys.samples if keys.samples and len(keys.samples) > 1 else []
        is_multilevel = isinstance(keys, TelescopingKeys) and keys.multilevel
        if given and (is_multilevel or isinstance(keys, GroupKeys)) and not (levels or samples):
            return given
        for_min_level = (keys.min_level or 0) + 1 + BEYOND_MIN_LEVEL
        wanted = max(LEVELS, self._study.model.resolved_level + 2, for_min_level)
        if isinstance(keys, GroupKeys):
            wanted = self._study.model.levels or wanted  # cheap models say nothing of the last one
        allowed = most if keys.max_level is None else min(keys.max_level + 1, most)
        count = levels or min(len(given) or wanted, allowed)
        counts = [samples or max(SAMPLES >> level, LEAST_SAMPLES) for level in range(count)]
        statistics = self._study.settings.statistics.values()
        if not samples and any(each.kind == "density" for each in statistics):
            counts[0] = samples_for_a_density(quasi_random=False)
        return counts

    def _complexities(self, result: Result, name: str) -> list[Complexity]:
        keys, m = self._study.settings.estimator, self._study.model.refinement
        absolute, relative = (
            (each.get(name) if isinstance(each, dict) else each) or 0
            for each in (keys.tolerance, keys.relative_tolerance)
        )
        tolerances = [max(absolute, relative * abs(float(e))) for e in np.ravel(result[name].mean)]
        return [
            complexity(result, name, index, tolerance, m, keys.min_level or 0)
            for index, tolerance in enumerate(tolerances)
        ]
