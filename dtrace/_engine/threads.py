"""This process's threads: how many there are, a pool of them, and BLAS kept out of their way."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import dask
import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from dtrace._internals import running_key, set_blas_threads

T = TypeVar("T")

_this_thread = threading.local()
# Not the thread's own, since a task's fits that share passes run on threads that it starts.
_in_pool = ContextVar("within a task of a pool", default=False)


def local_threads() -> int:
    """Dask's `num_workers` if it is set, else the cores that this process may use."""
    if _in_pool.get() or in_worker_task():
        return 1  # The other cores have work of their own, and waiting on a full pool deadlocks.
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    if configured := dask.config.get("num_workers", None):
        return max(1, int(configured))
    if hasattr(os, "sched_getaffinity"):
        return min(CPU_COUNT, len(os.sched_getaffinity(0)))
    return CPU_COUNT


def in_worker_task() -> bool:
    return running_key() is not None


class Pool:
    """Threads that start when first needed, and end when the pool is dropped."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._executor = ThreadPoolExecutor(threads, "dtrace")

    def submit(self, fn: Callable[..., T], *args: Any) -> Future[T]:
        # The context carries NumPy's error state.
        return self._executor.submit(copy_context().run, _with_serial_blas, fn, *args)


def local_pool() -> Pool:
    """The pool of `local_threads` threads that this process's fits share."""
    return _pool(local_threads(), os.getpid())


def local_map(fn: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`[fn(item) for item in items]`, on a pool of threads that outlives the call."""
    items = list(items)
    if len(items) < 2 or (pool := local_pool()).threads == 1:
        return [fn(item) for item in items]
    futures = [pool.submit(fn, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def _with_serial_blas(fn: Callable[..., T], *args: Any) -> T:
    _in_pool.set(True)
    with blas.limited(1):
        return fn(*args)


def _prime_blas() -> None:
    """Make one wide product, which takes 2 ms, unless this thread did so within the last second.

    OpenBLAS's narrow float32 products can run at a third of their speed until a wide one has used
    the same work buffer. Threads borrow buffers from a pool, so once would not reach them all.
    """
    if time.monotonic() > getattr(_this_thread, "primed_until", -np.inf):
        np.zeros((256, 96), np.float32) @ np.zeros((96, 1024), np.float32)
        _this_thread.primed_until = time.monotonic() + 1


@cache
def _pool(threads: int, process: int) -> Pool:
    """One pool for each size and process, since a forked child inherits no threads."""
    return Pool(threads)


class _Blas:
    """Holds BLAS to the least of any number of overlapping limits, until the last is lifted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits: list[int] = []
        self._modules_at_scan = 0
        self._libraries: list[Any] = []
        self._originals: dict[str, tuple[Any, int]] = {}

    @contextmanager
    def limited(self, threads: int) -> Iterator[None]:
        with self._lock:
            # A scan takes milliseconds, and only an import can have loaded another library.
            if self._modules_at_scan != len(sys.modules):
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                self._modules_at_scan = len(sys.modules)
            for library in self._libraries:
                self._originals.setdefault(library.filepath, (library, library.num_threads))
            self._limits.append(threads)
            self._apply()
        try:
            _prime_blas()
            yield
        finally:
            with self._lock:
                self._limits.remove(threads)
                self._apply()
                if not self._limits:
                    self._originals.clear()

    def _apply(self) -> None:
        for library, original in self._originals.values():
            set_blas_threads(library, min([original, *self._limits]))


blas = _Blas()
