"""How near each kernel comes to one core's measured limits of arithmetic and of memory.

Operations and bytes are the least that the kernel's algorithm needs. The memory's limit is that of
a loop which reads two arrays and writes one of them, of as many bytes in all as the kernel's.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from common import least_time, on_one_core, show
from fine_levels import FlowCell

from mlmc_hpc.fields.hartley import Hartley
from mlmc_hpc.machine.jit import bare
from mlmc_hpc.noise import normals
from mlmc_hpc.solvers.exponential import exponential
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, splat, store
from mlmc_hpc.solvers.redblack import Layer, sweep

_PHILOX, _BOX_MULLER, _EXP = 80, 68, 42  # operations of a call, on integers or floats


class Kernel(NamedTuple):
    name: str
    call: Callable[[], object]
    operations: float
    moved: float  # doubles
    held: float  # doubles


@bare
def _multiply_add(values: np.ndarray, turns: int) -> None:
    """Six chains of vectors, so that none waits for its own last result."""
    a, b, c = load(values, 0), load(values, LANES), load(values, 2 * LANES)
    d, e, f = load(values, 3 * LANES), load(values, 4 * LANES), load(values, 5 * LANES)
    x = splat(values[-1])
    for _ in range(turns):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
    store(values, 0, a + b + c + d + e + f)


@bare
def _stream(x: np.ndarray, y: np.ndarray, turns: int) -> None:
    for _ in range(turns):
        for i in range(0, x.size, LANES):
            store(x, i, load(x, i) + load(y, i))


def operations_per_second(turns: int = 10**7) -> float:
    values = np.full(7 * LANES, 0.5)
    return 12 * LANES * turns / least_time(lambda: _multiply_add(values, turns))


def doubles_per_second(held: float) -> float:
    size = int(held) // (2 * LANES) * LANES
    x, y, turns = aligned_zeros(size), aligned_zeros(size), 2**23 // size + 1
    y += 1
    return 3 * size * turns / least_time(lambda: _stream(x, y, turns))


def kernels() -> Iterator[Kernel]:
    count = 2**18
    operations = count / 2 * (_PHILOX + _BOX_MULLER)
    yield Kernel("noise", lambda: normals(1, 0, 0, count), operations, count, count)
    x = normals(1, 0, 0, count)
    yield Kernel("exp", lambda: exponential(x), _EXP * count, 2 * count, 2 * count)
    for period, batch in ((16, 808), (576, 1), (4608, 1)):
        yield _hartley(period, batch)
    for level in (0, 2):
        yield _cholesky(level)
        yield _star_mesh(level)
    for dimension, level in ((2, 4), (2, 8), (3, 4)):
        yield from _on_a_fine_grid(FlowCell(dimension, level))


def _hartley(period: int, batch: int) -> Kernel:
    transform, count = Hartley(period), period // 2 + 1
    x = normals(1, 0, 0, batch * period**2).reshape(batch, period, period)
    operations, size = 2.5 * x.size * np.log2(period), x.size * (1 + count / period)
    return Kernel(f"FFT, {period}^2", lambda: transform(x, count), operations, size, size)


def _cholesky(level: int) -> Kernel:
    """The factor of one vector of samples is written once, and read three times."""
    cell, batch = FlowCell(2, level), 64
    _, *system = cell.engine._assemble(cell.fields[0].repeat(batch, axis=0))
    columns = np.diff(cell.solver.pattern.starts).astype(float)
    operations, moved = (columns**2 + 4 * columns).sum(), 4 * columns.sum() + 4 * cell.grid.nodes
    held = LANES * columns.sum() + 4 * batch * cell.grid.nodes
    name = f"Cholesky, {cell.grid.cells}^2"
    return Kernel(name, lambda: cell.solver.solve(*system), batch * operations, batch * moved, held)


def _star_mesh(level: int) -> Kernel:
    """A red node with n neighbours left takes n² operations, and a black one 20."""
    cell, batch = FlowCell(2, level), 64
    edges = cell.engine._network.conductance(cell.fields[0].repeat(batch, axis=0))
    reduction = cell.engine._star_mesh
    ends = reduction._schedule.ends.repeat(4)
    operations = batch * ((ends - np.arange(ends.size) + 1) ** 2 + 20.0).sum()
    name = f"star-mesh, {cell.grid.cells}^2"
    return Kernel(name, lambda: reduction(edges), operations, edges.size, edges.size)


def _on_a_fine_grid(cell: FlowCell) -> Iterator[Kernel]:
    cell.engine(field := cell.fields[0])
    d, nodes, size = (
        cell.grid.dimension,
        cell.grid.nodes,
        f"{cell.grid.cells}^{cell.grid.dimension}",
    )
    operations = nodes * (_EXP + len(cell.engine._network._paths.axes) * (2 * d + 1) + 4)
    moved = nodes * (d + 2)
    yield Kernel(
        f"assembly, {size}", lambda: cell.engine._assemble(field), operations, moved, moved
    )

    grids, finest = cell.solver._hierarchy.grids, Layer(*cell.solver._hierarchy.layers[0])
    arguments = grids, finest, grids.direction, -1.0, grids.direction, grids.image
    moved = nodes / 2 * (2 * d + 3)
    yield Kernel(f"sweep, {size}", lambda: sweep(*arguments), nodes * (4 * d + 2), moved, moved)


def row(kernel: Kernel, peak: float) -> list[str]:
    seconds, bandwidth = least_time(kernel.call, 7), doubles_per_second(kernel.held)
    rate, flow = kernel.operations / seconds, kernel.moved / seconds
    arithmetic = f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"
    memory = f"{8e-9 * flow:.1f}", f"{8e-9 * bandwidth:.0f}", f"{flow / bandwidth:.0%}"
    return [kernel.name, *arithmetic, f"{8 * kernel.held / 2**20:.1f}", *memory]


if __name__ == "__main__":
    on_one_core()
    peak = operations_per_second()
    header = ["kernel", "Gop/s", f"of {peak / 1e9:.0f}", "MiB", "GB/s", "limit", "of it"]
    show(header, [row(each, peak) for each in kernels()])
