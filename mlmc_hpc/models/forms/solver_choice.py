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
# Otherwise it prints two messages for a matrix that is not definite.
_CHOLMOD = {"mat_cholmod_print": 0, "mat_cholmod_final_resymbol": False}
# By dimension: the most unknowns at which a factorisation is cheap, and at which it is bearable.
_CHEAP = {1: math.inf, 2: 250_000, 3: 20_000}
_BEARABLE = {1: math.inf, 2: 2_000_000, 3: 100_000}
_PATIENCE = {1: 60, 2: 60, 3: 200}  # iterations, after which a cheap factorisation is faster
_SMALL = 4000  # unknowns, up to which dense blocks do not pay in a factorisation
_DISSECTED = 20_000  # unknowns, beyond which nested dissection beats minimum degree


class Choice(NamedTuple):
    """Options for a KSP. If `is_direct`, the Krylov method only refines."""

    name: str
    options: dict[str, Any]
    is_direct: bool
    may_lag: bool  # whether iterating with an earlier matrix's set-up beats a new one


def choices(
    problem: Problem, batch_limit: int, is_symmetric: bool, is_reused: bool
) -> list[Choice]:
    """`is_reused` says that each matrix has many loads. `batch_limit` scales what is small."""
    unknowns, d = problem.space.dim(), problem.mesh.topological_dimension
    pivoting = _direct("lu", "mumps", _MUMPS)
    if problem.is_mixed:  # no one AMG suits these
        return [*[_direct("cholesky", "mumps", _MUMPS)] * is_symmetric, pivoting]

    share = unknowns / batch_limit if batch_limit and problem.mesh.comm.size == 1 else math.inf
    small = _small(problem, share, is_symmetric, is_reused)
    found = [small] if small else []
    found += [] if small and small.is_direct else _amg(problem, is_symmetric)
    return found + [pivoting] * (unknowns <= _BEARABLE[d] and pivoting not in found)


def _small(problem: Problem, share: float, is_symmetric: bool, is_reused: bool) -> Choice | None:
    """What beats AMG on one rank, at this share of the batches' limit."""
    unknowns, d = problem.space.dim(), problem.mesh.topological_dimension
    kind, is_newton = "cholesky" if is_symmetric else "lu", not problem.is_linear
    is_dissected = d > 1 and unknowns > _DISSECTED and has_package("metis")
    order = {"pc_factor_mat_ordering_type": "metisnd"} if is_dissected else {}
    if d == 3 and share <= 25 and not (problem.space.value_shape or (is_reused and share <= 2.5)):
        method, kind = (_CG, "icc") if is_symmetric else ({"ksp_type": "fgmres"}, "ilu")
        options = {**method, "pc_type": kind, "ksp_max_it": 2 * _PATIENCE[d]}
        return Choice(f"{method['ksp_type']} + {kind}", options, False, False)
    if share > 2.5:
        return None
    # PETSc's own has the fastest substitution. Newton's later steps iterate with it.
    is_substituted = is_reused or unknowns <= _SMALL or (is_newton and share <= 1 / 4)
    if share <= 1 and (d == 1 or (d == 2 and is_substituted)):
        least_degree = {"pc_factor_mat_ordering_type": "amd" if has_package("amd") else "nd"}
        return _direct(kind, "petsc", order or least_degree)
    if is_symmetric and (d == 3 or not is_newton) and has_package("cholmod"):
        return _direct(kind, "cholmod", order | _CHOLMOD)
    return (
        _direct(kind, "mumps", _MUMPS) if share <= (1 if is_reused or d == 3 else 1 / 8) else None
    )


def _amg(problem: Problem, is_symmetric: bool) -> list[Choice]:
    unknowns, d = problem.space.dim(), problem.mesh.topological_dimension
    options = multigrid(problem, {})
    options |= {"ksp_max_it": _PATIENCE[d]} if unknowns <= _CHEAP[d] else {}
    options |= _SWEEPS if options["pc_type"] == "hypre" else {}
    # Newton's later steps keep the preconditioner, but seldom the symmetry.
    methods: list[dict[str, Any]] = [_CG] if is_symmetric and problem.is_linear else []
    methods += [GMRES] if not methods or unknowns > _BEARABLE[d] else []
    return [
        Choice(f"{each['ksp_type']} + {options['pc_type']}", options | each, False, True)
        for each in methods
    ]


def multigrid(problem: Problem, chosen: dict[str, Any]) -> dict[str, Any]:
    amg = {"pc_type": "gamg"} if problem.is_displacement else {}
    return {**default_options(problem.dimension, amg | chosen)}


def _direct(kind: str, package: str, options: dict[str, Any]) -> Choice:
    factors = {"pc_type": kind, "pc_factor_mat_solver_type": package, "ksp_max_it": 30}
    return Choice(f"{kind}, {package}", GMRES | factors | options, True, package == "petsc")


def has_package(package: str) -> bool:
    return bool(fd.PETSc.Sys.hasExternalPackage(package))
