import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlmc_hpc.statistics.moments import Moments


@given(st.integers(0, 2**32), st.lists(st.integers(0, 200), max_size=8), st.randoms())
def test_any_split_merged_in_any_order_gives_scipys_moments(seed, cuts, random):
    samples = np.random.default_rng(seed).lognormal(size=(2, 3, 200))
    parts = [Moments.of(samples[..., a:b]) for a, b in itertools.pairwise(sorted([0, 200, *cuts]))]
    random.shuffle(parts)
    merged = sum(parts, Moments())
    assert merged.count == 200
    np.testing.assert_allclose(merged.mean, samples.mean(axis=-1), rtol=1e-13)
    np.testing.assert_allclose(merged.variance, samples.var(axis=-1, ddof=1), rtol=1e-12)
    np.testing.assert_allclose(merged.table[2] / 200, stats.moment(samples, 3, axis=-1), rtol=1e-11)
    np.testing.assert_allclose(merged.kurtosis, stats.kurtosis(samples, -1, False), rtol=1e-11)


def test_a_large_offset_does_not_cancel():
    spread = np.random.default_rng(0).standard_normal((100, 50))
    merged = sum((Moments.of(1e9 + row) for row in spread), Moments())
    assert abs(merged.variance - spread.var(ddof=1)) < 1e-6
    assert abs(merged.kurtosis - stats.kurtosis(spread.ravel(), fisher=False)) < 1e-5


def test_a_constant_is_exact():
    merged = Moments.of(np.full(7, 0.1)) + Moments.of(np.full(13, 0.1))
    assert (merged.mean, merged.variance) == (0.1, 0)
