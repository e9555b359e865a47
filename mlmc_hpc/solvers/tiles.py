"""Eight vectors as a square matrix."""

from typing import Any

from mlmc_hpc.machine.jit import inlined
from mlmc_hpc.solvers.lanes import interleave


@inlined
def transposed(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> tuple[Any, ...]:
    """By three perfect shuffles."""
    for _ in range(3):
        (a, b), (c, d), (e, f), (g, h) = (
            interleave(a, e),
            interleave(b, f),
            interleave(c, g),
            interleave(d, h),
        )
    return a, b, c, d, e, f, g, h
