"""Directories for compiled kernels.

Kernels are compiled for the processor at hand, and a cluster's nodes share a home directory but
not always a processor, so each processor model gets a directory of its own.
"""

import functools
import hashlib
import os
import platform
import tempfile
from pathlib import Path

_IDENTIFYING_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")


def processor_key(cpuinfo: str) -> str:
    """A short name that differs between processors whose machine code may differ."""
    lines = {line for line in cpuinfo.splitlines() if line.startswith(_IDENTIFYING_FIELDS)}
    digest = hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()
    return f"{platform.machine()}-{digest[:12]}"


@functools.cache
def kernel_cache() -> Path:
    """A writable directory: in the user's cache if possible, otherwise a temporary one."""
    cpuinfo = Path("/proc/cpuinfo")
    key = processor_key(cpuinfo.read_text() if cpuinfo.exists() else platform.processor())
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    temporary = Path(tempfile.gettempdir())
    for root in (home / "mlmc-hpc", temporary / f"mlmc-hpc-{os.getuid()}"):
        directory = root / "kernels" / key
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Code is loaded from here, so a directory that someone else made will not do.
            if root.stat().st_uid == os.getuid():
                directory.mkdir(parents=True, exist_ok=True)
                if os.access(directory, os.W_OK):
                    return directory
        except OSError:
            continue
    return Path(tempfile.mkdtemp(prefix="mlmc-hpc-"))


def cache_for(variable: str, name: str) -> str:
    """Point a library's cache variable at our directory, unless the user has set it."""
    if not os.environ.get(variable):
        os.environ[variable] = str(kernel_cache() / name)
    return os.environ[variable]
