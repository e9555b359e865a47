"""Maps and distributions in place of a site's numbers."""

import numpy as np
import pytest
from scipy import stats

import mlmc_hpc as mh
from mlmc_hpc.models.origin import origin_of
from mlmc_hpc.noise import sample_inputs
from tests.sites.studies import job, solve

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STRIP = {"lower": [1000, 2000], "upper": [1100, 2020], "cells": [5, 1]}
ENDS = {"west": {"head": 2}, "east": {"head": 0}}
TIME = {"t": {"kind": "travel_time", "at": [1000, 2007]}}
OUT = {"q": {"kind": "outflow"}}


def raster(path, function, west=990):
    """An ASCII grid of 12 by 4 cells of 10, with a function of the distance along the strip."""
    row = " ".join(map(str, function(west - 1000 + 5 + 10 * np.arange(12))))
    header = f"ncols 12\nnrows 4\nxllcorner {west}\nyllcorner 1990\ncellsize 10\nNODATA_value -9\n"
    path.write_text(header + f"{row}\n" * 4)
    return {"map": str(path)}


def test_maps_of_porosity_and_thickness_set_the_travel_time(tmp_path):
    porosity = raster(tmp_path / "n.asc", lambda x: 10 + x / 5) | {"factor": 0.01}
    thickness = raster(tmp_path / "b.asc", lambda x: 20 - x / 10)
    model = STRIP | {"porosity": porosity, "thickness": thickness}
    found = solve(model, 3, boundaries=ENDS, quantities=TIME)["t"]
    water = np.polynomial.Polynomial([0.1, 0.002]) * np.polynomial.Polynomial([20, -0.1])
    assert found == pytest.approx(water.integ()(100) / 0.06, rel=1e-3)


def test_a_zone_replaces_the_recharge_of_a_map_and_keeps_the_field(tmp_path):
    found = solve(
        STRIP | {"recharge": raster(tmp_path / "r.asc", lambda x: x / 1000)},
        field={"length": 30},
        zones={
            "town": {"lower": [1060, 0], "upper": [2000, 3000], "recharge": 0},
            "lens": {"lower": [1020, 0], "upper": [1080, 3000], "mean": -1},
        },
        boundaries={"east": {"head": 0}},
        quantities=OUT,
    )
    assert found["q"] == pytest.approx(20 * 60**2 / 2000)


@pytest.mark.parametrize("element", ["p1", "rt0"])
def test_heads_come_from_a_table_of_points(tmp_path, element):
    rows = [
        f"{x},{y},{7 + (x - 1000) / 50 - (y - 2000) / 10}"
        for x in (900, 1200)
        for y in (1900, 2100)
    ]
    (tmp_path / "heads.csv").write_text("\n".join(["e,n,h", *rows]))
    heads = {"map": "heads.csv", "coordinates": ["e", "n"], "column": "h"}
    found = solve(
        STRIP | {"element": element},
        directory=tmp_path,
        boundaries={"all": {"head": heads}},
        quantities={"p": {"kind": "pressure", "at": [1033, 2011]}},
    )
    assert found["p"] == pytest.approx(7 + 0.66 - 1.1)


def test_a_map_counts_by_its_content_and_labels_do_not_count(tmp_path):
    def identity(name, level, **keys):
        grid = raster(tmp_path / name, lambda x: level + 0 * x)
        uncertain = {"distribution": "uniform", "low": 1, "high": 2, "times": grid}
        study = {"field": {"variance": 0, "mean": grid}, "quantities": OUT}
        study["zones"] = {"z": {"lower": [1020, 0], "upper": [1080, 3000], "porosity": grid}}
        study["boundaries"] = {"west": {"head": grid}}
        return origin_of(job(STRIP | {"recharge": uncertain} | keys, **study).model).identity

    first = identity("a.asc", 0.2)
    assert first == identity("b.asc", 0.2, crs="EPSG:32613", units={"length": "m"})
    changed = {key for key, value in identity("a.asc", 0.3).items() if value != first[key]}
    assert changed == {"model.recharge", "field.mean", "zones.z.porosity", "boundaries.west"}


def test_a_map_is_needed_only_where_its_key_applies(tmp_path):
    holed = raster(tmp_path / "h.asc", lambda x: np.where(x > 50, -9, 2))
    boundaries = ENDS | {"west": {"head": holed}}
    assert solve(STRIP, boundaries=boundaries, quantities=OUT)["q"] == pytest.approx(1.2)
    with pytest.raises(mh.InputError, match=r"model\.recharge\.map: .*no data"):
        job(STRIP | {"recharge": holed}, boundaries=ENDS, quantities=OUT)
    far = raster(tmp_path / "f.asc", np.ones_like, west=5000)
    with pytest.raises(mh.InputError, match=r"model\.recharge\.map: .*misses"):
        job(STRIP | {"recharge": far}, boundaries=ENDS, quantities=OUT)


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"distribution": "normal", "mean": 0.2, "std": 0.02}, stats.norm(0.2, 0.02)),
        (
            {"distribution": "normal", "mean": 0.1, "std": 0.1, "low": 0, "high": 0.3},
            stats.truncnorm(-1, 2, 0.1, 0.1),
        ),
        ({"distribution": "lognormal", "median": 0.2, "log_std": 0.3}, stats.lognorm(0.3, 0, 0.2)),
        ({"distribution": "uniform", "low": 0.1, "high": 0.3}, stats.uniform(0.1, 0.2)),
        ({"distribution": "loguniform", "low": 0.01, "high": 0.3}, stats.loguniform(0.01, 0.3)),
        (
            {"distribution": "triangular", "low": 0.1, "mode": 0.15, "high": 0.3},
            stats.triang(0.25, 0.1, 0.2),
        ),
    ],
    ids=lambda each: each["distribution"] if isinstance(each, dict) else "",
)
def test_an_uncertain_porosity_has_its_law_and_both_levels_share_it(keys, law):
    level = job(STRIP | {"porosity": keys}, boundaries=ENDS, quantities=TIME).model.build(1, None)
    xi = sample_inputs(1, 1, 0, 50, level.inputs)
    expected = law.ppf(stats.norm.cdf(xi[:, 0]))
    for times in level.evaluate_pair(xi):
        np.testing.assert_allclose(times["t"] * 0.06 / 100, expected, rtol=1e-6)


def test_uncertain_heads_conductance_and_recharge_are_kept_with_their_samples():
    def uniform(low, high, **more):
        return {"distribution": "uniform", "low": low, "high": high} | more

    model = job(
        STRIP | {"recharge": uniform(1, 2, times=1e-3)},
        boundaries={
            "west": {"head": uniform(1, 2, plus=900)},
            "east": {"head": uniform(899, 900), "conductance": uniform(0.01, 0.1)},
        },
        wells={"idle": {"at": [1000, 2003], "rate": 0, "rate_std": 1e-12}},
        quantities=OUT | {"bed": {"kind": "parameter", "of": "boundaries.east.conductance"}},
    ).model
    kept = mh.estimate(model, samples=[20]).samples(0)
    rain, west, east, conductance = (
        kept.inputs[key]
        for key in (
            "model.recharge",
            "boundaries.west.head",
            "boundaries.east.head",
            "boundaries.east.conductance",
        )
    )
    flux = (900 + west - east + rain * 1e-3 * 100**2 / 6) / (100 / 3 + 1 / conductance)
    np.testing.assert_allclose(kept["q"], 20 * flux, rtol=1e-8)
    np.testing.assert_array_equal(kept["bed"], conductance)


def test_a_source_is_never_added_to_a_recharge():
    zones = {"town": {"lower": [1060, 0], "upper": [2000, 3000], "recharge": 0}}
    with pytest.raises(mh.InputError, match=r"give it as model\.recharge"):
        job(STRIP | {"source": 1}, zones=zones, boundaries=ENDS, quantities=OUT)
    everything = {"q": {"kind": "outflow", "boundary": "all"}}
    found = solve({"problem": "source", "recharge": 5}, quantities=everything)
    assert found["q"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("porosity", "message"),
    [
        (1.5, "porosity: is 1.5, but must be above 0 and at most 1"),
        ({"value": 0.1, "gradient": [0.01, 0]}, "porosity: reaches -0.4"),
        ({"distribution": "normal", "mean": 0.2, "std": 0.1}, "reaches -0.4.*cut it off with low"),
        ({"distribution": "lognormal", "mean": 0.2, "std": 0.1}, "takes median and log_std"),
        ({"distribution": "uniform", "low": 0.2}, "add high"),
        ({"distribution": "uniform", "low": 0.2, "high": 0.1}, "low must be below high"),
        ({"distribution": "uniform", "low": 0.1, "hihg": 0.2}, "did you mean 'high'"),
        ({"distribution": "beta"}, "porosity.distribution: is 'beta', but should be 'normal'"),
        ({"low": 0.1, "high": 0.2}, "porosity.distribution: is missing"),
        ("sandy", "porosity: is 'sandy'; give a number"),
    ],
)
def test_mistakes_are_refused(porosity, message):
    with pytest.raises(mh.InputError, match=message):
        job(STRIP | {"porosity": porosity}, boundaries=ENDS, quantities=TIME)
