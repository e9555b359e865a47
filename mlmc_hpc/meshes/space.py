"""Piecewise linear functions on the meshes of a model's levels, as rank 0 sees them."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from mlmc_hpc.errors import ModelError
from mlmc_hpc.meshes.hierarchy import MeshHierarchy
from mlmc_hpc.meshes.mesh import Mesh
from mlmc_hpc.model import MeshOfLevel

_CHUNK = 2**18  # cells whose element matrices are held at a time

Prolongation = Callable[[np.ndarray], np.ndarray]


class Space:
    """Functions are arrays [function, point]. Subclasses know faster ways between their meshes."""

    def __init__(self, mesh_of: MeshOfLevel) -> None:
        self._mesh_of = mesh_of
        self.size = functools.cache(lambda level: len(self(level)[0]))
        self._prolongations: dict[int, Prolongation] = {}
        self._gram = functools.cache(self._assemble)

    def __call__(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        points, cells = self._mesh_of(level)
        points, cells = np.array(points, float).reshape(len(points), -1), np.asarray(cells)
        fits = cells.dtype.kind in "iu" and cells.shape[1:] == (points.shape[1] + 1,)
        if not (fits and points.shape[1] <= 3 and 0 <= cells.min() <= cells.max() < len(points)):
            raise ModelError(
                f"meshes: level {level} has points of the shape {points.shape} and cells of the "
                f"shape {cells.shape}, but each cell must be the numbers of d + 1 points, d ≤ 3"
            )
        return points, cells

    def prolong(self, level: int, functions: np.ndarray) -> np.ndarray:
        """Functions of the level below, interpolated onto this one."""
        if level not in self._prolongations:
            self._prolongations[level] = self._prolongation(level)
        return self._prolongations[level](functions)

    def squared_norms(self, level: int, norm: str, functions: np.ndarray) -> np.ndarray:
        """Each function's squared norm, in "l2" or "h1", or its mean square for "rms"."""
        gram = self._gram(level, norm)
        return np.array([max(each @ (gram @ each), 0) for each in functions])

    def _prolongation(self, level: int) -> Prolongation:
        """A point outside the coarser mesh, as at a curved boundary, takes the nearest value."""
        from scipy.spatial import KDTree

        coarse, points = MeshHierarchy(Mesh(*self(level - 1))), self(level)[0]
        cells, weights = coarse.locate(points)
        corners, outside = coarse.cells[cells], cells < 0
        if outside.any():
            corners[outside] = KDTree(coarse.mesh.points).query(points[outside])[1][:, None]
        return lambda functions: np.einsum("fpv,pv->fp", functions[:, corners], weights)

    def _assemble(self, level: int, norm: str) -> scipy.sparse.csr_array:
        points, cells = self(level)
        size, shape = cells.shape[1], (len(points), len(points))
        gram = scipy.sparse.csr_array(shape)
        for chunk in np.array_split(cells, -(-len(cells) // _CHUNK)):
            edges = points[chunk[:, 1:]] - points[chunk[:, :1]]
            matrices = (1 + np.eye(size)) / (size * (size + 1))
            if norm == "h1":
                slopes = np.linalg.inv(edges).swapaxes(1, 2)
                gradients = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
                matrices = matrices + gradients @ gradients.swapaxes(1, 2)
            determinants = abs(np.linalg.det(edges))[:, None, None]
            matrices = matrices * determinants / math.factorial(size - 1)
            places = np.repeat(chunk, size, axis=1).ravel(), np.tile(chunk, size).ravel()
            gram += scipy.sparse.csr_array((matrices.ravel(), places), shape)
        return gram / gram.sum() if norm == "rms" else gram
