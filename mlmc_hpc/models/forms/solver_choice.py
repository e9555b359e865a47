"""Which of PETSc's solvers to try for a matrix, fastest first."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import firedrake as fd

from mlmc_hpc.models.forms.problem import Problem
from mlmc_hpc.solvers.petsc import default_options

# The form need not be symmetric or definite. Where AMG suits it badly, the preconditioned residual
# of plain GMRES would pass a wrong answer; this one tests the true residual.
GMRES = {"ksp_type": "fgmres", "ksp_gmres_restart": 100}
_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
# One sweep down and one up, at half the cost of BoomerAMG's own.
_SWEEPS = {
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
}
_MUMPS = {"mat_mumps_icntl_24": 1}  # makes a preconditioner even of a singular matrix
# By dimension: the most unknowns at which a factorisation is cheap, and at which it is bearable.
_CHEAP = {1: math.inf, 2: 250_000, 3: 20_000}
_BEARABLE = {1: math.inf, 2: 2_000_000, 3: 100_000}
_PATIENCE = {1: 60, 2: 60, 3: 200}  # iterations, after which a cheap factorisation is faster
_SMALL = 4000  # unknowns, up to which dense blocks do not pay in a factorisation


class Choice(NamedTuple):
    """Options for a KSP. If `is_direct`, the Krylov method only refines."""

    name: str
    options: dict[str, Any]
    is_direct: bool
    may_lag: bool  # whether iterating with an earlier matrix's set-up beats a new one


def choices(
    problem: Problem, batch_limit: int, is_symmetric: bool, is_reused: bool
) -> list[Choice]:
    """`is_reused` says that each matrix has many loads. `batch_limit` scales the direct ones."""
    unknowns, d = problem.space.dim(), problem.mesh.topological_dimension
    pivoting = _direct("lu", "mumps", _MUMPS)
    if problem.is_mixed:  # no one AMG suits these
        return [*[_direct("cholesky", "mumps", _MUMPS)] * is_symmetric, pivoting]

    kind = "cholesky" if is_symmetric else "lu"
    share = unknowns / batch_limit if batch_limit and problem.mesh.comm.size == 1 else math.inf
    # Newton's later steps iterate with the first one's preconditioner, so that serves many loads.
    is_newton, found = not problem.is_linear, []
    is_substituted = is_reused or unknowns <= _SMALL or (is_newton and share <= 1 / 4)
    most_for_cholmod = (2.5 if d == 2 or is_reused else 0.25) * has_package("cholmod")
    if share <= 1 and (d == 1 or (d == 2 and is_substituted)):
        # PETSc's own has the fastest substitution.
        order = "metisnd" if unknowns > 5 * _SMALL and d > 1 and has_package("metis") else "amd"
        order = "nd" if order == "amd" and not has_package("amd") else order
        found.append(_direct(kind, "petsc", {"pc_factor_mat_ordering_type": order}))
    elif is_symmetric and not is_newton and share <= most_for_cholmod:
        found.append(_direct(kind, "cholmod", {}))
    elif share <= (1 if is_reused else 1 / 8):
        found.append(_direct(kind, "mumps", _MUMPS))
    else:
        patience = {"ksp_max_it": _PATIENCE[d]} if unknowns <= _CHEAP[d] else {}
        options = multigrid(problem, {}) | patience
        options |= _SWEEPS if options["pc_type"] == "hypre" else {}
        is_last = unknowns > _BEARABLE[d]
        for method in [_CG, *[GMRES] * is_last] if is_symmetric and not is_newton else [GMRES]:
            name = f"{method['ksp_type']} + {options['pc_type']}"
            found.append(Choice(name, options | method, False, True))
    return found + [pivoting] * (unknowns <= _BEARABLE[d] and pivoting not in found)


def multigrid(problem: Problem, chosen: dict[str, Any]) -> dict[str, Any]:
    amg = {"pc_type": "gamg"} if problem.is_displacement else {}
    return {**default_options(problem.dimension, amg | chosen)}


def _direct(kind: str, package: str, options: dict[str, Any]) -> Choice:
    factors = {"pc_type": kind, "pc_factor_mat_solver_type": package, "ksp_max_it": 30}
    return Choice(f"{kind}, {package}", GMRES | factors | options, True, package == "petsc")


def has_package(package: str) -> bool:
    return bool(fd.PETSc.Sys.hasExternalPackage(package))
