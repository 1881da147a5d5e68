"""How much memory there is, and how to keep mapped files from filling it."""

import mmap
from pathlib import Path
from typing import Any

import numpy as np

from finn.core import checks

DEFAULT_MAX_MEMORY = 128 * 2**20

_ALWAYS_FITS = 256 * 2**20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def budget(max_memory: float | None) -> int:
    """Resolve a ``max_memory=`` argument to bytes."""
    if max_memory is None:
        return DEFAULT_MAX_MEMORY
    return int(checks.positive("max_memory", max_memory))


def readable_size(n_bytes: float) -> str:
    """Format a size, as in "51.5 GiB"."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if n_bytes < 1024:
            return f"{n_bytes:.4g} {unit}"
        n_bytes /= 1024
    return f"{n_bytes:.4g} TiB"


def require_memory(n_bytes: int, remedy: str) -> None:
    """Refuse a result that cannot fit, before the system kills the process over it."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := _available()):
        raise ValueError(
            f"The result needs {readable_size(n_bytes)}, but only {readable_size(free)} of "
            f"memory is free. {remedy}"
        )


def memory_map_of(array: Any) -> "np.memmap[Any, Any] | None":
    """Return the mapped file that an array is a view of, if there is one."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def release_pages(array: Any) -> None:
    """Drop a memory-mapped array's pages from this process's resident memory."""
    mapped = memory_map_of(array)
    # A copy-on-write map holds the user's changes nowhere else.
    if mapped is not None and mapped.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        pages: Any = mapped.base
        pages.madvise(mmap.MADV_DONTNEED)


def _available() -> int:
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    if hasattr(process, "rlimit") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - used.vms)
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text) - used.rss)
    return max(0, min(limits))
