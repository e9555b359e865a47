import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlmc_hpc.store import runfile
from mlmc_hpc.store.timeline import BINS, LANES, MOST_JOBS, Recorder, Timeline

SPANS = st.floats(0, 50)
TASKS = st.tuples(st.sets(st.integers(0, 99), min_size=1), st.integers(-2, 2), SPANS, SPANS)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(1, 100), st.lists(TASKS, max_size=4)), max_size=3))
def test_every_bin_holds_the_overlap_of_the_tasks_with_it(jobs):
    """Tasks that have not ended count up to the end of their job."""
    timeline, spans = Timeline(), []
    for number, (size, tasks) in enumerate(jobs):
        began, ended, events = 60.0 * number, 60.0 * (number + 1), []
        recorder = Recorder(timeline, size, began)
        for members, term, start, length in tasks:
            ranks, start = sorted({rank % size for rank in members}), began + start
            events += [(ranks, term, +1, start), (ranks, term, -1, start + length)]
            lanes = np.arange(size) * min(size, LANES) // size
            shares = np.bincount(lanes[ranks], minlength=lanes[-1] + 1) / np.bincount(lanes)
            spans.append((term, shares, start, min(start + length, ended)))
        for event in sorted((e for e in events if e[-1] < ended), key=lambda e: e[-1]):
            recorder.note(*event)
        recorder.until(ended)
    edges = np.arange(BINS + 1) * timeline.width
    expected = {term: np.zeros(timeline.present.shape) for term, *_ in spans}
    for term, shares, start, end in spans:
        expected[term][: len(shares)] += np.outer(shares, np.diff(np.clip(edges, start, end)))
    for term, seconds in expected.items():
        np.testing.assert_allclose(timeline.busy[term], seconds, atol=1e-4)
    lane_seconds = sum(60 * min(size, LANES) for size, _ in jobs)
    assert timeline.present.sum() == pytest.approx(lane_seconds, rel=1e-5)


def test_a_year_of_jobs_on_100_000_ranks_stays_small(tmp_path):
    timeline, day = Timeline(), 86400.0
    for number in range(365):
        recorder = Recorder(timeline, 100_000, number * day)
        recorder.note(range(25_000), number % 4, +1, number * day)
        recorder.until((number + 1) * day)
    runfile.write(tmp_path / "run.h5", runfile.RunRecord({}, {}, {}, {}, timeline=timeline))
    read = runfile.read_timeline(tmp_path / "run.h5")
    assert (tmp_path / "run.h5").stat().st_size < 100_000
    assert read.jobs[-1] == (364 * day, 100_000)
    assert len(read.jobs) == MOST_JOBS
    assert sum(read.busy.values()).sum() / read.present.sum() == pytest.approx(0.25)
