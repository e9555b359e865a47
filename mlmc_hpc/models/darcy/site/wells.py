"""Wells on a level's mesh: their loads, and the head at their radius."""

import math

import numpy as np
import scipy.sparse

from mlmc_hpc.meshes.hierarchy import MeshHierarchy
from mlmc_hpc.meshes.mesh import Mesh
from mlmc_hpc.meshes.part import Part
from mlmc_hpc.models.darcy.site.description import Site, Well
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.models.darcy.site.exchanges import basis_at
from mlmc_hpc.models.darcy.site.quantities import InWells

_NEIGHBOURS = 3000  # cells around a well, on which its discrete cone is found


class Wells:
    """`held` are the numbers of the wells in this rank's cells. Other arrays are by those."""

    def __init__(self, elements: Elements) -> None:
        part, wells = elements.part, elements.site.wells
        places = np.array([well.at for well in wells], float).reshape(-1, part.dimension)
        self.all_cells, positions = part.hierarchy.locate(places, part.level)
        self.held = np.flatnonzero(part.holds(self.all_cells))
        self.cells = self.all_cells[self.held] - part.start
        # Spreading a well evenly over its cell, as plain RT0 does, would cost an order.
        self.shares = elements.basis(positions[self.held])
        # The wells whose heads are asked for. The rock around each has the k at the well itself.
        asked = {
            n for q in elements.site.quantities.values() if isinstance(q, InWells) for n in q.wells
        }
        self.bored = np.array([n for n in self.held if n in asked], int)
        self.points = np.vstack([part.centres, places[self.bored]])  # where k is needed
        hosts = self.all_cells[self.bored] - part.start
        self.ancestors = np.append(part.ancestors, part.ancestors[hosts])
        # From the heads to the head at each well.
        rows = self.held.repeat(part.dimension + 1)
        entries = self.shares.ravel(), (rows, elements.numbers[self.cells].ravel())
        self.probes = scipy.sparse.csr_array(entries, (len(wells), elements.values))
        self.unknowns = np.unique(self.probes.indices[self.probes.indices < elements.keys.size])
        self.sources = self.probes[
            :, self.unknowns
        ].toarray()  # from rates to those unknowns' loads


def bore_resistance(site: Site, level: int, well: Well, cell: int) -> float:
    """δ, for which the head at a well's radius is the discrete one plus δ · rate / k.

    It is Peaceman's correction, found for the mesh at hand: the exact cone of a unit source in
    uniform rock at that radius, less the discrete cone at its centre.
    """
    from scipy.sparse.linalg import spsolve
    from scipy.special import elliprf

    assert well.radius
    d, own = site.hierarchy.dimension, Part(site.hierarchy, level, cell, site.hierarchy.size(level))
    principal, axes = np.linalg.eigh(site.tensors(own.centres, own.ancestors)[0])
    # In these coordinates the rock is isotropic, and the well an ellipse.
    stretch, half_axes = axes / np.sqrt(principal), well.radius / np.sqrt(principal)
    radius = half_axes.mean() if d == 2 else 1 / elliprf(*half_axes**2)

    def cone(distance: np.ndarray) -> np.ndarray:
        distance = np.maximum(distance, 1e-6 * radius)
        return -np.log(distance) / (2 * math.pi) if d == 2 else 1 / (4 * math.pi * distance)

    part = _cells_around(site.hierarchy, level, well, stretch)
    keys, entities = part.names(on_facets=site.mixed)
    numbers = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
    gradients = part.gradients * (d if site.mixed else 1)
    blocks = part.volumes[:, None, None] * gradients @ gradients.swapaxes(1, 2)
    places = numbers.repeat(d + 1, axis=1).ravel(), np.tile(numbers, d + 1).ravel()
    matrix = scipy.sparse.csr_array((blocks.ravel(), places))

    centre = (own.centres[0] - well.at) @ stretch
    home = np.linalg.norm(part.centres - centre, axis=1).argmin()
    source, heads = np.zeros((2, matrix.shape[0]))
    source[numbers[home]] = basis_at(1 / (d + 1) - part.gradients[home] @ centre, site.mixed)
    rim = np.nonzero(part.hierarchy.touching(part.hierarchy.outline)[entities])
    at = part.facet_centres(*rim) if site.mixed else part.corners[rim]
    heads[numbers[rim]] = cone(np.linalg.norm(at, axis=1))
    if (free := np.setdiff1d(numbers, numbers[rim])).size:
        heads[free] = spsolve(matrix[free][:, free].tocsc(), (source - matrix @ heads)[free])
    return float((cone(np.array(radius)) - source @ heads) / np.sqrt(principal.prod()))


def _cells_around(hierarchy: MeshHierarchy, level: int, well: Well, stretch: np.ndarray) -> Part:
    """The level's cells nearest to a well, whatever ranks hold them, in coordinates around it."""

    def nearest(corners: np.ndarray) -> np.ndarray:
        centres = corners.mean(axis=1, keepdims=True) @ stretch
        sizes = np.linalg.norm(corners @ stretch - centres, axis=2).max(axis=1)
        return corners[np.argsort(np.linalg.norm(centres[:, 0], axis=1) - sizes)[:_NEIGHBOURS]]

    corners = nearest(hierarchy.corners - well.at)
    for _ in range(level):
        children = hierarchy.children / 2 @ corners[:, None]
        corners = nearest(children.reshape(-1, *corners.shape[1:]))
    points, cells = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    return Part(MeshHierarchy(Mesh(points @ stretch, cells.reshape(corners.shape[:2]))), 0)
