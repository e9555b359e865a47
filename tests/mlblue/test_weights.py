"""The sums, the weights and the counts, against dense algebra and exact covariances."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmc_hpc.estimators.base import LevelLimits
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.mlblue.estimate import Estimate
from mlmc_hpc.methods.mlblue.gain import _best, _multilevel
from mlmc_hpc.methods.mlblue.groups import group_of, subgroups
from mlmc_hpc.methods.mlblue.regressions import Regressions
from mlmc_hpc.methods.mlblue.samples import Samples
from mlmc_hpc.methods.mlblue.state import Group, State
from mlmc_hpc.methods.mlblue.sums import FOLDS, FoldSums


@given(st.sets(st.integers(0, 200), min_size=2), st.integers(1, 200), st.integers(0, 99))
def test_sums_merge_to_those_of_the_other_folds(chosen, cut, seed):
    indices = np.array(sorted(chosen | set(range(300, 300 + FOLDS))))
    values = 1e6 + np.random.default_rng(seed).normal(size=(2, 3, len(indices)))
    cut = cut % (len(indices) - 1) + 1
    late, early = (FoldSums.of(indices[at], values[..., at]) for at in np.s_[cut:, :cut])
    training = (late + early).training()
    for fold in range(FOLDS + 1):
        others = values[1][:, indices % FOLDS != fold]
        np.testing.assert_allclose(training.means[fold, 1], others.mean(axis=1), rtol=1e-14)
        scatter = others.shape[1] * np.cov(others, bias=True)
        np.testing.assert_allclose(training.scatters[fold, 1], scatter, atol=1e-6)


def test_every_group_has_a_stream_of_its_own():
    groups = subgroups([group_of(range(8))], with_gaps=True)
    assert len({each.stream for each in groups}) == len(groups) == 255
    assert len(subgroups([group_of(range(8))], with_gaps=False)) == 36


def test_the_five_monomials_have_their_known_gains_over_monte_carlo():
    powers, count = np.arange(5, 0, -1), 1e9
    means = 1 / (powers + 1)
    covariance = 1 / (powers[:, None] + powers + 1) - np.outer(means, means)
    exact = (np.tile(each, (FOLDS, 1, *[1] * each.ndim)) for each in (means, count * covariance))
    learnt = Regressions({group_of(range(5)): FoldSums(np.full(FOLDS, count), *exact)})
    costs = np.array([sum(10.0 ** (n - 4) for n in each.levels) for each in learnt.groups])
    assert covariance[0, 0] / _multilevel(learnt, costs, 0) == pytest.approx(20.9, abs=0.05)
    assert covariance[0, 0] / _best(learnt, costs, 0) == pytest.approx(232.4, rel=0.005)


def estimate_of(values):
    """From the values [component, member, sample] of each group, by its levels."""
    components = len(next(iter(values.values())))
    state = State(lambda group: 1.0, Layout({"q": (components,)}))
    for levels, each in values.items():
        state.groups[group_of(levels)] = Group(samples=Samples.of(np.arange(each.shape[2]), each))
    top = max(map(max, values))
    return Estimate(state, LevelLimits(top, top + 1))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_many_samples_give_generalised_least_squares_in_any_units(scale):
    random, root = np.random.default_rng(1), np.array([[1, 0, 0], [1, 0.4, 0], [0.5, 0.9, 0.3]])
    counts = {(0,): 80_000, (1, 0): 20_000, (2, 1): 2000, (2, 0): 3000, (2, 1, 0): 4000}
    values = {g: (7 + root @ random.normal(size=(3, n)))[list(g)] for g, n in counts.items()}
    information, right = np.zeros((3, 3)), np.zeros(3)
    for levels, each in values.items():
        precision = np.linalg.inv((root @ root.T)[np.ix_(levels, levels)])
        information[np.ix_(levels, levels)] += counts[levels] * precision
        right[list(levels)] += precision @ each.sum(axis=1)
    error = np.linalg.inv(information)[2, 2] ** 0.5
    units = np.array([[scale], [1 / scale], [1]])
    found = estimate_of({g: (units[list(g)] * each)[None] for g, each in values.items()})
    assert abs(found.mean[0] - np.linalg.solve(information, right)[2]) < 0.15 * error
    assert found.variance[0] ** 0.5 == pytest.approx(error, rel=0.04)


def test_few_samples_leave_no_bias_and_an_honest_variance():
    """Each component is one repetition. Weights from the same samples would be biased here."""
    random, repetitions = np.random.default_rng(2), 4000
    cheap, few = (random.exponential(size=(repetitions, 1, n)) for n in (512, 24))
    found = estimate_of({(0,): cheap, (1, 0): np.concatenate([few**1.5, few], axis=1)})
    truth, limit = 0.75 * np.pi**0.5, 4 * found.mean.std() / repetitions**0.5
    assert abs(found.mean.mean() - truth) < limit
    assert abs(found._centre()[:, 1].mean() - truth) > 2 * limit
    assert 0.85 < found.variance.mean() / found.mean.var() < 1.4
