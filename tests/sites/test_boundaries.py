"""Head-dependent boundaries, leakage, rivers and anisotropy, against exact solutions."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mlmc_hpc as mh
from mlmc_hpc.meshes.hierarchy import MeshHierarchy
from mlmc_hpc.meshes.mesh import box
from mlmc_hpc.meshes.part import Part
from mlmc_hpc.meshes.probes import along_curve
from tests.sites.studies import job, on_map, orders, solve

both_elements = pytest.mark.parametrize("element", ["p1", "rt0"])


def slab(dimension, **keys):
    """10 long, with a cross-section of 2. The default field has k = 3."""
    upper = [[10], [10, 2], [10, 2, 1]][dimension - 1]
    return {"lower": [0] * dimension, "upper": upper, "cells": [4, 1, 1][:dimension]} | keys


def flows(*names):
    return {name: {"kind": "outflow", "boundary": name} for name in names}


@both_elements
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_conductances_at_both_ends_add_their_resistances(element, dimension):
    found = solve(
        slab(dimension, element=element),
        boundaries={
            "west": {"head": 12, "conductance": 0.5},
            "east": {"head": 10, "conductance": 0.03},
        },
        quantities=flows("west", "east", "all")
        | {"p": {"kind": "pressure", "at": [0] * dimension}},
    )
    flux = 2 / (1 / 0.5 + 10 / 3 + 1 / 0.03)
    flow = flux * min(dimension, 2)
    np.testing.assert_allclose([*found.values()], [-flow, flow, 0, 12 - flux / 0.5], atol=1e-11)


@both_elements
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_leaky_aquifer_beside_a_leaky_boundary_converges_at_second_order(element, dimension):
    """p = 5 + a cosh((10 − x) / λ), with λ² = k / leakance."""
    reach, bank = np.sqrt(3 / 0.2), 0.7
    a = bank * 4 / (3 / reach * np.sinh(10 / reach) + bank * np.cosh(10 / reach))
    exact = [2 * bank * (4 - a * np.cosh(10 / reach)), 5 + a * np.cosh(5 / reach)]
    study = {
        "boundaries": {
            "west": {"head": 9, "conductance": bank},
            "aquitard": {"region": "all", "head": 5, "conductance": 0.2},
        },
        "quantities": flows("aquitard", "west")
        | {"p": {"kind": "pressure", "at": [5, 1, 0.5][:dimension]}},
    }
    found = [solve(slab(dimension, element=element), level, **study) for level in (1, 2, 3)]
    rates = orders([[each["aquitard"], each["p"]] for each in found], exact)
    np.testing.assert_allclose(rates, 2, atol=0.35)
    assert found[0]["west"] == pytest.approx(-found[0]["aquitard"], rel=1e-10)


@both_elements
@pytest.mark.parametrize("conductance", [None, 0.02])
@pytest.mark.parametrize(("mesh", "scale", "area"), [("layers2d", 100, 100), ("layers3d", 1, 1)])
def test_a_river_on_a_tagged_curve_feeds_both_sides(element, conductance, mesh, scale, area):
    sides = 3 / (scale * np.array([0.8, 1.2]))
    head = 13
    if conductance:
        head = (13 * conductance + sides @ [12, 10]) / (conductance + sides.sum())
    river = {"head": 13} | ({"conductance": conductance} if conductance else {})
    found = solve(
        {"mesh": f"{mesh}.msh", "element": element},
        boundaries={"inlet": {"head": 12}, "outlet": {"head": 10}, "contact": river},
        quantities=flows("inlet", "outlet", "contact"),
    )
    out = area * sides * (head - np.array([12, 10]))
    np.testing.assert_allclose([*found.values()], [*out, -out.sum()], rtol=1e-8)


@both_elements
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("x", [5, 10 / 3])
def test_a_river_along_a_path_converges_at_first_order_or_lies_on_edges(element, dimension, x):
    sides = 3 / np.array([x, 10 - x])
    exact = 2 * 0.8 * ((13 * 0.8 + sides @ [12, 10]) / (0.8 + sides.sum()) - 13)
    study = {
        "boundaries": {
            "west": {"head": 12},
            "east": {"head": 10},
            "river": {"path": [[x, -1], [x, 0.7], [x, 9]], "head": 13, "conductance": 0.8},
        },
        "quantities": flows("river"),
    }
    found = [solve(slab(dimension, element=element), n, **study)["river"] for n in (1, 2, 3)]
    if x == 5:
        np.testing.assert_allclose(found, exact, rtol=1e-9)
    else:
        assert orders(found, exact) > 0.7
        assert found[-1] == pytest.approx(exact, rel=0.02)


@settings(max_examples=20)
@example([(24, 0), (24, 16), (0, 16), (0, 0)])
@example([(0, 0), (0, 16), (24, 16), (24, 0)])
@given(st.lists(st.tuples(st.integers(0, 24), st.integers(0, 16)), min_size=2, unique=True))
def test_a_path_has_its_length_and_centre_even_through_vertices_and_along_edges(corners):
    points = np.array(corners[:5]) / 4
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    for upper in ([6, 4], [6, 4, 1]):
        hierarchy = MeshHierarchy(box([0] * len(upper), upper, [3, 2, 1][: len(upper)]))
        total = np.zeros(3)
        for part in (Part(hierarchy, 1, rank, 3) for rank in range(3)):
            cells, positions, weights = along_curve(part, points)
            places = (positions[:, None] @ part.corners[cells])[:, 0, :2]
            total += [weights.sum(), *weights @ places]
        np.testing.assert_allclose(
            total, [lengths.sum(), *lengths @ (points[1:] + points[:-1]) / 2]
        )


@both_elements
def test_all_water_is_accounted_for(element):
    path = [on_map(13, 5), on_map(90, 61), on_map(170, 40)]
    found = solve(
        {"mesh": "layers2d.msh", "element": element, "recharge": 0.001},
        count=3,
        field={"length": 40, "variance": 4},
        zones={"clay": {"recharge": 0.004, "anisotropy": {"ratio": 5, "angle": 70}}},
        boundaries={
            "inlet": {"head": 4},
            "walls": {"head": 5, "conductance": 0.01},
            "contact": {"head": 6, "conductance": 0.1},
            "outlet": {"inflow": 0.02},
            "brook": {"path": path, "head": 3, "conductance": 0.2},
            "pond": {"lower": on_map(-9, 3), "upper": on_map(31, 23), "inflow": 0.01},
            "aquitard": {"region": "sand", "head": 7, "conductance": 1e-4},
        },
        wells={"pump": {"at": on_map(50, 31), "rate": -7}},
        quantities=flows("all", "contact", "brook", "aquitard", "pond"),
    )
    np.testing.assert_allclose(found["pond"], -0.01 * 31 * 20)
    np.testing.assert_allclose(sum(found.values()), 8000 * 0.001 + 12000 * 0.004 - 7, rtol=1e-9)


@pytest.mark.parametrize("place", ["contact", "path"])
@pytest.mark.parametrize("outlet", [12, 7])
def test_a_river_takes_a_particle_unless_the_water_goes_on_beyond_it(place, outlet):
    """Some of it also flows along the river, so that no cell there is a dead end."""
    path = {"path": [on_map(80, -1), on_map(80, 101)]} if place == "path" else {}
    tilted = {"gradient": [0, -0.002], "at": on_map(0, 0)}
    keys = {"kind": "capture", "at": on_map(10, 10), "boundary": [place]}
    model = job(
        {"mesh": "layers2d.msh", "porosity": 0.25},
        boundaries={
            "inlet": {"head": {"value": 12} | tilted},
            "outlet": {"head": {"value": outlet} | tilted},
            place: {"head": {"value": 9} | tilted, "conductance": 0.5} | path,
        },
        quantities={
            "river": keys | {"kind": "travel_time"},
            "outlet": keys | {"boundary": "outlet"},
            "walls": keys | {"kind": "travel_time", "boundary": "walls", "max_time": 1e9},
        },
    ).model
    level = model.build(3, None)
    found = level.evaluate(np.zeros((1, level.inputs)))
    head = (12 * 3 / 80 + outlet * 3 / 120 + 9 * 0.5) / (3 / 80 + 3 / 120 + 0.5)
    assert found["river"] == pytest.approx(70 * 0.25 / (3 * (12 - head) / 80), rel=0.05)
    assert found["outlet"] == (outlet < head)
    assert model.censoring["walls"].fates[found.fates["walls"].item()] == "other_boundary"


@both_elements
@pytest.mark.parametrize("dimension", [2, 3])
def test_anisotropy_turns_the_flux(element, dimension):
    keys = {"ratio": 4, "angle": 30} | ({"vertical": 0.1} if dimension == 3 else {})
    gradient = np.array([-0.5, 0.25, 1])[:dimension]
    found = solve(
        slab(dimension, element=element, anisotropy=keys),
        boundaries={"all": {"head": {"value": 7, "gradient": gradient.tolist()}}},
        quantities={"flux": {"kind": "flux", "at": [3.3, 1.2, 0.4][:dimension]}},
    )
    along, across = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2
    horizontal = 2 * along * (along @ gradient[:2]) + across * (across @ gradient[:2]) / 2
    np.testing.assert_allclose(found["flux"], -3 * np.append(horizontal, 0.1 * gradient[2:]))


def test_a_path_that_is_mostly_outside_gets_a_warning():
    river = {"path": [[5, 1], [5, 3], [9, 3]], "head": 1, "conductance": 1}
    (note,) = job(slab(2), boundaries={"r": river}, quantities=flows("r")).model.notes
    assert "r.path: only 17% of it lies in the domain" in note


def test_each_zone_has_its_own_anisotropy():
    found = solve(
        {"mesh": "layers2d.msh", "anisotropy": {"ratio": 4}},
        zones={"clay": {"anisotropy": {"ratio": 9, "angle": 90}}},
        boundaries={"inlet": {"head": 1}, "outlet": {"head": 0}},
        quantities=flows("outlet"),
    )
    assert found["outlet"] == pytest.approx(100 / (80 / 6 + 120 / 1))


LEAKY = {"head": 1, "conductance": 1}


@pytest.mark.parametrize(
    ("boundaries", "message"),
    [
        ({"r": {"path": [[1, 0], [2, 2]], "head": 1}}, "needs a conductance"),
        ({"r": {"path": [[11, 0], [12, 2]]} | LEAKY}, "r.path: has no length inside"),
        ({"r": {"path": [[1, 1], [1, 1]]} | LEAKY}, "r.path: has no length inside"),
        ({"r": {"path": [[1, 1, 1], [2, 1, 1]]} | LEAKY}, "r.path"),
        ({"east": {"region": "all"} | LEAKY}, "is the name of a boundary"),
        ({"r": {"region": "lens"} | LEAKY}, "no zone or region 'lens'"),
        ({"r": {"lower": [20, 0], "upper": [21, 1]} | LEAKY}, "lies outside the domain"),
        ({"r": LEAKY}, "has no boundary 'r'"),
        ({"east": {"inflow": 1, "conductance": 1}}, "goes with a head"),
        ({"east": {"head": 1, "conductance": -2}}, "east.conductance: is -2, but must be at least"),
        ({"east": {"head": 1, "conductance": 0}}, "not 0 everywhere"),
    ],
)
def test_mistakes_are_refused(boundaries, message):
    with pytest.raises(mh.InputError, match=message):
        job(slab(2), boundaries={"west": {"head": 0}} | boundaries, quantities=flows("west"))
