"""Values at scattered points as a function of the plane."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay, KDTree

from mlmc_hpc.maps.footprint import Footprint

_THIN = 0.05  # the width of a row of points, as a share of its length
_BESIDE = 0.02  # the distance of a gauge from its curve, as a share of the curve's extent
_MARKS = 512  # along a network, which lead to the segments near a point
_CANDIDATES = 3
_CHUNK = 2**15
_SHORT_WALK = 1000  # points, among whose triangles any search is quick


class Interpolant(NamedTuple):
    """Functions from points (n, 2) to (n,)."""

    values: Callable[[np.ndarray], np.ndarray]
    gaps: Callable[[np.ndarray], np.ndarray]  # distances from where the data reach


def interpolant(
    points: np.ndarray, values: np.ndarray, is_linear: bool, footprint: Footprint
) -> Interpolant:
    """The nearest value, or linear: along the curve or line that the points follow, if any.

    Triangles between such points would be slivers, which join distant points past near ones.
    """
    if len(points) == 1:
        alone = _Network(points, np.zeros((1, 2), int), values)
        return Interpolant(alone, alone.distances)
    linear = _along_curve(points, values, footprint) or _along_line(points, values)
    linear = linear or _on_triangles(points, values)
    if is_linear:
        return linear
    tree = KDTree(points)
    return linear._replace(values=lambda x: values[tree.query(x)[1]])


class _Network:
    """Linear along segments between `nodes`, and elsewhere as at the nearest point of them."""

    def __init__(self, nodes: np.ndarray, segments: np.ndarray, values: np.ndarray) -> None:
        self._starts, self._steps = nodes[segments[:, 0]], np.diff(nodes[segments], axis=1)[:, 0]
        self._values, lengths = values[segments], np.linalg.norm(self._steps, axis=1)
        self._duals = self._steps / np.where(lengths, lengths, 1)[:, None] ** 2
        counts = 1 + (_MARKS * lengths / (lengths.sum() or 1)).astype(int)
        self._owners = np.repeat(np.arange(len(counts)), counts)
        shares = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
        self._tree = KDTree(
            self._starts[self._owners] + shares[:, None] * self._steps[self._owners]
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            segment, share, _ = self.nearest(points[start : start + _CHUNK])
            first, last = self._values[segment].T
            values[start : start + _CHUNK] = first + share * (last - first)
        return values

    def distances(self, points: np.ndarray) -> np.ndarray:
        return self.nearest(points)[2]

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point a segment, the share of it up to the nearest spot, and the distance."""
        ranks = range(1, min(_CANDIDATES, len(self._owners)) + 1)
        segments = self._owners[self._tree.query(points, list(ranks))[1]]
        offsets = points[:, None] - self._starts[segments]
        shares = np.einsum("pcd,pcd->pc", offsets, self._duals[segments]).clip(0, 1)
        offsets -= shares[..., None] * self._steps[segments]
        squares = np.einsum("pcd,pcd->pc", offsets, offsets)
        best = np.arange(len(points)), squares.argmin(axis=1)
        return segments[best], shares[best], np.sqrt(squares[best])


def _on_triangles(points: np.ndarray, values: np.ndarray) -> Interpolant:
    """On Delaunay's triangles. Outside, the nearest point of their hull keeps it continuous."""
    origin = points[0]  # map coordinates have few digits to spare
    triangles = Delaunay(points - origin)
    inner = LinearNDInterpolator(triangles, values)
    hull = _Network(points, triangles.convex_hull, values)
    heights, (width, height) = (points[:, 1].min(), points[:, 1].max()), np.ptp(points, axis=0)
    strip = width / math.sqrt(len(points))

    def at(x: np.ndarray) -> np.ndarray:
        order: np.ndarray | slice = slice(None)
        if len(points) > _SHORT_WALK:  # each search walks on from the last, so go by strips
            order = np.argsort(x[:, 0] // strip * 2 * height + x[:, 1].clip(*heights))
        found = np.empty(len(x))
        found[order] = inner(x[order] - origin)
        outside = np.isnan(found)
        found[outside] = hull(x[outside])
        return found

    return Interpolant(at, lambda x: np.isnan(inner(x - origin)) * hull.distances(x))


def _along_line(points: np.ndarray, values: np.ndarray) -> Interpolant | None:
    """Along the principal axis, for points in single file."""
    centre = points.mean(axis=0)
    axes = np.linalg.svd(points - centre, full_matrices=False)[2]
    along, across = axes @ (points - centre).T
    order = np.argsort(along)
    # In a narrow valley, unlike a row, some points stand abreast.
    is_file = (abs(np.diff(across[order])) <= np.diff(along[order])).all()
    if np.ptp(across) > (_THIN if is_file else 1e-6) * np.ptp(along):
        return None
    ends = _Network(points, order[None, [0, -1]], values)
    along, values = along[order], values[order]
    return Interpolant(lambda x: np.interp((x - centre) @ axes[0], along, values), ends.distances)


def _along_curve(points: np.ndarray, values: np.ndarray, curve: Footprint) -> Interpolant | None:
    """Linear in the distance along a curve, if all points lie on it and each part has one."""
    if not curve.is_curve:
        return None
    nodes, numbers = np.unique(curve.vertices, axis=0, return_inverse=True)
    segments, extent = numbers.reshape(-1, 2), math.hypot(*np.ptp(nodes, axis=0))
    segment, share, distances = _Network(nodes, segments, np.zeros(len(nodes))).nearest(points)
    if distances.max() > _BESIDE * extent:
        return None

    # The points become further nodes, which split their segments.
    starts, ends = nodes[segments[segment]].swapaxes(0, 1)
    gauges = len(nodes) + np.arange(len(points))
    nodes = np.vstack([nodes, starts + share[:, None] * (ends - starts)])
    owners = np.r_[np.arange(segments.size) // 2, segment]
    order = np.lexsort((np.r_[np.tile([-1, 2], len(segments)), share], owners))
    path, owners = np.r_[segments.ravel(), gauges][order], owners[order]
    segments = np.column_stack([path[:-1], path[1:]])[owners[:-1] == owners[1:]]

    # Laplace's equation on the curve is linear between gauges, and also suits rings and branches.
    lengths = np.linalg.norm(np.diff(nodes[segments], axis=1)[:, 0], axis=1)
    weights = 1 / np.maximum(lengths / extent, 1e-9)
    links = scipy.sparse.csr_array((weights, tuple(segments.T)), (len(nodes),) * 2)
    count, parts = connected_components(links, directed=False)
    if len(set(parts[gauges])) < count:
        return None
    links, free = links + links.T, slice(gauges[0])
    laplacian = scipy.sparse.csr_array(scipy.sparse.diags(links.sum(axis=1)) - links)
    rest = values[0] + spsolve(
        laplacian[free, free], links[free, gauges[0] :] @ (values - values[0])
    )
    network = _Network(nodes, segments, np.r_[rest.clip(values.min(), values.max()), values])
    reach = np.vstack([points.min(axis=0), points.max(axis=0)])
    return Interpolant(network, lambda x: np.linalg.norm(x - x.clip(*reach), axis=1))
