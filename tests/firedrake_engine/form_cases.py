"""Checks of FiredrakeModel that share one process and few forms, since each must be compiled."""

import inspect
import re
import sys

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.machine import firedrake

fd = firedrake.load()
# At this mean, probes of size 1 would cancel.
FIELD = mh.RandomField([0, 0], [1, 1], 4, length=0.3, mean=20, nested=True)
POINTS = [[0.31, 0.72], [0.93, 0.11], [0.31, 0.72]]


def square(level, comm):
    mesh = fd.UnitSquareMesh(4 << level, 4 << level, comm=comm)
    x = mesh.coordinates.dat.data
    x[:, 0] **= 1 + x[:, 1] / 2
    return mesh


def source(xi, x):
    return 1e9 * (xi[:, :1] + np.sin(xi[:, 1:] * x[:, 0]))


def plate(wind=0.0, reaction=1e9, exchange=1.0, random_edge=0.0, sign=1.0):
    """The arguments are Constants, so all variants share their kernels."""

    def problem(level, mesh, k, f):
        space = fd.FunctionSpace(mesh, "P", 2)
        u, trial, v = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space)
        lower_order = fd.Constant(wind) * trial.dx(0) + fd.Constant(reaction) * trial
        a = (k * fd.dot(fd.grad(trial), fd.grad(v)) + lower_order * v) * fd.dx
        a += fd.Constant(exchange) * k * trial * v * fd.ds(2)
        edge = 1 + fd.SpatialCoordinate(mesh)[1] + fd.Constant(random_edge) * f
        quantities = {
            "outflow": (f - k * u.dx(0)) * fd.dx + 1e9 * u * fd.ds(2),
            "flux": (k * fd.grad(u), POINTS),
            "square": (u**2, POINTS[0]),
            "largest": lambda: u.dat.data_ro.max(),
        }
        equation = fd.Constant(sign) * a == fd.Constant(sign) * f * v * fd.dx
        return equation, u, fd.DirichletBC(space, edge, 1), quantities

    return problem


def plate_model(batch_limit=None, solver_parameters=None, **variant):
    options = {"inputs": 2, "batch_limit": batch_limit, "solver_parameters": solver_parameters}
    return mh.FiredrakeModel(square, plate(**variant), {"k": FIELD, "f": source}, **options)


def normals(*shape):
    return np.random.default_rng(len(shape)).standard_normal(shape)


def assert_same(found, expected, tolerance=1e-8):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance * abs(values).max())


def batches_give_the_answers_of_petsc():
    fast = plate_model().build(1, None)
    slow = plate_model(batch_limit=0, solver_parameters={"ksp_rtoll": 1}).build(1, None)
    xi = normals(9, fast.inputs)
    for found, expected in zip(fast.evaluate_pair(xi), slow.evaluate_pair(xi), strict=True):
        assert_same(found, expected)
    assert (found["flux"].shape, found["square"].shape) == ((9, 3, 2), (9,))
    assert fast.facts["form"] == {
        "unknowns": 17**2,
        "solver": "batched: cholesky",
        "quantities_by_firedrake": "square largest",
    }
    assert slow.facts["form"]["solver"] == "petsc: fgmres + hypre"
    assert slow.facts["form"]["warning"].endswith("does not read solver_parameters ksp_rtoll.")
    assert slow.differentiate(xi, "flux") is fast.differentiate(xi, "square") is None

    negated = plate_model(sign=-1).build(1, None)
    assert negated.facts == fast.facts
    assert_same(negated.evaluate(xi), fast.evaluate(xi))

    xi[4, 0] = np.nan
    assert np.isnan(fast.evaluate(xi)["outflow"]).tolist() == [n == 4 for n in range(9)]
    with pytest.raises(ArithmeticError, match="not finite"):
        slow.evaluate(xi[4:5])
    assert_same(slow.evaluate(xi[5:6]), fast.evaluate(xi[5:6]))


def a_gmsh_mesh_is_batched():
    from benchmarks import gmsh_flow

    level = gmsh_flow.model.build(0, None)
    assert level.facts["form"] == {"unknowns": 41, "solver": "batched: cholesky"}
    # With k = 1 the head is linear, and the outflow is the width over the length.
    assert level.evaluate(np.zeros((1, 16)))["outflow"] == pytest.approx([0.5], rel=1e-8)


def advection_is_batched():
    for wind in (1e9, 1e11):
        level = plate_model(wind=wind).build(1, None)
        direct = plate_model(0, {"pc_type": "lu"}, wind=wind).build(1, None)
        assert level.facts["form"]["solver"] == "batched: lu"
        assert_same(*(each.evaluate(normals(9, level.inputs)) for each in (level, direct)))


def adjoints_and_coarsening_are_right(wind):
    model = plate_model(wind=wind)
    level = model.build(1, None)
    xi, direction = normals(2, 9, level.inputs)
    ahead, behind = (level.evaluate(xi + step * direction) for step in (1e-5, -1e-5))
    for name in ("outflow", "flux"):
        change = (ahead[name] - behind[name]).reshape(9, -1) / 2e-5
        weights, expected = normals(9, 3, change.shape[1]), level.evaluate(xi)
        outputs, pull_back = level.differentiate(xi, name)
        slopes = np.einsum("bki,bi->bk", pull_back(weights), direction)
        assert_same({name: slopes}, {name: np.einsum("bkv,bv->bk", weights, change)}, 1e-6)
        assert_same(outputs, expected)

    matrix = level.coarsening().toarray()
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(matrix)), atol=1e-12)
    assert_same(model.build(0, None).evaluate(xi @ matrix.T), level.evaluate_pair(xi)[1])


def unfit_forms_go_to_petsc():
    reasons = {
        "it is not definite": {"reaction": -1e10},
        "its boundary data are random": {"random_edge": 1e-9},
    }
    for reason, variant in reasons.items():
        level = plate_model(**variant).build(0, None)
        direct = plate_model(0, {"pc_type": "lu"}, **variant).build(0, None)
        assert_same(*(each.evaluate(normals(2, level.inputs)) for each in (level, direct)))
        assert level.facts["form"]["not_batched_since"] == reason


def linearity_is_read_from_the_form():
    from mlmc_hpc.models.forms.degree import is_affine

    mesh = square(0, fd.COMM_SELF)
    j, k, other = (fd.Function(fd.FunctionSpace(mesh, "DG", 0)) for _ in range(3))
    linear = [j + k / other, fd.conditional(other > 0, k, 1), fd.tr(k * fd.Identity(2)), other**2]
    assert all(is_affine(each * fd.dx, [j, k]) for each in linear)
    rare = [fd.max_value(k, 1e-30), fd.conditional(k > 1e30, 2, 1) * k, fd.sign(k), abs(k)]
    assert not any(is_affine(each * fd.dx, [j, k]) for each in [*rare, j * k, 1 / k, k**2])


def line(level, comm):
    return fd.UnitIntervalMesh(8 << level, comm=comm)


def rate(xi, x):
    return np.exp(xi / 4)


def cooling(forgetful=False):
    def problem(level, mesh, k):
        space = fd.FunctionSpace(mesh, "P", 1)
        u, old, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
        u.dat.data[:] = old.dat.data[:] = np.cos(np.pi * mesh.coordinates.dat.data_ro)
        residual = ((u - old) * v / 0.01 + k * u.dx(0) * v.dx(0)) * fd.dx

        def steps(solve):  # forgetful
            for step in range(5):
                if step or not forgetful:
                    old.assign(u)
                solve()

        return residual == 0, u, None, {"top": lambda: u.dat.data_ro.max()}, steps

    return problem


def time_steps_damp_a_mode_at_its_exact_rate():
    xi = normals(3, 1)
    outputs = (
        mh.FiredrakeModel(line, cooling(), {"k": rate}, inputs=1).build(1, None).evaluate_pair(xi)
    )
    for found, cells in zip(outputs, (16, 8), strict=True):
        cosine = np.cos(np.pi / cells)
        eigenvalue = 6 * cells**2 * (1 - cosine) / (2 + cosine)
        assert_same(found, {"top": (1 + 0.01 * eigenvalue * np.exp(xi[:, 0] / 4)) ** -5})


def a_singular_problem_fails_instead_of_answering(wind):
    def insulated(level, mesh, k, f):
        equation, u, _, quantities = plate(wind, reaction=0, exchange=0)(level, mesh, k, f)
        return equation, u, [], quantities

    level = mh.FiredrakeModel(square, insulated, {"k": FIELD, "f": source}, inputs=2).build(1, None)
    with pytest.raises(ArithmeticError, match="boundary condition missing"):
        level.evaluate(normals(1, level.inputs))


def mistakes_point_at_their_line():
    def expect(marker, words, problem=None, mesh=line, k=rate):
        with pytest.raises(mh.InputError, match=words) as caught:
            mh.FiredrakeModel(mesh, problem or cooling(), {"k": k}, inputs=1).build(0, None)
        number = re.search(rf'{re.escape(__file__)}"?, line (\d+)', str(caught.value))[1]
        assert inspect.getsourcelines(sys.modules[__name__])[0][int(number) - 1].endswith(
            f"# {marker}\n"
        )

    def changed(change):
        def problem(level, mesh, k):
            equation, u, *_ = cooling()(level, mesh, k)
            parts = {"equation": equation, "u": u, "edge": [], "q": lambda: 1}
            parts |= change(equation.lhs, u, k)
            quantities = {"odd": parts["q"]}
            return parts["equation"], parts["u"], parts["edge"], quantities  # returned

        return problem

    def everywhere(level, comm):
        return fd.UnitIntervalMesh(8)  # world

    def misnamed(level, mesh, kappa):  # signature
        pass

    def raising(level, mesh, k):
        return k + fd.grad(k)  # shapes

    def transposed(xi, x):
        return x + xi.T  # transposed

    def early(form, u, k):
        u.dat.data[0] = k.dat.data_ro[0]
        return {}

    expect("world", "comm=comm", mesh=everywhere)
    expect("signature", "kappa", misnamed)
    expect("shapes", "shapes", raising)
    expect("transposed", r"\(batch, points\)", k=transposed)
    expect("forgetful", "two values of 'top'", cooling(forgetful=True))
    expect("returned", "no value yet", changed(early))
    expect("returned", "F == 0", changed(lambda form, u, k: {"equation": form}))
    expect("returned", "DirichletBC", changed(lambda form, u, k: {"edge": "on_boundary"}))
    expect("returned", "must be an integral", changed(lambda form, u, k: {"q": u}))
    expect("returned", "at these points", changed(lambda form, u, k: {"q": (u, [2.0])}))
    squared = changed(lambda form, u, k: {"equation": u * form.arguments()[0] ** 2 * fd.dx == 0})
    expect("returned", "cannot be assembled", squared)


def ramp(xi, x):
    return np.exp(xi / 4) * (1 + x[:, 0])


def rod(use):
    """−u″ = load, with u(0) = edge. `use` changes some of the parts by means of the coefficient."""

    def problem(level, mesh, c):
        space = fd.FunctionSpace(mesh, "P", 1)
        u, smooth, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
        parts = {"load": 1, "edge": 0, "q": (u, [1.0])} | use(c, smooth, level)
        residual = (u.dx(0) * v.dx(0) - parts["load"] * v) * fd.dx
        if "jump" in parts:
            residual += fd.jump(c, fd.FacetNormal(mesh))[0] * fd.avg(v) * fd.dS
        if "assembled" in parts:
            residual -= fd.assemble(v * fd.dx)
        steps = [lambda solve: (parts["first"](), solve())] * ("first" in parts)
        return residual == 0, u, fd.DirichletBC(space, parts["edge"], 1), {"q": parts["q"]}, *steps

    return problem


def coefficients_without_effect_are_refused_and_no_others():
    def model(use, c=ramp):
        return mh.FiredrakeModel(line, rod(use), {"c": c}, inputs=1)

    lost, idle = "'c' is constant in each cell, so its derivative", "'c' has no effect on the"
    for words, use in [
        (idle, lambda c, s, level: {}),
        (idle, lambda c, s, level: {"load": 1 + fd.Constant(0) * c}),
        (idle, lambda c, s, level: {"first": lambda: s.project(c)}),
        (idle, lambda c, s, level: {"load": s, "first": lambda: s.interpolate(1 + c.dx(0))}),
        ("move it into a fifth value", lambda c, s, level: {"load": s.project(c)}),
        (lost, lambda c, s, level: {"load": c.dx(0)}),
        (lost, lambda c, s, level: {"load": c.dx(0), "assembled": True}),
        (lost, lambda c, s, level: {"load": c + fd.div(fd.as_vector([fd.exp(c)]))}),
        (lost, lambda c, s, level: {"load": c, "q": (fd.grad(c), [0.3])}),
    ]:
        with pytest.raises(mh.InputError, match=words):
            model(use)

    def drifting(level, mesh, c):
        space = fd.FunctionSpace(mesh, "P", 1)
        trial, v = fd.TrialFunction(space), fd.TestFunction(space)
        a = (c * trial.dx(0) * v.dx(0) + c.dx(0) * trial.dx(0) * v) * fd.dx
        u = fd.Function(space)
        return a == v * fd.dx, u, fd.DirichletBC(space, 0, 1), {"q": lambda: 1}

    with pytest.raises(mh.InputError, match=lost):
        mh.FiredrakeModel(line, drifting, {"c": ramp}, inputs=1)

    model(lambda c, s, level: {"q": c * fd.dx})
    model(lambda c, s, level: {"q": lambda: fd.assemble(c * fd.dx) > 100})
    model(lambda c, s, level: {"edge": 2 * c})
    model(lambda c, s, level: {"load": (on := fd.Constant(0)) * c, "first": lambda: on.assign(1)})
    model(lambda c, s, level: {"load": fd.Constant(level) * c})
    model(lambda c, s, level: {"load": c, "assembled": True})
    model(lambda c, s, level: {"load": c if level > 2 else 1})
    field = {"c": mh.RandomField([0], [1], 8, length=0.3)}
    mh.FiredrakeModel(line, rod(lambda c, s, level: {"load": c if level else 1}), field)
    mh.FiredrakeModel(line, rod(lambda c, s, level: {"edge": 2 * c if level else 1}), field)
    model(lambda c, s, level: {"load": c + c.dx(0)}, rate)
    model(lambda c, s, level: {"load": c.dx(0), "jump": True})

    # As advised. The load is the ramp's slope, and u(1) half of that.
    advised = model(lambda c, s, level: {"load": s.dx(0), "first": lambda: s.project(c)})
    xi = normals(3, 1)
    found = advised.build(3, None).evaluate(xi)["q"].ravel()
    np.testing.assert_allclose(found, np.exp(xi[:, 0] / 4) / 2, rtol=0.02)


if __name__ == "__main__":
    coefficients_without_effect_are_refused_and_no_others()
    linearity_is_read_from_the_form()
    batches_give_the_answers_of_petsc()
    a_gmsh_mesh_is_batched()
    advection_is_batched()
    adjoints_and_coarsening_are_right(wind=0)
    adjoints_and_coarsening_are_right(wind=1e9)
    unfit_forms_go_to_petsc()
    for wind in (0, 1e10, -3e10):
        a_singular_problem_fails_instead_of_answering(wind)
    time_steps_damp_a_mode_at_its_exact_rate()
    mistakes_point_at_their_line()
