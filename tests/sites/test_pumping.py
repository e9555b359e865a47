"""Pumping tests: Thiem, Theis and Hantush, schedules, and the head in a well."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc, exp1

import mlmc_hpc as mh
from tests.sites.studies import job, orders, solve

both_elements = pytest.mark.parametrize("element", ["p1", "rt0"])
# With k = 3, this rate gives the drawdown W(u), and this storage u = r² / 4t.
RATE, STORAGE = -12 * np.pi, 3
PLAIN = {"lower": [-8, -8], "upper": [8, 8], "cells": 8, "storage": STORAGE}


def pumped(quantities, well=(), end=1, steps=2, **sections):
    return {
        "boundaries": {"all": {"head": 900}},
        "wells": {"w": {"at": [0, 0], "radius": 0.02} | dict(well or {"rate": RATE})},
        "time": {"end": end, "steps": steps},
        "quantities": quantities,
    } | sections


def extrapolated(coarse, fine):
    return (4 * np.array(fine) - coarse) / 3


def around(dimension=2):
    """Distances from 1.5 to 3, and a point at each."""
    directions, radii = (
        np.random.default_rng(0).normal(size=(200, dimension)),
        np.linspace(1.5, 3, 200),
    )
    return radii, directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


def assert_second_order(found, exact):
    """In the root mean square, since at one point the errors in space and time may cancel."""
    errors = [np.sqrt(np.mean((each - exact) ** 2)) for each in found]
    assert 1.7 < orders(errors, 0) < 2.5
    assert errors[-1] < 0.05 * np.sqrt(np.mean(np.square(exact)))


def hantush(u, ratio):
    return quad(lambda y: np.exp(-y - ratio**2 / (4 * y)) / y, u, np.inf)[0]


@both_elements
def test_theis_converges_at_second_order_beside_the_well_and_in_it(element):
    quantities = {
        "beside": {"kind": "drawdown", "at": [2, 0], "times": [1]},
        "in": {"kind": "drawdown", "well": "w"},
        "head": {"kind": "pressure", "well": ["w"], "times": [1, 0]},
    }
    found = [solve(PLAIN | {"element": element}, n, **pumped(quantities)) for n in (2, 3)]
    values = [[*each["beside"], each["in"] + 1e-4] for each in found]  # W(u) = −γ − ln u + u
    np.testing.assert_allclose(orders(values, [0.219384, 8.633225]), 2, atol=0.5)
    np.testing.assert_allclose(extrapolated(*values), [0.219384, 8.633225], atol=3e-3)
    np.testing.assert_allclose(found[0]["head"], [[900 - found[0]["in"], 900]])


@both_elements
def test_hantush_converges_at_second_order(element):
    assert hantush(0.1, 1) == pytest.approx(0.819035, abs=1e-6)
    leaky = {"aquitard": {"region": "all", "head": 900, "conductance": 3}}
    times, (radii, points) = [0.5, 2.5], around()
    quantities = {"s": {"kind": "drawdown", "at": points.tolist(), "times": times}}
    study = pumped(quantities, end=2.5, steps=5, boundaries=leaky)
    found = [solve(PLAIN | {"element": element}, level, **study)["s"] for level in (1, 2, 3)]
    assert_second_order(found, [[hantush(r**2 / (4 * t), r) for t in times] for r in radii])


def test_steps_in_time_are_of_second_order():
    def drawdown(steps):
        quantities = {"s": {"kind": "drawdown", "at": [2, 0]}}
        return solve(PLAIN, 1, **pumped(quantities, steps=steps))["s"]

    assert orders([drawdown(steps) for steps in (4, 8, 16)], drawdown(512)) == pytest.approx(2, 0.1)


def test_a_schedule_adds_up_the_cones_of_its_changes():
    schedule, times = [[0.25, RATE], [0.75, 3 * RATE], [1, 0], [7, 1]], [0.2, 0.6, 1, 1.5]
    radii, points = around()
    quantities = {
        "s": {"kind": "drawdown", "at": points.tolist(), "times": times},
        "in": {"kind": "drawdown", "well": "w", "times": times},
    }
    study = pumped(quantities, {"schedule": schedule}, end=2)
    found = [solve(PLAIN, level, **study) for level in (1, 2, 3)]

    def exact(r):
        changes = (0.25, 1), (0.75, 2), (1, -3)
        return [sum(q * exp1(r**2 / 4 / (t - at)) for at, q in changes if t > at) for t in times]

    assert_second_order([each["s"] for each in found], [*map(exact, radii)])
    assert_second_order([each["in"] for each in found], exact(0.02))


@both_elements
def test_a_well_depletes_a_stream_as_glover_and_balmer_say(element):
    times = np.array([0, 0.5, 2])
    found = solve(
        PLAIN | {"lower": [-1, -8], "upper": [7, 8], "cells": [4, 8], "element": element},
        3,
        **pumped(
            {"q": {"kind": "outflow", "boundary": "west", "times": times.tolist()}},
            end=2,
            boundaries={"west": {"head": 5}},
        ),
    )
    np.testing.assert_allclose(found["q"] / RATE, [0, *erfc(0.5 / times[1:] ** 0.5)], atol=0.004)


@both_elements
@pytest.mark.parametrize("at", [[0, 0], [0.31, 0.17]])
@pytest.mark.parametrize("ratio", [1, 4])
def test_thiem_gives_the_drawdown_in_a_well_on_any_mesh(element, at, ratio):
    """Between the well and a ring of points around it, over which the boundary's part cancels."""
    angles, axes = np.linspace(0, 2 * np.pi, 12, endpoint=False), ratio ** np.array([0.25, -0.25])
    ring = at + 4 * axes * np.column_stack([np.cos(angles), np.sin(angles)])
    found = solve(
        {"lower": [-8, -8], "upper": [8, 8], "element": element, "anisotropy": {"ratio": ratio}},
        2,
        boundaries={"all": {"head": {"value": 7, "gradient": [1, 2]}}},
        wells={"w": {"at": at, "rate": RATE, "radius": 0.05}},
        quantities={
            "in": {"kind": "drawdown", "well": "w"},
            "ring": {"kind": "drawdown", "at": ring.tolist()},
        },
    )
    exact = 2 * np.log(4 / (0.05 * axes.mean()))
    assert found["in"] - found["ring"].mean() == pytest.approx(exact, rel=0.002)


@pytest.mark.long
@both_elements
def test_a_point_well_in_three_dimensions_has_the_cone_of_a_sphere(element):
    at, (radii, points) = np.array([0.3, -0.2, 0.1]), around(3)
    quantities = {
        "in": {"kind": "drawdown", "well": "w", "times": [0.5]},
        "near": {"kind": "drawdown", "at": (at + points).tolist()},
    }
    cube = {"lower": [-4] * 3, "upper": [4] * 3, "cells": 3, "storage": STORAGE, "element": element}
    study = pumped(quantities, {"at": at.tolist(), "rate": RATE, "radius": 0.05}, steps=1)
    coarse, fine = (solve(cube, level, **study) for level in (1, 2))
    assert fine["in"] == pytest.approx(erfc(0.025 / 0.5**0.5) / 0.05, rel=0.005)
    exact = erfc(radii / 2) / radii
    assert orders([np.linalg.norm(each["near"] - exact) for each in (coarse, fine)], 0) > 1


def test_a_long_test_ends_in_the_steady_drawdown_and_fields_agree_with_points():
    model = PLAIN | {"cells": 2, "recharge": 0.1, "element": "rt0"}
    quantities = {
        "s": {"kind": "drawdown", "at": [1, 3]},
        "p": {"kind": "pressure", "at": [1, 3]},
        "cone": {"kind": "drawdown_field"},
        "heads": {"kind": "pressure_field"},
    }
    study = pumped(quantities, end=1e5, steps=8) | {"field": {"length": 4}}
    late = solve(model, **study)
    del study["time"], model["storage"]
    steady = solve(model, **study)
    idle = solve(model, **study | {"wells": {"w": {"at": [0, 0], "rate": 0}}})
    for name in quantities:
        np.testing.assert_allclose(late[name], steady[name], atol=1e-8)
    np.testing.assert_allclose(steady["cone"], idle["heads"] - steady["heads"], atol=1e-9)
    assert steady["s"] == pytest.approx(idle["p"] - steady["p"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_early_drawdown_is_not_called_converged_on_cells_far_wider_than_its_cone():
    quantities = {"s": {"kind": "drawdown", "at": [0.1, 0]}}
    study = pumped(quantities, end=0.01) | {"field": {"variance": 0, "mean": np.log(3).item()}}
    model = job(PLAIN, **study).model
    assert model.resolved_level == 5
    assert not mh.estimate(model, tolerance=0.2, max_level=2).converged


IN_WELL = {"s": {"kind": "drawdown", "well": "w"}}


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ({"storage": None}, {}, "model.storage: is missing"),
        ({"storage": 0}, {}, "model.storage: is 0, but must be above 0"),
        ({}, {"time": None}, "model.storage: applies only to transient flow"),
        ({}, {"wells": {}}, "only wells change the flow"),
        ({}, {"wells": {"v": {"at": [0, 0], "rate": 1}}}, "no well 'w'; use one of 'v'"),
        ({}, {"wells": {"w": {"at": [0, 0], "rate": 1}}}, "wells.w.radius: is missing"),
        ({}, {"wells": {"w": {"at": [8, 0], "rate": 1, "radius": 1}}}, "reaches out"),
        ({}, {"wells": {"w": {"at": [0, 0], "schedule": [[1, 2], [1, 3]]}}}, "times that rise"),
        ({}, {"wells": {"w": {"at": [0, 0], "schedule": [[60, 2]]}}}, "before time.end"),
        ({}, {"wells": {"w": {"at": [0, 0]}}}, "one of rate and schedule"),
        ({}, {"quantities": {"s": {"kind": "drawdown", "at": [0, 0]}}}, 'well = "w" in place'),
        ({}, {"quantities": {"s": {"kind": "drawdown"}}}, "s.at: is missing"),
        ({}, {"quantities": {"s": IN_WELL["s"] | {"times": [2]}}}, "2 is after time.end"),
        ({}, {"quantities": {"s": IN_WELL["s"] | {"times": [-1]}}}, "s.times"),
        ({}, {"quantities": {"t": {"kind": "travel_time", "at": [1, 1]}}}, "only in steady flow"),
    ],
)
def test_mistakes_are_refused(model, changes, message):
    with pytest.raises(mh.InputError, match=message):
        job(PLAIN | model, **pumped(IN_WELL) | changes)
