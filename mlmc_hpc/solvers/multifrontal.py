"""Multifrontal L D Lᵀ or L D U of many matrices of one pattern, one matrix per SIMD lane."""

from functools import partial

import numpy as np

from mlmc_hpc.machine.jit import bare
from mlmc_hpc.solvers import Inverse
from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.front_kernels import Room, factorise, substitute
from mlmc_hpc.solvers.fronts import BAND, Ordering, plan
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros


class LaneMultifrontal:
    """For symmetric matrices. `owners` has each element's coefficient, by default its own."""

    _halves = 1

    def __init__(
        self, system: Cellwise, owners: np.ndarray | None = None, ordering: Ordering | None = None
    ) -> None:
        rows, columns, elements, weights = system.terms()
        terms = rows, columns, elements if owners is None else owners[elements], weights
        self.size = system.size
        self.fronts = fronts = plan(system.size, terms, self._halves, ordering)
        sizes = fronts.slots.max() + LANES, BAND * fronts.strides.max(), fronts.places[-1]
        self._room = Room(*map(aligned_zeros, sizes))
        self._width = system.size * LANES + self._halves * fronts.factor_starts[-1]
        self._held = self._factors = np.zeros((0, self._width))
        self._growth = np.zeros(0)

    def factorise(self, coefficients: np.ndarray) -> None:
        """`coefficients` is (batch, n)."""
        chunks = -(-len(coefficients) // LANES)
        if chunks > len(self._held):
            self._held = aligned_zeros(chunks * self._width).reshape(chunks, -1)
        self._factors, self._growth = self._held[:chunks], np.zeros(chunks * LANES)
        coefficients = np.ascontiguousarray(coefficients, float)
        factorise(self.fronts, self._room, coefficients, self._factors, self._growth)

    def substitute(self, vectors: np.ndarray, transposed: bool = False) -> None:
        """From loads to solutions, in place. They are laid out as `in_lanes` gives them."""
        flat = vectors.reshape(len(vectors), -1)
        substitute(self.fronts, self._room.band, self._factors, int(transposed), flat)

    def pivots(self) -> np.ndarray:
        """D of the first matrix, by unknown."""
        fronts, found = self.fronts, np.zeros(self.size)
        sizes = np.diff(fronts.row_starts)
        numbers = np.arange(fronts.rows.size) - fronts.row_starts[:-1].repeat(sizes)
        nodes = fronts.rows[numbers < fronts.pivots.repeat(sizes)] // LANES
        found[nodes] = 1 / self._factors[0, : self.size * LANES : LANES]
        return found

    def solve(self, coefficients: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Both have the batch as first axis. Entries beyond the unknowns are passed on."""
        self.factorise(coefficients)
        return self._solved(sources, False)

    def inverse(self, coefficients: np.ndarray) -> Inverse:
        return self.inverses(coefficients)[0]

    def inverses(self, coefficients: np.ndarray) -> tuple[Inverse, Inverse]:
        """Of the matrices, and of their transposes."""
        self.factorise(coefficients)

        def solve(sources: np.ndarray, transposed: bool) -> np.ndarray:
            if len(sources) == 1:  # it fills all lanes, and so takes as many sources at a time
                return self._solved(sources[0], transposed)[None]
            return np.stack([self._solved(each, transposed) for each in sources.swapaxes(0, 1)], 1)

        return partial(solve, transposed=False), partial(solve, transposed=True)

    def _solved(self, sources: np.ndarray, transposed: bool) -> np.ndarray:
        self.substitute(vectors := in_lanes(sources), transposed)
        return from_lanes(vectors, len(sources))


def in_lanes(values: np.ndarray) -> np.ndarray:
    """From (batch, n) to (chunks, n, LANES). Spare lanes repeat the last sample."""
    lanes = empty_lanes(-(-len(values) // LANES), values.shape[1])
    _spread(np.ascontiguousarray(values, float), lanes)
    return lanes


def empty_lanes(chunks: int, size: int) -> np.ndarray:
    spare = np.empty((chunks * size + 1) * LANES)
    skip = -spare.ctypes.data // spare.itemsize % LANES  # to the start of a cache line
    return spare[skip : skip - LANES].reshape(chunks, size, LANES)


def from_lanes(lanes: np.ndarray, batch: int) -> np.ndarray:
    values = np.empty((batch, lanes.shape[1]))
    _gather(lanes, values)
    return values


@bare
def _spread(values: np.ndarray, lanes: np.ndarray) -> None:
    for chunk in range(len(lanes)):
        for i in range(values.shape[1]):
            for lane in range(LANES):
                sample = np.uintp(min(chunk * LANES + lane, len(values) - 1))
                lanes[chunk, i, lane] = values[sample, i]


@bare
def _gather(lanes: np.ndarray, values: np.ndarray) -> None:
    for chunk in range(len(lanes)):
        rows = values[chunk * LANES : (chunk + 1) * LANES]
        for i in range(values.shape[1]):
            for lane in range(len(rows)):
                rows[lane, i] = lanes[chunk, i, lane]
