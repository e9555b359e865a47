"""How much memory this job may use on its node, and how much of it the allocator keeps."""

import ctypes
import functools
import os
from collections.abc import Iterator
from pathlib import Path

GIB = 2**30

# mallopt's parameters: the freed memory that is kept, and the least size that is mapped anew.
_MALLOC = {"TRIM_THRESHOLD": (-1, 2**26), "MMAP_THRESHOLD": (-3, 2**25)}


@functools.cache
def keep_freed_memory() -> None:
    """Or glibc returns a batch's arrays to the system, and the next batch faults on every page."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt and not any(f"MALLOC_{name}_" in os.environ for name in _MALLOC):
        for parameter, value in _MALLOC.values():
            mallopt(parameter, value)


def node_memory() -> int:
    """Bytes: the least of the physical memory and the limits set by control groups and SLURM."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_control_group_limits(), *_slurm_limits()])


def _control_group_limits() -> Iterator[int]:
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for directory in (own, *own.parents):
            try:
                yield int(Path("/sys/fs/cgroup", controllers, directory, name).read_text())
            except (OSError, ValueError):  # no such group here, or "max"
                continue


def _slurm_limits() -> Iterator[int]:
    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdigit() else 0

    per_cpu = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    if mebibytes := number("SLURM_MEM_PER_NODE") or per_cpu:
        yield mebibytes * 2**20
