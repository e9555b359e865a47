"""The effective conductance of a grid between its two fixed faces, a sample in each SIMD lane.

The star–mesh transform removes a node with the conductances cᵢ, and joins its neighbours by
cᵢ cⱼ / Σ c. That is Cholesky's elimination, but it never subtracts, and keeps no factor that would
leave the cache. The black nodes of a chessboard go first, and then the red ones, by diagonals.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.machine.prefetch import prefetch
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, splat, store
from mlmc_hpc.solvers.tiles import transposed

_WIDEST = 128  # nodes in a face, up to which this beats a nested dissection
_BLOCK = 4  # red nodes that are removed in one pass over their neighbours
# Slot s of red node i's row holds its conductance to red node i + s, and these hold the faces'.
_INLET, _OUTLET = -1, -2


class Schedule(NamedTuple):
    """It refers to *values*: the grid's edges, then a one, then 1 / Σ c of each black node."""

    stars: np.ndarray  # the edges of each black node
    links: np.ndarray  # a slot, and three values whose product is added to it
    starts: np.ndarray  # of each red node's links
    ends: np.ndarray  # by block: the red node after the last that it reaches


class StarMesh:
    """For a grid that is fixed at the ends of its first axis alone."""

    @staticmethod
    def suits(grid: Grid) -> bool:
        return grid.cells > 2 and grid.nodes >= LANES and grid.strides[0] <= _WIDEST

    def __init__(self, grid: Grid) -> None:
        self._schedule = schedule = _schedule(grid)
        reach = int((schedule.ends - _BLOCK * np.arange(len(schedule.ends))).max())
        self._values = aligned_zeros(
            (grid.dimension * grid.nodes + 1 + len(schedule.stars)) * LANES
        )
        # The rows in use take turns in a ring. Each starts with room for the negative slots.
        rows, slots = 1 << (reach - 1).bit_length(), (_BLOCK + reach) | 1
        self._ring = aligned_zeros(rows * slots * LANES).reshape(rows, -1)

    def __call__(self, conductance: np.ndarray) -> np.ndarray:
        """The flow under a unit drop of head, for conductances (batch, axes, nodes)."""
        edges = np.ascontiguousarray(conductance, float).reshape(len(conductance), -1)
        flows = np.empty(len(edges) + LANES)
        _reduce(self._schedule, self._values, self._ring, edges, flows)
        return flows[: len(edges)]


def _schedule(grid: Grid) -> Schedule:
    positions = np.array([grid.position(axis) for axis in range(grid.dimension)])
    diagonal, one = positions.sum(axis=0), grid.dimension * grid.nodes
    red, black = (np.flatnonzero(grid.free & (diagonal % 2 == parity)) for parity in (0, 1))
    names = np.where(positions[0] == 0, _INLET, _OUTLET)
    names[red[np.argsort(diagonal[red], kind="stable")]] = np.arange(len(red))

    def arms(nodes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In each direction: the neighbours, the edges to them, and whether those exist."""
        found = []
        for axis, stride in enumerate(grid.strides):
            edges, at = axis * grid.nodes + nodes, positions[axis, nodes]
            found += [(nodes + stride, edges, at < grid.cells)]
            found += [(nodes - stride, edges - stride, at > 0)]
        return found

    # Isolated nodes that hang on the inlet fill the last block.
    count = -(-len(red) // _BLOCK) * _BLOCK
    parts = [_links(np.arange(len(red), count), _INLET, one, one, one)]
    for others, edges, _ in arms(red)[:2]:
        parts.append(_links(names[red], names[others], edges, one, one)[~grid.free[others]])
    inverses = one + 1 + np.arange(len(black))
    for (i, to_i, has_i), (j, to_j, has_j) in itertools.combinations(arms(black), 2):
        parts.append(_links(names[i], names[j], to_i, inverses, to_j)[has_i & has_j])
    links = np.concatenate(parts)
    links = links[np.argsort(links[:, 0], kind="stable")]
    starts = np.searchsorted(links[:, 0], np.arange(count + 1))
    reached = np.arange(count)
    np.maximum.at(reached, links[:, 0], links[:, 0] + links[:, 1])
    ends = np.maximum.accumulate(reached)[_BLOCK - 1 :: _BLOCK] + 1
    stars = np.transpose([edges for _, edges, _ in arms(black)])
    return Schedule(stars.astype(np.int32, "C"), links[:, 1:].astype(np.int32, "C"), starts, ends)


def _links(i: Any, j: Any, *values: Any) -> np.ndarray:
    """Rows of the red node, its slot, and the values, for links between the names i and j."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    columns = np.where(low < 0, high, low), np.where(low < 0, low, high - low), *values
    return np.stack(np.broadcast_arrays(*columns), axis=1)


@bare
def _reduce(
    schedule: Schedule, values: np.ndarray, ring: np.ndarray, edges: np.ndarray, flows: np.ndarray
) -> None:
    size = edges.shape[1]
    lines = size // schedule.ends[-1] + 1  # of the next samples, to fetch with each node
    for first in range(0, len(edges), LANES):
        _set_values(schedule.stars, edges, first, values)
        flow, entered = splat(0.0), 0
        for block in range(len(schedule.ends)):
            end = schedule.ends[block]
            for node in range(entered, end):
                _enter(schedule, values, ring, node)
                for line in range(node * lines, (node + 1) * lines):
                    prefetch(edges, (first + LANES) * size + line * LANES)
            flow += _remove(ring, _BLOCK * block, end)
            entered = end
        store(flows, first, flow)


@inlined
def _set_values(stars: np.ndarray, edges: np.ndarray, first: int, values: np.ndarray) -> None:
    """Spare lanes repeat the last sample, which keeps slow NaNs and denormals out of them."""
    size = edges.shape[1]
    last = (len(edges) - 1) * size
    for block in range(0, size, LANES):
        edge = min(block, size - LANES)
        at, most = first * size + edge, last + edge
        tile = transposed(
            load(edges, at),
            load(edges, min(at + size, most)),
            load(edges, min(at + 2 * size, most)),
            load(edges, min(at + 3 * size, most)),
            load(edges, min(at + 4 * size, most)),
            load(edges, min(at + 5 * size, most)),
            load(edges, min(at + 6 * size, most)),
            load(edges, min(at + 7 * size, most)),
        )
        for offset, vector in enumerate(tile):
            store(values, (edge + offset) * LANES, vector)
    store(values, size * LANES, splat(1.0))
    for star in range(len(stars)):
        summed = splat(0.0)
        for arm in range(stars.shape[1]):
            summed += load(values, stars[star, arm] * LANES)
        store(values, (size + 1 + star) * LANES, splat(1.0) / summed)


@inlined
def _row(ring: np.ndarray, node: int) -> int:
    """The place of a red node's slot 0."""
    return (node & (len(ring) - 1)) * ring.shape[1] + _BLOCK * LANES


@inlined
def _enter(schedule: Schedule, values: np.ndarray, ring: np.ndarray, node: int) -> None:
    """Give a red node the links that the black ones have left."""
    row, links = _row(ring, node), schedule.links
    for at in range(row - _BLOCK * LANES, row - _BLOCK * LANES + ring.shape[1], LANES):
        store(ring, at, splat(0.0))
    for link in range(np.uintp(schedule.starts[node]), np.uintp(schedule.starts[node + 1])):
        at = row + links[link, 0] * LANES
        share = load(values, links[link, 1] * LANES) * load(values, links[link, 2] * LANES)
        store(ring, at, load(ring, at) + share * load(values, links[link, 3] * LANES))


@inlined
def _remove(ring: np.ndarray, first: int, end: int) -> Any:
    """Remove a block of nodes, and return the conductance that this adds between the faces.

    Each has a weight 1 / Σ c, which is zero until the earlier ones have added to its row.
    """
    p, q, r, s = (
        _row(ring, first),
        _row(ring, first + 1),
        _row(ring, first + 2),
        _row(ring, first + 3),
    )
    w = x = y = z = flow = splat(0.0)
    for node in range(first, end):
        row, step = _row(ring, node), node - first
        # The places of the block's links to this node. Those to later nodes follow them.
        i, j = p + step * LANES, q + (step - 1) * LANES
        k, m = r + (step - 2) * LANES, s + (step - 3) * LANES
        shares = w * load(ring, i), x * load(ring, j), y * load(ring, k), z * load(ring, m)
        inlet = _add(ring, row, (p, q, r, s), shares, _INLET * LANES)
        outlet = _add(ring, row, (p, q, r, s), shares, _OUTLET * LANES)
        summed = inlet + outlet
        for slot in range(1, end - node):
            summed += _add(ring, row, (i, j, k, m), shares, slot * LANES)
        if step < _BLOCK:
            weight = splat(1.0) / summed
            flow += inlet * weight * outlet
            if step == 0:
                w = weight
            elif step == 1:
                x = weight
            elif step == 2:
                y = weight
            else:
                z = weight
    return flow


@inlined
def _add(
    ring: np.ndarray, row: int, sources: tuple[int, ...], shares: tuple[Any, ...], at: int
) -> Any:
    """row[at] += Σ share · source[at]"""
    value = load(ring, row + at)
    for n in range(_BLOCK):
        value += shares[n] * load(ring, sources[n] + at)
    store(ring, row + at, value)
    return value
