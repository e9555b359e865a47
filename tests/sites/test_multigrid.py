"""Multigrid on refined meshes, against SciPy's direct solver."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from mlmc_hpc.meshes.part import Part
from mlmc_hpc.models.darcy.site import model as site_model
from mlmc_hpc.models.darcy.site import solvers
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.solvers import ConvergenceError
from mlmc_hpc.solvers.amg import SerialAmg
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.patch_multigrid import PatchMultigrid
from mlmc_hpc.solvers.patch_spaces import patch_spaces
from tests.sites.studies import SITE, job, model_of, through_a_barrier

SIDES = ["west", "east", "south", "north"]
ENDS = {"inlet": {"head": 930}, "outlet": {"head": 920}}


def site_of(model, boundaries):
    quantities = {"p": {"kind": "outflow", "boundary": next(iter(boundaries))}}
    return job(model, boundaries=boundaries, quantities=quantities).model


def box(cells, upper=None, element="rt0", fixed=SIDES[:2]):
    shape = {"lower": [0] * len(cells), "upper": upper or [1] * len(cells), "cells": cells}
    return site_of(shape | {"element": element}, {side: {"head": 1} for side in fixed})


def multigrid(model, level):
    elements = Elements(model.site, Part(model.site.hierarchy, level))
    return elements, solvers.make_solver(elements, "cg + multigrid")


def assert_solves(solver, system, seed=0, factors=1):
    rng = np.random.default_rng(seed)
    k = factors * np.exp(-12 + rng.standard_normal((2, len(system.matrices))))
    sources = rng.standard_normal((2, 2, system.size))
    rows, columns, cells, weights = system.terms()
    for own, source, found in zip(k, sources, solver.inverse(k)(sources), strict=True):
        exact = spsolve(scipy.sparse.csc_matrix((weights * own[cells], (rows, columns))), source.T)
        np.testing.assert_allclose(found, exact.T, rtol=0, atol=1e-8 * abs(exact).max())


@pytest.mark.parametrize("element", ["p1", "rt0"])
@pytest.mark.parametrize(("mesh", "level"), [("layers2d", 3), ("cube-41", 2)])
def test_it_solves_on_gmsh_meshes(mesh, level, element):
    boundaries = ENDS if mesh == "layers2d" else {"all": {"head": 1}}
    model = site_of({"mesh": f"{mesh}.msh", "element": element}, boundaries)
    elements, solver = multigrid(model, level)
    assert_solves(solver, elements.system)


@settings(max_examples=25)
@given(
    st.lists(st.integers(1, 3), min_size=2, max_size=2),
    st.sampled_from(["p1", "rt0"]),
    st.lists(st.sampled_from(SIDES), min_size=1, unique=True),
    st.integers(1, 3),
    st.integers(0, 1),
)
def test_it_solves_for_any_patches_and_boundaries(cells, element, fixed, halvings, more):
    """The coarsest layer may have no unknowns, and the last pack spare lanes."""
    site = box(cells, None, element, fixed).site
    part = Part(site.hierarchy, max(halvings + more, 2))
    system = Elements(site, part).system
    spaces = patch_spaces(site.hierarchy.children, halvings, site.mixed)
    assert_solves(PatchMultigrid(system, spaces, part.names(on_facets=False)[0]), system)


def leaky(d, element, kind, fixed=False, anisotropic=True):
    """A system with further elements. Values are fixed on a plane inside, or nowhere."""
    site, rng = box([2] * d, element=element).site, np.random.default_rng(d)
    part = Part(site.hierarchy, 5 - d)
    turn = np.linalg.qr(rng.standard_normal((d, d)))[0] * [1, 2, 0.7][:d]
    slopes = part.gradients @ (turn if anisotropic else np.eye(d)) / 2**part.level
    points = part.corners
    if site.mixed:
        points = (points.sum(axis=1, keepdims=True) - points) / d
    on_plane = np.isclose(points[..., 0], 0.5)
    keys, free = part.names(on_facets=site.mixed)[0], ~(on_plane & fixed)
    unknowns = np.full(keys.shape, -1)
    unknowns[free] = np.unique(keys[free], return_inverse=True)[1]
    if kind == "storage":
        hosts = np.arange(len(part))
        further = np.tile(1 + np.eye(d + 1), (len(part), 1, 1))
    elif kind == "river":
        hosts = np.flatnonzero(on_plane.any(axis=1)).repeat(2)
        further = on_plane[hosts, None] * np.eye(d + 1)
    else:
        hosts = rng.integers(len(part), size=9)
        shares = rng.dirichlet(np.ones(d + 1), 9)
        further = shares[:, None] * shares[:, :, None]
    matrices = np.vstack([slopes @ slopes.swapaxes(1, 2), further])
    system = Cellwise(unknowns.max() + 1, np.vstack([unknowns, unknowns[hosts]]), matrices, hosts)
    spaces = patch_spaces(site.hierarchy.children, 2, site.mixed)
    return system, PatchMultigrid(system, spaces, part.names(on_facets=False)[0])


@pytest.mark.parametrize("element", ["p1", "rt0"])
@pytest.mark.parametrize(("d", "anisotropic"), [(2, False), (2, True), (3, False), (3, True)])
@pytest.mark.parametrize(
    ("kind", "fixed", "sizes"),
    [
        ("storage", False, [1e-6, 1, 1e12]),
        ("storage", True, [0, 1e-30, 1e-2]),
        ("river", False, [1e-3, 1e12]),
        ("points", False, [1e-2, 1e4]),
    ],
)
def test_it_solves_with_further_elements(d, anisotropic, element, kind, fixed, sizes):
    system, solver = leaky(d, element, kind, fixed, anisotropic)
    for size in sizes:
        factors = np.append(np.ones(system.cells), np.full(system.hosts.size, size))
        factors[-1] = 0
        assert_solves(solver, system, factors=factors)


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("element", ["p1", "rt0"])
def test_a_river_without_resistance_does_not_hide_the_aquifers_error(element, algebraic):
    system, solver = leaky(2, element, "river")
    solver = SerialAmg(system) if algebraic else solver
    k = np.append(np.ones(system.cells), np.full(system.hosts.size, 1e16))
    heads = np.random.default_rng(0).random(system.size)
    source = system.matrix(k) @ heads
    np.testing.assert_allclose(solver.solve(k[None], source[None])[0], heads, atol=1e-8)


@pytest.mark.parametrize(
    ("cells", "levels", "most"), [([8, 8], (2, 3, 4), 22), ([2, 2, 2], (2, 3), 36)]
)
def test_iterations_stay_bounded_at_a_variance_of_eight(cells, levels, most):
    for level in levels:
        elements, solver = multigrid(box(cells), level)
        waves = 4 * np.cos(elements.part.centres @ np.arange(5, 5 + len(cells)))
        assert np.var(waves) == pytest.approx(8, rel=0.1)
        solver.solve(np.exp(waves)[None], np.ones((1, elements.system.size)))
        assert 8 < solver.iterations <= most


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0])
def test_a_sample_that_breaks_down_leaves_no_trace(bad):
    elements, solver = multigrid(box([3, 3]), 3)
    k, source = np.ones((1, len(elements.part))), np.ones((1, elements.system.size))
    before = solver.solve(k, source)
    with pytest.raises(ConvergenceError):
        solver.solve(bad * k, source)
    np.testing.assert_array_equal(solver.solve(k, source), before)
    assert not solver.solve(k, 0 * source).any()


def test_thin_cells_are_left_to_the_other_solvers():
    cubes, slabs = box([4, 4, 4]), box([4, 4, 4], [1, 1, 0.01])
    assert cubes.site.stretch == pytest.approx(np.sqrt(3) * np.sqrt(2))
    assert [each.solver(2, 1, "") for each in (cubes, slabs)] == [
        "embedded: cg + multigrid",
        "embedded: cg + pyamg",
    ]


def test_thin_cells_that_conduct_less_across_count_as_cubes():
    model = job(
        {"lower": [0, 0, 0], "upper": [1, 1, 0.01], "cells": 4, "anisotropy": {"vertical": 1e-4}},
        boundaries={"all": {"head": 0}},
        quantities={"q": {"kind": "outflow"}},
    ).model
    assert model.site.stretch == pytest.approx(np.sqrt(6))
    assert model.solver(2, 1, "") == "embedded: cg + multigrid"


def test_pyamg_solves_on_very_thin_cells():
    site = box([3, 3, 1], [1, 1, 1e-4], "p1").site
    system = Elements(site, Part(site.hierarchy, 2)).system
    k, recharge = np.ones(system.cells), np.ones(system.size)
    found = SerialAmg(system).solve(k[None], recharge[None])[0]
    np.testing.assert_allclose(found, spsolve(system.matrix(k), recharge), rtol=1e-6)


def test_petsc_gets_multigrid_where_it_wins_unless_the_user_chooses_the_preconditioner():
    cubes, slabs = (box([4, 4, 4], [1, 1, height]).site for height in (1, 0.05))
    assert solvers.suits_petsc_multigrid({"ksp_rtol": 1e-9}, cubes, 2, 50_000)
    assert not solvers.suits_petsc_multigrid({"pc_type": "hypre"}, cubes, 2, 50_000)
    assert not solvers.suits_petsc_multigrid({}, cubes, 0, 50_000)
    assert not solvers.suits_petsc_multigrid({}, slabs, 2, 50_000)


@pytest.mark.long
def test_the_shipped_sites_travel_times_are_those_of_the_direct_solver(monkeypatch):
    def times():
        level = model_of(SITE).build(2, None)
        xi = np.random.default_rng(1).standard_normal((8, level.inputs))
        return level.evaluate(xi)["log10_seconds"]

    direct = times()
    monkeypatch.setitem(solvers.SMALLEST_MULTIGRID, 2, 0)
    iterated = times()
    np.testing.assert_allclose(iterated, direct, rtol=1e-9)
    assert (iterated != direct).any()


@pytest.mark.parametrize("solver", ["cg + multigrid", "cg + pyamg"])
@pytest.mark.parametrize(("contrast", "accuracy"), [(14, 1e-5), (23, 2e-2)])
def test_the_time_through_a_barrier_is_as_good_as_the_manual_says(
    monkeypatch, solver, contrast, accuracy
):
    monkeypatch.setattr(site_model, "embedded_solver", lambda *_: solver)
    found, exact = through_a_barrier(contrast)
    assert found == pytest.approx(exact, rel=accuracy)
