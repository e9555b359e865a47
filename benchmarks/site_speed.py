"""Flow on meshes: processor time per solve on one core, beside a plain Firedrake loop.

The loop builds its solver once, and takes the fastest of several. All are handed their fields.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from common import CASE_1, least_time, model_of, on_one_core, scratch, show
from firedrake_baseline import SOLVERS, PlainFlowCell, fd
from scipy.spatial import KDTree

from mlmc_hpc.models.darcy.site.aquifer import Coefficients
from mlmc_hpc.models.darcy.site.engine import SiteEngine
from mlmc_hpc.models.darcy.site.solvers import Petsc
from mlmc_hpc.results.text import duration

BATCH = 8
GMSH = Path(__file__).resolve().parent.parent / "tests/meshes/files/layers2d.msh"
ON_GMSH = f"""
model = {{ kind = "darcy", problem = "site", mesh = "{GMSH}" }}
field = {{ length = 50 }}
boundaries = {{ inlet = {{ head = 1 }}, outlet = {{ head = 0 }} }}
quantities.outflow = {{ kind = "outflow", boundary = "outlet" }}
estimator.samples = [2]
"""
HYBRIDISED = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "firedrake.HybridizationPC",
}
MIXED_SOLVERS = [
    HYBRIDISED | {"hybridization": {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-11}},
    HYBRIDISED | {"hybridization": SOLVERS["Cholesky"]},
    {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
]


class PlainMixed:
    """RT0 with head 1 on boundary 1 and 0 on boundary 2."""

    def __init__(self, mesh: Any, options: dict[str, Any]) -> None:
        by_cell, normal = fd.FunctionSpace(mesh, "DP", 0), fd.FacetNormal(mesh)
        space = fd.FunctionSpace(mesh, "RT", 1) * by_cell
        self._k, solution = fd.Function(by_cell).assign(1), fd.Function(space)
        (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
        form = (fd.dot(u, v) / self._k - p * fd.div(v) + q * fd.div(u)) * fd.dx
        sides = (3,) if mesh.name == "gmsh" else (3, 4)
        walls = fd.DirichletBC(space.sub(0), fd.Constant((0, 0)), sides)
        problem = fd.LinearVariationalProblem(form, -fd.dot(v, normal) * fd.ds(1), solution, walls)
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
        self._outflow = fd.dot(solution.subfunctions[0], normal) * fd.ds(2)

    def __call__(self, conductivity: np.ndarray) -> float:
        self._k.dat.data[:] = conductivity
        self._solver.solve()
        return fd.assemble(self._outflow)


def plain_loop(mesh: Any, mixed: bool, centres: np.ndarray, k: np.ndarray) -> tuple[float, Any]:
    own = fd.Function(fd.VectorFunctionSpace(mesh, "DP", 0)).interpolate(fd.SpatialCoordinate(mesh))
    k = k[:, KDTree(centres).query(own.dat.data)[1]]
    kind, choices = (PlainMixed, MIXED_SOLVERS) if mixed else (PlainFlowCell, SOLVERS.values())
    solvers = [kind(mesh, options) for options in choices]
    best = min(solvers, key=lambda solve: least_time(lambda: solve(k[0]), 3))
    return least_time(lambda: list(map(best, k)), 2), list(map(best, k))


def row(study: Path, element: str, level: int) -> list[str]:
    model = model_of(study, f"model.element={element}")
    site, direct = model.site, SiteEngine(model.site, level, "cholesky")
    assert model.solver(level, 1, "") == "embedded: cholesky"
    sampler = site.zones["field"].log_conductivity.build(level, [direct.points], None)
    xi = np.random.default_rng(0).standard_normal((BATCH, sampler.inputs))
    fields = Coefficients(next(sampler.sample(xi)), None, np.zeros((BATCH, 0)))
    if study == CASE_1:
        name, mesh = "square", fd.UnitSquareMesh(8 << level, 8 << level, diagonal="right")
    else:
        name, mesh = "Gmsh", fd.MeshHierarchy(fd.Mesh(str(GMSH)), level)[-1]
        mesh.name = "gmsh"
    plain, expected = plain_loop(mesh, site.mixed, direct.points, np.exp(fields.log_conductivity))
    cells, gap = [], 0.0
    for engine in (
        direct,
        SiteEngine(site, level, Petsc(fd.COMM_SELF, {})),
        SiteEngine(site, level, "cg + pyamg"),
    ):
        gap = max(gap, abs(engine(fields)["outflow"] / expected - 1).max())
        seconds = least_time(functools.partial(engine, fields), 5 if engine is direct else 1)
        cells.append(f"{duration(seconds / BATCH)} ({plain / seconds:.1f})")
    unknowns = f"{direct._elements.system.size:,}"
    return [name, element, unknowns, duration(plain / BATCH), *cells, f"{gap:.0e}"]


if __name__ == "__main__":
    on_one_core()
    with scratch() as directory:
        (gmsh := directory / "gmsh.toml").write_text(ON_GMSH)
        cases = [(gmsh, "p1", 2), (gmsh, "p1", 3), (gmsh, "rt0", 2)]
        rows = [row(*each) for each in cases + [(CASE_1, "rt0", level) for level in (1, 2, 4)]]
    header = ["mesh", "element", "unknowns", "Firedrake", "Cholesky", "PETSc", "PyAMG", "differ by"]
    show(header, rows)
