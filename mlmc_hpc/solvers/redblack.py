"""One grid of the multigrid hierarchy, with its nodes stored by colour.

With an even number of cells every stride is odd, so red node t is node 2t, black node t is node
2t + 1, and all neighbours lie at fixed offsets in the other colour's array: a sweep is a few
contiguous vector loads, in any dimension. Scaled to a unit diagonal, the operator is
[[I, −C], [−Cᵀ, I]], and eliminating the black nodes leaves S = I − C Cᵀ on the red ones.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import kernel
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, splat, store


class Coloured(NamedTuple):
    """Arrays by colour are views into zeros, so that a sweep may read past both of their ends."""

    strides: np.ndarray
    offsets: np.ndarray  # black neighbour k of red node t is t + offsets[k]
    free: np.ndarray
    twins: np.ndarray  # the red node under each coarse node
    faces: np.ndarray  # (red node at the centre of a coarse face, its four coarse corners)
    pitch: int
    couplings: np.ndarray  # C[t, t + offsets[k]] is stored at k · pitch + t
    red_root: np.ndarray  # √diagonal, and zero on fixed nodes
    red_scale: np.ndarray  # 1 / √diagonal, and zero on fixed nodes
    black_scale: np.ndarray
    red_source: np.ndarray
    black_source: np.ndarray
    red: np.ndarray
    black: np.ndarray
    residual: np.ndarray
    zeros: np.ndarray
    coarse_source: np.ndarray
    coarse_solution: np.ndarray


def colour(grid: Grid) -> Coloured:
    size = _whole_vectors((grid.nodes + 1) // 2)
    margin = _whole_vectors(grid.strides[0] // 2 + 1)
    pitch = size + margin

    def padded(rows: int = 1) -> np.ndarray:
        return aligned_zeros(margin + rows * pitch)[margin:-margin]

    coarse = grid.coarser()
    twins = np.arange(grid.nodes).reshape(grid.shape)[(slice(None, None, 2),) * grid.dimension]
    faces = []
    for a, b in itertools.combinations(range(grid.dimension), 2):
        corner = np.flatnonzero(np.maximum(coarse.position(a), coarse.position(b)) < coarse.cells)
        centre = twins.ravel()[corner] + grid.strides[a] + grid.strides[b]
        along, across = coarse.strides[a], coarse.strides[b]
        corners = corner[:, None] + [0, along, across, along + across]
        faces.append(np.column_stack([centre // 2, corners]))
    return Coloured(
        np.array(grid.strides),
        np.array([(sign * stride - 1) // 2 for stride in grid.strides for sign in (1, -1)]),
        grid.free,
        (twins.ravel() // 2).astype(np.uint32),
        np.concatenate(faces).astype(np.uint32),
        pitch,
        padded(2 * grid.dimension),
        *(padded() for _ in range(9)),
        *(np.zeros(coarse.nodes) for _ in range(2)),
    )


def _whole_vectors(size: int) -> int:
    return -(-size // LANES) * LANES


@kernel
def set_operator(grid: Coloured, conductance: np.ndarray) -> None:
    """Store the scaled operator, from conductances laid out [axis, node]."""
    couplings, pitch, offsets, nodes = grid.couplings, grid.pitch, grid.offsets, grid.free.size
    for axis, stride in enumerate(grid.strides):
        edges = conductance[axis * nodes : (axis + 1) * nodes]
        forward = couplings[2 * axis * pitch :]
        backward = couplings[(2 * axis + 1) * pitch + (stride + 1) // 2 :]
        for t in range((nodes - stride) // 2):
            forward[t], backward[t] = edges[2 * t], edges[2 * t + 1]

    for t in range(0, grid.red.size, LANES):
        red = black = splat(0.0)
        for k in range(offsets.size):
            red += load(couplings, k * pitch + t)
            black += load(couplings, k * pitch + t - offsets[k])
        store(grid.red_root, t, red)
        store(grid.black_scale, t, black)
    for t in range((nodes + 1) // 2):
        root = np.sqrt(grid.red_root[t])
        grid.red_root[t] = root if grid.free[2 * t] else 0
        grid.red_scale[t] = 1 / root if grid.free[2 * t] else 0
    for t in range(nodes // 2):
        scale = 1 / np.sqrt(grid.black_scale[t])
        grid.black_scale[t] = scale if grid.free[2 * t + 1] else 0

    for k in range(offsets.size):
        for t in range(0, grid.red.size, LANES):
            scale = load(grid.red_scale, t) * load(grid.black_scale, t + offsets[k])
            store(couplings, k * pitch + t, scale * load(couplings, k * pitch + t))


@kernel
def to_red(grid: Coloured, base: np.ndarray, black: np.ndarray, result: np.ndarray) -> None:
    """result = base + C black"""
    couplings, pitch, offsets = grid.couplings, grid.pitch, grid.offsets
    for t in range(0, result.size, LANES):
        value = load(base, t)
        for k in range(offsets.size):
            value += load(couplings, k * pitch + t) * load(black, t + offsets[k])
        store(result, t, value)


@kernel
def to_black(grid: Coloured, base: np.ndarray, red: np.ndarray, result: np.ndarray) -> None:
    """result = base + Cᵀ red"""
    couplings, pitch, offsets = grid.couplings, grid.pitch, grid.offsets
    for t in range(0, result.size, LANES):
        value = load(base, t)
        for k in range(offsets.size):
            value += load(couplings, k * pitch + t - offsets[k]) * load(red, t - offsets[k])
        store(result, t, value)


@kernel
def eliminate_black(grid: Coloured, source: np.ndarray) -> None:
    """Turn A u = source into S red = red_source."""
    for t in range((source.size + 1) // 2):
        grid.red_source[t] = grid.red_scale[t] * source[2 * t]
    for t in range(source.size // 2):
        grid.black_source[t] = grid.black_scale[t] * source[2 * t + 1]
    to_red(grid, grid.red_source, grid.black_source, grid.red_source)


@kernel
def recover_black(grid: Coloured, red: np.ndarray, solution: np.ndarray) -> None:
    """Turn a solution of S red = red_source into one of A u = source."""
    to_black(grid, grid.black_source, red, grid.black)
    for t in range((solution.size + 1) // 2):
        solution[2 * t] = grid.red_scale[t] * red[t]
    for t in range(solution.size // 2):
        solution[2 * t + 1] = grid.black_scale[t] * grid.black[t]


@kernel
def smooth_and_restrict(grid: Coloured) -> None:
    """Take red = red_source as the first guess, and restrict its residual to `coarse_source`."""
    to_black(grid, grid.zeros, grid.red_source, grid.black)
    to_red(grid, grid.zeros, grid.black, grid.residual)
    residual, root, coarse, faces = grid.residual, grid.red_root, grid.coarse_source, grid.faces
    for j, t in enumerate(grid.twins):
        coarse[j] = root[t] * residual[t]
    for face in range(len(faces)):
        share = 0.25 * root[faces[face, 0]] * residual[faces[face, 0]]
        for corner in range(1, 5):
            coarse[faces[face, corner]] += share


@kernel
def prolong_and_smooth(grid: Coloured) -> None:
    """The transpose of `smooth_and_restrict`: leaves the corrected guess in `red`."""
    red, root, coarse, faces = grid.red, grid.red_root, grid.coarse_solution, grid.faces
    for j, t in enumerate(grid.twins):
        red[t] = grid.red_source[t] + root[t] * coarse[j]
    for face in range(len(faces)):
        t, corners = faces[face, 0], 0.0
        for corner in range(1, 5):
            corners += coarse[faces[face, corner]]
        red[t] = grid.red_source[t] + 0.25 * root[t] * corners
    to_black(grid, grid.zeros, red, grid.black)
    to_red(grid, grid.red_source, grid.black, red)


@kernel
def clear(grid: Coloured) -> None:
    """Wipe the NaNs that a failed solve leaves where no later solve writes."""
    for array in (grid.couplings, grid.red_root, grid.black_scale, grid.red_source, grid.red):
        array[:] = 0
