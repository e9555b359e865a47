"""The grids of a multigrid hierarchy, with their nodes stored by colour.

With an even number of cells every stride is odd, so red node t is node 2t, black node t is node
2t + 1, and all neighbours lie at fixed offsets in the other colour's array: a sweep is a few
contiguous vector loads, in any dimension. Scaled to a unit diagonal, the operator is
[[I, −C], [−Cᵀ, I]], and eliminating the black nodes leaves S = I − C Cᵀ on the red ones.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, splat, store, total

_PAGE = 512  # doubles


class Layer(NamedTuple):
    """Where one grid lies in the arrays by colour. Zeros part it from the next, for overruns."""

    start: int
    stop: int
    margin: int
    side: int  # nodes


class Coloured(NamedTuple):
    """Each array holds all the grids."""

    axes: tuple[int, ...]  # a tuple, so that loops over it are unrolled
    red_free: np.ndarray
    black_free: np.ndarray
    couplings: np.ndarray  # rows like the arrays below: forward, then backward, by rising stride
    red_root: np.ndarray  # √diagonal, and zero on fixed nodes
    red_scale: np.ndarray  # 1 / √diagonal, and zero on fixed nodes
    black_scale: np.ndarray
    red_source: np.ndarray
    black_source: np.ndarray
    red: np.ndarray
    black: np.ndarray
    image: np.ndarray  # of the last sweep
    direction: np.ndarray
    iterate: np.ndarray


def colour(grids: Sequence[Grid]) -> tuple[list[Layer], Coloured]:
    """`grids` fall in size, and the smallest is stored first."""
    layers, end, dimension = list[Layer](), 0, grids[0].dimension
    for grid in reversed(grids):
        margin = _rounded(sum(grid.strides) // 2 + 4 * LANES, LANES)
        stop = end + margin + _rounded((grid.nodes + 1) // 2, LANES)
        layers.insert(0, Layer(end + margin, stop, margin, grid.cells + 1))
        end = stop + margin
    # Arrays that lay a whole number of pages apart would contend for the same lines of the cache.
    pitch = _rounded(end, _PAGE) + 3 * LANES
    free = np.zeros((pitch, 2), bool)
    for grid, layer in zip(grids, layers, strict=True):
        free[layer.start :].ravel()[: grid.nodes] = grid.free
    rows = aligned_zeros((2 * dimension + 10) * pitch).reshape(-1, pitch)
    arrays = *free.T.copy(), rows[: 2 * dimension].ravel(), *rows[2 * dimension :]
    return layers, Coloured(tuple(range(dimension)), *arrays)


def _rounded(size: int, unit: int) -> int:
    return -(-size // unit) * unit


@inlined
def _from_black(grids: Coloured, layer: Layer, black: np.ndarray, t: int) -> Any:
    """(C black)[t:]"""
    value, stride, at, pitch = splat(0.0), 1, t, black.size
    for _ in range(len(grids.axes)):
        value += load(grids.couplings, at) * load(black, t + stride // 2)
        value += load(grids.couplings, at + pitch) * load(black, t - stride // 2 - 1)
        stride, at = stride * layer.side, at + 2 * pitch
    return value


@inlined
def _from_red(grids: Coloured, layer: Layer, red: np.ndarray, t: int) -> Any:
    """(Cᵀ red)[t:]"""
    value, stride, row, pitch = splat(0.0), 1, 0, red.size
    for _ in range(len(grids.axes)):
        behind, ahead = t - stride // 2, t + stride // 2 + 1
        value += load(grids.couplings, row + behind) * load(red, behind)
        value += load(grids.couplings, row + pitch + ahead) * load(red, ahead)
        stride, row = stride * layer.side, row + 2 * pitch
    return value


@bare
def set_operator(grids: Coloured, layer: Layer, conductance: np.ndarray) -> None:
    """Store the scaled operator, from conductances laid out [axis, node]."""
    start, stop, dimension = layer.start, layer.stop, len(grids.axes)
    couplings, pitch, nodes = grids.couplings, grids.red.size, layer.side**dimension
    for k in range(dimension):
        stride, edges = layer.side**k, conductance[(dimension - 1 - k) * nodes :]
        forward = couplings[2 * k * pitch + start :]
        backward = couplings[(2 * k + 1) * pitch + start + stride // 2 + 1 :]
        for t in range((nodes - stride) // 2):
            forward[t], backward[t] = edges[2 * t], edges[2 * t + 1]

    for t in range(start, stop, LANES):
        red = black = splat(0.0)
        for k in range(dimension):
            row, half = 2 * k * pitch + t, layer.side**k // 2
            red += load(couplings, row) + load(couplings, row + pitch)
            black += load(couplings, row - half) + load(couplings, row + pitch + half + 1)
        store(grids.red_root, t, red)
        store(grids.black_scale, t, black)
    _inverse_roots(grids.red_root[start:stop], grids.red_free[start:], grids.red_scale[start:])
    blacks = grids.black_scale[start:stop]
    _inverse_roots(blacks, grids.black_free[start:], grids.image[start:])

    for t in range(start, stop, LANES):
        scale = load(grids.red_scale, t)
        store(grids.red_root, t, scale * load(grids.red_root, t))
        store(grids.black_scale, t, load(grids.image, t))
        for k in range(dimension):
            row, half = 2 * k * pitch + t, layer.side**k // 2
            for at, other in ((row, t + half), (row + pitch, t - half - 1)):
                store(couplings, at, scale * load(grids.image, other) * load(couplings, at))


@inlined
def _inverse_roots(values: np.ndarray, free: np.ndarray, result: np.ndarray) -> None:
    for t in range(values.size):
        inverse = 1 / np.sqrt(values[t])
        result[t] = inverse if free[t] else 0.0


@bare
def sweep(
    grids: Coloured, layer: Layer, base: np.ndarray, sign: float, red: np.ndarray, out: np.ndarray
) -> float:
    """out = base + sign · C Cᵀ red, which may overwrite `red`. Returns base · out.

    The red sweep follows the black one by a margin, and so finds the couplings in the cache.
    """
    product = splat(0.0)
    for ahead in range(layer.start, layer.stop + layer.margin, LANES):
        if ahead < layer.stop:
            store(grids.black, ahead, _from_red(grids, layer, red, ahead))
        t = ahead - layer.margin
        if t >= layer.start:
            given = load(base, t)
            value = given + splat(sign) * _from_black(grids, layer, grids.black, t)
            store(out, t, value)
            product += given * value
    return total(product)


@bare
def smoothed_residual(grids: Coloured, layer: Layer) -> None:
    """Leaves in `image` the unscaled residual of the first guess red = red_source."""
    for ahead in range(layer.start, layer.stop + layer.margin, LANES):
        if ahead < layer.stop:
            store(grids.black, ahead, _from_red(grids, layer, grids.red_source, ahead))
        t = ahead - layer.margin
        if t >= layer.start:
            value = _from_black(grids, layer, grids.black, t)
            store(grids.image, t, load(grids.red_root, t) * value)


@bare
def eliminate_black(grids: Coloured, layer: Layer, source: np.ndarray) -> float:
    """Turn A u = source into S red = red_source. Returns the energy that this accounts for."""
    start, half = layer.start, layer.side ** len(grids.axes) // 2
    red, black = grids.red_source[start:], grids.black_source[start:]
    red_scale, black_scale = grids.red_scale[start:], grids.black_scale[start:]
    for t in range(half):
        red[t], black[t] = red_scale[t] * source[2 * t], black_scale[t] * source[2 * t + 1]
    red[half] = red_scale[half] * source[2 * half]
    energy = splat(0.0)
    for t in range(start, layer.stop, LANES):
        value = load(grids.red_source, t) + _from_black(grids, layer, grids.black_source, t)
        store(grids.red_source, t, value)
        energy += load(grids.black_source, t) * load(grids.black_source, t)
    return total(energy)


@bare
def recover_black(grids: Coloured, layer: Layer, red: np.ndarray, solution: np.ndarray) -> None:
    """Turn a solution of S red = red_source into one of A u = source."""
    start, half = layer.start, layer.side ** len(grids.axes) // 2
    for t in range(start, layer.stop, LANES):
        value = load(grids.black_source, t) + _from_red(grids, layer, red, t)
        store(grids.black, t, load(grids.black_scale, t) * value)
    reds, blacks, scale = red[start:], grids.black[start:], grids.red_scale[start:]
    for t in range(half):
        solution[2 * t], solution[2 * t + 1] = scale[t] * reds[t], blacks[t]
    solution[2 * half] = scale[half] * reds[half]
