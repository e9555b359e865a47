"""All chains of one term, from the prior through burn-in to their samples.

Its levels are burnt in from the base up. On each, stages of doubling length tune the proposals,
until the chains agree over a stage. From then on nothing adapts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlmc_hpc.errors import RunError
from mlmc_hpc.methods.mcmc import subchains
from mlmc_hpc.methods.mcmc.laplace import Mode
from mlmc_hpc.methods.mcmc.scheme import Scheme
from mlmc_hpc.methods.mcmc.state import LevelChain, first_lanes, free_subsampling
from mlmc_hpc.methods.mcmc.subchains import Work
from mlmc_hpc.methods.mcmc.subspace import Linearisation, Subspace
from mlmc_hpc.methods.mcmc.tasks import ACCEPTED, PROPOSED, ChainResult, ChainTask, Phase
from mlmc_hpc.methods.mcmc.trace import (
    ESTIMATE,
    OUTPUTS,
    PROBE,
    TOP,
    Trace,
    watched_components,
)
from mlmc_hpc.statistics.terms import Term, by_level

FIRST_STAGE, FIRST_FINE_STAGE = 64, 16
FINE_STAGE, FINE_SHARE = 512, 1 / 128  # the longest, or this share of `burn_in` if that is more
STUCK = 0.01  # an acceptance above the base that longer stages will not mend
BURNT_IN = 1.2  # split R-hat over a stage, which is then 4.5 autocorrelation times long
FIRST_STEP_SIZE = 0.5
_TIME_IF_STUCK = 8


@dataclass
class TermChains:
    """The trace and the counts are those of the present stage, or else of the samples."""

    term: Term
    levels: list[LevelChain] = field(default_factory=list)
    phase: Phase = Phase.PLACE
    stage: int = 0  # its length; after burn-in, that of the last one
    stages: int = 0  # that the finest level has had
    burn_in: int = 0  # their steps
    burnt_in: bool = True  # on every level
    time: float = 1  # the typical autocorrelation time of the last level that is through burn-in
    trace: Trace | None = None
    counts: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), int))
    errors: list[np.ndarray] = field(default_factory=list)
    failure: str = ""
    mode: Mode | None = None
    restarts: int = 0  # of the samples, with more subsampling
    finer_errors: list[list[np.ndarray]] = field(default_factory=list)  # of levels above its own
    log_weights: np.ndarray = field(default_factory=lambda: np.zeros(4))  # see `lag_sums`

    @classmethod
    def start(cls, scheme: Scheme, term: Term) -> TermChains:
        step_size = np.full(scheme.chains_of(term), scheme.step_size or FIRST_STEP_SIZE)
        # A level gets a subchain if the one below it has one, and the base's has no other use.
        subchain = 0 if scheme.is_delayed(term) or scheme.has_subsampling(term) else 1
        base = LevelChain(scheme.levels_of(term)[0], step_size, subchain=subchain)
        return cls(term, [base], stage=FIRST_STAGE)

    @property
    def acceptance(self) -> float:
        """Of its finest level."""
        return float(self.counts[-1, ACCEPTED] / max(self.counts[-1, PROPOSED], 1))

    @property
    def bias_share(self) -> float:
        """What its lanes leave of the subsampling bias."""
        top = self.levels[-1]
        return (1 - self.acceptance) / top.turns if top.lanes else 1

    def offspring(self, scheme: Scheme, term: Term, work: Work) -> TermChains:
        """The chains of a finer term, which need not burn in these levels again."""
        levels = self._levels_for(scheme, term)
        child = TermChains(term, levels, burnt_in=self.burnt_in, time=self.time)
        child._climb(scheme, work)
        return child

    def lower_part(self, scheme: Scheme, term: Term) -> TermChains:
        """The chains of a coarser term, whose levels keep the corrections that they have here."""
        levels, above = self._levels_for(scheme, term), self.levels[len(scheme.levels_of(term)) :]
        # Over four autocorrelation times, to part from this term's chains and from their copies.
        stage = max(FIRST_FINE_STAGE, 4 << free_subsampling([*levels, above[0]]).bit_length())
        part = TermChains(term, levels, stage=stage, stages=1, burnt_in=self.burnt_in)
        part.finer_errors = [chain.error for chain in above if chain.error]
        part._prepare_stage(scheme, self.trace.watched if self.trace else None)
        return part

    def task(self, phase: Phase, chains: slice, steps: int) -> ChainTask:
        trace = self.trace or Trace.empty(1, np.zeros((1, 1)))
        levels = [chain.block(chains) for chain in self.levels]
        recording = trace.steps, steps, trace.centre, trace.grain(steps)
        return ChainTask(self.term, phase, chains, levels, *recording, self.finer_errors)

    def record(self, tasks: Sequence[ChainTask], results: Sequence[ChainResult]) -> None:
        """Of one task for each block of the chains."""
        for depth, blocks in enumerate(zip(*(result.levels for result in results), strict=True)):
            chain = self.levels[depth]
            joined = LevelChain.join(blocks)
            self.levels[depth] = replace(joined, subspace=chain.subspace, error=chain.error)
        self.failure = next((result.failure for result in results if result.failure), self.failure)
        if self.trace and (steps := tasks[0].steps):
            stretches = [(a.chains, b.stretches) for a, b in zip(tasks, results, strict=True)]
            self.trace.extend(steps, stretches)
            self.counts = self.counts + np.sum([result.counts for result in results], axis=0)
            self.log_weights = self.log_weights + sum(result.log_weights for result in results)
            errors = filter(None, [self.errors, *(result.errors for result in results)])
            self.errors = [sum(each, np.zeros(1)) for each in zip(*errors, strict=True)]

    def progress(
        self, scheme: Scheme, results: Sequence[ChainResult], work: Work, has_time: bool
    ) -> None:
        """Go on to what is due after these results. Only with `has_time` may a stage double."""
        if self.phase == Phase.PLACE:
            assert self.levels[-1].state
            outputs = self.levels[-1].state.values.shape[1]
            self._prepare_stage(scheme, watched_components(outputs, results[0].observed))
        elif self.phase == Phase.LINEARISE:
            self._fit_subspaces(results)
            self.restart(Phase.TUNE)
        elif self.phase == Phase.TUNE and self.trace and self.trace.steps == self.stage:
            self._conclude_stage(scheme, self.trace, work, has_time)

    def restart(self, phase: Phase, watched: np.ndarray | None = None) -> None:
        """With an empty trace. Only the first needs to be told which components are `watched`."""
        watched = self.trace.watched if self.trace else watched
        states = [chain.state for chain in self.levels[::-1] if chain.state]
        centre = np.zeros((TOP + len(states), states[0].values.shape[1] + 2))
        centre[TOP:, OUTPUTS] = [np.median(each.values, axis=0) for each in states]
        centre[ESTIMATE] = 0 if self.term.is_pair and len(states) > 1 else centre[TOP]
        self.phase = phase
        self.trace = Trace.empty(len(states[0].x), centre, watched, phase == Phase.SAMPLE)
        self.counts, self.errors = np.zeros((len(states), 3), int), []
        self.log_weights = np.zeros(4)

    def discard_samples(self) -> None:
        """Their steps count as burn-in."""
        assert self.trace
        self.burn_in += self.trace.steps
        self.restart(Phase.SAMPLE)

    def step_work(self, work: Callable[[int], float]) -> float:
        """Of one step of one chain of the finest level."""
        return subchains.step_work(self.levels, work)

    def _levels_for(self, scheme: Scheme, term: Term) -> list[LevelChain]:
        chains = np.arange(scheme.chains_of(term)) % scheme.chains_of(self.term)
        return [chain.block(chains) for chain in self.levels if chain.level <= term.level]

    def _prepare_stage(self, scheme: Scheme, watched: np.ndarray | None = None) -> None:
        self.restart(Phase.LINEARISE if scheme.proposal.needs_subspace else Phase.TUNE, watched)

    def _conclude_stage(self, scheme: Scheme, trace: Trace, work: Work, has_time: bool) -> None:
        self.stages, self.burn_in = self.stages + 1, self.burn_in + self.stage
        mixing, top, is_base = trace.mixing(), self.levels[-1], len(self.levels) == 1
        solved = bool(np.isfinite(mixing.mean[TOP:]).all())
        # The first stage of a base, or of an error model, is too unlike the ones to come.
        agreed = solved and not np.any(mixing.r_hat[TOP] > BURNT_IN)
        agreed &= self.stages > 1 or not (is_base or self.errors)
        rate = top.subsampling
        if solved and not is_base:
            correlations = mixing.proposal_correlation
            rate = subchains.measured_subsampling(self.levels[:-1], top, self.time, correlations)
        goes_on = rate > top.subsampling or not agreed
        if goes_on and has_time and 2 * self.stage <= self._longest_stage(scheme):
            self.stage *= 1 if rate > top.subsampling else 2
            self.levels[-1] = replace(top, subsampling=rate)
            self._fit_error_model()
            return self._prepare_stage(scheme)
        if not all(chain.state and np.isfinite(chain.state.misfit).all() for chain in self.levels):
            self._prepare_stage(scheme)  # for a run that is resumed with a mended model
            raise RunError(
                f"after {self.burn_in:,} steps, a chain on level {top.level} has still found no "
                f"inputs that the model can solve for: {self.failure or 'the misfit overflows'}"
            )
        self.burnt_in &= agreed
        for depth, chain in enumerate(self.levels):
            step_size = np.full_like(chain.step_size, np.median(chain.step_size))
            self.levels[depth] = replace(chain, step_size=step_size)
        # The rates multiply, and near 1 only neighbours give a time that is precise enough.
        times = mixing.time[TOP, trace.columns] if is_base else trace.neighbour_times()
        typical = float(np.median(times[np.isfinite(times)])) if np.isfinite(times).any() else 1
        typical = float(np.fmax(typical, times[PROBE]))
        self.time = typical if agreed else min(typical, _TIME_IF_STUCK)
        if not is_base and self.levels[-2].subchain:
            subchain = subchains.restarted_subchain(top.subsampling, self.acceptance)
            self.levels[-1] = replace(self.levels[-1], subchain=subchain)
        if top.level == self.term.level:
            return self.restart(Phase.SAMPLE)
        self._climb(scheme, work)

    def _longest_stage(self, scheme: Scheme) -> float:
        left = scheme.burn_in - self.burn_in
        if len(self.levels) == 1:
            return left
        if self.stages > 2 and self.acceptance < STUCK:
            return 0
        return min(left, max(FINE_STAGE, FINE_SHARE * scheme.burn_in))

    def _climb(self, scheme: Scheme, work: Work) -> None:
        top, steps = self.levels[-1], self.time
        if scheme.is_delayed(self.term) and work:
            # With subchains of length J, the next level takes about 1 + 2τ / J steps to forget.
            cheapest = math.sqrt(2 * steps * work(top.level + 1) / self.step_work(work))
            steps = min(max(cheapest, steps / 8), 2 * steps)
        # A lane is one state, so its subchains must restart there, and its target must stay.
        may_have_lanes = top.subchain and not scheme.fits_errors(self.term)
        lanes = first_lanes(top.state) if top.state and may_have_lanes else None
        subsampling = subchains.first_subsampling(self.levels, steps, work if lanes else None)
        if scheme.subsampling and scheme.has_subsampling(self.term):
            subsampling = by_level(scheme.subsampling, top.level)
        step_size = np.ones_like(top.step_size)
        self.levels[-1] = replace(top, lanes=None)
        self.levels.append(
            LevelChain(top.level + 1, step_size, subsampling=subsampling, lanes=lanes)
        )
        self.phase, self.stage, self.stages, self.burn_in = Phase.PLACE, FIRST_FINE_STAGE, 0, 0

    def _fit_error_model(self) -> None:
        for depth, products in enumerate(self.errors):
            if (count := products[0, 0]) > 1:
                mean = products[0, 1:] / count
                values, vectors = np.linalg.eigh(products[1:, 1:] / count - np.outer(mean, mean))
                covariance = vectors * np.maximum(values, 0) @ vectors.T
                self.levels[depth] = replace(self.levels[depth], error=[mean, covariance])

    def _fit_subspaces(self, results: Sequence[ChainResult]) -> None:
        for depth, chain in enumerate(self.levels):
            found = Linearisation.join([result.linearisations[depth] for result in results])
            if len(found.rows) and (state := chain.state):
                coarse = state.coarse.values[:, results[0].observed] if state.coarse else None
                subspace = Subspace.fitting(found, results[0].whiteners[depth])
                self.levels[depth] = replace(chain, subspace=subspace.widened(state.x, coarse))
