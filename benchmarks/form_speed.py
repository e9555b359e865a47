"""A user's own forms: processor time per sample on one core, beside a plain Firedrake loop.

Arguments: the problems to run; by default all.
"""

import functools
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import show
from threadpoolctl import threadpool_limits

import mlmc_hpc as mh
from mlmc_hpc.machine import firedrake
from mlmc_hpc.results.text import duration

fd = firedrake.load()
ROOT = Path(__file__).parent.parent
ON_THE_SQUARE = ("diffusion", "advection", "heat", "watched_heat", "squared", "nonlinear")
# By name: the script, and the levels.
PROBLEMS = {
    **dict.fromkeys(ON_THE_SQUARE, ("benchmarks/square_forms", (0, 1, 2))),
    "aristoff_bangerth": ("drivers/aristoff_bangerth", (0, 2)),
    "gmsh_flow": ("benchmarks/gmsh_flow", (2, 3)),
    "beam": ("drivers/beam", (0, 1, 2)),
}
SAMPLES, ROUNDS, FINALISTS = 8, 3, 2
FEW_UNKNOWNS = 20_000  # beyond, the simplest preconditioners are hopeless


def solvers(is_symmetric: bool, unknowns: int) -> dict[str, dict[str, Any]]:
    method, direct, incomplete = (
        ("cg", "cholesky", "icc") if is_symmetric else ("gmres", "lu", "ilu")
    )
    preconditioners = [
        "hypre",
        "gamg",
        *([incomplete, "jacobi"] if unknowns < FEW_UNKNOWNS else []),
    ]
    found: dict[str, dict[str, Any]] = {
        f"{method} + {name}": {"ksp_type": method, "ksp_rtol": 1e-10, "pc_type": name}
        for name in preconditioners
    }
    for package in ("petsc", "mumps", "cholmod" if is_symmetric else "umfpack"):
        options = {"ksp_type": "preonly", "pc_type": direct, "pc_factor_mat_solver_type": package}
        ordering = {"pc_factor_mat_ordering_type": "nd"} if package == "petsc" else {}
        found[f"{direct}, {package}"] = options | ordering
    return found


class PlainLoop:
    """The driver's own mesh, form and quantities. Solver and point locations are built once.

    Linear steps assemble and factorise their matrix once for each sample.
    """

    def __init__(self, driver: dict[str, Any], level: int, is_linear: bool) -> None:
        mesh = driver["mesh"](level, fd.COMM_SELF)
        self._k, self._is_linear = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), is_linear
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        self.centres = centres.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
        equation, self.u, self._edge, quantities, *steps = driver["problem"](level, mesh, self._k)
        self._residual, self._steps = equation.lhs, steps[0] if steps else lambda solve: solve()
        self._measures = {name: self._measure(mesh, each) for name, each in quantities.items()}

    def using(self, parameters: dict[str, Any]) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        solver = self._solver(parameters)

        def loop(samples: np.ndarray) -> dict[str, np.ndarray]:
            rows = []
            for values in samples:
                self._k.dat.data[:] = values
                self.u.dat.data[:] = 0
                if self._is_linear:
                    solver.invalidate_jacobian()
                self._steps(solver.solve)
                rows.append({name: np.array(measure()) for name, measure in self._measures.items()})
            return {name: np.array([row[name] for row in rows]) for name in self._measures}

        return loop

    def _solver(self, parameters: dict[str, Any]) -> Any:
        if not self._is_linear:
            problem = fd.NonlinearVariationalProblem(self._residual, self.u, self._edge)
            parameters = parameters | {"snes_rtol": 1e-10}
            return fd.NonlinearVariationalSolver(problem, solver_parameters=parameters)
        sides = fd.system(
            fd.replace(self._residual, {self.u: fd.TrialFunction(self.u.ufl_function_space())})
        )
        problem = fd.LinearVariationalProblem(*sides, self.u, self._edge, constant_jacobian=True)
        return fd.LinearVariationalSolver(problem, solver_parameters=parameters)

    @staticmethod
    def _measure(mesh: Any, quantity: Any) -> Callable[[], Any]:
        if isinstance(quantity, fd.Form):
            return lambda: fd.assemble(quantity)
        if not isinstance(quantity, tuple):
            return quantity
        cloud = fd.VertexOnlyMesh(mesh, np.atleast_2d(quantity[1]), reorder=False)
        values = fd.Function(fd.FunctionSpace(cloud, "DG", 0))
        at_points = fd.get_interpolator(fd.interpolate(quantity[0], values.function_space()))
        return lambda: at_points.assemble(tensor=values).dat.data_ro


def timed(action: Callable[[np.ndarray], Any], samples: np.ndarray) -> float:
    began = time.process_time()
    action(samples)
    return (time.process_time() - began) / len(samples)


def fastest(plain: PlainLoop, choices: dict[str, dict[str, Any]], samples: np.ndarray) -> list[str]:
    """The loop's best few solvers. Each first has a sample in which to set itself up."""
    times = {}
    for name, parameters in choices.items():
        (loop := plain.using(parameters))(samples[:1])
        times[name] = timed(loop, samples[:4])
    return sorted(times, key=times.__getitem__)[:FINALISTS]


@functools.cache
def driver_of(name: str) -> dict[str, Any]:
    driver = runpy.run_path(str(ROOT / f"{PROBLEMS[name][0]}.py"))
    if name in ON_THE_SQUARE:
        parts = driver["mesh"], driver[name], {"k": driver["coefficient"]}
        driver |= {"problem": driver[name], "model": mh.FiredrakeModel(*parts, inputs=2)}
    driver["model"].build(0, None).close()  # compiles
    return driver


def row(name: str, level: int) -> list[str]:
    driver = driver_of(name)
    began = time.process_time()
    ours = driver["model"].build(level, None)
    building, plain = time.process_time() - began, PlainLoop(driver, level, name != "nonlinear")
    unknowns = plain.u.function_space().dim()
    few = SAMPLES if unknowns < 5000 else 1
    xi = np.random.default_rng(0).standard_normal((max(ours.batch, few), ours.inputs))
    # The loop is handed its coefficients; the model's time includes making them.
    if "coefficient" in driver:
        samples = driver["coefficient"](xi[:few], plain.centres)
    else:
        samples = next(driver["young"].build(level, [plain.centres]).sample(xi[:few]))
    choices = solvers(name not in ("advection", "nonlinear"), unknowns)
    loops = {each: plain.using(choices[each]) for each in fastest(plain, choices, samples)}
    found, (expected, *_) = ours.evaluate(xi), [loop(samples) for loop in loops.values()]
    # In turns, so that a change in the machine's load touches all alike.
    rounds = [
        [timed(ours.evaluate, xi), *(timed(loop, samples) for loop in loops.values())]
        for _ in range(ROUNDS)
    ]
    fast, *others = np.min(rounds, axis=0)
    slow, best = min(zip(others, loops, strict=True))
    error = max(
        abs(found[q][:few].ravel() - e.ravel()).max() / abs(e).max() for q, e in expected.items()
    )
    figures = [duration(fast), f"{slow / fast:.2f}", f"{error:.0e}", duration(building)]
    return [name, f"{unknowns:,}", best, duration(slow), ours.facts["form"]["solver"], *figures]


if __name__ == "__main__":
    header = ["problem", "unknowns", "fastest solver", "Firedrake", "our solver", "ours", "ratio"]
    with threadpool_limits(1):
        for name in sys.argv[1:] or PROBLEMS:
            show([*header, "differ by", "to build"], [row(name, n) for n in PROBLEMS[name][1]])
