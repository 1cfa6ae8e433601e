"""The one interface through which the layers above reach the data."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, Protocol, Self, TypeVar

from dtrace._data.containers.graphs import blocking
from dtrace._data.containers.imports import if_imported
from dtrace._data.retrying import with_retries
from dtrace._engine.execution.collection import persisted
from dtrace._engine.execution.local import LocalBackend
from dtrace._engine.execution.process import PerProcess, Process
from dtrace._engine.execution.sweep import BadRow, Swept
from dtrace._engine.settings import Settings
from dtrace._engine.threads import blas, in_worker_task, local_threads

T = TypeVar("T")

# Looking for changes to the store takes at most this share of a fit's time.
_WATCH_FRACTION = 0.01


class Backend(Protocol):
    """Where the tasks run."""

    @property
    def threads(self) -> int: ...

    @property
    def processes(self) -> int: ...

    @property
    def memory(self) -> float: ...

    @property
    def round_seconds(self) -> float: ...

    def keep_on_one(self, on_one: bool) -> None: ...

    def prepare(self, fn: Callable[[Any], Any]) -> None: ...

    def map_reduce(
        self, mapper: Callable[..., Any], combine: Callable[..., Any], name: str, features: bool
    ) -> Swept: ...

    def map_rows(self, fn: Callable[[Any], Any], name: str) -> Iterator[Any]: ...

    def close(self) -> None: ...


class Engine:
    """Map-reduce over the chunks of a data set. Use it as a context manager.

    `client` is a `distributed.Client`, "threads" for local threads, or None for the active client
    if there is one. `cache_bytes` bounds the decoded chunks that each process keeps.
    `rounds` counts the round trips to the workers, and `passes` those that swept the features.
    `resident` says whether every prepared chunk was in a cache at the end of the last pass.
    """

    def __init__(self, dataset: Any, client: Any = None, *, cache_bytes: int | None = None) -> None:
        self.rounds = 0
        self.passes = 0
        self.resident = False
        self._dataset = dataset
        self._client = _choose_client(client)
        self._settings = Settings.from_config(cache_bytes)
        self._opened: Backend | None = None
        self._cleanup, self._blas = ExitStack(), ExitStack()
        self._next_look = 0.0

    def __enter__(self) -> Self:
        if not self._dataset._parts:
            raise ValueError(f"{self._dataset._name} has no rows")
        self._check_store()
        with ExitStack() as cleanup:
            cleanup.enter_context(self._blas).enter_context(blas.limited(1))
            if in_worker_task() and (self._client is not None or persisted(self._dataset._parts)):
                from distributed import worker_client

                # This task will wait for others, which may need its place on the worker.
                cleanup.enter_context(worker_client())
            if self._client is None:
                self._opened = LocalBackend(self._dataset._parts, self._settings)
            else:
                from dtrace._engine.cluster.rounds import ClusterBackend

                self._opened = ClusterBackend(self._client, self._dataset, self._settings)
            cleanup.callback(self._backend.close)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._opened = None
        self._cleanup.close()
        if kind is None:
            self._check_store()

    @property
    def is_cluster(self) -> bool:
        return self._client is not None

    @property
    def parts(self) -> Any:
        return self._dataset._parts

    @property
    def chunks(self) -> int:
        return len(self._dataset._parts)

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        return self._backend.threads

    @property
    def processes(self) -> int:
        return self._backend.processes

    @property
    def memory(self) -> float:
        """The least that any worker's limit allows a thread, in bytes; infinite without limits."""
        return self._backend.memory

    @property
    def round_seconds(self) -> float:
        """Roughly what a round costs if it computes nothing and carries little."""
        return self._backend.round_seconds

    def lend_threads(self) -> None:
        """On a cluster, let the driver's own linear algebra use the cores that rounds leave idle.

        It pays for large matrices only: BLAS's threads spin for a while after each call.
        """
        if self._client is not None:
            self._blas.close()
            self._blas.enter_context(blas.limited(local_threads()))

    def keep_on_one(self, on_one: bool) -> None:
        """Have one process sweep all the chunks from now on, or share them out again."""
        self._backend.keep_on_one(on_one)

    def prepare(self, fn: Callable[[Any], Any]) -> None:
        """From now on a chunk is `fn(rows)`, computed once if its `nbytes` fit in the cache."""
        self.resident = False
        self._backend.prepare(fn)

    def map_reduce(
        self, mapper: Callable[[Iterable[Any]], T], combine: Callable[[T, T], T], *, name: str
    ) -> T:
        """Run `mapper` once a thread over that thread's prepared chunks, and combine the results.

        The order of combination is fixed while the workers stay the same, but is not row order.
        `combine` must leave its arguments as they are.
        """
        result = self._round(mapper, combine, name, features=True)
        self.passes += 1
        return result

    def map_reduce_processes(
        self, mapper: Callable[[Process], T], combine: Callable[[T, T], T], *, name: str
    ) -> T:
        """Run `mapper` once a process, on all its prepared chunks, and combine the results."""
        whole: Any = PerProcess(mapper)
        return self._round(whole, combine, name, features=True)

    def map_reduce_targets(
        self, mapper: Callable[[Iterable[Any]], T], combine: Callable[[T, T], T], *, name: str
    ) -> T:
        """`map_reduce` over widened rows without their features, which is not a pass."""
        return self._round(partial(_over_widened, mapper), combine, name, features=False)

    def map_rows(self, fn: Callable[[Any], T], *, name: str) -> Iterator[T]:
        """`fn(rows)` for each chunk, widened, in row order, with few in flight and none cached."""
        fn = partial(_on_widened, fn)
        backend = self._backend
        if self._client is not None and self._dataset._parts[0].kind == "memory":
            # The rows are here, and so will the results be: sending them would only add time.
            backend = LocalBackend(self._dataset._parts, self._settings)
        yield from backend.map_rows(fn, name)
        self.rounds += 1
        self.passes += 1

    @property
    def _backend(self) -> Backend:
        if self._opened is None:
            raise RuntimeError("an Engine works only inside its `with` block")
        return self._opened

    def _round(
        self, mapper: Callable[..., T], combine: Callable[[T, T], T], name: str, features: bool
    ) -> T:
        swept = self._backend.map_reduce(mapper, combine, name, features)
        result = swept.value
        if features:
            self.resident = swept.is_resident
        self.rounds += 1
        if time.monotonic() >= self._next_look:
            self._check_store()
        if isinstance(result, BadRow):
            raise result.error
        return result

    def _check_store(self) -> None:
        """Chunks in the cache are not read again, so reading alone would miss a change."""
        witness = self._dataset._witness
        if witness is None:
            return
        started = time.monotonic()
        if with_retries(witness.observe, self._settings.read_retries) != witness.expected:
            from dtrace._data import StoreError

            raise StoreError(f"{self._dataset._name} has changed since it was opened")
        self._next_look = started + (time.monotonic() - started) / _WATCH_FRACTION


def _choose_client(client: Any) -> Any:
    """The client to use, or None for local threads."""
    if isinstance(client, str) and client == "threads":
        return None
    # No client can exist before `distributed` is imported, and importing it is slow.
    distributed = if_imported("distributed")
    if client is None:
        # A fit inside a task stays there, as each of the many fits of a search should.
        if distributed is None or in_worker_task():
            return None
        try:
            client = distributed.Client.current()
        except ValueError:
            return None
    if distributed is None or not isinstance(client, distributed.Client):
        raise TypeError(f"client must be a distributed.Client, 'threads' or None, not {client!r}")
    return blocking(client)


def _on_widened(fn: Callable[[Any], T], rows: Any) -> T:
    return fn(rows.widened())


def _over_widened(mapper: Callable[[Iterable[Any]], T], chunks: Iterable[Any]) -> T:
    return mapper(rows.widened() for rows in chunks)
