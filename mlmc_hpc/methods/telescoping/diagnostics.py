"""Whether a finished run has converged, and the warnings that its reader needs."""

from collections.abc import Iterable, Iterator

import numpy as np

from mlmc_hpc.estimators import diagnosis
from mlmc_hpc.estimators.base import Assessment
from mlmc_hpc.estimators.goal import by_component
from mlmc_hpc.estimators.state import RunState
from mlmc_hpc.inference.goodness_of_fit import poor_fit
from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.telescoping import unseen
from mlmc_hpc.statistics.levels import LevelStatistics
from mlmc_hpc.statistics.terms import finest_of

FEW_SAMPLES = 8


class Diagnostics:
    """A method adds its own through `faults`, `contradictions` and `doubts`."""

    def __init__(self, run: RunState, problem: Problem) -> None:
        self.run, self.problem, self.keys = run, problem, problem.keys
        self.limits = run.estimator.structure.limits

    def __call__(self, statistics: LevelStatistics, found: Assessment) -> tuple[bool, list[str]]:
        """Whether the run has converged, and its warnings."""
        faults = list(self.faults(statistics, found))
        if found.misses.any() and not faults:
            faults = [self._shortfall(statistics, found)]
        contradictions = [*self._unresolved(statistics), *self.contradictions()]
        # Given sample counts make no claim that these could contradict.
        converged = not faults and (bool(self.keys.samples) or not contradictions)
        facts = self.run.accumulators[finest_of(statistics.telescope.weights)].facts
        return converged, [
            *faults,
            *contradictions,
            *diagnosis.growing_means(statistics, found.rmse),
            *self.doubts(statistics, found),
            *self._too_few(statistics, found),
            *unseen.constants(self.run, statistics, getattr(self.keys, "antithetic", False)),
            *unseen.unreached_points(self.run, statistics),
            *unseen.narrow_modes(self.run, statistics),
            *(f"{name}: {each['warning']}" for name, each in facts.items() if "warning" in each),
        ]

    def faults(self, statistics: LevelStatistics, found: Assessment) -> Iterable[str]:
        """What makes the stated error meaningless."""
        return ()

    def contradictions(self) -> Iterable[str]:
        """What shows that a tolerance may not be met, whatever the stated error."""
        return ()

    def doubts(self, statistics: LevelStatistics, found: Assessment) -> Iterable[str]:
        """What the reader should know, even of a run that has converged."""
        return ()

    def poor_fit(
        self, statistics: LevelStatistics, found: Assessment, is_settled: bool
    ) -> Iterator[str]:
        likelihood, level = self.run.functionals.requests.likelihood, statistics.telescope.top
        assert likelihood
        return poor_fit(
            likelihood, level, statistics.layout, found.mean, found.std_error, is_settled
        )

    def _unresolved(self, statistics: LevelStatistics) -> Iterator[str]:
        if (top := statistics.telescope.top) < self.limits.resolved_level:
            subject = "posterior" if self.problem.observations else "model"
            yield (
                f"The run ends at level {top}, but the {subject} is resolved only from "
                f"level {self.limits.resolved_level} on, so the bias may be far larger than "
                "stated. Allow more levels, or start from a finer mesh."
            )

    def _shortfall(self, statistics: LevelStatistics, found: Assessment) -> str:
        with np.errstate(invalid="ignore"):
            ratios = np.nan_to_num(found.error / found.tolerance, nan=np.inf)
        worst = int(np.argmax(np.where(found.misses, ratios, 0)))
        name, finest = statistics.layout.label(worst), statistics.telescope.top
        limit, remedy = f"max_level = {finest}", "Raise max_level"
        if self.problem.resources.short_of_memory:
            limit = f"level {finest}, the finest that fits in memory"
            remedy = "Give ranks more memory"
        if np.isnan(found.bias[worst]):
            return f"Did not converge: the run ends at {limit}, too few to tell the bias. {remedy}."
        only_relative = not by_component(self.keys.tolerance, statistics)[worst]
        budgeted = self.keys.has_budget
        if only_relative and abs(found.mean[worst]) <= 3 * found.std_error[worst]:
            within = " within the budget" if budgeted else ""
            return (
                f"Did not converge: {name} cannot be told from zero{within}, so it has no "
                "relative error. Add an absolute tolerance."
            )
        if statistics.subsampling_bias[worst] > found.tolerance[worst] / 2:
            return f"Did not converge: the subsampling leaves too large a bias in {name}."
        smoothing = statistics.smoothing[worst]
        if smoothing > found.tolerance[worst] / 2 and smoothing > found.std_error[worst]:
            return (
                f"Did not converge: near {name}, the distribution has a jump, a narrow mode, a "
                "sharp edge or a far tail, which its histogram does not resolve. Ask for an "
                "exceedance there instead, or loosen the tolerance."
            )
        within_reach = finest < self.limits.max_level or found.bias[worst] < found.tolerance[worst]
        if budgeted and within_reach:
            limit, remedy = "the end of the budget", "Raise that"
        return (
            f"Did not converge: at {limit}, the error of {name} is {found.error[worst]:.3g} with a "
            f"bias of {found.bias[worst]:.3g}, which is {ratios[worst]:.3g} times the tolerance of "
            f"{found.tolerance[worst]:g}. {remedy}, or loosen the tolerance."
        )

    def _too_few(self, statistics: LevelStatistics, found: Assessment) -> Iterator[str]:
        counts = {term: statistics.efforts[term].samples for term in statistics.telescope.weights}
        few = {term: count for term, count in counts.items() if count < FEW_SAMPLES}
        if few and self.run.estimator.adapts:
            # It cuts the pilots that hardly add to the error, and those need no warning.
            structure = self.run.estimator.structure
            due = structure.pilot(statistics.telescope)
            due |= structure.completed_pilots(structure.rate_model(statistics))
            few = {term: count for term, count in few.items() if count < due.get(term, FEW_SAMPLES)}
        if thin := [str(term.level) for term in few]:
            yield (
                f"Fewer than {FEW_SAMPLES} samples on level {', '.join(thin)}: "
                "the error estimate is itself unreliable."
            )
        if np.isnan(found.bias).any():
            levels = "Two levels say" if statistics.telescope.extrapolation else "One level says"
            yield f"{levels} nothing about the bias: only the standard error is known."
