"""The examples against closed forms, continuous coefficients, nullspaces, and failures' advice."""

import math
import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.machine import firedrake

fd = firedrake.load()
EXAMPLES = Path(mh.__file__).parent / "examples"
XI = np.random.default_rng(0).standard_normal((3, 2))


def assert_second_order(errors):
    """`errors` has a row for each level."""
    errors = abs(np.array(errors))
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.2)


def unconfined_flow_converges_to_dupuit():
    example = runpy.run_path(EXAMPLES / "unconfined/unconfined.py")
    flat = partial(example["problem"], slope=0)
    model = mh.FiredrakeModel(example["mesh"], flat, {"k": lambda xi, x: 5 + xi}, inputs=1)
    x, weights = np.polynomial.legendre.leggauss(30)
    x = 500 * (x + 1)
    heads = np.sqrt(20**2 + (15**2 - 20**2) * x / 1000 + 1e-3 / 5 * x * (1000 - x))
    baseflow = 500 * (5 * (20**2 - 15**2) / 2000 + 1e-3 * 500)
    found = [model.build(level, None).evaluate(np.zeros((1, 1))) for level in range(3)]
    assert_second_order([each["mean_thickness"] - weights @ heads / 2 for each in found])
    assert found[-1]["baseflow"] == pytest.approx([baseflow], rel=1e-5)
    assert found[-1]["water_table"] == pytest.approx([math.sqrt(362.5)], rel=1e-5)

    # The example's own field has the measured values at its wells, and varies between them.
    def measured(level, mesh, k):
        places = [*example["WELLS"]["points"], [125, 375]]
        return *example["problem"](level, mesh, k)[:3], {"k": (k, places)}

    model = mh.FiredrakeModel(example["mesh"], measured, {"k": example["k"]}, continuous="k")
    level = model.build(1, None)
    for each in level.evaluate_pair(np.random.default_rng(0).standard_normal((2, level.inputs))):
        np.testing.assert_allclose(each["k"][:, :3], [[4, 9, 2.5]] * 2, rtol=1e-4)
        assert np.ptp(each["k"][:, 3]) > 0.01


def a_plume_converges_to_ogata_and_banks():
    example = runpy.run_path(EXAMPLES / "plume/plume.py")
    for days, tabulated in {50: 0.080067, 100: 0.585289, 150: 0.874525}.items():
        spread = math.sqrt(40 * days)
        exact = math.erfc((100 - days) / spread) + math.exp(10) * math.erfc((100 + days) / spread)
        assert exact / 2 == pytest.approx(tabulated, abs=1e-6)
        front = partial(example["problem"], days=days, source_width=math.inf)
        model = mh.FiredrakeModel(
            example["mesh"], front, {"eddies": example["eddies"]}, continuous=["eddies"]
        )
        level = model.build(3, None)
        assert level.facts["form"]["solver"] == "batched: lu"
        errors = [
            e["at_well"] - exact / 2 for e in level.evaluate_pair(np.zeros((1, level.inputs)))
        ]
        assert_second_order(errors[::-1])
        assert abs(errors[0]) < 2e-3

    parts = example["mesh"], example["problem"], {"eddies": example["eddies"]}
    slow = mh.FiredrakeModel(*parts, continuous=["eddies"], batch_limit=0).build(0, None)
    xi = np.random.default_rng(0).standard_normal((2, slow.inputs))
    found, expected = example["model"].build(0, None).evaluate(xi), slow.evaluate(xi)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8)
        assert np.ptp(values) > 1e-3 * values.max()


def square(level, comm):
    return fd.UnitSquareMesh(4 << level, 4 << level, comm=comm)


def waves(xi, x):
    return np.exp(xi[:, :1] * np.sin(3 * x[:, 0]) / 2 + xi[:, 1:] * x[:, 1] / 2)


def continuous_coefficients_have_their_gradients():
    """∫ ∇u·∇v = ∫ ∇g·∇v makes u = g, but for a constant. The other coefficient is cell-wise."""

    def problem(level, mesh, g, k, curved=False):
        space = fd.FunctionSpace(mesh, "P", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        residual = fd.dot(fd.grad(u - g), fd.grad(v)) * fd.dx + (u - g) * v * fd.ds
        if curved:
            residual += fd.div(fd.grad(g)) * v * fd.dx
        places = [[0.25, 0.5], [0.75, 1]]
        quantities = {"u": (u, places), "product": (g * u, places), "k": k * fd.dx}
        return residual == 0, u, [], quantities

    parts = {"g": waves, "k": lambda xi, x: xi[:, :1] * x[:, 0]}
    model = partial(mh.FiredrakeModel, square, coefficients=parts, inputs=2)
    level = model(problem, continuous=["g"]).build(1, None)
    assert level.facts["form"] == {"unknowns": 81, "solver": "batched: cholesky"}
    exact = waves(XI, np.array([[0.25, 0.5], [0.75, 1]]))
    for found in level.evaluate_pair(XI):
        np.testing.assert_allclose(found["u"], exact, rtol=1e-11)
        np.testing.assert_allclose(found["product"], exact**2, rtol=1e-11)
        np.testing.assert_allclose(found["k"], XI[:, 0] / 2, rtol=1e-11)
    slopes = level.differentiate(XI, "product")[1](np.tile([[[1.0, 0]]], (3, 1, 1)))[:, 0]
    np.testing.assert_allclose(slopes, exact[:, :1] ** 2 * [math.sin(0.75), 0.5], rtol=1e-5)

    for words, options in [
        ("second derivatives", {"problem": partial(problem, curved=True), "continuous": "g"}),
        ("continuous: 'h' is not a coefficient", {"problem": problem, "continuous": ["h"]}),
        ("continuous: must be a list", {"problem": problem, "continuous": True}),
    ]:
        with pytest.raises(mh.InputError, match=words):
            model(**options)
    with pytest.warns(UserWarning, match=r"derivative is zero.*continuous=\['g'\]"):
        model(problem)


def scale(xi, x):
    return np.exp(xi[:, :1] / 2)


def insulated(level, mesh, k, declared=True, excess=0, reaction=0, cubic=False):
    """With k = 1 and no more terms, u = x²/2 − x³/3 − 1/12, whose mean is zero."""
    space, x = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)[0]
    u, v = fd.Function(space), fd.TestFunction(space)
    flux = k * fd.grad(u) * (1 + 1e-9 * u.dx(0) ** 2 if cubic else 1)
    load = 2 * x - 1 + fd.Constant(excess) - fd.Constant(reaction) * u
    constants = [fd.VectorSpaceBasis(constant=True, comm=mesh.comm)] * declared
    error = (k * u - (x**2 / 2 - x**3 / 3 - 1 / 12)) ** 2 * fd.dx
    return (fd.dot(flux, fd.grad(v)) - load * v) * fd.dx == 0, u, constants, {"error": error}


def level_of(problem, level=1, options=None, **variant):
    parts = square, partial(problem, **variant), {"k": scale}
    return mh.FiredrakeModel(*parts, inputs=2, **options or {}).build(level, None)


def a_floating_solution_gets_a_mean_of_zero():
    gamg = {"solver_parameters": {"pc_type": "gamg"}}
    variants = [{}, {"declared": False}, {"cubic": True}, {"options": {"batch_limit": 0}}]
    for variant in [*variants, {"options": gamg}]:
        level = level_of(insulated, 2, **variant)
        assert_second_order([each["error"] ** 0.5 for each in level.evaluate_pair(XI)[::-1]])
        assert ("up to a constant" in level.facts["form"].get("warning", "")) == (
            "declared" in variant
        )

    for words, variant in [
        ("out of balance", {"excess": 0.1}),
        ("out of balance", {"excess": 0.1, "declared": False}),
        ("Newton's method stops.*out of balance", {"excess": 0.1, "cubic": True}),
        ("has a mode that changes the residual", {"reaction": 1}),
    ]:
        with pytest.raises(ArithmeticError, match=words):
            level_of(insulated, 0, **variant).evaluate(XI)
    with pytest.raises(ArithmeticError, match="not finite"):
        level_of(insulated, 0, cubic=True).evaluate(np.nan * XI)


def cavity(level, mesh, k, declared):
    """At rest under its weight, with the pressure k (1/2 − y)."""
    space = fd.VectorFunctionSpace(mesh, "P", 2) * fd.FunctionSpace(mesh, "P", 1)
    w, (u, p), (v, q) = fd.Function(space), fd.TrialFunctions(space), fd.TestFunctions(space)
    a = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx
    conditions = [fd.DirichletBC(space.sub(0), 0, "on_boundary")]
    if declared:
        constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
        conditions.append(fd.MixedVectorSpaceBasis(space, [space.sub(0), constants]))
    return a == -k * v[1] * fd.dx, w, conditions, {"p": (w[2], [0.3, 0.1])}


def a_closed_cavity_has_its_hydrostatic_pressure():
    for declared in (False, True):
        level = level_of(cavity, declared=declared)
        for found in level.evaluate_pair(XI):
            np.testing.assert_allclose(found["p"], 0.4 * scale(XI, None)[:, 0], rtol=1e-9)
        assert ("warning" in level.facts["form"]) != declared


def waves_on_which_amg_fails_are_factorised():
    helmholtz = partial(level_of, insulated, 3, declared=False, reaction=-2500)
    expected = helmholtz({"solver_parameters": {"pc_type": "lu"}}).evaluate(XI)["error"]
    for options in ({"batch_limit": 0}, {}):
        level = helmholtz(options)
        np.testing.assert_allclose(level.evaluate(XI)["error"], expected, rtol=1e-8)
        assert level.facts["form"]["solver"].startswith(("petsc: lu", "petsc: cholesky"))
    with pytest.raises(ArithmeticError, match="Change solver_parameters"):
        helmholtz({"solver_parameters": {"ksp_max_it": 5}}).evaluate(XI)


def large_levels_give_the_answers_of_superlu():
    """Sizes at which fronts, nested dissection, CHOLMOD and incomplete factors are chosen."""

    def cube(level, comm):
        return fd.UnitCubeMesh(9, 9, 9, comm=comm)

    def fine(level, comm):
        return fd.UnitSquareMesh(70, 70, comm=comm)

    def problem(level, mesh, k, wind=0, reaction=0, power=1):
        space = fd.FunctionSpace(mesh, "P", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        load = 1 - fd.Constant(wind) * u.dx(0) - fd.Constant(reaction) * u
        residual = (k**power * fd.dot(fd.grad(u), fd.grad(v)) - load * v) * fd.dx
        return residual == 0, u, fd.DirichletBC(space, 1, 1), {"total": u * fd.dx}

    superlu = {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu"}
    for mesh, variant, solver in [
        (fine, {"wind": 30}, "batched: lu"),
        (fine, {"power": 2}, "petsc: cholesky, cholmod"),
        (fine, {"power": 2, "reaction": -300}, "petsc: lu, mumps"),
        (cube, {}, "batched: cholesky"),
        (cube, {"power": 2}, "petsc: cg + icc"),
    ]:
        parts = mesh, partial(problem, **variant), {"k": waves}
        ours = mh.FiredrakeModel(*parts, inputs=2).build(0, None)
        plain = mh.FiredrakeModel(*parts, inputs=2, batch_limit=0, solver_parameters=superlu)
        expected = plain.build(0, None).evaluate(XI)["total"]
        np.testing.assert_allclose(ours.evaluate(XI)["total"], expected, rtol=1e-8)
        assert ours.facts["form"]["solver"] == solver


def loose_plate(level, mesh, k):
    """Pulled at both ends, with no contraction: u = (x − 1/2, 0) / k but for a rigid motion."""
    space, (x, y) = fd.VectorFunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.Function(space), fd.TestFunction(space)
    work = k * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) * fd.dx - (2 * x - 1) * v[0] * fd.ds((1, 2))
    motions = [fd.Function(space).interpolate(fd.as_vector(e)) for e in [(1, 0), (0, 1), (-y, x)]]
    return work == 0, u, fd.VectorSpaceBasis(motions), {"u": (u, [0.9, 0.2])}


def a_loose_plate_only_stretches(comm=None):
    level = mh.FiredrakeModel(square, loose_plate, {"k": scale}, inputs=2).build(1, comm)
    np.testing.assert_allclose(level.evaluate(XI)["u"], [0.4, 0] / scale(XI, None), atol=1e-9)


def a_group_gives_the_answers_of_one_rank():
    a_loose_plate_only_stretches(fd.COMM_WORLD)
    for problem in (partial(cavity, declared=False), partial(insulated, cubic=True)):
        model = mh.FiredrakeModel(square, problem, {"k": waves}, inputs=2, continuous="k")
        alone, shared = (model.build(1, comm).evaluate(XI) for comm in (None, fd.COMM_WORLD))
        for name, values in alone.items():
            np.testing.assert_allclose(shared[name], values, rtol=1e-7)

    def everywhere(level, mesh, k):
        equation, u, _, quantities = insulated(level, mesh, k)
        return equation, u, fd.VectorSpaceBasis(constant=True, comm=fd.COMM_WORLD), quantities

    with pytest.raises(mh.InputError, match=r"comm=mesh\.comm"):
        level_of(everywhere)


if __name__ == "__main__" and sys.argv[1:]:
    a_group_gives_the_answers_of_one_rank()
elif __name__ == "__main__":
    a_loose_plate_only_stretches()
    unconfined_flow_converges_to_dupuit()
    a_plume_converges_to_ogata_and_banks()
    continuous_coefficients_have_their_gradients()
    a_floating_solution_gets_a_mean_of_zero()
    a_closed_cavity_has_its_hydrostatic_pressure()
    waves_on_which_amg_fails_are_factorised()
    large_levels_give_the_answers_of_superlu()
