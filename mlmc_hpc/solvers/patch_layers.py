"""What multigrid on patches sets up once: links, transfers and the numbering of the copies."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros
from mlmc_hpc.solvers.patch_kernels import Copies, Further, Graph, Layer, Sparse


class Transfer(NamedTuple):
    """Between a layer and the next coarser one."""

    prolongation: Sparse
    restriction: Sparse
    galerkin: Sparse  # from the links' weights to those of Pᵀ A P


def finest_links(system: Cellwise, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, Further]:
    """The pairs of a patch's values that the matrix links, and the terms of their weights."""
    present = system.present()
    in_any_patch = present[: system.cells].reshape(-1, *cells.shape, cells.shape[1]).any(axis=0)
    cell, i, j = np.nonzero(np.tril(in_any_patch, -1))

    # A further element's row sums are links to the ground, which here is its last value.
    free = system.unknowns[system.cells :] >= 0
    matrices = system.matrices[system.cells :] * present[system.cells :]
    matrices = matrices * (free[:, :, None] & free[:, None])
    weights = np.concatenate([-np.tril(matrices, -1), matrices.sum(axis=1, keepdims=True)], axis=1)
    element, a, b = np.nonzero(weights)
    patch, host = np.divmod(system.hosts[element], len(cells))

    values = np.pad(cells, [(0, 0), (0, 1)], constant_values=(ground := cells.max() + 1))
    ends = np.sort(np.hstack([values[cell, [i, j]], values[host, [a, b]]]), axis=0)
    keys, link = np.unique(ends[0] * (ground + 1) + ends[1], return_inverse=True)
    places = (patch // LANES * keys.size + link[cell.size :]) * LANES + patch % LANES
    return (
        np.column_stack(np.divmod(keys, ground + 1)),
        _indices(np.column_stack([cell, i, j, link[: cell.size] * LANES])),
        Further(*map(_indices, (system.cells + element, places)), weights[element, a, b]),
    )


def coarsen(pairs: np.ndarray, prolongation: scipy.sparse.csr_array) -> tuple[np.ndarray, Transfer]:
    """The coarser layer's links. With Δ = Pᵢ − Pⱼ, the link (i, j) gives −Δ_I Δ_J to (I, J)."""
    with_ground = scipy.sparse.csr_array(scipy.sparse.block_diag([prolongation, [[1.0]]]))
    differences = with_ground[pairs[:, 0]] - with_ground[pairs[:, 1]]
    differences.eliminate_zeros()
    link = np.repeat(np.arange(len(pairs)), np.diff(differences.indptr))
    later = np.arange(link.size)[:, None] + np.arange(1, np.diff(differences.indptr).max())
    a, offset = np.nonzero((later < link.size) & (link.take(later, mode="clip") == link[:, None]))
    b = later[a, offset]
    ends = np.sort([differences.indices[a], differences.indices[b]], axis=0).T
    coarse_pairs, coarse_link = np.unique(ends, axis=0, return_inverse=True)
    entries = -differences.data[a] * differences.data[b], (coarse_link.ravel(), link[a])
    galerkin = scipy.sparse.csr_array(entries, (len(coarse_pairs), len(pairs)))
    return coarse_pairs, Transfer(*map(_sparse, (prolongation, prolongation.T, galerkin)))


def coarse_numbers(
    numbers: np.ndarray, prolongation: scipy.sparse.csr_array, vertices: np.ndarray
) -> np.ndarray:
    """By patch and value, with −1 for a vertex that any fixed value is interpolated from."""
    names, found = np.unique(vertices, return_inverse=True)
    found = found.reshape(vertices.shape)
    is_free = np.ones(names.size, bool)
    is_free[found[(numbers < 0) @ prolongation > 0]] = False
    return np.where(is_free, is_free.cumsum() - 1, -1)[found]


def in_packs(numbers: np.ndarray) -> np.ndarray:
    """From [patch, value] to [pack, value, lane]. Spare lanes and the ground are added, fixed."""
    padded = np.pad(numbers, [(0, -len(numbers) % LANES), (0, 1)], constant_values=-1)
    return padded.reshape(-1, LANES, padded.shape[1]).swapaxes(1, 2)


def make_layer(pairs: np.ndarray, border: int, numbers: np.ndarray) -> Layer:
    """`numbers` are in packs."""
    packs, size, _ = numbers.shape
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.lexsort((other, own))
    starts = np.searchsorted(own[order], np.arange(size))  # the ground has no row
    later = starts[:-1] + np.bincount(own[other < own], minlength=size)[:-1]
    entries = other[order] * LANES, order % len(pairs) * LANES
    graph = Graph(border, *map(_indices, (starts, later, *entries)))

    def zeros(length: int) -> np.ndarray:
        return aligned_zeros(packs * length * LANES).reshape(packs, -1)

    return Layer(
        graph,
        _copies(numbers[:, :border]),
        weights=zeros(len(pairs)),
        inverse=zeros(size),
        source=zeros(size),
        solution=zeros(size),
        residual=zeros(border),
        scratch=aligned_zeros(size * LANES),
    )


def as_cellwise(pairs: np.ndarray, numbers: np.ndarray) -> Cellwise:
    """A layer's matrix, whose coefficients are its weights as they lie in memory."""
    ends = np.moveaxis(numbers[:, pairs], 2, 3).reshape(-1, 2)
    matrices = np.broadcast_to([[1.0, -1.0], [-1.0, 1.0]], (len(ends), 2, 2))
    return Cellwise(int(numbers.max()) + 1, ends, matrices)


def _copies(numbers: np.ndarray) -> Copies:
    """In the order of their first copies, for the sake of the caches."""
    flat = numbers.reshape(len(numbers), -1)
    packs, places = np.nonzero(flat >= 0)
    _, first, value = np.unique(flat[packs, places], return_index=True, return_inverse=True)
    order = np.argsort(first[value], kind="stable")
    starts = np.flatnonzero(np.diff(value[order], prepend=-1, append=-1))
    return Copies(*map(_indices, (starts, packs[order], places[order])))


def _sparse(matrix: scipy.sparse.sparray) -> Sparse:
    rows = scipy.sparse.csr_array(matrix)
    return Sparse(_indices(rows.indptr), _indices(rows.indices * LANES), rows.data)


def _indices(numbers: np.ndarray) -> np.ndarray:
    """Unsigned ones spare the kernels a test for negative ones."""
    return np.ascontiguousarray(numbers, np.uint32)
