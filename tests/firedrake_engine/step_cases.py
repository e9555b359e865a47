"""Time steps of a FiredrakeModel, in batches and by PETSc, against a plain Firedrake loop."""

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.machine import firedrake

fd = firedrake.load()
XI = np.random.default_rng(0).standard_normal((9, 2))


def square(level, comm):
    return fd.UnitSquareMesh(4 << level, 4 << level, comm=comm)


def conductivity(xi, x):
    return np.exp(xi[:, :1] * x[:, 0] + xi[:, 1:] * x[:, 1] / 2)


class Heat:
    """Crank and Nicolson's steps with a memory of two. Variants share their kernels."""

    def __init__(self, wind=0.0, during=lambda parts, step: None, square=False, array=False):
        self.wind, self.during, self.square, self.array = wind, during, square, array

    def __call__(self, level, mesh, k):
        space = fd.FunctionSpace(mesh, "P", 1)
        u, old, older = (fd.Function(space) for _ in range(3))
        v, (x, y) = fd.TestFunction(space), fd.SpatialCoordinate(mesh)
        time, dt, pump = fd.Constant(0), fd.Constant(1), fd.Constant(1)
        u.interpolate(x * y)
        middle = (u + old) / 2
        change = (u - old) / dt + (old**2 if self.square else older) / 3
        change += fd.Constant(self.wind) * middle.dx(0) - pump * (time * y + k)
        residual = (change * v + k * fd.dot(fd.grad(middle), fd.grad(v))) * fd.dx
        parts = {"u": u, "old": old, "k": k, "dt": dt, "pump": pump}
        parts["values"] = u.dat.data_ro if self.array else None

        def steps(solve):
            dt.assign(0.05)
            pump.assign(1)
            old.assign(2)
            for step in range(4 << level):
                time.assign(0.05 * step)
                older.assign(old)
                old.assign(u)
                self.during(parts, step)
                solve()

        quantities = {
            "heat": time * u * fd.dx,
            "flux": (k * fd.grad(u), [[0.3, 0.6]]),
            "gain": (u - older) * fd.dx,
        }
        edge = fd.DirichletBC(space, fd.min_value(time, 0.1) * y, 1)
        return residual == 0, u, edge, quantities, steps


def plain_loop(problem, level):
    rows = []
    for xi in XI[:2]:
        mesh = square(level, fd.COMM_SELF)
        k = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        centres.interpolate(fd.SpatialCoordinate(mesh))
        k.dat.data[:] = conductivity(xi[None], centres.dat.data_ro)[0]
        equation, u, edge, quantities, steps = problem(level, mesh, k)
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(equation.lhs, u, edge),
            solver_parameters={"snes_type": "ksponly"},
        )
        steps(solver.solve)
        rows.append([fd.assemble(quantities[name]) for name in ("heat", "gain")])
    return np.array(rows)


def check(problem, level=0, **options):
    """Returns the level and its facts."""
    model = mh.FiredrakeModel(square, problem, {"k": conductivity}, inputs=2, **options)
    built = model.build(level, None)
    found = built.evaluate(XI if built.batch > 1 else XI[:2])
    ours = np.column_stack([found["heat"], found["gain"]])[:2]
    np.testing.assert_allclose(ours, plain_loop(problem, level), rtol=1e-8)
    return built, built.facts["form"]


def linear_steps_are_batched():
    for wind, solver in ((0, "batched: cholesky"), (3, "batched: lu")):
        fast, facts = check(Heat(wind), 1)
        assert facts == {"unknowns": 81, "solver": solver, "quantities_by_firedrake": "gain"}, facts
        slow, facts = check(Heat(wind), 1, batch_limit=0)
        assert facts["solver"] == f"petsc: {'fgmres' if wind else 'cg'} + hypre"
        for found, expected in zip(fast.evaluate_pair(XI), slow.evaluate_pair(XI), strict=True):
            for name, values in expected.items():
                np.testing.assert_allclose(found[name], values, atol=1e-8 * abs(values).max())
        assert fast.differentiate(XI, "heat") is None

    assert check(Heat(square=True), batch_limit=20)[1]["solver"] == "petsc: cholesky, cholmod"

    def switch_off(parts, step):
        parts["pump"].assign(step < 2)

    def start_again(parts, step):
        return step == 2 and parts["old"].assign(1)

    for during in (switch_off, start_again):
        assert check(Heat(during=during))[1]["solver"] == "batched: cholesky"


def steps_that_may_differ_between_samples_are_not():
    """Most of these would pass a trial, since their threshold is out of reach."""

    def stop_above(level):
        return lambda parts, step: level(parts) > 1e6 and parts["pump"].assign(0)

    def guarded(parts):
        try:
            return parts["old"].dat.data_ro.max()
        except Exception:
            return 0

    looks = "its steps use a solution or a coefficient"
    for reason, problem in [
        (looks, Heat(during=stop_above(lambda parts: fd.assemble(parts["u"] * fd.dx)))),
        (looks, Heat(during=stop_above(lambda parts: parts["k"].dat.data_ro.max()))),
        (looks, Heat(during=stop_above(guarded))),
        (looks, Heat(during=lambda parts, step: parts["old"].assign(2 * parts["u"]))),
        ("keeps an array", Heat(during=stop_above(lambda each: each["values"].max()), array=True)),
        ("matrices change", Heat(during=lambda parts, step: parts["dt"].assign(0.1 + step // 2))),
        ("not linear in the earlier", Heat(square=True)),
    ]:
        facts = check(problem)[1]
        assert reason in facts["not_batched_since"]
        assert facts["solver"] == "petsc: cholesky, petsc"


def rod(use):
    """u′ = u″ + k t on a rod that the problem stretches. `use` takes the steps."""

    def problem(level, mesh, k):
        mesh.coordinates.dat.data[:] *= 3
        space, time = fd.FunctionSpace(mesh, "P", 1), fd.Constant(0)
        u, old, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
        residual = ((u - old - k * time) * v + u.dx(0) * v.dx(0)) * fd.dx

        def steps(solve):
            use(u, old, time, solve)

        return residual == 0, u, None, {"heat": u * fd.dx}, steps

    return problem


def odd_steps_get_their_exact_answer():
    def plain(u, old, time, solve):
        for step in range(1, 4):
            time.assign(step)
            old.assign(u)
            solve()

    def thermostat(u, old, time, solve):
        values = u.dat.data_ro
        plain(u, old, time, lambda: values.max() > 2 or solve())

    def catching(u, old, time, solve):
        def attempt():
            try:
                is_hot = u.dat.data_ro.max() > 2
            except:  # noqa: E722
                is_hot = False
            return is_hot or solve()

        plain(u, old, time, attempt)

    def leak(xi, x):  # none in the trial samples
        return 1.0 * (xi > 3)

    def line(level, comm):
        return fd.UnitIntervalMesh(4, comm=comm)

    cases = (plain, "batched", 18), (thermostat, "petsc", 9), (catching, "petsc", 9)
    for use, solver, heat in cases:
        level = mh.FiredrakeModel(line, rod(use), {"k": leak}, inputs=1).build(0, None)
        assert level.facts["form"]["solver"].startswith(solver)
        assert level.evaluate(np.array([[0.0], [4]]))["heat"] == pytest.approx([0, heat])


def petsc_sets_up_once_for_each_matrix():
    def lengthen(parts, step):
        parts["dt"].assign(0.1 + step // 2)

    fd.PETSc.Log.begin()
    assembly = fd.PETSc.Log.Event("PCSetUp")
    for problem, matrices in ((Heat(), 1), (Heat(during=lengthen), 2)):
        level, _ = check(problem, batch_limit=0)
        before = assembly.getPerfInfo()["count"]
        level.evaluate(XI)
        assert assembly.getPerfInfo()["count"] - before == matrices * len(XI)


def steps_that_remember_are_refused_in_batches_too():
    def forgetful(level, mesh, k):
        equation, u, edge, quantities, steps = Heat()(level, mesh, k)
        calls = []

        def more(solve):
            for _ in calls:
                steps(solve)
            calls.append(steps(solve))

        return equation, u, edge, quantities, more

    with pytest.raises(mh.InputError, match="two values of"):
        mh.FiredrakeModel(square, forgetful, {"k": conductivity}, inputs=2).build(0, None)


if __name__ == "__main__":
    linear_steps_are_batched()
    steps_that_may_differ_between_samples_are_not()
    odd_steps_get_their_exact_answer()
    petsc_sets_up_once_for_each_matrix()
    steps_that_remember_are_refused_in_batches_too()
