"""The one way in which this package compiles with Numba."""

from collections.abc import Callable
from typing import Any

import numba

from mlmc_hpc.machine.caches import cache_for

numba.config.CACHE_DIR = cache_for("NUMBA_CACHE_DIR", "numba")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile and cache a function.

    It releases the interpreter lock, so that the coordinator's thread runs meanwhile. Division by
    zero gives inf or NaN instead of raising, so that one bad sample leaves its batch alone.
    """
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into the kernels that call it."""
    return numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True)(function)
