"""What the method says of problems that it cannot solve, or need not."""

import re

import numpy as np
import pytest
from scipy.special import ndtr

import mlmc_hpc as mh
from mlmc_hpc.methods.subset import allocation
from tests.subset.events import NORMAL, model, run, series_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EVENT = {"kind": "exceedance", "of": "q", "threshold": 3}


def never(level, x):
    raise AssertionError("a sample was taken")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"statistics": {}}, 'statistics: is missing.*"mlmc"'),
        ({"statistics": {"v": {"kind": "variance", "of": "q"}}}, 'statistics.v: .*"mlmc"'),
        ({"statistics": {"a": EVENT, "b": EVENT}}, "statistics.b: .*one exceedance"),
        ({"statistics": {"p": EVENT | {"threshold": [3, 4]}}}, "statistics.p.threshold: is a list"),
        ({"relative_tolerance": {"q": 0.1}}, "relative_tolerance: names .*only 'p'"),
        ({"antithetic": True}, "antithetic does not apply"),
        (
            {"observations": {"quantity": "q", "values": [1], "noise_std": 1}},
            "ignore the observations",
        ),
    ],
)
def test_refused_before_any_sample(keys, message):
    with pytest.raises(mh.InputError, match=message):
        run(model(never), 3, **keys)


def test_the_output_must_exist_and_be_one_number():
    with pytest.raises(mh.InputError, match=r"statistics.p.of: is 'x'"):
        run(NORMAL, 3, statistics={"p": EVENT | {"of": "x"}})
    with pytest.raises(mh.InputError, match="'q' has 2 numbers"):
        run(model(lambda level, x: x), 3)


@pytest.mark.parametrize(
    ("output", "keys", "warning"),
    [
        (lambda level, x: x[:, 0] > 5, {}, 'is 0 in all 1,000 samples.*"mlmc"'),
        (lambda level, x: np.minimum(x[:, 0], 0.2), {"levels": 1}, "is 0.2 in all"),
        (lambda level, x: x[:, 0] / 100, {"levels": 1}, "impossible on level 0, or too rare"),
        (lambda level, x: x[:, level] / 8, {"inputs": 11}, 'none tells where.*"mc"'),
    ],
    ids=["indicator", "capped", "too rare", "uncoupled"],
)
def test_a_dead_end_gives_no_estimate(output, keys, warning):
    result = run(model(output, **keys), 0.5)
    assert (result.converged, result.quantities) == (False, {})
    assert len(result.warnings) == 1
    assert re.search(warning, result.warnings[0])


@pytest.mark.parametrize("threshold", [0.5, -6])
def test_a_common_event_is_estimated_and_sent_to_mlmc(threshold):
    result = run(series_model(), threshold)
    assert abs(result["p"].mean - ndtr(-threshold / 1.026)) < 4 * result["p"].rmse
    assert 'is not rare: method = "mlmc"' in result.warnings[0]
    assert ("change `below`" in result.warnings[0]) == (threshold < 0)


def test_an_output_that_is_mostly_capped_or_takes_few_values_still_serves():
    for output in (lambda level, x: np.maximum(x[:, 0], 2), lambda level, x: np.floor(x[:, 0])):
        found = run(model(output, levels=1), 3.999)["p"]
        assert abs(found.mean - ndtr(-4)) < 4 * found.rmse


def test_an_event_that_the_finest_level_lacks_does_not_converge(monkeypatch):
    monkeypatch.setattr(allocation, "HOPELESS_TREES", 8192)
    result = run(model(lambda level, x: np.minimum(x[:, 0], 3 if level else 9), levels=2), 3.001)
    assert not result.converged
    assert "too few to trust" in result.warnings[-1]


def test_one_level_of_many_has_no_bias_and_does_not_converge():
    result = run(series_model(), 3, min_level=1, max_level=1)
    assert [each.level for each in result.levels] == [1]
    assert not result.converged
    assert np.isnan(result["p"].bias)
    assert result["p"].std_error < 0.2 * result["p"].mean
    assert "bias of level 1 is not known" in result.warnings[0]


def test_failed_solves_end_the_run_unless_they_are_allowed():
    fragile = model(lambda level, x: np.where(x[:, 1] > 2.5, np.nan, x[:, 0]), levels=2)
    with pytest.raises(mh.RunError, match="max_failures is 0"):
        run(fragile, 3.5)
    result = run(fragile, 3.5, max_failures=10_000)
    assert "count as outside the event" in result.warnings[0]
    assert 0 < result.failed_share < 0.02
    assert abs(result["p"].mean - ndtr(-3.5) * ndtr(2.5)) < 4 * result["p"].rmse


def test_levels_whose_inputs_do_not_nest_are_named():
    tangled = model(lambda level, x: x[:, 0], coarsen=lambda level, x: x * np.sign(x[:, ::-1]))
    with pytest.raises(mh.RunError, match="set min_level and max_level to one level"):
        run(tangled, 3)
