"""The flow cell as a plain Firedrake loop, with the fields and arguments of scipy_baseline.py.

Each level builds its solver once, and keeps the fastest of three preconditioners.
"""

import functools
import sys

import numpy as np
import scipy_baseline
from common import least_time

from mlmc_hpc.machine import firedrake

fd = firedrake.load()
_CG = {"ksp_type": "cg", "ksp_rtol": 1e-6}  # the outflow's error is the square of the head's
SOLVERS = {
    "BoomerAMG": _CG | {"pc_type": "hypre"},
    "GAMG": _CG | {"pc_type": "gamg"},
    "Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
}


class PlainFlowCell:
    """P1 on any mesh, with head 1 on the `inlet` and 0 on the `outlet`."""

    def __init__(self, mesh: object, options: dict, inlet: int = 1, outlet: int = 2) -> None:
        space = fd.FunctionSpace(mesh, "P", 1)
        self.k, head = fd.Function(fd.FunctionSpace(mesh, "DP", 0)).assign(1), fd.Function(space)
        trial, test = fd.TrialFunction(space), fd.TestFunction(space)
        form = self.k * fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
        heads = [fd.DirichletBC(space, 1, inlet), fd.DirichletBC(space, 0, outlet)]
        problem = fd.LinearVariationalProblem(form, fd.Constant(0) * test * fd.dx, head, heads)
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
        self._head, self._outflow = head, self.k * fd.inner(fd.grad(head), fd.grad(head)) * fd.dx

    def __call__(self, conductivity: np.ndarray) -> float:
        self.k.dat.data[:], self._head.dat.data[:] = conductivity, 0
        self._solver.solve()
        return fd.assemble(self._outflow)


@functools.cache
def solver_on(cells: int) -> scipy_baseline.Outflow:
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="right")
    positions = np.rint(cells * mesh.coordinates.dat.data_ro).astype(int)
    rows, columns = positions[mesh.coordinates.cell_node_map().values].T
    field = next(scipy_baseline.fields(cells, 1, np.random.default_rng(0)))

    def outflow(solve: PlainFlowCell, field: np.ndarray) -> float:
        return solve(np.exp(field[rows, columns].mean(axis=0)))

    loops = {n: functools.partial(outflow, PlainFlowCell(mesh, o)) for n, o in SOLVERS.items()}
    fastest = min(loops, key=lambda name: least_time(lambda: loops[name](field), 3))
    assert abs(loops[fastest](field) / scipy_baseline.outflow(field) - 1) < 1e-6
    print(f"{cells} cells: {fastest}", file=sys.stderr)
    return loops[fastest]


if __name__ == "__main__":
    scipy_baseline.main(solver_on)
