"""Keeping glibc from handing a sweep's temporary arrays back to the kernel after every block.

Dask starts workers with MALLOC_TRIM_THRESHOLD_, which also pins the size above which each array is
mapped afresh at 128 kB. The page faults then add a third to the time of a pass.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

# The options of mallopt(3).
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# Above a block's temporaries, and below the usual chunk.
_LARGEST_REUSED = 2**23

_lock = threading.RLock()  # A user may leave during a garbage collection, at any point.
_users = 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Reuse freed memory until the last of any number of overlapping users has left."""
    global _users
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    tuned_by_user = "MALLOC_MMAP_THRESHOLD_" in os.environ
    if not trim.isdigit() or tuned_by_user or platform.libc_ver()[0] != "glibc":
        yield
        return
    with _lock:
        _users += 1
        _set(trim=4 * _LARGEST_REUSED, mmap=_LARGEST_REUSED)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set(trim=int(trim), mmap=2**17)
                _libc().malloc_trim(0)


def _set(trim: int, mmap: int) -> None:
    _libc().mallopt(_TRIM_THRESHOLD, trim)
    _libc().mallopt(_MMAP_THRESHOLD, mmap)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
