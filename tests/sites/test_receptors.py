"""Wells as receptors, capture zones and breakthrough curves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlmc_hpc as mh
from mlmc_hpc.meshes.part import Part
from mlmc_hpc.noise import sample_inputs
from tests.sites.studies import job, on_map, orders, solve

WIDE = {"lower": [-30, -30], "upper": [30, 30], "cells": 12, "porosity": 0.25, "thickness": 2}
RATE = 6 * np.pi
# A flux of 0.6 to the east, so that the flow stands still at 5 behind a well.
REGIONAL = {"all": {"head": {"value": 50, "gradient": [-0.2, 0]}}}


def pump(*at, rate=-RATE):
    return {"w": {"at": list(at), "rate": rate}}


def zone_of(model, level, count=1, max_time=None, well="w", **sections):
    """The shares by sample and cell, and the cells."""
    zone = {"kind": "capture_zone", "well": well} | ({"max_time": max_time} if max_time else {})
    built = job(model, quantities={"zone": zone}, **sections).model
    part, sampled = Part(built.site.hierarchy, level), built.build(level, None)
    shares = sampled.evaluate(sample_inputs(1, level, 0, count, sampled.inputs))["zone"]
    return shares[:, :: part.dimension + 1], part


@pytest.mark.parametrize("at", [(0, 0), (0.5 / 3, 0.5 / 7)])
def test_the_time_to_a_well_converges_to_that_of_radial_flow(at):
    starts = at + 10 * np.column_stack([np.cos(np.arange(100)), np.sin(np.arange(100))])
    study = {
        "boundaries": {"all": {"head": 0}},
        "wells": pump(*at),
        "quantities": {"t": {"kind": "travel_time", "at": starts.tolist(), "well": "w"}},
    }
    found = [solve(WIDE, level, **study)["t"].mean() for level in (1, 2, 3)]
    exact = 0.5 * np.pi * 10**2 / RATE
    assert orders(found, exact) > 1
    assert found[-1] == pytest.approx(exact, rel=0.01)


def test_a_well_captures_its_own_rate_of_a_uniform_inflow_and_leaves_the_rest():
    starts = [[-30, y] for y in np.linspace(-29.9, 29.9, 300).tolist()]
    keys = {"kind": "capture", "at": starts}
    found = solve(
        WIDE,
        2,
        count=3,
        field={"length": 10, "variance": 1, "mean": 3},
        boundaries={"west": {"inflow": 1}, "east": {"head": 0}},
        wells=pump(-3, 2, rate=-12) | {"v": {"at": [-10, -11], "rate": -9}},
        quantities={name: keys | {"well": name} for name in "wv"}
        | {"both": keys | {"well": ["w", "v"]}, "east": keys | {"boundary": "east"}},
    )
    for name, flow in {"w": 12, "v": 9, "both": 21, "east": 39}.items():
        np.testing.assert_allclose(60 * found[name].mean(axis=1), flow, atol=0.6, err_msg=name)


@pytest.mark.long
@pytest.mark.parametrize("at", [(0, 0), (0.5 / 3, 0.5 / 7)])
def test_a_capture_zone_has_the_shape_of_bear_and_jacobs(at):
    """With x upstream, in units of 5: t / (5 / 1.2) = x − ln(cos y + x sin y / y)."""
    wide = WIDE | {"lower": [-60, -60], "upper": [60, 60], "cells": 16}
    (shares,), part = zone_of(wide, 4, max_time=10, boundaries=REGIONAL, wells=pump(*at))
    x, y = ((at - part.centres) / 5).T
    with np.errstate(invalid="ignore"):
        inside = (abs(y) < np.pi) & (x - np.log(np.cos(y) + x * np.sinc(y / np.pi)) < 10 * 1.2 / 5)
    area = RATE * 10 / 0.5
    assert inside @ part.volumes == pytest.approx(area, rel=0.01)
    assert shares @ part.volumes == pytest.approx(area, rel=0.01)
    assert abs(shares - inside) @ part.volumes < 0.08 * area


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_with_recharge_the_whole_zone_gathers_the_wells_rate(dimension):
    model = {"lower": [0] * dimension, "upper": [4] * dimension, "cells": 2, "porosity": 0.3}
    level, volume = [6, 4, 2][dimension - 1], 4**dimension
    shares, part = zone_of(
        model | {"recharge": 0.1},
        level,
        count=2,
        field={"length": 2},
        boundaries={"east": {"head": 0}},
        wells=pump(*[1.7, 2.2, 1.9][:dimension], rate=-0.1 * volume / 2),
    )
    np.testing.assert_allclose(shares @ part.volumes, volume / 2, rtol=0.03)


def test_backward_tracking_agrees_with_forward_tracking_in_rough_rock_beside_a_river():
    study = {
        "field": {"covariance": "matern", "nu": 1.5, "length": 10, "mean": 1},
        "boundaries": REGIONAL
        | {"river": {"path": [[-12, -30], [-7, 30]], "head": 51, "conductance": 0.05}},
        "wells": pump(4, 1) | {"v": {"at": [0, 15], "rate": -RATE}},
        "zones": {"sand": {"lower": [-5, -30], "upper": [0, 30], "porosity": 0.1}},
    }
    shares, part = zone_of(WIDE, 2, 4, 12, **study)
    keys = {"kind": "capture", "at": part.centres.tolist(), "well": "w", "max_time": 12}
    captured = solve(WIDE, 2, 4, quantities={"c": keys}, **study)["c"]
    np.testing.assert_allclose(shares.sum(axis=1), captured.sum(axis=1), rtol=0.03)
    assert abs(shares - captured).sum() < 0.2 * captured.sum()


@settings(max_examples=20)
@given(st.floats(1, 5), st.floats(0, 0.3), st.booleans())
def test_a_breakthrough_in_uniform_flow_is_a_ramp_that_decays(retardation, decay, is_line):
    """The source lies from 4 to 10 before the outlet, and water moves at 1.2."""
    source = {"line": [[20, -9], [23, 0], [26, 9]]} if is_line else {"area": [[20, -9], [26, 9]]}
    first, last = retardation * 4 / 1.2, retardation * 10 / 1.2
    times = np.array([0, 0.9 * first, (first + last) / 2, 2 * last])
    keys = {"times": times.tolist(), "retardation": retardation, "decay": decay, "particles": 100}
    found = solve(
        WIDE | {"cells": 2},
        boundaries=REGIONAL,
        quantities={"c": {"kind": "breakthrough", "boundary": "east"} | source | keys},
    )["c"]
    arrivals = np.linspace(first, last, 10_000)
    exact = [np.mean(np.exp(-decay * arrivals) * (arrivals <= t)) for t in times]
    np.testing.assert_allclose(found, exact, atol=3e-4)


@pytest.mark.long
def test_travel_times_spread_as_dagan_says():
    """To first order in σ², the variance of the time to go L is X₁₁(L / U) / U²."""
    variance, lines = 0.01, np.linspace(-8, 8, 33).tolist()
    fences = {
        f"{length} from {x}": {
            "kind": "travel_time",
            "at": [[x, y] for y in lines],
            "lower": [-99, -99],
            "upper": [x + length, 99],
        }
        for length, starts in ((1, range(-9, 9, 2)), (10, (-10, -5, 0)))
        for x in starts
    }
    keys = {"lower": [-18, -15], "upper": [18, 15], "cells": [36, 30], "porosity": 1}
    heads = {"all": {"head": {"value": 0, "gradient": [-1, 0]}}}
    study = {"field": {"length": 1, "variance": variance}, "boundaries": heads}
    model = job(keys, quantities=fences, **study).model

    def spreads(times):
        squares = [(np.log(t / int(n.split()[0])) ** 2).mean(axis=1) for n, t in times.items()]
        return (
            np.array([np.mean(squares[:9], axis=0), 100 * np.mean(squares[9:], axis=0)]) / variance
        )

    means, variances = [], []
    for number, count in enumerate([1000, 100, 32, 16]):
        level = model.build(number, None)
        xi = sample_inputs(1, number, 0, count, level.inputs)
        if number:
            values = np.subtract(*map(spreads, level.evaluate_pair(xi)))
        else:
            values = spreads(level.evaluate(xi))
        means.append(values.mean(axis=1))
        variances.append(values.var(axis=1, ddof=1) / count)
    # At first order, the bias is the last level's mean.
    allowed, exact = (
        4 * np.sqrt(np.sum(variances, axis=0)) + means[-1],
        np.array([0.31748, 12.8306]),
    )
    assert (abs(np.sum(means, axis=0) - exact) < allowed).all()
    assert (allowed < 0.15 * exact).all()


@pytest.mark.parametrize("sink", ["facets", "path", "area"])
def test_a_breakthrough_loses_what_a_river_or_leakage_takes(sink):
    taker = {
        "facets": {"contact": {"head": 10.5, "conductance": 0.1}},
        "path": {"r": {"path": [on_map(71, 0), on_map(71, 100)], "head": 10.5, "conductance": 0.1}},
        "area": {"r": {"region": "clay", "head": 9.9, "conductance": 2e-4}},
    }[sink]
    curve = {"kind": "breakthrough", "line": [on_map(0, 0), on_map(0, 100)], "times": [1e9]}
    found = solve(
        {"mesh": "layers2d.msh", "porosity": 0.2},
        2,
        boundaries={"inlet": {"head": 12}, "outlet": {"head": 10}} | taker,
        quantities={name: {"kind": "outflow", "boundary": name} for name in ("inlet", "outlet")}
        | {"c": curve | {"boundary": "outlet"}},
    )
    passing = -found["outlet"] / found["inlet"]
    assert passing < 0.7
    assert found["c"] == pytest.approx([passing], rel=0.05)


@pytest.mark.parametrize(
    ("quantity", "level"),
    [
        ({"kind": "travel_time", "at": [20, 0], "well": ["w", "v"]}, 1),
        ({"kind": "travel_time", "at": [0.3, -1], "well": ["w", "v"]}, 5),
        ({"kind": "travel_time", "at": [0, 0], "well": ["w", "v"]}, 0),
        ({"kind": "travel_time", "at": [-12, 3], "boundary": "river"}, 4),
        ({"kind": "capture_zone", "well": "w"}, 2),
        ({"kind": "capture_zone", "well": ["w", "v"]}, 0),
    ],
)
def test_no_run_converges_before_cells_part_a_particle_from_its_target(quantity, level):
    river = {"path": [[-10, -30], [-10, 30]], "head": 50, "conductance": 1}
    wells = pump(0, 0) | {"v": {"at": [3, 0], "rate": -1}}
    study = {"boundaries": REGIONAL | {"river": river}, "wells": wells}
    assert job(WIDE, quantities={"q": quantity}, **study).model.resolved_level == level


LINE = {"kind": "breakthrough", "times": [1], "boundary": "east", "line": [[0, 1], [1, 1]]}


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        ({"kind": "capture_zone"}, "q.well: is missing"),
        ({"kind": "capture", "at": [1, 1]}, "name the target"),
        ({"kind": "capture_zone", "well": "x"}, "no well 'x'; use one of 'w', 'in'"),
        ({"kind": "capture", "at": [1, 1], "well": "in"}, "wells.in draws in no water"),
        ({"kind": "capture", "at": [1, 1], "well": "w", "boundary": "east"}, "only target"),
        (LINE | {"area": [[0, 0], [1, 1]]}, "one of line and area"),
        (LINE | {"line": [[0, 0], [99, 1]]}, "q.line: .* outside the domain"),
        (LINE | {"retardation": 0.5}, "q.retardation"),
        (LINE | {"lower": [0.5, 0], "upper": [2, 2]}, "q.line: must lie inside the box"),
    ],
)
def test_mistakes_are_refused(quantity, message):
    wells = pump(0, 0) | {"in": {"at": [5, 5], "rate": 1}}
    with pytest.raises(mh.InputError, match=message):
        job(WIDE, boundaries=REGIONAL, wells=wells, quantities={"q": quantity})
