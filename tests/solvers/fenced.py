"""Runs the kernels with each array against an unreadable page, so that any overrun is a crash."""

import ctypes
import itertools
import mmap

import numpy as np

from mlmc_hpc.fields.hartley import Hartley
from mlmc_hpc.machine import jit
from mlmc_hpc.models.darcy.embedded import EmbeddedEngine
from mlmc_hpc.models.darcy.problem import Outflow, Problem
from mlmc_hpc.noise import normals
from mlmc_hpc.solvers.lu import LaneLu
from mlmc_hpc.solvers.multifrontal import LaneMultifrontal
from tests.sites.test_multigrid import box, multigrid
from tests.solvers.test_multifrontal import random_system

PAGE = mmap.PAGESIZE
mprotect = ctypes.CDLL(None).mprotect
mprotect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int


def fenced(value, at_end, copies):
    if isinstance(value, tuple):
        members = [fenced(each, at_end, copies) for each in value]
        return value._make(members) if hasattr(value, "_make") else tuple(members)
    if not (isinstance(value, np.ndarray) and value.flags.c_contiguous):
        return value
    room = -(-value.nbytes // PAGE) * PAGE
    memory = np.frombuffer(mmap.mmap(-1, room + 2 * PAGE), np.uint8)
    for fence in (0, PAGE + room):
        assert mprotect(memory.ctypes.data + fence, PAGE, 0) == 0
    copy = np.ndarray(value.shape, value.dtype, memory, PAGE + at_end * (room - value.nbytes))
    copy[...] = value
    copies.append((value, copy, value.tobytes()))
    return copy


def fence_kernels(at_end, call=jit._Kernel.__call__):
    def fenced_call(kernel, *arguments):
        copies = []
        call(kernel, *fenced(arguments, at_end, copies))
        for value, copy, before in copies:
            if copy.tobytes() != before:  # two arguments may be one array
                value[...] = copy

    jit._Kernel.__call__ = fenced_call


def results():
    """Sizes on both sides of whole vectors, for each solver."""
    sizes = {1: (1, 2, 9), 2: (1, 3, 8, 34, 44, 46, 48, 64), 3: (2, 5, 8, 12, 14, 16)}
    for dimension, source in itertools.product(sizes, (None, 1.0)):
        for cells in sizes[dimension]:
            engine = EmbeddedEngine(Problem(dimension, source, {"q": Outflow()}), cells)
            nodes = len(engine.points)
            batch = 9 if nodes < 300 else 2
            fields = normals(1, 0, 1, 1 + batch * nodes).reshape(batch, nodes)
            yield engine(fields)["q"]
            yield engine.differentiate(fields, "q")[1](np.ones((batch, 2, 1)))
    for cells, element in itertools.product(([3, 1], [1, 1, 2]), ("p1", "rt0")):
        elements, solver = multigrid(box(cells, element=element), 2)
        yield solver.solve(np.ones((1, len(elements.part))), np.ones((1, elements.system.size)))
    for size, is_symmetric in itertools.product((1, 5, 16, 17, 70), (True, False)):
        system = random_system(size, 6, size, is_symmetric, np.random.default_rng(size))
        solver = (LaneMultifrontal if is_symmetric else LaneLu)(system)
        yield solver.solve(np.ones((9, len(system.matrices))), np.ones((9, size)))
    for period, columns in itertools.product((8, 18, 30, 64), (8, 9, 17, 65)):
        values = normals(1, 0, 0, 2 * period * columns).reshape(2, period, columns)
        yield Hartley(period)(values, max(period // 2 + 1, 8), values[0].ravel())
        yield Hartley(period)(values[:, : period // 2 + 1], period)


if __name__ == "__main__":
    expected = list(results())
    for at_end in (False, True):
        fence_kernels(at_end)
        for found, wanted in zip(results(), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)
