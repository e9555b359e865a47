"""PETSc's multigrid on the refinements of a mesh, of which each rank of a group has a part."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from mlmc_hpc.meshes.part import Part
from mlmc_hpc.meshes.sharing import number
from mlmc_hpc.solvers.petsc import Options, default_options

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# By dimension. Every rank factorises a coarsest level of up to so many cells; AMG takes others.
LARGEST_COARSEST = {2: 10_000, 3: 4_000}


class Space(NamedTuple):
    """Linear elements on a rank's cells."""

    numbers: np.ndarray  # global ones, by cell and place, and −1 where the value is fixed
    owned: int


def multigrid(
    part: Part, on_facets: bool, finest: Space, comm: Intracomm
) -> tuple[list[Any], Options]:
    """The prolongations from Crouzeix–Raviart to P1 and down the levels, and PETSc's options."""
    hierarchy, d = part.hierarchy, part.dimension
    is_fixed = np.zeros(hierarchy.entities.max() + 1, bool)
    is_fixed[part.names(on_facets)[1][finest.numbers < 0]] = True
    is_fixed = comm.allreduce(is_fixed)
    prolongations, fine = [], finest
    if on_facets:
        is_fixed = hierarchy.touching(is_fixed) > 0
        fine = _vertices(part, is_fixed, comm)
        means = np.broadcast_to((1 - np.eye(d + 1)) / d, (len(part), d + 1, d + 1))
        prolongations.append(_prolongation(finest, fine, fine.numbers, means, comm))

    while part.level and (not prolongations or hierarchy.size(part.level) > LARGEST_COARSEST[d]):
        parents, child = np.divmod(np.arange(part.start, part.stop), 2**d)
        part = Part(hierarchy, part.level - 1, comm.rank, comm.size)
        coarse = _vertices(part, is_fixed, comm)
        # The last parent may be the first cell of the next rank that has any.
        firsts = comm.allgather(coarse.numbers[:1])[comm.rank + 1 :]
        columns = np.vstack([coarse.numbers, *firsts])[parents - part.start]
        weights = hierarchy.children[child] / 2
        prolongations.append(_prolongation(fine, coarse, columns, weights, comm))
        fine = coarse
    return prolongations, _options(d, hierarchy.size(part.level) <= LARGEST_COARSEST[d])


def _vertices(part: Part, is_fixed: np.ndarray, comm: Intracomm) -> Space:
    """P1. `is_fixed` is by entity."""
    keys, entities = part.names(on_facets=False)
    is_free, numbers = ~is_fixed[entities], np.full(keys.shape, -1)
    distinct, local = np.unique(keys[is_free], return_inverse=True)
    shared, owned = number(distinct, comm)
    numbers[is_free] = shared[local]
    return Space(numbers, owned)


def _prolongation(
    fine: Space, coarse: Space, columns: np.ndarray, weights: np.ndarray, comm: Intracomm
) -> Any:
    """A cell's value i is Σⱼ weights[cell, i, j] · (coarse value columns[cell, j])."""
    rows = fine.numbers.ravel() - (comm.exscan(fine.owned) or 0)
    mine = np.flatnonzero((rows >= 0) & (rows < fine.owned))
    seen_at = np.empty(fine.owned, int)
    seen_at[rows[mine]] = mine
    cell, place = np.divmod(seen_at, columns.shape[1])
    columns, weights = columns[cell], weights[cell, place]
    terms = np.nonzero((columns >= 0) & (weights != 0))
    shape = fine.owned, comm.allreduce(coarse.owned)
    own = scipy.sparse.csr_array((weights[terms], (terms[0], columns[terms])), shape)
    entries = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ([(fine.owned, None), (coarse.owned, None)], csr=entries, comm=comm)


def _options(dimension: int, is_factorised: bool) -> Options:
    coarsest: Options = {
        "pc_type": "redundant",
        "redundant_pc_type": "lu",
        # PETSc's own threshold is absolute, and conductivities come in any units.
        "redundant_pc_factor_zeropivot": 0.0,
        "redundant_pc_factor_shift_type": "none",
    }
    if not is_factorised:
        amg = default_options(dimension, {})
        coarsest = {name: value for name, value in amg.items() if name.startswith("pc_")}
    return {
        "ksp_max_it": 10_000,
        "pc_type": "mg",
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        **{f"mg_coarse_{name}": value for name, value in coarsest.items()},
    }
