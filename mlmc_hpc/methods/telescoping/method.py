"""A method whose estimator asks for samples of each term, until their sum meets the goal."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from pydantic import TypeAdapter

from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.estimators.base import Budget
from mlmc_hpc.estimators.state import RunState
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.base import Method, Problem, Remaining
from mlmc_hpc.methods.telescoping.diagnostics import Diagnostics
from mlmc_hpc.methods.telescoping.forecast import Forecast
from mlmc_hpc.methods.telescoping.reach import out_of_reach
from mlmc_hpc.methods.telescoping.shares import with_shares
from mlmc_hpc.methods.telescoping.summary import summarise
from mlmc_hpc.results.result import Result, Solution
from mlmc_hpc.statistics.accumulator import Accumulator
from mlmc_hpc.statistics.histogram import Bins
from mlmc_hpc.statistics.keys import StatisticSection
from mlmc_hpc.statistics.ranges import Demand
from mlmc_hpc.statistics.requests import Requests
from mlmc_hpc.statistics.terms import Term
from mlmc_hpc.store.runfile import RunRecord

# Statistics between two decisions can be too odd to plan with, which must not end a run.
_NO_FORECAST = ValueError, ArithmeticError
# Samples that run ahead wait in many separate sums, which larger arrays have no room for.
FEW_HISTOGRAMS = 4


class TelescopingMethod(Method):
    def __init__(
        self, problem: Problem, run: RunState, diagnostics: Diagnostics, forecast: Forecast
    ) -> None:
        super().__init__(problem)
        self.run, self._diagnostics, self._forecast = run, diagnostics, forecast
        run.looks_ahead = problem.resources.ranks > 1

    @property
    def requests(self) -> Requests:
        return self.run.functionals.requests

    @property
    def confirmed(self) -> bool:
        return self.run.confirmed

    def place_bins(self, bins: Mapping[str, Sequence[Bins]]) -> None:
        self.run.functionals.requests = replace(self.requests, bins={**self.requests.bins, **bins})
        if any(len(each) > FEW_HISTOGRAMS for each in bins.values()):
            self.run.looks_ahead = False

    def require_outputs(self, layout: Layout) -> None:
        self.problem.require_outputs(layout.shapes)
        if complaint := self.requests.complaint(layout):
            raise InputError(complaint)

    def demand(self, budget: Budget | None) -> Mapping[Term, Demand] | None:
        run, has_changed = self.run, False
        while run.advance(budget):
            has_changed = True
            self._after_decision()
        if not run.finished:
            return run.demand if has_changed else None
        for term in run.telescope.weights:
            if not run.accumulators[term].moments.count:
                cause = run.accumulators[term].failures[0]
                raise RunError(f"every sample of {term} failed: {cause}")
        return {}

    def summary(self, finished: bool) -> Result:
        statistics, diagnostics = self.run.statistics(), self._diagnostics if finished else None
        result = summarise(self.run, statistics, diagnostics, self.problem.sample_command)
        antithetic = getattr(self.problem.keys, "antithetic", False)
        return with_shares(result, self.run, statistics, antithetic) if statistics else result

    def remaining(self, budget: Budget | None) -> Remaining:
        with suppress(*_NO_FORECAST):
            return self._forecast.remaining(budget)
        return Remaining()

    def out_of_reach(self) -> str:
        short_of_memory = self.problem.resources.short_of_memory
        with suppress(*_NO_FORECAST):
            return out_of_reach(self._forecast, short_of_memory, self.problem.keys.has_budget)
        return ""

    def solutions(self) -> dict[str, Solution]:
        """The statistics of a field share its mesh."""
        telescope = self.run.telescope
        accumulators, fields = self.run.functionals.view(self.run.sampled(), telescope)
        meshes = {name: fields[name].space(telescope.top) for name in self.requests.solutions}
        return {
            name: Solution(*meshes[each.name], *each.maps(accumulators, telescope))
            for name, each in fields.items()
        }

    def save(self, record: RunRecord) -> None:
        record.layout, record.accumulators = self.run.layout, self.run.accumulators
        record.telescope, record.bins = self.run.telescope, dict(self.requests.bins)

    def restore(self, stored: RunRecord, same_goal: bool, same_code: bool) -> None:
        run, earlier = self.run, stored.study["estimator"]
        if stored.layout:
            self.require_outputs(stored.layout)
            self._drop_unneeded_sums(stored)
        run.layout = stored.layout
        run.accumulators = (
            stored.accumulators if same_goal else _for_a_new_goal(stored.accumulators)
        )
        failed = sum(len(each.failed) for each in run.accumulators.values())
        is_settled = same_goal and same_code and stored.result["state"] == "finished"
        for term, accumulator in run.accumulators.items():
            # Whatever ended the last job may have caused a failure, as by killing a child process.
            if failed > self.problem.max_failures or not is_settled:
                accumulator.retry_failures()
            accumulator.move_to(run.ranks_of(term))
        keys = self.problem.keys.model_dump()
        same_kind = all(earlier.get(key) == keys.get(key) for key in ("method", "sampling"))
        telescope = stored.telescope if same_kind else None
        run.telescope = run.estimator.start(telescope, run.accumulators)

    def _after_decision(self) -> None:
        pass

    def _drop_unneeded_sums(self, stored: RunRecord) -> None:
        """Those of statistics that were removed or changed. A method makes up for what it lacks."""
        requests = self.requests
        sections = TypeAdapter(dict[str, StatisticSection]).validate_python(
            stored.study["statistics"]
        )
        earlier = {name: each.statistic for name, each in sections.items()}
        for accumulator in stored.accumulators.values():
            for each in filter(None, (accumulator, accumulator.replay)):
                each.sums = requests.still_needed(each.sums, earlier)
            for count, (moments, sums) in accumulator.ahead.items():
                accumulator.ahead[count] = moments, requests.still_needed(sums, earlier)
        still_needed = requests.with_histograms & {*stored.bins}
        self.place_bins({name: stored.bins[name] for name in still_needed})


def _for_a_new_goal(accumulators: Mapping[Term, Accumulator]) -> dict[Term, Accumulator]:
    """Those that have samples, without the targets that served another goal."""
    kept = {
        term: each for term, each in accumulators.items() if any(each.done) or each.moments.count
    }
    for each in kept.values():
        each.trim_target()
        each.target = max(each.target, each.moments.count)  # chains have no indices
    return kept
