"""A sound mesh from a user's elements, or a message to follow the name of their file."""

from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mlmc_hpc.errors import InputError
from mlmc_hpc.meshes.mesh import Mesh

_MERGE = "join the parts with Coherence or BooleanFragments, and mesh again"
COARSEN = "mesh more coarsely: this is level 0, which every rank holds, and finer levels refine it"

Block = tuple[np.ndarray, list[str]]  # simplices of one dimension, and the groups that hold them


def checked_mesh(points: np.ndarray, blocks: list[Block], most_cells: int) -> Mesh:
    """Cells and facets are sorted, so that their order and orientation in the file do not count."""
    dimension = max((rows.shape[1] - 1 for rows, _ in blocks), default=0)
    if dimension < 2:
        raise InputError(
            "has no triangles or tetrahedra; mesh with gmsh -2 or gmsh -3, and add a Physical "
            "Surface or Volume: once there are physical groups, Gmsh saves nothing outside them"
        )
    elements, regions = _gather(blocks, dimension)
    cells, cell_of = _distinct_rows(elements)
    if len(cells) > most_cells:
        raise InputError(f"has {len(cells):,} cells, more than {most_cells:,}; {COARSEN}")
    facets, groups = _gather(blocks, dimension - 1)
    boundaries = {name: _distinct_rows(facets[rows])[0] for name, rows in groups.items()}

    # Tagged facets keep their vertices, so that a loose one can be located.
    used = np.unique(np.concatenate([cells, *boundaries.values()], axis=None))
    _check_coordinates(points[used], dimension)
    mesh = Mesh(
        np.ascontiguousarray(points[used, :dimension]),
        np.searchsorted(used, cells),
        {name: np.searchsorted(used, rows) for name, rows in boundaries.items()},
        {name: np.unique(cell_of[rows]) for name, rows in regions.items()},
    )
    _check_volumes(mesh)
    _check_facets(mesh)
    _check_twins(mesh.points)
    _check_pieces(mesh)
    return mesh


def _gather(blocks: list[Block], dimension: int) -> tuple[np.ndarray, dict]:
    """The elements of one dimension, and the rows of each physical group among them."""
    parts, groups, start = [np.empty((0, dimension + 1), np.int64)], defaultdict(list), 0
    for rows, names in blocks:
        if rows.shape[1] == dimension + 1:
            parts.append(np.sort(rows))
            for name in names:
                groups[name].append(start + np.arange(len(rows)))
            start += len(rows)
    return np.concatenate(parts), {name: np.concatenate(groups[name]) for name in sorted(groups)}


def _check_coordinates(points: np.ndarray, dimension: int) -> None:
    """Points have three coordinates here, of which a 2D mesh is about to lose the last."""
    if not np.isfinite(points).all():
        raise InputError("has coordinates that are not finite; mend the geometry and mesh again")
    if dimension == 2 and np.ptp(points[:, 2]) > _resolution(points):
        raise InputError(
            "has no tetrahedra, and its triangles are not in a plane z = const; for a 3D model "
            "add a Physical Volume and mesh with gmsh -3, and draw a 2D model in x and y"
        )


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As np.unique(rows, axis=0, return_inverse=True), which is several times slower."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(new) - 1
    return ordered[new], numbers


def _check_volumes(mesh: Mesh) -> None:
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    base = np.abs(edges).max(axis=(1, 2)) ** (mesh.dimension - 1)
    flat = np.abs(np.linalg.det(edges)) <= base * _resolution(mesh.points)
    if flat.any():
        raise InputError(
            f"has a flat cell, of zero volume, {_near(mesh.points[mesh.cells[flat][0]])}; "
            "remove slivers from the geometry there, and mesh again"
        )


def _check_twins(points: np.ndarray) -> None:
    gaps = KDTree(points).query(points, k=2)[0][:, 1]
    if gaps.min() <= _resolution(points):
        raise InputError(
            f"has distinct vertices at the same place, {_near(points[[gaps.argmin()]])}, "
            f"so no water would cross there; {_MERGE}"
        )


def _check_facets(mesh: Mesh) -> None:
    sides = [np.delete(mesh.cells, corner, axis=1) for corner in range(mesh.dimension + 1)]
    facets, numbers = _distinct_rows(np.concatenate([*sides, *mesh.boundaries.values()]))
    start = mesh.cells.size
    owners = np.bincount(numbers[:start], minlength=len(facets))
    if owners.max() > 2:
        raise InputError(
            f"has a facet shared by {owners.max()} cells, "
            f"{_near(mesh.points[facets[owners.argmax()]])}, so cells overlap; {_MERGE}"
        )
    for name, tagged in mesh.boundaries.items():
        loose = owners[numbers[start : start + len(tagged)]] == 0
        if loose.any():
            raise InputError(
                f'has a facet in the group "{name}", {_near(mesh.points[tagged[loose][0]])}, that '
                "is no facet of any cell; put every part of the domain in a physical group, and "
                "embed what lies inside it, as with Curve{...} In Surface{...} or BooleanFragments"
            )
        start += len(tagged)


def _check_pieces(mesh: Mesh) -> None:
    """Unmerged parts need not have twin vertices, as when a lens is laid over an aquifer."""
    links = np.repeat(mesh.cells[:, 0], mesh.dimension), mesh.cells[:, 1:].ravel()
    graph = coo_array((np.ones(len(links[0])), links), shape=(len(mesh.points),) * 2)
    count, piece = connected_components(graph, directed=False)
    if count > 1:
        smallest = mesh.points[piece == np.bincount(piece).argmin()]
        raise InputError(
            f"is in {count} pieces that share no vertex, one of them {_near(smallest)}, "
            f"so no water would pass between them; {_MERGE}"
        )


def _resolution(points: np.ndarray) -> float:
    """The length that is lost in rounding, which grows with the distance from the origin."""
    return float(1e-12 * np.ptp(points, axis=0).max() + 8 * np.spacing(np.abs(points).max()))


def _near(points: np.ndarray) -> str:
    return f"near ({', '.join(f'{x:.10g}' for x in points.mean(axis=0))})"
