"""Elements beside a rank's cells, through which water enters at a boundary, a curve or an area.

Each lies in one cell, its host, and has that cell's values p. With its matrix M, it lets in
M (inflow + conductance · (head − p)).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlmc_hpc.meshes.part import Part
from mlmc_hpc.meshes.probes import along_curve, over_box
from mlmc_hpc.models.darcy.site.description import Area, Curve, Site
from mlmc_hpc.models.darcy.site.parameters import Affine, Placed


class _Pieces(NamedTuple):
    hosts: np.ndarray
    facets: np.ndarray  # of the hosts, or −1 for a piece inside its host
    points: np.ndarray
    matrices: np.ndarray


class Exchanges:
    """Those of all conditions that do not fix the head. `rows` gives each one's elements."""

    def __init__(self, site: Site, part: Part) -> None:
        self._site, self._part = site, part
        size = part.dimension + 1
        found = [self._lumped(np.zeros(0, int), np.zeros(0), np.zeros((0, size)))]
        self.rows: dict[str, np.ndarray] = {}
        for name, condition in site.conditions.items():
            if not condition.fixes_head:
                first = sum(len(each.hosts) for each in found)
                found.append(self._pieces(condition.extent))
                self.rows[name] = first + np.arange(len(found[-1].hosts))
        joined = _Pieces(*map(np.concatenate, zip(*found, strict=True)))
        self.hosts, self.facets, self._points, self.matrices = joined
        self.sizes = self.matrices.sum(axis=2)  # M · 1

    def __len__(self) -> int:
        return len(self.hosts)

    def values(self, name: str) -> Affine:
        """The head, the conductance or the inflow of each element."""

        def terms() -> Iterator[Placed]:
            for key, rows in self.rows.items():
                yield Placed(getattr(self._site.conditions[key], name), rows, self._points[rows])

        return Affine(len(self), len(self._site.numbers), terms())

    def _pieces(self, extent: np.ndarray | Curve | Area) -> _Pieces:
        part, size = self._part, self._part.dimension + 1
        if isinstance(extent, Curve):
            cells, positions, weights = along_curve(part, extent.points)
            basis = basis_at(positions, self._site.mixed)
            matrices = weights[:, None, None] * basis[:, :, None] * basis[:, None]
            points = (positions[:, None] @ part.corners[cells])[:, 0]
            return _Pieces(cells, np.full(cells.size, -1), points, matrices)
        if not isinstance(extent, Area):
            return self._on_facets(extent)
        if isinstance(extent.cells, np.ndarray):
            volumes = part.volumes * extent.cells[part.ancestors]
        else:
            probe = over_box(part, *extent.cells)
            volumes = np.bincount(probe.cells, probe.weights, len(part))
        cells = np.flatnonzero(volumes)
        return self._lumped(cells, volumes[cells], np.full((cells.size, size), 1 / size))

    def _on_facets(self, mask: np.ndarray) -> _Pieces:
        """A facet inside the mesh has an element on either side, each with half its area."""
        part, d = self._part, self._part.dimension
        cells, facets = places = np.nonzero(mask[part.facet_entities])
        areas = d * part.volumes[cells] * np.linalg.norm(part.gradients[places], axis=1)
        areas /= 2 - part.hierarchy.outline[part.facet_entities[places]]
        shares = np.eye(d + 1) if self._site.mixed else (1 - np.eye(d + 1)) / d
        pieces = self._lumped(cells, areas, shares[facets])
        return pieces._replace(facets=facets, points=part.facet_centres(cells, facets))

    def _lumped(self, cells: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> _Pieces:
        matrices = (weights[:, None] * shares)[:, None] * np.eye(shares.shape[1])
        return _Pieces(cells, np.full(cells.size, -1), self._part.centres[cells], matrices)


def basis_at(positions: np.ndarray, mixed: bool) -> np.ndarray:
    """The values of a cell's basis functions, at barycentric coordinates."""
    return 1 - (positions.shape[-1] - 1) * positions if mixed else positions
