"""Refusing what cannot fit in memory, before any of it is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

from zoo.errors import InputError


def _group_limits() -> list[int]:
    """Those of the container or the batch job, on Linux: of this process's control group and all above it."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                root = Path("/sys/fs/cgroup", controllers)
                for folder in (own := Path(group.lstrip("/")), *own.parents):
                    with suppress(OSError, ValueError):
                        file = root / folder / ("memory.limit_in_bytes" if controllers else "memory.max")
                        limits.append(int(file.read_text()))
    return limits


def free_bytes() -> int:
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available, *(limit - used.rss for limit in _group_limits())]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free.append(limit - used.vms)
    return max(0, int(min(free)))


def require_memory(numbers: int, what: str, advice: str) -> None:
    """Refuse unless this many `numbers` in float64 fit. `what` needs them."""
    if 8 * numbers > (free := free_bytes()):
        needed = min(8 * numbers, 10**300) / 1e9
        raise InputError(f"{what} needs about {needed:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {advice}")
