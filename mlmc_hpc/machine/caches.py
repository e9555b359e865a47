"""Directories for compiled kernels, and for what else is dear to make in every process.

Kernels are compiled for the processor at hand, and a cluster's nodes share a home directory but
not always a processor, so each processor model gets a directory of its own.
"""

import contextlib
import functools
import hashlib
import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path

_IDENTIFYING_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")
_DIGEST_BYTES = 32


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


def kept(folder: str, name: str, key: object, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, from a file if it has been made for a key of the same `repr` before."""
    path = kernel_cache() / folder / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"
    if (content := _read(path)) is None:
        _write(path, content := make())
    return content


def _read(path: Path) -> bytes | None:
    """Damaged code would crash the loader, so each file starts with the digest of the rest."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_DIGEST_BYTES:]
    return content if stored[:_DIGEST_BYTES] == hashlib.sha256(content).digest() else None


def _write(path: Path, content: bytes) -> None:
    """Ranks may do this at the same time. On a full disk the content is only not kept."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as directory:
            partial = Path(directory, path.name)
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
