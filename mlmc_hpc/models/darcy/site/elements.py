"""P1 and hybridised RT0 elements on one rank's cells, for a conductivity that is constant in each.

Hybridising RT0 leaves a symmetric positive definite system for the heads on the facets. It is the
system of the Crouzeix–Raviart element, whose basis is 1 − d λᵢ (Marini, 1985). So both methods are
linear elements with d + 1 values per cell; and with RT0, a cell's residuals are its facets' flows.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse

from mlmc_hpc.meshes.part import Part
from mlmc_hpc.models.darcy.site.description import Site
from mlmc_hpc.models.darcy.site.exchanges import Exchanges, basis_at
from mlmc_hpc.models.darcy.site.parameters import Affine, Placed
from mlmc_hpc.solvers.cellwise import Cellwise


class Elements:
    """The cells, and then the exchanges. Each has a value in d + 1 places.

    Values are numbered with the unknown ones first. Heads count from `datum`, to keep digits.
    """

    def __init__(self, site: Site, part: Part) -> None:
        self.site, self.part, self.exchanges = site, part, Exchanges(site, part)
        keys, self.entities = part.names(on_facets=site.mixed)
        if site.mixed:
            part.facet_entities = self.entities
        self.datum = next(each.head.typical for each in site.conditions.values() if each.head)
        self._fixed = fixed = (part.hierarchy.touching(site.head_facets) > 0)[self.entities]
        self.keys, unknowns = np.unique(keys[~fixed], return_inverse=True)
        self.values = self.keys.size + int(fixed.sum())
        self.numbers = np.empty(keys.shape, int)
        self.numbers[~fixed] = unknowns
        self.numbers[fixed] = np.arange(self.keys.size, self.values)
        self.hosts = np.append(np.arange(len(part)), self.exchanges.hosts)

        self._gradients = self._conducted = part.gradients * (-part.dimension if site.mixed else 1)
        if any(zone.anisotropy is not None for zone in site.zones.values()):
            self._conducted = self._gradients @ site.tensors(part.centres, part.ancestors)
        self.system = self._system()

    def __len__(self) -> int:
        return len(self.hosts)

    def basis(self, positions: np.ndarray) -> np.ndarray:
        return basis_at(positions, self.site.mixed)

    @cached_property
    def shares(self) -> np.ndarray:
        """Of its cell's volume, what each place has."""
        return self.part.volumes / (self.part.dimension + 1)

    @cached_property
    def assembly(self) -> scipy.sparse.csr_array:
        """Adds up values by element and place into values by unknown."""
        unknowns = self.system.unknowns[: len(self)].ravel()
        places = np.flatnonzero(unknowns >= 0)
        entries = np.ones(places.size), (unknowns[places], places)
        return scipy.sparse.csr_array(entries, (self.keys.size, unknowns.size))

    @cached_property
    def lumping(self) -> scipy.sparse.csr_array:
        """From a density in each cell to its integral by unknown."""
        cell, place = np.nonzero(~self._fixed)
        entries = self.shares[cell], (self.numbers[cell, place], cell)
        return scipy.sparse.csr_array(entries, (self.keys.size, len(self.part)))

    @cached_property
    def stiffness(self) -> scipy.sparse.csr_array:
        """From the heads to each element's matrix times its own."""
        return self._by_element(self.system.matrices[: len(self)])

    @cached_property
    def gradient(self) -> scipy.sparse.csr_array:
        return self._by_element(self._gradients.swapaxes(1, 2))

    @cached_property
    def conduction(self) -> scipy.sparse.csr_array:
        """From the heads to A ∇p."""
        is_isotropic = self._conducted is self._gradients
        return self.gradient if is_isotropic else self._by_element(self._conducted.swapaxes(1, 2))

    @cached_property
    def hosting(self) -> scipy.sparse.csr_array:
        """Adds up values by element into values by cell, but for the exchanges on facets."""
        inside = np.flatnonzero(np.append(np.ones(len(self.part)), self.exchanges.facets < 0))
        entries = np.ones(inside.size), (self.hosts[inside], inside)
        return scipy.sparse.csr_array(entries, (len(self.part), len(self)))

    def fixed_heads(self) -> Affine:
        """In the order of their numbers. Where conditions meet, a vertex has their mean."""
        part, count = self.part, np.zeros(self.values - self.keys.size)

        def terms() -> Iterator[Placed]:
            for condition in self.site.conditions.values():
                if condition.fixes_head:
                    assert isinstance(condition.extent, np.ndarray)
                    places = np.nonzero(part.hierarchy.touching(condition.extent)[self.entities])
                    rows = self.numbers[places] - self.keys.size
                    count[rows] += 1
                    at = part.facet_centres(*places) if self.site.mixed else part.corners[places]
                    yield Placed(condition.head, rows, at)

        heads = Affine(count.size, len(self.site.numbers), terms())
        heads.known = heads.known / count - self.datum
        heads.slopes.data /= count.repeat(np.diff(heads.slopes.indptr))
        return heads

    def _system(self) -> Cellwise:
        """For transient flow, an element for the storage of each cell comes last."""
        part, hosts = self.part, [self.exchanges.hosts]
        stiffness = part.volumes[:, None, None] * self._conducted @ self._gradients.swapaxes(1, 2)
        matrices = [stiffness, self.exchanges.matrices]
        if self.site.timeline:
            hosts.append(np.arange(len(part)))
            matrices.append(np.multiply.outer(self.shares, np.eye(part.dimension + 1)))
        unknowns, further = np.where(self._fixed, -1, self.numbers), np.concatenate(hosts)
        unknowns = np.concatenate([unknowns, unknowns[further]])
        return Cellwise(self.keys.size, unknowns, np.concatenate(matrices), further)

    def _by_element(self, blocks: np.ndarray) -> scipy.sparse.csr_array:
        numbers = self.numbers[self.hosts[: len(blocks)]]
        columns = np.broadcast_to(numbers[:, None], blocks.shape).ravel()
        starts = np.arange(0, blocks.size + 1, blocks.shape[2])
        shape = starts.size - 1, self.values
        return scipy.sparse.csr_array((blocks.ravel(), columns, starts), shape)
