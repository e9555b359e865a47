"""What multigrid on patches sets up once: links, transfers and the numbering of the copies.

`pairs` are the ends of a patch's links, (links, 2), with the earlier value first. `numbers` are by
patch and value, the same for all copies, and −1 where the value is fixed.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros
from mlmc_hpc.solvers.patch_kernels import Graph, Layer, Sparse, Vectors


class Transfer(NamedTuple):
    """Between a layer and the next coarser one."""

    prolongation: Sparse
    restriction: Sparse
    galerkin: Sparse  # from the links' weights to those of Pᵀ A P


def distinct_links(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs, in the order in which a forward sweep needs them, and each given one's place."""
    base = int(ends.max()) + 1
    keys = ends.max(axis=1).astype(int) * base + ends.min(axis=1)
    keys, link = np.unique(keys, return_inverse=True)
    return np.column_stack([keys % base, keys // base]), link


def coarsen(pairs: np.ndarray, prolongation: csr_array) -> tuple[np.ndarray, csr_array]:
    """The coarser layer's links. With Δ = Pᵢ − Pⱼ, the link (i, j) gives −Δ_I Δ_J to (I, J)."""
    differences = prolongation[pairs[:, 0]] - prolongation[pairs[:, 1]]
    differences.eliminate_zeros()
    a, b = within_rows(differences.indptr)
    link = np.repeat(np.arange(len(pairs)), np.diff(differences.indptr))
    coarse_pairs, coarse_link = distinct_links(differences.indices[np.column_stack([a, b])])
    entries = -differences.data[a] * differences.data[b], (coarse_link, link[a])
    return coarse_pairs, csr_array(entries, (len(coarse_pairs), len(pairs)))


def within_rows(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All entries a < b of a sparse matrix that share a row, sorted by a and then by b."""
    lengths = np.diff(starts)
    entries, stops = np.arange(starts[0], starts[-1]), np.repeat(starts[1:], lengths)
    later = entries[:, None] + np.arange(1, lengths.max(initial=0))
    a, offset = np.nonzero(later < stops[:, None])
    return entries[a], later[a, offset]


def make_transfer(graph: Graph, prolongation: csr_array, galerkin: csr_array) -> Transfer:
    """The last values of a sweep have no residual, and the sweep back starts by replacing them."""
    needed = prolongation[: graph.last]
    return Transfer(*map(_sparse, (needed, needed.T, galerkin)))


def coarse_numbers(
    numbers: np.ndarray, prolongation: csr_array, vertices: np.ndarray
) -> np.ndarray:
    """A vertex is fixed if any fixed value is interpolated from it."""
    names, found = np.unique(vertices, return_inverse=True)
    found = found.reshape(vertices.shape)
    is_free = np.ones(names.size, bool)
    is_free[found[(numbers < 0) @ prolongation > 0]] = False
    return np.where(is_free, is_free.cumsum() - 1, -1)[found]


def in_packs(by_patch: np.ndarray, spare: float) -> np.ndarray:
    """From [patch, entry] to [pack, entry · LANES + lane]."""
    padded = np.pad(by_patch, [(0, -len(by_patch) % LANES), (0, 0)], constant_values=spare)
    packs = len(padded) // LANES
    return padded.reshape(packs, LANES, -1).swapaxes(1, 2).reshape(packs, -1)


def zeros(packs: int, entries: int) -> np.ndarray:
    return aligned_zeros(packs * entries * LANES).reshape(packs, -1)


def make_graph(pairs: np.ndarray, border: int, size: int) -> Graph:
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.lexsort((other, own))
    order = order[own[order] > 0]  # the ground needs no equation
    starts = np.searchsorted(own[order], np.arange(size + 1))
    later = starts[:-1] + np.bincount(pairs[:, 1], minlength=size)
    entries = other[order] * LANES, order % len(pairs) * LANES
    last = max(int(pairs[:, 0].max()) + 1, border)
    return Graph(border, last, *map(indices, (starts, later, *entries)))


def make_layer(pairs: np.ndarray, border: int, numbers: np.ndarray) -> Layer:
    """Borders are numbered in the order of their first copies, for the sake of the caches."""
    copies = in_packs(numbers[:, :border], -1)
    _, first, value, counts = np.unique(
        copies, return_index=True, return_inverse=True, return_counts=True
    )
    order = np.argsort(first)  # the ground, and so all that is fixed, gets 0
    packs, size = len(copies), numbers.shape[1]
    vectors = Vectors(
        source=zeros(packs, size),
        solution=zeros(packs, size),
        inverse=zeros(packs, size),
        numbers=indices(np.argsort(order)[value].reshape(copies.shape)),
        shares=1 / counts[order],
        mean_source=np.zeros(order.size),
        mean_residual=np.zeros(order.size),
    )
    graph = make_graph(pairs, border, size)
    return Layer(graph, zeros(packs, len(pairs)), vectors, aligned_zeros(size * LANES))


def as_cellwise(pairs: np.ndarray, vectors: Vectors) -> Cellwise:
    """The matrix of a layer that is all border. Its coefficients are the weights, flattened."""
    numbers = vectors.numbers.reshape(len(vectors.numbers), -1, LANES).astype(int) - 1
    ends = np.moveaxis(numbers[:, pairs], 2, 3).reshape(-1, 2)
    matrices = np.broadcast_to([[1.0, -1.0], [-1.0, 1.0]], (len(ends), 2, 2))
    return Cellwise(vectors.shares.size - 1, ends, matrices)


def indices(numbers: np.ndarray) -> np.ndarray:
    """Unsigned ones spare the kernels a test for negative ones."""
    return np.ascontiguousarray(numbers, np.uint32)


def _sparse(matrix: scipy.sparse.sparray) -> Sparse:
    rows = csr_array(matrix)
    return Sparse(indices(rows.indptr), indices(rows.indices * LANES), rows.data)
