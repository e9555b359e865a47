"""A PETSc Krylov solver with multigrid, for one matrix whose values keep changing."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

from mlmc_hpc.solvers import ConvergenceError

Options = Mapping[str, str | int | float | bool]

_numbers = itertools.count()


def default_options(dimension: int, chosen: Options) -> Options:
    """CG with BoomerAMG, or with GAMG where PETSc has no hypre."""
    amg = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
    options: dict[str, Any] = {"ksp_type": "cg", "ksp_rtol": 1e-11, "ksp_max_it": 1000}
    options["pc_type"] = amg = str(chosen.get("pc_type", amg))
    if amg == "gamg":
        # Otherwise a sample's solve would depend on the sample before it.
        options["pc_gamg_reuse_interpolation"] = False
    if (
        amg == "hypre"
        and dimension == 3
        and chosen.get("pc_hypre_type", "boomeramg") == "boomeramg"
    ):
        # BoomerAMG's own defaults are for two dimensions, and fill in badly in three.
        options["pc_hypre_boomeramg_coarsen_type"] = "HMIS"
        options["pc_hypre_boomeramg_interp_type"] = "ext+i"
        options["pc_hypre_boomeramg_P_max"] = 4
    return options


class KrylovSolver:
    """`prolongations`, from the finest down, are for `pc_type = "mg"`, and end with the solver."""

    def __init__(
        self, matrix: Any, dimension: int, options: Options, prolongations: Sequence[Any] = ()
    ) -> None:
        self._prefix = f"mlmc_hpc_{next(_numbers)}_"
        self._chosen = options
        self._names = list(merged := {**default_options(dimension, options), **options})
        # They stay in the database until `close`, since AMG reads some on every setup.
        self._database = PETSc.Options(self._prefix)
        for name, value in merged.items():
            self._database[name] = value
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(matrix)
        if prolongations:
            preconditioner = self._ksp.getPC()
            preconditioner.setType("mg")
            preconditioner.setMGLevels(len(prolongations) + 1)
            for level, each in enumerate(reversed(prolongations), 1):
                preconditioner.setMGInterpolation(level, each)
                each.destroy()
            preconditioner.destroy()
        self._ksp.setFromOptions()
        # PETSc holds the interpreter lock; a call into Python lets the coordinator's thread run.
        self._ksp.setMonitor(lambda *_: None)

    def solve(self, source: Any, solution: Any) -> None:
        self._ksp.solve(source, solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise ConvergenceError(
                f"PETSc stopped with {names.get(reason, reason)} "
                f"after {self._ksp.getIterationNumber()} iterations"
            )

    def describe(self) -> str:
        preconditioner = self._ksp.getPC()
        kind = preconditioner.getType()
        variety = f" {preconditioner.getHYPREType()}" if kind == "hypre" else ""
        return f"{self._ksp.getType()} + {kind}{variety}"

    def unused_options(self) -> list[str]:
        return [name for name in self._chosen if not self._database.used(name)]

    def close(self) -> None:
        self._ksp.destroy()
        for name in self._names:
            del self._database[name]
