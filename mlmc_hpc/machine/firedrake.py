"""Importing Firedrake without its side effects on the process."""

import importlib.util
import sys
from types import ModuleType

from mlmc_hpc.machine.caches import cache_for


def is_installed() -> bool:
    return importlib.util.find_spec("firedrake") is not None


def use_our_cache() -> None:
    """Firedrake compiles for the native processor, but leaves that out of its cache keys."""
    cache_for("FIREDRAKE_CACHE_DIR", "firedrake")


def load() -> ModuleType:
    """The first call is collective over all ranks of the job."""
    use_our_cache()
    # mpi4py asks MPI for the thread support that the coordinator needs; PETSc would not.
    from mpi4py import MPI  # noqa: F401

    arguments, sys.argv = sys.argv, [sys.argv[0], "-no_signal_handler", "-options_left", "no"]
    try:
        return importlib.import_module("firedrake")
    finally:
        sys.argv = arguments
