"""One rank's cells of one level."""

import math
from functools import cached_property

import numpy as np

from mlmc_hpc.meshes.hierarchy import MeshHierarchy


class Part:
    """The cells from `start` to `stop`. Arrays are by cell, then by its vertex or facet."""

    def __init__(self, hierarchy: MeshHierarchy, level: int, rank: int = 0, ranks: int = 1) -> None:
        self.hierarchy, self.level = hierarchy, level
        self.dimension = d = hierarchy.dimension
        self.bounds = np.array([hierarchy.size(level) * r // ranks for r in range(ranks + 1)])
        self.start, self.stop = map(int, self.bounds[rank : rank + 2])
        self.ancestors = np.arange(self.start, self.stop) >> d * level
        self._lattice = self._refine()

        origin = hierarchy.corners[:, :1]
        offsets = self._lattice @ (hierarchy.corners - origin)[self.ancestors] / 2**level
        edges = offsets[:, 1:] - offsets[:, :1]
        self.corners = origin[self.ancestors] + offsets
        self.centres = self.corners.mean(axis=1)
        self.volumes = abs(np.linalg.det(edges)) / math.factorial(d)
        slopes = np.linalg.inv(edges).swapaxes(1, 2)
        # Of the barycentric coordinates.
        self.gradients = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)

    def __len__(self) -> int:
        return self.stop - self.start

    def holds(self, cells: np.ndarray) -> np.ndarray:
        return (self.start <= cells) & (cells < self.stop)

    @cached_property
    def facet_entities(self) -> np.ndarray:
        return self.names(on_facets=True)[1]

    def facet_centres(self, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
        centres = self.centres[cells]
        return centres + (centres - self.corners[cells, facets]) / self.dimension

    def names(self, on_facets: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each vertex or facet: a key that all ranks agree on, and the entity it is in."""
        lattice = self._lattice
        if on_facets:
            lattice = lattice.sum(axis=1, keepdims=True) - lattice
        subsets = (lattice > 0) @ 2 ** np.arange(self.dimension + 1)
        entities = self.hierarchy.entities[self.ancestors[:, None], subsets]

        # The nonzero coordinates are the same from every cell; the last follows from the others.
        base = (self.dimension << self.level) + 1
        digits = np.zeros(entities.shape, np.int64)
        for coordinate in np.moveaxis(lattice, 2, 0):
            digits = np.where(coordinate > 0, digits * base + coordinate, digits)
        return entities * base**self.dimension + digits // base, entities

    def _refine(self) -> np.ndarray:
        """The vertices' barycentric coordinates in their cell of level 0, times 2^level."""
        d, last = self.dimension, self.stop - 1
        first = self.start >> d * self.level
        coarsest_cells = (last >> d * self.level) + 1 - first
        lattice = np.tile(np.eye(d + 1, dtype=np.int32), (coarsest_cells, 1, 1))
        for shift in range(d * (self.level - 1), -1, -d):
            lattice = (self.hierarchy.children @ lattice[:, None]).reshape(-1, d + 1, d + 1)
            offset = first << d
            lattice = lattice[(self.start >> shift) - offset : (last >> shift) + 1 - offset]
            first = self.start >> shift
        return lattice
