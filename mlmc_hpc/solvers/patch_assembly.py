"""From the elements' coefficients to the weights of the patches' links."""

from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, store
from mlmc_hpc.solvers.patch_kernels import clear
from mlmc_hpc.solvers.patch_layers import distinct_links, in_packs, indices, zeros


class CellTerms(NamedTuple):
    """In each patch, weights[link] += factor · coefficient[cell]."""

    cells: np.ndarray  # times LANES, as are the links
    links: np.ndarray
    factors: np.ndarray  # in packs
    scratch: np.ndarray  # for the coefficients of one pack


class FurtherTerms(NamedTuple):
    """Over all packs, weights[place] += factor · coefficient[element]."""

    elements: np.ndarray
    places: np.ndarray
    factors: np.ndarray


class ElementLinks:
    """Each element's matrix as links among its values and the ground, for patches of `cells`."""

    def __init__(self, system: Cellwise, cells: int) -> None:
        self._ends = np.transpose(np.tril_indices(system.unknowns.shape[1] + 1, -1))
        matrices = system.matrices * system.present()
        free, further = system.unknowns[system.cells :] >= 0, matrices[system.cells :]
        further *= free[:, :, None] & free[:, None]
        factors = np.zeros((len(matrices), len(self._ends)))
        for n, (i, j) in enumerate(self._ends):
            if j > 0:
                factors[:, n] = -matrices[:, i - 1, j - 1]
            else:  # the ground takes the row's sum
                factors[system.cells :, n] = further[:, i - 1].sum(axis=1)

        self._of_cells = factors[: system.cells].reshape(-1, cells, len(self._ends))
        self._of_further, self._hosts = factors[system.cells :], system.hosts
        self._used = np.array(self._of_cells.any(axis=0))
        element, link = np.nonzero(self._of_further)
        self._used[self._hosts[element] % cells, link] = True

    def pairs(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A patch's links if its cells have these values, and their numbers by cell and link."""
        links = np.zeros(self._used.shape, int)
        ends = np.pad(cells, [(0, 0), (1, 0)])[:, self._ends]
        pairs, links[self._used] = distinct_links(ends[self._used])
        return pairs, links

    def terms(self, cells: np.ndarray) -> tuple[CellTerms, FurtherTerms]:
        pairs, links = self.pairs(cells)
        cell, link = np.nonzero(self._of_cells.any(axis=0))
        by_patch = self._of_cells[:, cell, link]
        # Spare lanes repeat the last patch, which keeps NaNs out of them.
        packed = in_packs(np.pad(by_patch, [(0, -len(by_patch) % LANES), (0, 0)], "edge"), 0)
        factors = zeros(len(packed), cell.size)
        factors[:] = packed
        where = indices(cell * LANES), indices(links[cell, link] * LANES)
        of_cells = CellTerms(*where, factors, aligned_zeros(len(cells) * LANES))

        element, link = np.nonzero(self._of_further)
        patch, cell = np.divmod(self._hosts[element], len(cells))
        places = (patch // LANES * len(pairs) + links[cell, link]) * LANES + patch % LANES
        return of_cells, FurtherTerms(
            indices(element), indices(places), self._of_further[element, link]
        )


@bare
def add_up_cells(terms: CellTerms, coefficients: np.ndarray, weights: np.ndarray) -> None:
    """`coefficients` are by patch and cell."""
    for pack in range(len(weights)):
        own, factors = weights[pack], terms.factors[pack]
        for lane in range(LANES):
            given = coefficients[min(pack * LANES + lane, len(coefficients) - 1)]
            for cell in range(len(given)):
                terms.scratch[np.uintp(cell * LANES + lane)] = given[cell]
        clear(own)
        for n in range(len(terms.cells)):
            term = load(factors, n * LANES) * load(terms.scratch, terms.cells[n])
            store(own, terms.links[n], load(own, terms.links[n]) + term)


@bare
def add_further(terms: FurtherTerms, coefficients: np.ndarray, weights: np.ndarray) -> None:
    for n in range(len(terms.factors)):
        weights[terms.places[n]] += terms.factors[n] * coefficients[terms.elements[n]]
