"""Mixed flow on a mesh, per sample on one core, beside Firedrake's hybridised RT0."""

import time

import numpy as np
from common import CASE_1, show
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from mlmc_hpc.machine import firedrake
from mlmc_hpc.models.darcy.site.engine import Coefficients, Petsc, SiteEngine
from mlmc_hpc.runs.text import duration
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study

fd = firedrake.load()
BATCH = 8
HYBRIDISED = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "firedrake.HybridizationPC",
    "hybridization": {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-11},
}


class PlainFiredrake:
    """The flow cell, with its solver built once."""

    def __init__(self, cells: int, centres: np.ndarray) -> None:
        mesh = fd.UnitSquareMesh(cells, cells, diagonal="right")
        by_cell = fd.FunctionSpace(mesh, "DP", 0)
        space = fd.FunctionSpace(mesh, "RT", 1) * by_cell
        own = fd.Function(fd.VectorFunctionSpace(mesh, "DP", 0))
        self._order = KDTree(centres).query(own.interpolate(fd.SpatialCoordinate(mesh)).dat.data)[1]
        self._k, solution, normal = (
            fd.Function(by_cell).assign(1),
            fd.Function(space),
            fd.FacetNormal(mesh),
        )
        (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
        form = (fd.dot(u, v) / self._k - p * fd.div(v) + q * fd.div(u)) * fd.dx
        walls = fd.DirichletBC(space.sub(0), fd.Constant((0, 0)), (3, 4))
        problem = fd.LinearVariationalProblem(form, -fd.dot(v, normal) * fd.ds(1), solution, walls)
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=HYBRIDISED)
        self._outflow = fd.dot(solution.subfunctions[0], normal) * fd.ds(2)

    def __call__(self, fields: Coefficients) -> dict[str, list[float]]:
        outflows = []
        for values in fields.log_conductivity:
            self._k.dat.data[:] = np.exp(values[self._order])
            self._solver.solve()
            outflows.append(fd.assemble(self._outflow))
        return {"outflow": outflows}


def row(level: int) -> list[str]:
    model = build_job(read_study(CASE_1, ["model.element=rt0"]), CASE_1.parent).model
    site, direct = model.site, SiteEngine(model.site, level, direct=True)
    sampler = site.zones["field"].log_conductivity.build(level, [direct.points], None)
    xi = np.random.default_rng(0).standard_normal((BATCH, sampler.inputs))
    fields = Coefficients(next(sampler.sample(xi)), None, np.zeros((BATCH, 0)))
    times, answers = [], []
    for engine in (
        PlainFiredrake(8 << level, direct.points),
        SiteEngine(site, level, False, Petsc(fd.COMM_SELF, {})),
        SiteEngine(site, level, direct=False),
        direct,
    ):
        engine(fields)
        began = time.perf_counter()
        answers.append(engine(fields)["outflow"])
        times.append((time.perf_counter() - began) / BATCH)
    ours = [f"{duration(each)} ({times[0] / each:.1f})" for each in times[1:]]
    return [str(8 << level), duration(times[0]), *ours, f"{np.ptp(answers, axis=0).max():.0e}"]


if __name__ == "__main__":
    with threadpool_limits(1):
        header = ["cells per side", "Firedrake", "PETSc", "PyAMG", "Cholesky", "outflows differ by"]
        show(header, [row(level) for level in (0, 2, 4, 5)])
