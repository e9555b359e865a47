"""Uniform refinement by numbering alone, so that a rank makes just its own cells of any level.

The children of cell c are 2^d c, …, 2^d c + 2^d − 1, and the cells of level 0 are ordered by
bisection. So a range of cell numbers is a compact piece of the domain.
"""

import itertools
from functools import cached_property

import numpy as np

from mlmc_hpc.meshes.mesh import Mesh

# Freudenthal's rule. "02" is the midpoint of vertices 0 and 2. If neighbours list their shared
# vertices in the same order, so do their children.
_RULES = {
    1: ("00 01", "01 11"),
    2: ("00 01 02", "01 02 12", "01 11 12", "02 12 22"),
    3: (
        *("00 01 02 03", "01 02 03 13", "01 11 12 13", "01 02 12 13"),
        *("02 12 22 23", "02 12 13 23", "02 03 13 23", "03 13 23 33"),
    ),
}
_ON_FACET = 1e-8  # barycentric; map coordinates have few digits to spare


class MeshHierarchy:
    """A mesh and its refinements. An entity is a vertex, edge, facet or cell of level 0.

    Facet i of a cell faces vertex i.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.dimension = mesh, mesh.dimension
        self._order = _bisection_order(mesh.points[mesh.cells].mean(axis=1))
        self.cells = np.sort(mesh.cells[self._order], axis=1)
        self.corners = mesh.points[self.cells]
        unit = np.eye(self.dimension + 1, dtype=np.int32)
        # Twice the barycentric coordinates in the parent, by child and vertex.
        self.children = np.array(
            [
                [unit[int(ends[0])] + unit[int(ends[1])] for ends in child.split()]
                for child in _RULES[self.dimension]
            ]
        )

    def size(self, level: int) -> int:
        return len(self.cells) << self.dimension * level

    def region(self, name: str) -> np.ndarray:
        """A mask of the cells of level 0."""
        return np.isin(self._order, self.mesh.regions[name])

    def boundary(self, name: str) -> np.ndarray:
        """A mask of the entities that are facets of the named boundary."""
        facets = self.cells[:, self._facet_vertices].reshape(-1, self.dimension)
        numbers = _number_rows(np.vstack([facets, np.sort(self.mesh.boundaries[name], axis=1)]))
        tagged = np.isin(numbers[: len(facets)], numbers[len(facets) :])
        return self._count(self.facets.ravel()[tagged]) > 0

    @cached_property
    def outline(self) -> np.ndarray:
        """A mask of the entities that are facets of one cell only."""
        return self._count(self.facets) == 1

    @cached_property
    def entities(self) -> np.ndarray:
        """Entity numbers by cell and by subset of its vertices, written as bits."""
        size = self.dimension + 1
        entities = np.zeros((len(self.cells), 2**size), int)
        for count in range(1, size + 1):
            subsets = np.array(list(itertools.combinations(range(size), count)))
            numbers = _number_rows(self.cells[:, subsets].reshape(-1, count))
            entities[:, (2**subsets).sum(axis=1)] = numbers.reshape(len(self.cells), -1) + (
                entities.max() + 1
            )
        return entities

    @cached_property
    def facets(self) -> np.ndarray:
        """Entity numbers, (cells, d + 1)."""
        return self.entities[:, (2**self._facet_vertices).sum(axis=1)]

    def touching(self, facets: np.ndarray) -> np.ndarray:
        """For each entity, the number of outer facets in a mask that it is part of."""
        subsets = np.arange(1, self.entities.shape[1])
        within = [
            self.entities[facets[each]][:, subsets[subsets >> i & 1 == 0]]
            for i, each in enumerate(self.facets.T)
        ]
        return self._count(np.vstack(within))

    def locate(self, points: np.ndarray, level: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, which is negative outside, and its barycentric coordinates."""
        if not len(points):
            return np.zeros(0, int), np.zeros((0, self.dimension + 1))
        cells, position = self._locate_coarse(points)
        to_child = np.linalg.inv(self.children / 2)
        for _ in range(level):
            options = np.einsum("pi,cij->pcj", position, to_child)
            child = options.min(axis=2).argmax(axis=1)
            cells, position = (cells << self.dimension) + child, options[range(len(child)), child]
        position = np.where(position > _ON_FACET, position, 0)
        return cells, position / position.sum(axis=1, keepdims=True)

    def _locate_coarse(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.spatial import KDTree

        centres = self.corners.mean(axis=1)
        radii = 1.001 * np.linalg.norm(self.corners - centres[:, None], axis=2).max(axis=1)
        near = KDTree(points).query_ball_point(centres, radii)
        cell = np.repeat(np.arange(len(near)), [len(each) for each in near])
        point = np.fromiter(itertools.chain.from_iterable(near), int)
        origin = self.corners[cell, :1]
        inverse = np.linalg.inv(self.corners[cell, 1:] - origin)
        rest = ((points[point, None] - origin) @ inverse)[:, 0]
        options = np.column_stack([1 - rest.sum(axis=1), rest])
        inside = np.flatnonzero(options.min(axis=1) >= -_ON_FACET)
        found, first = np.unique(point[inside], return_index=True)

        cells, position = np.full(len(points), -1), np.ones((len(points), self.dimension + 1))
        cells[found], position[found] = cell[inside[first]], options[inside[first]]
        return cells, position

    @property
    def _facet_vertices(self) -> np.ndarray:
        size = self.dimension + 1
        return np.array([np.delete(np.arange(size), i) for i in range(size)])

    def _count(self, entities: np.ndarray) -> np.ndarray:
        return np.bincount(entities.ravel(), minlength=self.entities[:, -1].max() + 1)


def stretch(corners: np.ndarray) -> float:
    """The most that any simplex's longest edge exceeds its least height by, as a factor."""
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    slopes = np.concatenate([slopes, slopes.sum(axis=2, keepdims=True)], axis=2)
    ends = itertools.combinations(corners.swapaxes(0, 1), 2)
    longest = np.max([np.linalg.norm(a - b, axis=1) for a, b in ends], axis=0)
    return float((longest * np.linalg.norm(slopes, axis=1).max(axis=1)).max())


def _number_rows(rows: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers. One column at a time is far faster than `unique` by rows."""
    numbers = np.zeros(len(rows), int)
    for column in rows.T:
        numbers = np.unique(numbers * (column.max() + 1) + column, return_inverse=True)[1]
    return numbers


def _bisection_order(points: np.ndarray) -> np.ndarray:
    """Halves, then quarters and so on, each cut across its longest side."""
    order, place = np.arange(len(points)), np.arange(len(points))
    for depth in range((len(points) - 1).bit_length()):
        piece = (place << depth) // len(points)
        starts, ordered = np.flatnonzero(np.diff(piece, prepend=-1)), points[order]
        sides = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
        order = order[np.lexsort((ordered[place, sides.argmax(axis=1)[piece]], piece))]
    return order
