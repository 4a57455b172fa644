"""How much memory this process may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def require_memory(size: float, cause: str, cure: str) -> None:
    """Refuse a run that needs more than half of the tightest limit."""
    room, source = min(_limits())
    if size > room / 2:
        raise ValueError(
            f"{cause} would need {size / 1e9:,.2f} GB of memory, more than half of the "
            f"{room / 1e9:.2f} GB {source}; {cure}"
        )


def _limits() -> Iterator[tuple[float, str]]:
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
    for path in _cgroup_files():
        with suppress(OSError, ValueError):  # absent, or "max"
            yield int(path.read_text()) - resident, "that the container or job leaves"


def _cgroup_files() -> Iterator[Path]:
    """The limit of each group that holds this process, in either version of cgroups."""
    with suppress(OSError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                if not controllers:
                    yield _CGROUPS / level / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _CGROUPS / "memory" / level / "memory.limit_in_bytes"
