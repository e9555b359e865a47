"""Studies that would give a wrong answer with a small error bar, and sound ones beside them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlmc_hpc as mh
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study
from tests.sites.studies import SITE, job, solve

SQUARE = {"lower": [0, 0], "upper": [1000, 1000], "porosity": 0.2}
ALONG_X = {"west": {"head": 1}, "east": {"head": 0}}
FLOW = {"boundaries": ALONG_X, "quantities": {"q": {"kind": "outflow"}}}
SMOOTH = {"covariance": "matern", "nu": 1.5, "length": 250}


def wall(west, east, mean=-9):
    return {"wall": {"lower": [west, -5], "upper": [east, 1000], "mean": mean, "variance": 0}}


def notes(each):
    return " ".join(each.start_up([1], True).notes)


def test_a_wall_thinner_than_the_cells_is_refined_until_it_shows():
    model = job(SQUARE | {"cells": [8, 1]}, zones=wall(490, 510), **FLOW).model
    assert model.resolved_level == 5
    assert "have 0% of its volume" in model.build(1, None).facts["zones.wall"]["warning"]
    with pytest.warns(UserWarning, match="of its volume"):
        found = mh.estimate(model, tolerance=0.01)["q"].mean
    assert found == pytest.approx(1000 / (980 / 3 + 20 * np.exp(9)), rel=0.25)


@pytest.mark.parametrize(("east", "level"), [(625, 0), (531.25, 2)])
def test_a_zone_on_the_edges_of_cells_needs_no_more(east, level):
    model = job(SQUARE, zones=wall(500, east), **FLOW).model
    assert model.resolved_level == level
    assert not model.build(level, None).facts


def test_a_deep_start_is_announced():
    study = {"zones": wall(498, 502), "estimator": {"tolerance": 0.1}}
    assert "zones.wall: is so fine in scale" in notes(job(SQUARE, **FLOW, **study))


@pytest.mark.parametrize("mean", [-9, -20])
def test_a_contrast_that_rounding_spoils(mean):
    found = notes(job(SQUARE, zones=wall(510, 520, mean), **FLOW))
    assert ("ln k differs by 21.1" in found) == (mean == -20) == bool(found)


@given(st.floats(400, 600), st.floats(400, 600), st.sampled_from([0.02, 30]))
def test_a_pump_that_particles_pass_is_named(x, y, rate):
    study = {
        "boundaries": ALONG_X,
        "wells": {"p": {"at": [x, y], "rate": -rate}},
        "quantities": {"t": {"kind": "travel_time", "at": [300, y], "max_time": 1e9}},
    }
    passes = solve(SQUARE, 0, **study)["t"] < 1e9
    facts = job(SQUARE, **study).model.build(0, None).facts
    assert ("wells.p" in facts) == passes == (rate < 1)


def test_the_head_in_a_well_is_refused():
    study = {
        "boundaries": ALONG_X,
        "wells": {"p": {"at": [500, 500], "rate": -1}},
        "quantities": {"h": {"kind": "pressure", "at": [[1, 1], [500.0, 500]]}},
    }
    with pytest.raises(mh.InputError, match=r"h\.at: the pressure is infinite at wells\.p"):
        job(SQUARE, **study)


def test_a_zone_that_restates_a_choice_still_inherits():
    zone = {"lower": [0, 0], "upper": [500, 500], "distribution": "lognormal"}
    field = SMOOTH | {"mean": -11}
    zones = job(SQUARE, field=field, zones={"a": zone | {"covariance": "matern"}}, **FLOW).settings
    assert (zones.zones["a"].mean.value, zones.zones["a"].nu) == (-11, 1.5)


def conditioned(directory, points, values, kriging):
    table = np.column_stack([points, values])
    np.savetxt(directory / "wells.txt", table, "%.6f", header="x y g", comments="")
    keys = {"file": "wells.txt", "coordinates": ["x", "y"], "column": "g", "scale": "ln"}
    return notes(
        job(SQUARE, directory, field=SMOOTH, conditioning=keys | {"kriging": kriging}, **FLOW)
    )


def wells(seed, lower=(0, 0), upper=(1000, 1000)):
    random = np.random.default_rng(seed)
    points = random.uniform(lower, upper, (25, 2))
    matrix = Covariance("matern", 1, (250, 250), 1.5).between(points, points)
    return points, np.linalg.cholesky(matrix) @ random.standard_normal(25)


@pytest.mark.parametrize("kriging", ["simple", "ordinary", "universal"])
def test_wells_drawn_from_the_field_raise_no_doubt(tmp_path, kriging):
    assert not any(conditioned(tmp_path, *wells(seed), kriging) for seed in range(8))


def test_a_known_mean_far_from_the_wells(tmp_path):
    points, values = wells(0)
    found = conditioned(tmp_path, points, values - 12, "simple")
    assert found.startswith("field.mean: the wells' natural logarithms lie about -1")
    assert "differ far more" not in found
    assert not conditioned(tmp_path, points, values - 12, "ordinary")


def test_close_wells_that_disagree_are_named(tmp_path):
    points, values = wells(0)
    twins = np.vstack([points, points[4] + 2]), np.append(values, values[4] + 0.5)
    assert "most of all in rows 6, 27" in conditioned(tmp_path, *twins, "ordinary")


def test_a_trend_from_a_transect(tmp_path):
    transect = wells(0, (0, 495), (1000, 505))
    assert "hardly fix the trend" in conditioned(tmp_path, *transect, "universal")


def test_the_shipped_site_raises_no_doubt():
    assert not notes(build_job(read_study(SITE, []), SITE.parent))
