"""Which linear solver a level of a site gets."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from mlmc_hpc.meshes.hierarchy import MeshHierarchy
from mlmc_hpc.meshes.sharing import number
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
# Multigrid takes about eight iterations for each unit of the worst cell's stretch. PETSc's has less
# of a lead to lose.
_MOST_STRETCH, _MOST_STRETCH_IN_PETSC = {2: 10, 3: 60}, {2: 4, 3: 10}
_PATCH_HALVINGS = {2: 5, 3: 3}  # at most, so that a patch stays in the cache
_FEWEST_HALVINGS, _FEWEST_PATCHES = 2, 32


class Petsc(NamedTuple):
    comm: Intracomm
    options: Options
    is_geometric: bool = False  # multigrid on the mesh's refinements, instead of AMG


def embedded_solver(
    hierarchy: MeshHierarchy, halvings: int, unknowns: int, anisotropy: float = 1
) -> Embedded:
    """`anisotropy` is the effective one, or else the largest ratio of principal conductivities."""
    d = hierarchy.dimension
    if (
        unknowns > SMALLEST_MULTIGRID[d]
        and halvings >= _FEWEST_HALVINGS
        and len(hierarchy.mesh.points) <= LARGEST_DIRECT[d]
        and hierarchy.stretch * math.sqrt(anisotropy) <= _MOST_STRETCH[d]
    ):
        return "cg + multigrid"
    return "cholesky" if unknowns <= LARGEST_DIRECT[d] else "cg + pyamg"


def suits_petsc_multigrid(
    options: Options, hierarchy: MeshHierarchy, halvings: int, unknowns: int, anisotropy: float = 1
) -> bool:
    """For `Petsc.is_geometric`. Any option for the preconditioner is for AMG, or names another."""
    return (
        not any(name.startswith(("pc_", "mg_")) for name in options)
        and embedded_solver(hierarchy, halvings, unknowns, anisotropy) == "cg + multigrid"
        and hierarchy.stretch * math.sqrt(anisotropy) <= _MOST_STRETCH_IN_PETSC[hierarchy.dimension]
    )


def petsc_solver_name(algebraic: str, is_geometric: bool) -> str:
    """`algebraic` is what PETSc makes of the options if it is told nothing of the mesh."""
    return f"{algebraic.split(' + ')[0]} + mg" if is_geometric else algebraic


def effective_anisotropy(hierarchy: MeshHierarchy, tensors: np.ndarray) -> float:
    """The square of the factor by which tensors, one for each cell of level 0, change the stretch.

    It is below 1 where thin cells conduct less across than along, as in most shallow aquifers.
    """
    corners = hierarchy.corners @ np.linalg.cholesky(np.linalg.inv(tensors))
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([slopes, slopes.sum(axis=2, keepdims=True)], axis=2)
    ends = itertools.combinations(corners.swapaxes(0, 1), 2)
    longest = np.max([np.linalg.norm(a - b, axis=1) for a, b in ends], axis=0)
    stretch = (longest * np.linalg.norm(slopes, axis=1).max(axis=1)).max()
    return float(stretch / hierarchy.stretch) ** 2


def make_solver(elements: Elements, choice: Embedded | Petsc) -> Any:
    match choice:
        case Petsc():
            return _shared(elements, *choice)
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
