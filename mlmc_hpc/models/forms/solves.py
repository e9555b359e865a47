"""One solve of a problem's equation on its group, by Firedrake's assembly and PETSc."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
from firedrake.assemble import get_assembler

from mlmc_hpc.models.forms.linear_solver import NOT_FINITE, TOLERANCE, LinearSolver
from mlmc_hpc.models.forms.nullspace import ADVICE, LARGEST_RESIDUAL, Nullspace
from mlmc_hpc.models.forms.problem import Problem
from mlmc_hpc.models.forms.solver_choice import GMRES, multigrid
from mlmc_hpc.solvers import ConvergenceError

_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_NEWTON = {"snes_type": "newtonls", "snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_atol": 0}
_FORCING = 1e-5  # the relative residual of each of Newton's linear solves


class LinearSolve:
    """u −= A⁻¹ F(u), without the overhead of PETSc's nonlinear solver."""

    unused: tuple[str, ...] = ()

    def __init__(self, problem: Problem, solver: LinearSolver) -> None:
        self._problem, self._solver = problem, solver
        self._residual = get_assembler(problem.residual, bcs=problem.conditions)
        self._jacobian = get_assembler(problem.jacobian, bcs=problem.conditions, mat_type="aij")
        self._load, self._matrix = fd.Cofunction(problem.space.dual()), self._jacobian.allocate()
        self._change = self._matrix.petscmat.createVecRight()
        if motions := _rigid_motions(problem):
            self._matrix.petscmat.setNearNullSpace(motions.nullspace())

    @property
    def name(self) -> str:
        return self._solver.name

    def __call__(self, keeps_matrix: bool) -> None:
        solution = self._problem.solution
        for condition in self._problem.conditions:
            condition.apply(solution)
        self._residual.assemble(tensor=self._load)
        if not keeps_matrix:
            self._jacobian.assemble(tensor=self._matrix)
        with self._load.dat.vec_ro as load:
            self._solver.solve(self._matrix.petscmat, load, self._change)
        with solution.dat.vec as u:
            u.axpy(-1, self._change)


class SnesSolve:
    """By Firedrake's solver. Its linear solves are `solver`'s, or else as `chosen` says."""

    def __init__(
        self, problem: Problem, chosen: Mapping[str, Any], solver: LinearSolver | None
    ) -> None:
        self._problem, self._chosen, self._linear = problem, chosen, solver
        self.unused: list[str] | None = None
        options: dict[str, Any] = {"snes_type": "ksponly"} if problem.is_linear else {**_NEWTON}
        if solver:
            # Another snes_type, such as ksponly, may not correct an inexact solve.
            is_exact = problem.is_linear or "snes_type" in chosen
            options |= {"pc_type": "none", "ksp_rtol": TOLERANCE if is_exact else _FORCING}
        else:
            options |= multigrid(problem, {**chosen})
            options |= _DIRECT if problem.is_mixed and "pc_type" not in chosen else GMRES
        equation = fd.NonlinearVariationalProblem(
            problem.residual, problem.solution, problem.conditions, problem.jacobian
        )
        equation._constant_jacobian = problem.may_keep_matrix
        linear = problem.may_keep_matrix
        self._solver = (fd.LinearVariationalSolver if linear else fd.NonlinearVariationalSolver)(
            equation,
            solver_parameters={"mat_type": "aij", **options, **chosen},
            nullspace=None if solver else problem.nullspace,
            near_nullspace=_rigid_motions(problem),
        )
        ksp, self._residual, self._delegate = self._solver.snes.ksp, [0.0], None
        if solver:
            self._delegate = _Delegate(solver)
            ksp.setType("python")
            ksp.setPythonContext(self._delegate)
            return
        # PETSc holds the interpreter lock; a call into Python lets the coordinator's thread run.
        ksp.setMonitor(lambda *_: None)
        if problem.is_linear:
            ksp.setPostSolve(partial(_measure_residual, self._residual))

    @property
    def name(self) -> str:
        snes = self._solver.snes
        name = self._linear.name if self._linear else f"{snes.ksp.type} + {snes.ksp.pc.type}"
        return name if self._problem.is_linear else f"{snes.getType()} + {name}"

    def __call__(self, keeps_matrix: bool) -> None:
        if self._problem.may_keep_matrix and not keeps_matrix:
            self._solver.invalidate_jacobian()
        if self._delegate:
            self._delegate.solves, self._delegate.failure = 0, ""
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            raise ConvergenceError(self._explained(str(error).split()[-1])) from None
        if self._residual[0] > max(LARGEST_RESIDUAL, 100 * self._solver.snes.ksp.rtol):
            raise ConvergenceError(
                f"the solve leaves a relative residual of {self._residual[0]:.1g}, so the matrix "
                f"is singular or nearly so. {ADVICE}"
            )
        if self.unused is None:
            self.unused = sorted(self._chosen.keys() - self._solver._used_options)

    def _explained(self, reason: str) -> str:
        snes, failure = self._solver.snes, self._delegate.failure if self._delegate else ""
        if "NAN" in reason or not math.isfinite(snes.getFunction()[0].norm()):
            failure = NOT_FINITE
        elif reason == "DIVERGED_LINEAR_SOLVE" and not failure:
            failure = (
                f"{self.name} fails after {snes.ksp.its} iterations. Change solver_parameters, or "
                f"leave them out. Or else the matrix is singular. {ADVICE}"
            )
        if self._problem.is_linear and failure:
            return failure
        return (
            f"Newton's method stops after {snes.its} steps, with {reason}. It starts from the "
            "values that the solution has when problem returns: give it better ones, or approach "
            f"the solution in steps(solve). {failure and f'In its last step, {failure}'}"
        ).strip()


class _Delegate:
    """A KSP in Python. An exception would leave PETSc's vectors locked, so it keeps the text."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver, self.solves, self.failure = solver, 0, ""

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        reason = ksp.ConvergedReason.CONVERGED_RTOL
        try:
            self._solver.solve(ksp.getOperators()[0], b, x, ksp.rtol, is_near=self.solves > 0)
        except ConvergenceError as error:
            reason, self.failure = ksp.ConvergedReason.DIVERGED_BREAKDOWN, str(error)
        self.solves += 1
        ksp.setConvergedReason(reason)


def solve_for(
    problem: Problem, chosen: Mapping[str, Any], batch_limit: int
) -> tuple[LinearSolve | SnesSolve, Nullspace]:
    """`chosen` are the user's solver_parameters."""
    is_default = all(name.startswith("snes_") and "snes_mf" not in name for name in chosen)
    nullspace = Nullspace(problem, is_default and problem.is_linear and not problem.steps)
    solver = LinearSolver(problem, batch_limit, nullspace) if is_default else None
    with problem.place.blamed("PETSc's solver cannot be made for it and its solver_parameters"):
        if solver and problem.is_linear and problem.has_plain_conditions and not chosen:
            return LinearSolve(problem, solver), nullspace
        return SnesSolve(problem, chosen, solver), nullspace


def _measure_residual(found: list[float], ksp: Any, source: Any, solution: Any) -> None:
    """On a singular matrix, a Krylov method's own estimate falls while the solution explodes."""
    residual = source.duplicate()
    ksp.getOperators()[0].mult(solution, residual)
    residual.axpy(-1, source)
    found[0] = residual.norm() / (source.norm() or 1)
    residual.destroy()


def _rigid_motions(problem: Problem) -> Any:
    """Of a displacement. They are what AMG's coarse levels must represent in elasticity."""
    space, d = problem.space, problem.dimension
    if not problem.is_displacement:
        return None
    x = fd.Function(space).interpolate(fd.SpatialCoordinate(problem.mesh)).dat.data_ro
    planes = list(itertools.combinations(range(d), 2))
    modes = [fd.Function(space) for _ in range(d + len(planes))]
    for axis in range(d):
        modes[axis].dat.data_wo[:, axis] = 1
    for mode, (a, b) in zip(modes[d:], planes, strict=True):
        mode.dat.data_wo[:, [a, b]] = x[:, [b, a]] * [-1, 1]
    basis = fd.VectorSpaceBasis(modes)
    basis.orthonormalize()
    return basis
