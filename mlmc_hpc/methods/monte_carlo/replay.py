"""Going through stored samples again, for a statistic that was added or for more kept samples.

Kept samples are read, and the others are repeated. The new sums grow beside the stored ones, in
every checkpoint, and join them once they are whole.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.estimators.state import RunState
from mlmc_hpc.methods.base import ChangedModelError
from mlmc_hpc.methods.monte_carlo.batch import Batch
from mlmc_hpc.methods.monte_carlo.repeats import differing
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.statistics.accumulator import COARSE, FINE, Accumulator, BatchResult
from mlmc_hpc.statistics.kept import Kept
from mlmc_hpc.statistics.ranges import Demand, Ranges
from mlmc_hpc.statistics.replicates import Replicates, Sums, Weighted
from mlmc_hpc.statistics.terms import Term, by_level

_NUMBERS_AT_ONCE = 2**18  # of kept outputs


class Replay:
    """`waiting` has the samples that each term still needs. `keep` is by level, if it was given."""

    def __init__(self, run: RunState, keep: Sequence[int] | None) -> None:
        self._run = run
        self._channels: dict[Term, set[str]] = {}  # that the stored sums lack
        self.waiting: dict[Term, Ranges] = {}
        requests = run.functionals.requests
        for term, accumulator in run.accumulators.items():
            stop = by_level(keep, term.level) if keep else 0
            unkept = _unkept(accumulator.successes(0, stop), accumulator)
            ahead = accumulator.ahead.values()
            if any(unkept) or any(each.count and requests.unserved(sums) for each, sums in ahead):
                accumulator.forget_ahead()
                unkept.remove(accumulator.target, 2**63)
            names = requests.unserved(accumulator.sums) if accumulator.moments.count else set()
            run.functionals.withheld |= names
            if names or any(unkept):
                self._begin(term, names, unkept, accumulator.target if names else stop)
            else:
                accumulator.replay = None
        self._total = self._left

    @property
    def progress(self) -> str:
        names = ", ".join(map(repr, sorted(self._run.functionals.withheld))) or "keep_samples"
        done = self._total - self._left
        return f"Stored samples are being repeated for {names}: {done:,} of {self._total:,}."

    def cover_all(self) -> None:
        """Only all of a term's samples can be compared with its stored mean and variance."""
        for term in self.waiting:
            self._extend(term, self._run.accumulators[term].target)
        self._total = self._left

    def demand(self) -> dict[Term, Demand]:
        """To the scheduler, all samples are done but the waiting ones."""
        demand = {}
        for term, waiting in self.waiting.items():
            target = self._run.accumulators[term].target
            demand[term] = Demand(target, done := Ranges([(0, target)]))
            _remove(done, waiting)
        return demand

    def read_kept(self) -> None:
        """They have no whole fields or further solves. Every histogram has its bins by now."""
        layout, requests = self._run.layout, self._run.functionals.requests
        assert layout
        fields = requests.field_channels.keys() | requests.sensitivity_channels
        without_fates = replace(requests, censored={})
        for term in [term for term in self.waiting if not self._channels[term] & fields]:
            for kept in Kept.joined(self._run.accumulators[term].kept):
                held, most = kept.ranges, max(_NUMBERS_AT_ONCE // kept.outputs[0].size, 1)
                _remove(held, self.demand()[term].done)
                held.remove(self._run.accumulators[term].target, 2**63)
                for first, last in held:
                    for start in range(first, last, most):
                        task = Task(term, start, min(start + most, last))
                        self.record(Batch.of_kept(kept, task, layout).result(without_fates))
            self._conclude(term)

    def record(self, batch: BatchResult) -> None:
        """All of its samples have succeeded."""
        term = batch.term
        if term not in self.waiting or not (replay := self._run.accumulators[term].replay):
            return
        if batch.layout != self._run.layout:
            self._refuse(f"the samples of {term} no longer have the names and shapes of outputs")
        replay.add(replace(batch, sums=self._wanted(term, batch.sums)))
        self.waiting[term].remove(batch.start, batch.stop)
        self._conclude(term)

    @property
    def _left(self) -> int:
        return sum(map(len, self.waiting.values()))

    def _begin(self, term: Term, names: set[str], unkept: Ranges, stop: int) -> None:
        """Or go on with the replay of an earlier job, if that has served these ends too."""
        accumulator, requests = self._run.accumulators[term], self._run.functionals.requests
        self._channels[term] = {requests.channel_of(name) for name in names}
        replay = accumulator.replay
        if (
            not replay
            or names & requests.unserved(replay.sums)
            or any(any(replay.successes(*each)) for each in _unkept(Ranges(unkept), replay))
        ):
            replay = accumulator.replay = Accumulator()
        replay.sums = self._wanted(term, replay.sums)
        self._extend(term, stop)

    def _extend(self, term: Term, stop: int) -> None:
        """The target never falls, so a later job still compares what an earlier one repeated."""
        accumulator = self._run.accumulators[term]
        replay = accumulator.replay
        assert replay
        replay.target = min(max(replay.target, stop), accumulator.target)
        self.waiting[term] = accumulator.successes(0, replay.target)
        _remove(self.waiting[term], replay.done)

    def _wanted(self, term: Term, sums: Sums) -> Sums:
        """With the fates and the squares, which an older file lacks."""
        ours = self._channels[term] | {c for c, _ in sums if c.startswith(("fates ", "squares "))}
        return Sums({key: each for key, each in sums.items() if key[0] in ours})

    def _conclude(self, term: Term) -> None:
        accumulator = self._run.accumulators[term]
        if any(self.waiting.get(term, ())) or not (replay := accumulator.replay):
            return
        if replay.moments.count == accumulator.moments.count:
            if names := self._differing(accumulator, replay):
                self._refuse(f"the samples of {term} no longer have the values of {names}")
            count = self._run.functionals.requests.copies * replay.moments.count
            whole = {key: each for key, each in replay.sums.items() if each.counts.sum() == count}
            accumulator.sums = Sums(accumulator.sums | whole)
        accumulator.kept += replay.kept
        accumulator.replay = None
        del self.waiting[term]
        if not self.waiting:
            self._run.functionals.withheld = set()

    def _differing(self, stored: Accumulator, replay: Accumulator) -> str:
        """The outputs whose mean or spread is no longer the same."""
        layout = self._run.layout
        assert layout
        assert stored.reference
        ours, theirs = (
            np.nan_to_num([each.moments.mean, np.sqrt(each.moments.variance)])[:, FINE:]
            for each in (stored, replay)
        )
        gap = abs(ours - theirs).max(axis=(0, 1))
        for name in self._run.functionals.requests.solutions:
            for key in replay.sums.keys() & {(f"powers {name}", row) for row in (FINE, COARSE)}:
                apart = abs(_mean(stored.sums[key]) - _mean(replay.sums[key])).max()
                gap[layout.places[name]] = np.maximum(gap[layout.places[name]], apart)
        deviation = np.sqrt(stored.moments[FINE].variance)
        return differing(self._run, gap, stored.reference.values[FINE], deviation)

    def _refuse(self, finding: str) -> None:
        """What the changed model has contributed on other terms must not stay in the file."""
        for accumulator in self._run.accumulators.values():
            accumulator.replay = None
        raise ChangedModelError(finding)


def _remove(ranges: Ranges, others: Iterable[tuple[int, int]]) -> None:
    for start, stop in others:
        ranges.remove(start, stop)


def _unkept(wanted: Ranges, accumulator: Accumulator) -> Ranges:
    _remove(wanted, (stretch for each in accumulator.kept for stretch in each.ranges))
    return wanted


def _mean(replicates: Replicates) -> np.ndarray:
    plain = replicates.plain if isinstance(replicates, Weighted) else replicates
    return np.asarray(plain.centre + plain.sums[:, 0].sum(axis=0) / plain.counts.sum())
