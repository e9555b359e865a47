"""Between a coloured grid and the next coarser one, whose nodes are in their natural order.

A red node lies under a coarse node, or at the centre of a coarse face, where it takes the mean of
the four corners. Rows are done by whole vectors, and each overwrites the overrun of the last.
"""

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers.lanes import LANES, load, splat, store
from mlmc_hpc.solvers.redblack import Coloured, Layer


def row_ends(side: int) -> np.ndarray:
    """For `restrict`: read from either end, it masks the neighbours that a row's end lacks."""
    return np.concatenate([[0], np.ones(side), np.zeros(LANES)])


@bare
def restrict(grids: Coloured, layer: Layer, ends: np.ndarray, coarse: np.ndarray) -> None:
    """From `image`. This is the transpose of `prolong`."""
    fine, solid, side = grids.image, len(grids.axes) == 3, layer.side
    row, plane, count = side // 2, side * side // 2, side // 2 + 1
    quarter, last = splat(0.25), ends.size - LANES - row
    for i in range(count if solid else 1):
        for j in range(count):
            low, high = splat(0.25 * (j > 0)), splat(0.25 * (j < row))
            for k in range(0, count, LANES):
                t = layer.start + (i * side + j) * side + k
                value = load(fine, t)
                left = high * load(fine, t + row) + low * load(fine, t - row - 1)
                right = high * load(fine, t + row + 1) + low * load(fine, t - row)
                if solid:
                    above, below = t + plane, t - plane
                    left += quarter * (load(fine, above) + load(fine, below - 1))
                    right += quarter * (load(fine, above + 1) + load(fine, below))
                    value += high * (load(fine, above + row + 1) + load(fine, below + row))
                    value += low * (load(fine, above - row) + load(fine, below - row - 1))
                value += load(ends, k) * left + load(ends, last + k) * right
                store(coarse, (i * count + j) * count + k, value)


@bare
def prolong(grids: Coloured, layer: Layer, coarse: np.ndarray) -> None:
    """red = red_source + the coarse correction"""
    side, count = layer.side, layer.side // 2 + 1
    for i in range(side if len(grids.axes) == 3 else 1):
        for j in range(side):
            # The steps from the first corner of a face to its neighbours, or none.
            along = count * count if i % 2 else count * (j % 2)
            across = count if i % 2 and j % 2 else min(along, 1)
            first = layer.start + ((i * side + j) * side + 1) // 2
            for k in range(0, count, LANES):
                t, at = first + k, (i // 2 * count + j // 2) * count + k
                corners = load(coarse, at) + load(coarse, at + along)
                corners += load(coarse, at + across) + load(coarse, at + along + across)
                correction = splat(0.25) * load(grids.red_root, t) * corners
                store(grids.red, t, load(grids.red_source, t) + correction)


@bare
def upscale(axes: tuple[int, ...], side: int, fine: np.ndarray, coarse: np.ndarray) -> None:
    """Conductances [axis, node]: fine edges are in parallel across an axis, in series along it."""
    dimension, last = len(axes), side // 2
    depth = last if dimension == 3 else 0
    nodes, coarse_nodes, at = side**dimension, (last + 1) ** dimension, 0
    by_row, by_column = fine[(dimension - 2) * nodes :], fine[(dimension - 1) * nodes :]
    for i in range(depth + 1):
        for j in range(last + 1):
            for k in range(last + 1):
                node = 2 * ((i * side + j) * side + k)
                x, y, z = (side * side, i, depth), (side, j, last), (1, k, last)
                if dimension == 3:
                    coarse[at] = _in_series(fine, node, x, y, z)
                coarse[(dimension - 2) * coarse_nodes + at] = _in_series(by_row, node, y, x, z)
                coarse[(dimension - 1) * coarse_nodes + at] = _in_series(by_column, node, z, x, y)
                at += 1


Axis = tuple[int, int, int]  # the fine stride, the coarse position, and the last such position


@inlined
def _in_series(edges: np.ndarray, node: int, along: Axis, one: Axis, other: Axis) -> float:
    if along[1] == along[2]:
        return 0.0
    first, second = _bundle(edges, node, one, other), _bundle(edges, node + along[0], one, other)
    return first * second / (first + second)


@inlined
def _bundle(edges: np.ndarray, node: int, one: Axis, other: Axis) -> float:
    below = _lumped(edges, node - one[0], other) if one[1] > 0 else 0.0
    above = _lumped(edges, node + one[0], other) if one[1] < one[2] else 0.0
    return _lumped(edges, node, other) + 0.5 * (below + above)


@inlined
def _lumped(edges: np.ndarray, node: int, axis: Axis) -> float:
    below = edges[np.uintp(node - axis[0])] if axis[1] > 0 else 0.0
    above = edges[np.uintp(node + axis[0])] if axis[1] < axis[2] else 0.0
    return edges[np.uintp(node)] + 0.5 * (below + above)
