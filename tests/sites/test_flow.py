"""Flow on meshes, against exact solutions, scikit-fem and the engine of the unit box."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot

from mlmc_hpc.meshes.probes import Probe
from mlmc_hpc.models.darcy.site import solvers
from mlmc_hpc.models.darcy.site.aquifer import Coefficients
from mlmc_hpc.models.darcy.site.engine import SiteEngine
from mlmc_hpc.models.darcy.site.model import SiteDarcy
from mlmc_hpc.models.darcy.site.quantities import FluxAverages
from mlmc_hpc.models.darcy.site.sums import averages
from tests.sites.studies import job, on_map, solve

ENDS = {"inlet": {"head": 930}, "outlet": {"head": 920}}
OUTFLOW = {"out": {"kind": "outflow", "boundary": "outlet"}}
both_elements = pytest.mark.parametrize("element", ["p1", "rt0"])


@both_elements
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_regional_gradient_through_uniform_rock_is_exact(element, dimension):
    lower, upper, gradient, point = (
        each[:dimension] for each in ([10, 20, 0], [14, 22, 1], [-0.5, 0.25, 1], [11.3, 21.9, 0.2])
    )
    found = solve(
        {"lower": lower, "upper": upper, "cells": [3, 2, 2][:dimension], "element": element},
        boundaries={"all": {"head": {"value": 7, "gradient": gradient, "at": lower}}},
        quantities={
            "head": {"kind": "pressure", "at": [point, upper]},
            "mean head": {"kind": "pressure_average", "lower": lower, "upper": point},
            "flux": {"kind": "flux", "at": point},
            "mean flux": {"kind": "flux_average", "lower": point, "upper": [99] * dimension},
            "balance": {"kind": "outflow", "boundary": "all"},
            "k": {"kind": "effective_permeability", "direction": [1] * dimension},
            "ln k": {"kind": "log_conductivity", "at": point},
        },
    )
    rises = np.subtract([point, upper], lower) @ gradient
    flux = -3 * np.array(gradient)
    expected = [7 + rises, 7 + rises[0] / 2, flux, flux, 0, 3, np.log(3)]
    for (name, value), truth in zip(found.items(), expected, strict=True):
        np.testing.assert_allclose(value, truth, atol=1e-11, err_msg=name)


@both_elements
@pytest.mark.parametrize(("mesh", "scale", "area"), [("layers2d", 100, 100), ("layers3d", 1, 1)])
def test_layers_in_series_give_the_harmonic_mean(element, mesh, scale, area):
    direction = [1, 0, 0][: int(mesh[-2])]
    found = solve(
        {"mesh": f"{mesh}.msh", "element": element},
        zones={"sand": {"mean": 2}, "clay": {"mean": -3}},
        boundaries=ENDS,
        quantities=OUTFLOW | {"k": {"kind": "effective_permeability", "direction": direction}},
    )
    k = 2 / (0.8 * np.exp(-2) + 1.2 * np.exp(3))
    assert found["k"] == pytest.approx(k, rel=1e-8)
    assert found["out"] == pytest.approx(k * area * 10 / (2 * scale), rel=1e-8)


@both_elements
def test_inflow_sources_and_wells_all_leave_by_the_outlet(element):
    names = ("inlet", "outlet", "walls")
    found = solve(
        {"mesh": "layers2d.msh", "element": element, "source": 0.001},
        count=3,
        field={"length": 40, "variance": 4},
        boundaries={
            "inlet": {"inflow": {"value": 0.5, "gradient": [0, 0.01], "at": on_map(0, 0)}},
            "outlet": {"head": 5},
            "all": {"inflow": -0.01},
        },
        wells={
            "pump": {"at": on_map(50, 31), "rate": -7},
            "edge": {"at": on_map(200, 50), "rate": 2},
        },
        quantities={name: {"kind": "outflow", "boundary": name} for name in names},
    )
    for name, expected in zip(names, (-100, 100 - 4 + 20 - 7 + 2, 4), strict=True):
        np.testing.assert_allclose(found[name], expected, rtol=1e-8)


@both_elements
def test_a_pumping_well_draws_down_as_greens_function_says_to_second_order(element):
    """The square's Green's function, as a sine series along x."""
    k = np.pi * np.arange(1, 100)
    terms = np.sin(k / 2) * np.sin(k / 4) * np.sinh(k / 2) * np.sinh(k / 4) / (k * np.sinh(k))
    study = {
        "boundaries": {"all": {"head": 0}},
        "wells": {"pump": {"at": [0.5, 0.5], "rate": -6}},
        "quantities": {"head": {"kind": "pressure", "at": [0.25, 0.25]}},
    }
    model = {"lower": [0, 0], "upper": [1, 1], "cells": 4, "element": element}
    errors = [abs(solve(model, level, **study)["head"] + 4 * terms.sum()) for level in (2, 4)]
    assert errors[1] < errors[0] / 12


def test_random_sources_and_rates_have_their_means_and_variances():
    count, length = 4000, 0.5
    total = solve(
        {"lower": [0], "upper": [2], "cells": 16},
        count=count,
        boundaries={"all": {"head": 0}},
        source={"mean": 1.5, "variance": 0.7, "length": length},
        wells={"pump": {"at": 0.3, "rate": -1, "rate_std": 0.5}},
        quantities={"q": {"kind": "outflow", "boundary": "all"}},
    )["q"]
    variance = 0.25 + 0.7 * 2 * length * (2 - length * (1 - np.exp(-2 / length)))
    assert abs(total.mean() - 2) < 4 * np.sqrt(variance / count)
    assert abs(total.var() - variance) < 4 * variance * np.sqrt(2 / count)


def rough_flow(mesh, level):
    site = job(
        {"mesh": f"{mesh}.msh"},
        boundaries={"inlet": {"head": 0}, "outlet": {"head": 0}},
        quantities=OUTFLOW,
    ).model.site
    engine = SiteEngine(site, level, "cholesky")
    log_k, source = np.random.default_rng(0).standard_normal((2, 1, len(engine.points)))
    return engine.solve(Coefficients(2 * log_k, source, np.zeros((1, 0)))), source[0]


@pytest.mark.parametrize("mesh", ["layers2d", "layers3d"])
def test_rt0_conserves_mass_in_every_cell_and_across_every_facet(mesh):
    flow, source = rough_flow(mesh, 1)
    part, flows = flow.elements.part, flow.residuals[..., 0]
    rounding = 1e-10 * abs(flows).max()
    np.testing.assert_allclose(flows.sum(axis=1), source * part.volumes, rtol=0, atol=rounding)
    np.testing.assert_allclose(flow.elements.assembly @ flows.ravel(), 0, atol=rounding)


@pytest.mark.parametrize("mesh", ["layers2d", "layers3d"])
def test_the_flux_is_that_of_the_saddle_point_system_in_scikit_fem(mesh):
    flow, source = rough_flow(mesh, 0)
    hierarchy, flat = flow.elements.part.hierarchy, mesh == "layers2d"
    points = (hierarchy.mesh.points - hierarchy.mesh.points.min(axis=0)).T
    theirs = (skfem.MeshTri if flat else skfem.MeshTet)(points.copy(), hierarchy.cells.T.copy())
    rt0, p0 = (
        (skfem.ElementTriRT0, skfem.ElementTriP0)
        if flat
        else (skfem.ElementTetRT0, skfem.ElementTetP0)
    )
    basis = skfem.Basis(theirs, rt0() * p0(), intorder=2)
    matrix = skfem.BilinearForm(
        lambda u, p, v, q, _: dot(u, v) / flow.conductivity - p * v.div - q * u.div
    ).assemble(basis)
    load = skfem.LinearForm(lambda v, q, _: -source[:, None] * q).assemble(basis)
    walls = theirs.facets_satisfying(
        lambda x: (x[0] > 1e-6) & (x[0] < points[0].max() - 1e-6), True
    )
    flux, _ = basis.interpolate(skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(walls))))

    corner = basis.X[:, 0]
    position = np.array([[1 - corner.sum(), *corner]])
    probes = [Probe(np.array([cell]), position, np.ones(1)) for cell in range(len(source))]
    found = averages(flow.elements, FluxAverages((), scalar=False), probes, np.asarray)(flow)
    expected = np.asarray(flux)[:, :, 0].T
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("problem", ["flow_cell", "source"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_p1_on_a_mesh_of_the_unit_box_is_the_box_engine(problem, dimension):
    low, high = [0.11, 0.3, 0.45][:dimension], [0.68, 0.55, 1.0][:dimension]
    quantities = {kind: {"kind": kind} for kind in ("outflow", "flux_l1", "pressure_l2")} | {
        "point": {"kind": "pressure", "at": low},
        "patch": {"kind": "pressure_average", "lower": low, "upper": high},
    }
    if (problem, dimension) == ("source", 3):
        del quantities["outflow"]  # the two share out the cube's corners differently
    model, field = {"problem": problem, "dimension": dimension, "cells": 3}, {"length": 0.3}
    more = quantities | {"flux": {"kind": "flux", "at": low}}
    assert isinstance(job(model, quantities=more).model, SiteDarcy)
    assert not isinstance(job(model, quantities=quantities).model, SiteDarcy)
    found = solve(model, count=3, field=field, quantities=more)
    for name, expected in solve(model, count=3, field=field, quantities=quantities).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-9, err_msg=name)


@both_elements
@pytest.mark.parametrize("mesh", ["layers2d", "layers3d"])
def test_pyamg_agrees_with_the_direct_solver(monkeypatch, element, mesh):
    model = {"mesh": f"{mesh}.msh", "element": element}
    field = {"mean": -16, "variance": 4, "length": 30 if mesh == "layers2d" else 0.3}
    study = {"count": 2, "field": field, "boundaries": ENDS, "quantities": OUTFLOW}
    direct = solve(model, **study)["out"]
    monkeypatch.setattr(solvers, "LARGEST_DIRECT", {2: 0, 3: 0})
    np.testing.assert_allclose(solve(model, **study)["out"], direct, rtol=1e-8)


def test_a_mesh_with_no_unknowns_is_solved():
    found = solve(
        {"lower": [0, 0], "upper": [1, 1], "cells": 1, "element": "p1"},
        level=0,
        boundaries={"west": {"head": 1}, "east": {"head": 0}},
        quantities={"q": {"kind": "outflow"}},
    )
    assert found["q"] == pytest.approx(3)


def test_zones_have_their_own_independent_fields():
    count, points = 3000, [on_map(40, 50), on_map(75, 50), on_map(85, 50), on_map(190, 90)]
    lens = {"lower": on_map(170, 70), "upper": on_map(200, 100), "mean": 9, "variance": 0}
    values = solve(
        {"mesh": "layers2d.msh"},
        count=count,
        field={"covariance": "gaussian", "length": 500, "mean": 1, "variance": 2},
        zones={"clay": {"mean": -4, "variance": 0.5}, "lens": lens},
        boundaries=ENDS,
        quantities={"g": {"kind": "log_conductivity", "at": points}},
    )["g"]
    variances = np.array([2, 2, 0.5, 0])
    assert (
        abs(values.mean(axis=0) - [1, 1, -4, 9]) <= 4 * np.sqrt(variances / count) + 1e-12
    ).all()
    np.testing.assert_allclose(
        values.var(axis=0), variances, rtol=4 * np.sqrt(2 / count), atol=1e-12
    )
    correlations = np.corrcoef(values[:, :3].T)
    assert correlations[0, 1] > 0.99
    assert abs(correlations[1, 2]) < 4 / count**0.5
