"""Plane sections of piecewise linear functions on tetrahedra."""

from typing import NamedTuple

import numpy as np

# By the number of corners below the plane, which come first: triangles, as the edges that they cut.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
_ON_PLANE = 1e-9  # of the domain's extent


class Section(NamedTuple):
    """Triangles [triangle, corner, 2], each corner a `share` of the way from `low` to `high`."""

    corners: np.ndarray
    low: np.ndarray
    high: np.ndarray
    share: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """[triangle, corner], from values at the mesh's points."""
        return np.asarray((1 - self.share) * values[self.low] + self.share * values[self.high])


def section(points: np.ndarray, cells: np.ndarray, axis: int = 2, position: float = 0) -> Section:
    """Where that coordinate is `position`. A mesh of triangles is its own section.

    A plane between two layers of cells shows the upper one, unless it is the top of the domain.
    """
    if points.shape[1] == 2:
        return Section(points[cells], cells, cells, np.zeros(cells.shape))
    height = points[:, axis] - position
    height[abs(height) <= _ON_PLANE * np.ptp(height)] = 0
    height = height if height.max() > 0 else -height
    below = (height <= 0)[cells].sum(axis=1)
    edges = []
    for count, triangles in _CUTS.items():
        cut = cells[below == count]
        corners = np.take_along_axis(cut, np.argsort(height[cut], axis=1), axis=1)
        edges.append(corners[:, np.array(triangles)].reshape(-1, 3, 2))
    low, high = np.moveaxis(np.concatenate(edges), 2, 0)
    share, plane = height[low] / (height[low] - height[high]), np.delete(points, axis, axis=1)
    return Section(plane[low] + share[..., None] * (plane[high] - plane[low]), low, high, share)
