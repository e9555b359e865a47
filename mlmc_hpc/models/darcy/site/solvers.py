"""Which linear solver a level of a site gets."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from mlmc_hpc.meshes.sharing import number
from mlmc_hpc.models.darcy.site.description import Site
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.solvers.cholesky import LaneCholesky

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from mlmc_hpc.solvers.petsc import Options

Embedded = Literal["cholesky", "cg + multigrid", "cg + pyamg"]

# By dimension. Unknowns up to which factorising beats multigrid; and up to which it beats PyAMG,
# or in two dimensions takes a tolerable 1.5 GiB.
SMALLEST_MULTIGRID = {1: math.inf, 2: 80_000, 3: 6_000}
LARGEST_DIRECT = {1: math.inf, 2: 600_000, 3: 25_000}
_SMALLEST_FRONTAL = {1: math.inf, 2: 25_000, 3: 4_000}  # from here on, dense fronts pay
# Multigrid takes about eight iterations for each unit of the worst cell's stretch. PETSc's has less
# of a lead to lose.
_MOST_STRETCH, _MOST_STRETCH_IN_PETSC = {2: 10, 3: 60}, {2: 4, 3: 10}
_PATCH_HALVINGS = {2: 5, 3: 3}  # at most, so that a patch stays in the cache
_FEWEST_HALVINGS, _FEWEST_PATCHES = 2, 32


class Petsc(NamedTuple):
    comm: Intracomm
    options: Options
    is_geometric: bool = False  # multigrid on the mesh's refinements, instead of AMG


def embedded_solver(site: Site, halvings: int, unknowns: int) -> Embedded:
    d = site.hierarchy.dimension
    fits = unknowns <= LARGEST_DIRECT[d]
    if fits and site.timeline:
        return "cholesky"  # one factorisation serves many steps
    if _suits_multigrid(site, halvings, unknowns, _MOST_STRETCH):
        return "cg + multigrid"
    return "cholesky" if fits else "cg + pyamg"


def suits_petsc_multigrid(options: Options, site: Site, halvings: int, unknowns: int) -> bool:
    """For `Petsc.is_geometric`. Any option for the preconditioner is for AMG, or names another."""
    is_chosen = any(name.startswith(("pc_", "mg_")) for name in options)
    return not is_chosen and _suits_multigrid(site, halvings, unknowns, _MOST_STRETCH_IN_PETSC)


def _suits_multigrid(site: Site, halvings: int, unknowns: int, most: dict[int, int]) -> bool:
    d = site.hierarchy.dimension
    return (
        unknowns > SMALLEST_MULTIGRID[d]
        and halvings >= _FEWEST_HALVINGS
        and len(site.hierarchy.mesh.points) <= LARGEST_DIRECT[d]
        and site.stretch <= most[d]
    )


def petsc_solver_name(algebraic: str, is_geometric: bool) -> str:
    """`algebraic` is what PETSc makes of the options if it is told nothing of the mesh."""
    return f"{algebraic.split(' + ')[0]} + mg" if is_geometric else algebraic


def make_solver(elements: Elements, choice: Embedded | Petsc) -> Any:
    match choice:
        case Petsc():
            return _shared(elements, *choice)
        case "cholesky" if elements.keys.size > _SMALLEST_FRONTAL[elements.part.dimension]:
            from mlmc_hpc.solvers.multifrontal import LaneMultifrontal

            return LaneMultifrontal(elements.system)
        case "cholesky":
            return LaneCholesky(elements.system)
        case "cg + multigrid":
            return _multigrid(elements)
    from mlmc_hpc.solvers.amg import SerialAmg

    return SerialAmg(elements.system)


def _shared(elements: Elements, comm: Intracomm, options: Options, is_geometric: bool) -> Any:
    from mlmc_hpc.solvers.shared import SharedSolver
    from mlmc_hpc.solvers.shared_multigrid import Space, multigrid

    system, (numbers, owned) = elements.system, number(elements.keys, comm)
    if not is_geometric:
        return SharedSolver(system, numbers, owned, comm, options)
    finest = Space(np.append(numbers, -1)[system.unknowns[: system.cells]], owned)
    prolongations, defaults = multigrid(elements.part, elements.site.mixed, finest, comm)
    return SharedSolver(system, numbers, owned, comm, {**defaults, **options}, prolongations)


def _multigrid(elements: Elements) -> Any:
    from mlmc_hpc.solvers.patch_multigrid import PatchMultigrid
    from mlmc_hpc.solvers.patch_spaces import patch_spaces

    part, d = elements.part, elements.part.dimension
    halvings = min(part.level, _PATCH_HALVINGS[d])
    while halvings > _FEWEST_HALVINGS and len(part) >> d * halvings < _FEWEST_PATCHES:
        halvings -= 1
    spaces = patch_spaces(part.hierarchy.children, halvings, elements.site.mixed)
    return PatchMultigrid(elements.system, spaces, part.names(on_facets=False)[0])
