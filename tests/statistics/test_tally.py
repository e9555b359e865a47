import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.ranges import Ranges, rung_above, rung_below
from mlmc_hpc.statistics.tally import Segment, Tally

small = st.integers(0, 40)


@given(st.lists(st.tuples(st.booleans(), small, small)))
def test_ranges_behave_like_a_set(steps):
    ranges, expected = Ranges(), set()
    for adding, start, stop in steps:
        (ranges.add if adding else ranges.remove)(start, stop)
        (expected.update if adding else expected.difference_update)(range(start, stop))
    assert [i for start, stop in ranges for i in range(start, stop)] == sorted(expected)
    assert all(a[1] < b[0] for a, b in itertools.pairwise(ranges))
    gap = min(set(range(42)) - expected)
    assert ranges.first_gap() == (gap, min((i for i in expected if i > gap), default=None))


@given(st.integers(1, 10**15))
def test_rungs_bracket_a_count_closely(count):
    low, high = rung_below(count), rung_above(count)
    assert low <= count <= high <= count * 17 / 16
    assert rung_above(low) == low
    assert rung_below(high) == high
    assert low == high or rung_above(low + 1) == high


def fill(tally, limit, random):
    """Do the missing samples below `limit`, each of which has its index as its value."""
    done, segments = {i for start, stop in tally.done for i in range(start, stop)}, []
    for index in sorted(set(range(limit)) - done):
        segments.append(Segment(0, index, index + 1, Moments.of(np.array([float(index)]))))
    random.shuffle(segments)
    for segment in segments:
        tally.add(segment)


@given(st.lists(st.tuples(st.integers(2, 300), st.integers(0, 100)), min_size=1), st.randoms())
def test_statistics_are_those_of_the_samples_below_the_target_whatever_ran_ahead(steps, random):
    tally = Tally()
    for target, ahead in steps[:5]:
        tally.raise_target(target)
        fill(tally, tally.target + ahead, random)
        assert tally.complete
        assert tally.moments.count == tally.target
        assert np.isclose(tally.moments.variance, np.arange(tally.target).var(ddof=1))
