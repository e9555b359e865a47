"""The chains of a run so far, and the estimator's decisions on them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.estimators.allocation import PILOT_STEPS
from mlmc_hpc.estimators.base import Budget, Estimator
from mlmc_hpc.estimators.state import RunState
from mlmc_hpc.methods.base import ChangedModelError
from mlmc_hpc.methods.mcmc import subsampling
from mlmc_hpc.methods.mcmc.dispatch import Dispatch
from mlmc_hpc.methods.mcmc.functionals import ChainFunctionals
from mlmc_hpc.methods.mcmc.scheme import Scheme
from mlmc_hpc.methods.mcmc.subchains import Work, most_subsampling
from mlmc_hpc.methods.mcmc.subsampling import Dependence
from mlmc_hpc.methods.mcmc.tasks import ChainResult, ChainResults, ChainTask, Phase
from mlmc_hpc.methods.mcmc.term_chains import TermChains
from mlmc_hpc.methods.mcmc.trace import TOP
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.statistics.accumulator import Accumulator, Timing
from mlmc_hpc.statistics.levels import Effort, LevelStatistics
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.ranges import Demand
from mlmc_hpc.statistics.replicates import Sums
from mlmc_hpc.statistics.terms import Term, finest_of, from_coarsest

AGREED = 1.05  # split R-hat, for which chains are 20 autocorrelation times long
LEAST_STEPS = 16
PATIENCE = 32  # times the last stage of burn-in, for chains to agree in
NEARLY_AGREED, MORE_PATIENCE = 1.1, 4  # a short stage may have agreed by luck


class ChainRunState(RunState):
    """A sample is a state of a chain after burn-in. `groups` is their number by level."""

    functionals: ChainFunctionals
    has_independent_samples = False

    def __init__(
        self,
        estimator: Estimator,
        cost: Callable[[Term], float] | None,
        ranks: Sequence[int],
        functionals: ChainFunctionals,
        scheme: Scheme,
        groups: Sequence[int],
    ) -> None:
        super().__init__(estimator, cost, ranks, functionals)
        self.scheme, self.chains_by_term = scheme, functionals.chains_by_term
        self._dispatch = Dispatch(scheme, groups)
        self._work: Work = (lambda level: cost(Term.alone(level))) if cost else None
        self.unverified: set[Term] = set()
        self._stored: dict[Term, TermChains] = {}  # until their terms are asked for
        self._left = math.inf  # seconds of a budget

    @property
    def demand(self) -> dict[Term, Demand]:
        return self._dispatch.demand

    @property
    def confirmed(self) -> bool:
        return not self.unverified

    @property
    def has_budget(self) -> bool:
        return self._left < math.inf

    def resume(self, stored: Mapping[Term, TermChains]) -> None:
        """A new goal keeps the burn-in of whatever terms it asks for."""
        self._stored = dict(stored)
        self._take_up_stored()

    def sample_anew(self, term: Term) -> None:
        """From where its chains stand, and up to the same target."""
        self.chains_by_term[term].discard_samples()
        accumulator = self.accumulators[term]
        accumulator.moments, accumulator.sums, accumulator.timing = Moments(), Sums(), Timing()
        self.functionals.forget()

    def tasks(self, term: Term, start: int, stop: int) -> list[ChainTask]:
        return self._dispatch.tasks(term, start, stop)

    def record_chains(self, task: Task, found: ChainResults) -> None:
        if task.term in self.unverified:
            self._require_same_model(task.level, found)
        self.accept_layout(found.layout, task.level)
        accumulator = self.accumulators[task.term]
        accumulator.facts = found.facts or accumulator.facts
        if whole_round := self._dispatch.arrive(task, found.results):
            self._commit(self.chains_by_term[task.term], accumulator, *whole_round)

    def advance(self, budget: Budget | None = None) -> bool:
        if self.finished:
            return False
        self._left = budget.left if budget else math.inf
        if self._stored.keys() & self.telescope.weights.keys():
            # Before a checkpoint drops them: other terms may hold corrections that they fitted.
            super()._decide(budget)
            self._start_chains()
        if any([self._send(term) for term in self.accumulators]):  # noqa: C419 (all must be sent)
            return True
        if self._dispatch.is_busy:
            return False
        self._decide(budget)
        self._start_chains()
        top = self.chains_by_term.get(finest_of(self.telescope.weights))
        if self.finished and self.scheme.proposal.needs_subspace and top and not top.mode:
            self._dispatch.send(top, Phase.OPTIMISE, 0)
            self.finished = False
        return True

    def effort(self, term: Term) -> Effort:
        effort = super().effort(term)
        chains = self.chains_by_term.get(term)
        if self._work and chains:
            return effort._replace(cost=chains.step_work(self._work))
        return effort

    def statistics(self, least: int = 1) -> LevelStatistics | None:
        if not (statistics := super().statistics(least)):
            return None
        missing = {term: each.missing for term, each in self.dependences(statistics).items()}
        if not missing:
            return statistics
        return subsampling.with_bias(replace(statistics, missing=missing))

    def dependences(self, statistics: LevelStatistics) -> dict[Term, Dependence]:
        """Of all pairs, those that only tell the bias too, by component."""
        assert self.layout
        sources = np.full(len(statistics.value), -1)
        for name in self.layout.places.keys() - self.functionals.fields.keys():
            place = self.layout.places[name]
            sources[statistics.layout.places[name]] = range(place.start, place.stop)
        pairs = [term for term in statistics.terms if term.is_pair]
        # Such a level's chains are part of the lanes of all finer ones.
        wider = min(self.functionals.wider_levels(pairs), default=math.inf)
        return {
            term: Dependence.of(
                self.functionals.mixing(term),
                self.chains_by_term[term].log_weights,
                statistics.efforts[term].samples,
                sources,
                statistics.terms[term].difference.mean,
                self.chains_by_term[term].bias_share if term.level < wider else 1,
            )
            for term in pairs
        }

    def disagreeing(self) -> list[Term]:
        """The terms whose split R-hat exceeds `AGREED` on any of their levels."""
        return [
            term
            for term in self.sampled()
            if np.any(self.functionals.mixing(term).r_hat[TOP:] > AGREED)
        ]

    def _require_same_model(self, level: int, found: ChainResults) -> None:
        changed = [result for result in found.results if result.changed]
        if cause := next((result.failure for result in changed if result.failure), ""):
            raise ChangedModelError(f"where the chains on level {level} stand", cause)
        if changed or found.layout != self.layout:
            raise ChangedModelError(f"the chains on level {level} no longer have the outputs")

    def _take_up_stored(self) -> None:
        for term in from_coarsest(self._stored.keys() & self.accumulators.keys()):
            chains = self.chains_by_term[term] = self._stored.pop(term)
            if chains.levels[0].state:
                self.unverified.add(term)

    def _start_chains(self) -> None:
        """A term waits for its source's burn-in. It starts as that ends, or else at a decision."""
        self._take_up_stored()
        scheme = self.scheme
        for term in from_coarsest(self.accumulators.keys() - self.chains_by_term.keys()):
            if (origin := scheme.source_of(term, self.accumulators)) is None:
                self.chains_by_term[term] = TermChains.start(scheme, term)
            elif (source := self.chains_by_term.get(origin)) and source.phase == Phase.SAMPLE:
                self.chains_by_term[term] = (
                    source.lower_part(scheme, term)
                    if term.level < origin.level
                    else source.offspring(scheme, term, self._work)
                )

    def _send(self, term: Term) -> bool:
        """The next task of a term, if it needs one and has none under way."""
        if self._dispatch.is_running(term) or not (chains := self.chains_by_term.get(term)):
            return False
        wanted = -(-self.accumulators[term].target // self.scheme.chains_of(term))
        # Errors from fewer steps than it took to agree in burn-in would mean nothing.
        wanted = max(wanted, chains.stage if self.estimator.adapts else LEAST_STEPS)
        goal = {Phase.TUNE: chains.stage, Phase.SAMPLE: wanted}.get(chains.phase)
        steps = goal - chains.trace.steps if goal and chains.trace else 0
        if term in self.unverified:
            self._dispatch.send(chains, Phase.VERIFY, 0)
        elif steps > 0 or not goal:
            self._dispatch.send(chains, chains.phase, steps)
        return self._dispatch.is_running(term)

    def _commit(
        self,
        chains: TermChains,
        accumulator: Accumulator,
        tasks: list[ChainTask],
        results: list[ChainResult],
    ) -> None:
        phase = tasks[0].phase
        if phase == Phase.VERIFY:
            self.unverified.discard(chains.term)
        elif phase == Phase.OPTIMISE:
            chains.mode = results[0].mode
        else:
            chains.record(tasks, results)
            # A doubled stage lasts as long as all before it, and so do the samples after it.
            has_time = 2 * self._dispatch.seconds(chains.term) < self._left
            chains.progress(self.scheme, results, self._work, has_time)
            self._start_chains()
        for result in results if phase == Phase.SAMPLE else ():
            accumulator.moments += result.moments
            accumulator.sums += result.sums
            accumulator.timing += Timing(result.moments.count, result.seconds)

    def _decide(self, budget: Budget | None) -> None:
        """Errors mean nothing until the chains agree, and the estimator sees none before."""
        if self.estimator.adapts and (disagreeing := self.disagreeing()):
            if self._can_repeat(disagreeing, 1) and not any(map(self.is_hopeless, disagreeing)):
                for term in disagreeing:
                    self.accumulators[term].target = 2 * self.accumulators[term].moments.count
            elif self.telescope.weights.keys() <= self.accumulators.keys():
                self.finished = True
            else:  # a new goal has added terms, and even a run that gives up needs their pilots
                super()._decide(budget)
        elif not ((statistics := self.statistics()) and self._subsample_more(statistics)):
            super()._decide(budget)

    def is_hopeless(self, term: Term) -> bool:
        chains = self.chains_by_term[term]
        steps = self.accumulators[term].moments.count // self.scheme.chains_of(term)
        if not chains.burnt_in:
            return steps >= chains.stage
        is_near = steps and not np.any(self.functionals.mixing(term).r_hat[TOP:] > NEARLY_AGREED)
        return steps >= PATIENCE * (MORE_PATIENCE if is_near else 1) * chains.stage

    def _can_repeat(self, terms: Sequence[Term], times: float) -> bool:
        """Whether the budget has room for their samples so many more times."""
        seconds = (self.accumulators[t].timing.seconds / self._dispatch.blocks(t) for t in terms)
        return times * sum(seconds) < self._left

    def _subsample_more(self, statistics: LevelStatistics) -> bool:
        """Mend one level, if the subsampling leaves more bias than the tolerance has room for."""
        used = statistics.telescope.weights
        found = {term: each for term, each in self.dependences(statistics).items() if term in used}
        if not found or self.scheme.subsampling:
            return False
        tolerance = self.estimator.assess(statistics).tolerance
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.nan_to_num(statistics.subsampling_bias / tolerance)
        if shares[worst := int(shares.argmax())] <= subsampling.ALLOWED:
            return False
        goal = tolerance[worst] * subsampling.AIMED_AT / len(found)
        # The rates multiply, so only the worst one is raised before all are measured again.
        for term in sorted(found, key=lambda term: -found[term].bias[worst]):
            levels = self.chains_by_term[term].levels
            depth, present = len(levels) - 1, levels[-1].subsampling
            factor = found[term].factor(worst, goal)
            wanted = min(math.ceil(present * factor), most_subsampling(levels[:-1]))
            may_restart = self.chains_by_term[term].restarts < subsampling.MOST_RESTARTS
            if not self._can_repeat([term], factor):
                continue
            if wanted > present and may_restart:
                self._raise_subsampling(term, depth, wanted)
                return True
            if found[term].needs_samples(worst, goal):
                self.accumulators[term].target = 2 * self.accumulators[term].moments.count
                return True
        return False

    def _raise_subsampling(self, term: Term, depth: int, steps: int) -> None:
        """Finer pairs keep their samples: a level with restarted subchains has no such bias.

        Levels without, as in older run files, give both members that bias. They take the new rate,
        unless it is the base's, whose correlation shifts a level but does not narrow it.
        """
        for each in self.chains_by_term.values():
            is_finer_pair = each.term.is_pair and each.term.level > term.level
            is_free = is_finer_pair and depth > 1 and not each.levels[depth].subchain
            if each.term == term or is_free:
                chain = each.levels[depth]
                each.levels[depth] = replace(chain, subsampling=max(chain.subsampling, steps))
        self.sample_anew(term)
        self.chains_by_term[term].restarts += 1
        accumulator = self.accumulators[term]
        # The earlier count allowed for slower mixing, and may be discarded again.
        accumulator.target = min(accumulator.target, PILOT_STEPS * self.scheme.chains_of(term))
