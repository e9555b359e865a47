"""The real policy and the real estimator, in simulated time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mlmc_hpc.estimators.mlmc import AdaptiveMLMC, FixedMLMC

from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.noise import normals
from mlmc_hpc.parallel.backlog import LONGEST_TASK
from mlmc_hpc.parallel.groups import divide
from mlmc_hpc.parallel.policy import Policy
from mlmc_hpc.parallel.simulation import simulate
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.tally import Segment, Tally


class Workload:
    """A sample's time is lognormal, and grows with its value."""

    def __init__(self, seconds, spread=0.0, build=0):
        self.build, self.builds = build, 0
        self.seconds, self.spread, self.tasks, self.work = seconds, spread, [], 0

    def run(self, task, ranks):
        xi = normals(1, *task)
        seconds = self.seconds[task.level] * np.exp(self.spread * xi).sum()
        self.tasks.append(task)
        self.work += seconds * ranks
        return seconds, Moments.of((0.1 + xi[None, None]) / 2**task.level)

    def build_seconds(self, level):
        self.builds += 1
        return self.build * self.seconds[level]


class CheckedPolicy(Policy):
    def assign(self, now):
        yield from super().assign(now)
        if len(self.running) < 20:
            busy = [rank for group in self.running for rank in group.ranks]
            assert len(busy) == len(set(busy))


def run(estimator, sizes, ranks, workload, longest_task=LONGEST_TASK):
    ledger = Ledger(estimator, [2.0**level for level in range(len(sizes))], sizes)
    policy = CheckedPolicy(divide([range(ranks)], sizes), sizes, longest_task)
    timeline = simulate(ledger, policy, workload, 1e-4)
    assert ledger.finished
    return ledger, workload.work / ranks / timeline.makespan


@given(
    st.lists(st.tuples(st.integers(1, 300), st.integers(1, 6)), min_size=1, max_size=4), st.data()
)
def test_every_sample_runs_exactly_once_on_any_number_of_ranks(levels, data):
    samples, sizes = zip(*levels, strict=True)
    workload = Workload([0.01, 0.1, 0.001, 1], spread=1)
    run(FixedMLMC(samples), sizes, data.draw(st.integers(max(sizes), 13)), workload)
    done = sorted((task.level, i) for task in workload.tasks for i in range(task.start, task.stop))
    assert done == [(level, i) for level, count in enumerate(samples) for i in range(count)]


@settings(max_examples=25)
@given(st.lists(st.integers(1, 8), min_size=8, max_size=8), st.integers(8, 70))
def test_an_adaptive_run_gives_the_serial_answer_on_any_machine(sizes, ranks):
    estimator, seconds = AdaptiveMLMC(0.02, 7), 1e-3 * 2.0 ** np.arange(8)
    serial, _ = run(estimator, [1] * 8, 1, Workload(seconds, spread=1))
    parallel, _ = run(estimator, sizes, ranks, Workload(seconds, spread=1))
    for ours, theirs in zip(parallel.levels(), serial.levels(), strict=True):
        assert ours.difference.count == theirs.difference.count
        np.testing.assert_allclose(ours.difference.mean, theirs.difference.mean, atol=1e-14)


def test_the_longest_samples_start_first_and_batches_shrink_towards_the_end():
    workload = Workload([0.001, 0.1, 10])
    run(FixedMLMC([1_000_000, 1000, 8]), [1, 2, 4], 16, workload)
    levels = [task.level for task in workload.tasks]
    assert levels[0] == 2
    assert max(n for n, level in enumerate(levels) if level == 2) < len(levels) / 2
    assert set(levels[-16:]) == {0}
    batches = [task.stop - task.start for task in workload.tasks if task.level == 0]
    assert max(batches[-16:]) < max(batches) / 10


def test_there_is_no_barrier_between_levels():
    """One long sample holds half of the ranks, while the other half does all the rest."""
    _, efficiency = run(FixedMLMC([20_000, 100, 1]), [1, 2, 4], 8, Workload([0.01, 1, 100]))
    assert efficiency > 0.98


@pytest.mark.parametrize("ranks", [64, 100])
def test_heavy_tails_and_uneven_rank_counts_keep_the_machine_busy(ranks):
    workload = Workload([0.02, 0.2, 1, 3], spread=0.8)
    assert run(FixedMLMC([50_000, 3000, 200, 15]), [1, 1, 4, 16], ranks, workload)[1] > 0.95


def test_running_ahead_shortens_an_adaptive_run():
    class Blind(AdaptiveMLMC):
        def forecast(self, levels):
            return ()

    def makespan(kind):
        """Each round waits for its 30 s samples, which leave most ranks free."""
        seconds, sizes = [1, 1, 30], [1] * 3
        ledger = Ledger(kind(0.02, 2, levels=3), seconds, sizes)
        policy = Policy(divide([range(400)], sizes), sizes)
        return simulate(ledger, policy, Workload(seconds), 1e-4).makespan

    assert makespan(AdaptiveMLMC) < 0.9 * makespan(Blind)


def test_levels_that_are_dear_to_build_run_side_by_side_on_groups_of_their_own():
    workload = Workload([0.1, 1, 1, 1], build=10)
    _, efficiency = run(FixedMLMC([50_000, 5000, 5000, 5000]), [1] * 4, 64, workload, 5)
    assert workload.builds < 2.5 * 64
    assert efficiency > 0.94


def test_samples_that_a_new_target_gives_up_are_handed_out_again():
    """An interrupted run had a gap, and had run ahead into the bin that the new count cuts."""
    ledger = Ledger(FixedMLMC([1000]), [1], [1])
    ledger.tallies = [Tally(target=10)]
    ledger.record(Segment(0, 992, 1024, Moments.of(np.ones((1, 1, 32)))))
    simulate(ledger, Policy(divide([range(2)], [1]), [1]), Workload([0.01]), 1e-4)
    assert ledger.finished
    assert ledger.tallies[0].moments.count == 1000
