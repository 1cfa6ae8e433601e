"""How much memory this process may use, which in a container or a batch job is not the host's.

`distributed.system` knows most of this, but importing `distributed` would slow every local fit.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def driver_memory() -> int:
    """The least of the host's memory and this process's cgroup and resource limits, in bytes."""
    return min(psutil.virtual_memory().total, *_cgroup_limits(), *_resource_limits(), sys.maxsize)


def available_memory() -> int:
    """The bytes that this process can still take, from the host and within its own limits."""
    unused = driver_memory() - psutil.Process().memory_info().rss
    return max(0, min(psutil.virtual_memory().available, unused))


def _cgroup_limits() -> Iterator[int]:
    """A container's limit is at the root of its tree, and a SLURM job's some way down."""
    groups = {Path()}
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        version_1 = "memory" / group / "memory.limit_in_bytes"
        for file in (group / "memory.max", group / "memory.high", version_1):
            with suppress(OSError, ValueError):  # No such version of cgroups, or "max".
                yield int((_CGROUPS / file).read_text())


def _resource_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                yield limit
