"""How much memory, and how many cores, this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def require_memory(size: float, cause: str, cure: str) -> None:
    """Refuse a run that needs more than half of the tightest limit."""
    room, source = min(_memory_limits())
    if size > room / 2:
        raise ValueError(
            f"{cause} would need {size / 1e9:,.2f} GB of memory, more than half of the "
            f"{room / 1e9:.2f} GB {source}; {cure}"
        )


def _memory_limits() -> Iterator[tuple[float, str]]:
    if sys.platform == "win32":
        yield 16e9, "that are assumed on Windows"
        return
    import resource

    page, mapped, resident = os.sysconf("SC_PAGE_SIZE"), 0, 0
    yield page * os.sysconf("SC_PHYS_PAGES"), "of this machine"
    with suppress(OSError):
        mapped, resident = (page * int(n) for n in (_PROCESS / "statm").read_text().split()[:2])
    for kind, used, flag in (
        (resource.RLIMIT_AS, mapped, "v"),
        (resource.RLIMIT_DATA, resident, "d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - used, f"that 'ulimit -{flag}' leaves"
    for group, is_version_2 in _groups("memory"):
        path = group / ("memory.max" if is_version_2 else "memory.limit_in_bytes")
        with suppress(OSError, ValueError):  # absent, or "max"
            yield int(path.read_text()) - resident, "that the container or job leaves"


def cores() -> int:
    """Those that it may run on, or fewer if its container has a quota of processor time."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group, is_version_2 in _groups("cpu"):
        names = ["cpu.max"] if is_version_2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):  # absent, or "max"
            quota, period = (int(n) for name in names for n in (group / name).read_text().split())
            if quota > 0:
                count = min(count, math.ceil(quota / period))
    return count


def _groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """The folder of each group that holds this process, and whether it is of cgroups version 2."""
    with suppress(OSError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                if not controllers:
                    yield _CGROUPS / level, True
                elif controller in controllers.split(","):
                    yield _CGROUPS / controller / level, False
