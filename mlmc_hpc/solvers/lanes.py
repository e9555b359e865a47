"""SIMD vectors for compiled code, with + − * / and unaligned loads and stores.

A vector is a cache line of 8 doubles. LLVM maps it to the registers of the machine at hand:
one of AVX-512, two of AVX2 or four of NEON, so the order of all sums is the same on each.
"""

import importlib
from pathlib import Path

import numpy as np

from mlmc_hpc.machine.jit import Deferred, load_numba
from mlmc_hpc.machine.machine_code import digest

LANES = 8
_CACHE_LINE = 64


def aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES)
    skip = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[skip : skip + size]


class _Intrinsic(Deferred):
    def __init__(self, name: str) -> None:
        def make() -> object:
            load_numba()
            return getattr(importlib.import_module("mlmc_hpc.solvers.intrinsics"), name)

        super().__init__(make, make)
        self._name = name

    def sources(self) -> set[str]:
        return {self._name, self._digest, digest(Path(__file__).with_name("intrinsics.py"))}


load = _Intrinsic("load")
store = _Intrinsic("store")
prefetch = _Intrinsic("prefetch")
splat = _Intrinsic("splat")
interleave = _Intrinsic("interleave")
total = _Intrinsic("total")
