"""Linear elements on a patch, which is one cell after several uniform refinements.

All patches of a mesh have the same topology, so one description serves them all.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class PatchSpace(NamedTuple):
    """Value 0 is the ground, which is in no cell. Those on the patch's border come next."""

    cells: np.ndarray  # (cells, d + 1) numbers of values
    border: int
    prolongation: scipy.sparse.csr_array | None  # from the next coarser space

    @property
    def size(self) -> int:
        return int(self.cells.max()) + 1


def patch_spaces(children: np.ndarray, halvings: int, on_facets: bool) -> list[PatchSpace]:
    """Nested spaces from the finest down: Crouzeix–Raviart if `on_facets`, then P1 on each mesh.

    `children` is the rule of refinement, as `MeshHierarchy` has it.
    """
    corners = children.shape[1]
    lattice = np.eye(corners, dtype=int)[None]  # barycentric coordinates, by cell and vertex
    spaces = [_space(lattice, None)]
    for _ in range(halvings):
        lattice = (children @ lattice[:, None]).reshape(-1, corners, corners)
        spaces.append(_space(lattice, (spaces[-1], children / 2)))
    if on_facets:
        means = (1 - np.eye(corners)[None]) / (corners - 1)
        spaces.append(_space(lattice.sum(axis=1, keepdims=True) - lattice, (spaces[-1], means)))
    return spaces[::-1]


def _space(positions: np.ndarray, coarser: tuple[PatchSpace, np.ndarray] | None) -> PatchSpace:
    """`coarser` has that space, and by child the weights of a parent's values in the child's."""
    corners = positions.shape[1]
    flat = positions.reshape(-1, corners)
    is_inside = flat.all(axis=1)
    # Neighbours differ in a coordinate's parity. Sweeping by parities smooths as red–black does.
    keys = np.column_stack([is_inside, flat % 2, flat])
    keys, seen_at, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    prolongation = None
    if coarser:
        space, weights = coarser
        cell, place = np.divmod(seen_at, corners)
        parent, child = np.divmod(cell, len(weights))
        starts = np.append(0, np.arange(1, corners * len(keys) + 2, corners))
        entries = np.append(1, weights[child, place]), np.append(0, space.cells[parent]), starts
        prolongation = scipy.sparse.csr_array(entries, (1 + len(keys), space.size))
        prolongation.eliminate_zeros()
    border = 1 + int((keys[:, 0] == 0).sum())
    return PatchSpace(1 + numbers.reshape(-1, corners), border, prolongation)
