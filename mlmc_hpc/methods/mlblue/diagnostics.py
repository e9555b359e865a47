"""Whether a finished run has converged, and the warnings that its reader needs."""

from collections.abc import Iterator, Mapping

import numpy as np

from mlmc_hpc.estimators import diagnosis
from mlmc_hpc.estimators.base import LevelLimits
from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.mlblue.accuracy import Errors
from mlmc_hpc.methods.mlblue.estimate import Estimate
from mlmc_hpc.methods.mlblue.groups import name_of
from mlmc_hpc.methods.mlblue.state import State
from mlmc_hpc.statistics.terms import Term

LEAST_GAIN = 1.1


class Diagnostics:
    def __init__(
        self,
        state: State,
        problem: Problem,
        limits: LevelLimits,
        estimate: Estimate,
        errors: Errors,
    ) -> None:
        assert state.layout
        self._state, self._problem, self._limits = state, problem, limits
        self._estimate, self._errors, self._layout = estimate, errors, state.layout
        self._top, self._moments = estimate.levels.top, estimate.levels.moments

    def __call__(self, gains: Mapping[str, float]) -> tuple[bool, list[str]]:
        """Whether the run has converged, and its warnings."""
        misses, contradictions = list(self._misses()), list(self._contradictions())
        # Given sample counts make no claim that these could contradict.
        converged = not misses and (bool(self._problem.keys.samples) or not contradictions)
        return converged, [*misses, *contradictions, *self._doubts(), *self._unsuited(gains)]

    def _misses(self) -> Iterator[str]:
        errors, keys = self._errors, self._problem.keys
        error = errors.error_bound if keys.confidence else errors.rmse
        is_zero = errors.at_zero & (self._estimate.mean == 0)
        ratios = np.nan_to_num(np.where(is_zero, np.inf, error), nan=np.inf, posinf=np.inf)
        ratios = np.where(np.isfinite(errors.tolerance), ratios, 0) / errors.tolerance
        if ratios[worst := int(ratios.argmax())] <= 1:
            return
        name, bias, tolerance = (
            self._layout.label(worst),
            errors.bias[worst],
            errors.tolerance[worst],
        )
        if errors.at_zero[worst]:
            yield (
                f"Did not converge: {name} cannot be told from zero, so it has no relative error. "
                "Add an absolute tolerance."
            )
            return
        limit, remedy = f"max_level = {self._top}", "Raise max_level"
        if self._problem.resources.short_of_memory:
            limit, remedy = f"level {self._top}, the finest that fits", "Give ranks more memory"
        if keys.has_budget and (self._top < self._limits.max_level or bias < tolerance):
            limit, remedy = "the end of the budget", "Raise that"
        if np.isnan(bias):
            yield f"Did not converge: one level says nothing of the bias. {remedy}."
        else:
            yield (
                f"Did not converge: at {limit}, {name} has an error of {error[worst]:.3g} and a "
                f"bias of {bias:.3g}, for a tolerance of {tolerance:g}. {remedy}, or loosen that."
            )

    def _contradictions(self) -> Iterator[str]:
        yield from diagnosis.broken_laws(self._moments, self._layout)
        if self._top < (resolved := self._limits.resolved_level):
            yield (
                f"The model is resolved only from level {resolved} on, and the run ends at level "
                f"{self._top}. The bias may be far larger than stated: allow more levels."
            )

    def _doubts(self) -> Iterator[str]:
        estimate, layout = self._estimate, self._layout
        if self._limits.levels is None:
            yield from diagnosis.ignored_levels(self._moments, layout)
            yield from diagnosis.stalled_levels(self._moments, layout)
        if self._top + 1 != self._limits.levels:
            yield from diagnosis.growing_means(estimate.levels.plain.statistics, self._errors.rmse)
        if len(constants := np.flatnonzero(~estimate.levels.varies)):
            more = f", and {len(constants) - 1:,} more," if len(constants) > 1 else ""
            yield (
                f"{layout.label(constants[0])}{more} never varied. That is no proof of a constant: "
                "an event with a probability of up to "
                f"{min(3 / estimate.levels.values[-1].count, 1):.2g} could have been missed."
            )
        yield from self._heavy_tails()
        facts = self._state.groups[Term.pair(self._top)].samples.facts
        yield from (
            f"{name}: {each['warning']}" for name, each in facts.items() if "warning" in each
        )

    def _heavy_tails(self) -> Iterator[str]:
        """Of a group with over a twentieth of the estimate's variance."""
        estimate, learnt = self._estimate, self._estimate.regressions
        matters = estimate.parts > estimate.variance[:, None] / 20
        is_heavy = estimate.kurtoses > np.maximum(diagnosis.HIGH_KURTOSIS, learnt.counts / 25)
        for component, place in np.argwhere(matters & is_heavy)[:1].tolist():
            yield (
                f"{self._layout.label(component)} has a kurtosis of about "
                f"{estimate.kurtoses[component, place]:,.0f}, which is much for the "
                f"{learnt.counts[place]:,.0f} samples of {name_of(learnt.groups[place])}. The "
                "error estimate is itself uncertain."
            )

    def _unsuited(self, gains: Mapping[str, float]) -> Iterator[str]:
        for name, censoring in self._problem.model.censoring.items():
            if censoring.limit is not None:
                yield (
                    f"The mean of {name!r} counts the samples that reach {censoring.limit_name} "
                    'at that limit. The method "mlmc" also says how many do.'
                )
        if gains and max(gains.values()) < LEAST_GAIN:
            yield (
                'Weights and groups gain under 10% on this model. The method "mlmc" does as well, '
                'and "mlqmc" may do far better if the outputs are smooth.'
            )
