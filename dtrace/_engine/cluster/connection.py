"""The driver's line to the scheduler. No call waits for a worker or a scheduler that is gone."""

import asyncio
import concurrent.futures
import re
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable, Sequence
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

import dask
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from distributed import Client, Future, KilledWorker

from dtrace._engine.cluster.pickled import Pickled
from dtrace._engine.errors import ClusterError, Disruption

#: Called now and then during a wait, which it may end by raising `Disruption`.
Watch = Callable[[], None]

POLL_SECONDS = 0.25
# Inside a graph, data saves a trip to the scheduler. Dask warns of graphs over 10 MB.
INLINE_BYTES = 4_000_000
# Bounds what the scheduler holds while data passes through it.
_SCATTER_BYTES = 256_000_000
# However impatient the user, a busy scheduler gets this long to answer.
_LEAST_PATIENCE = 5.0


class Connection:
    """Submits tasks that are pinned to workers, and waits for them under a `Watch`.

    Pinning keeps tasks with their cached chunks, and off workers that were not checked. Its price
    is that a task whose worker dies or is taken would wait for ever, which the watch must notice.
    """

    def __init__(self, client: Client, timeout: float) -> None:
        if client.scheduler is None:
            raise ClusterError("the Dask client is closed")
        self.client = client
        self.address = client.scheduler.address
        self.token = uuid.uuid4().hex
        self._patience = max(timeout, _LEAST_PATIENCE)
        self._serials = count()
        self._futures: WeakValueDictionary[int, Future] = WeakValueDictionary()
        self._pending: dict[Any, tuple[Task, str, Any]] = {}
        self._spent: list[Future] = []

    def add(self, name: str, worker: str, fn: Callable[..., Any], *args: Any) -> TaskRef:
        """Note a task for the next `submit`. Futures and `TaskRef`s stand for their results."""
        key = (f"{_label(name)}-{self.token}", next(self._serials))
        # The arguments are kept too, since the scheduler forgets a future that is dropped.
        self._pending[key] = Task(key, fn, *map(_as_argument, args)), worker, args
        return TaskRef(key)

    def submit(self, wanted: Sequence[TaskRef]) -> list[Future]:
        """Send the noted tasks in one message, since each further one would wait 10 ms."""
        if not wanted:
            return []
        pending, self._pending = self._pending, {}
        spent, self._spent = self._spent, []
        tasks = {key: task for key, (task, _, _) in pending.items()}
        placement = {key: worker for key, (_, worker, _) in pending.items()}
        # A plain dictionary would be hashed, arguments and all.
        graph = HighLevelGraph({self.token: tasks}, {self.token: set()})

        keys = [ref.key for ref in wanted]
        new = list(tasks.keys() & keys)

        async def send() -> list[Future]:
            release(spent)
            await asyncio.sleep(0)  # The releases and the graph now leave together.
            with dask.annotate(workers=placement.get, allow_other_workers=False):
                futures = self.client.get(graph, new, sync=False) if new else []
            sent = dict(zip(new, futures, strict=True))
            # Each future is the caller's own to release, even where keys repeat.
            return self._track([sent.pop(key, None) or Future(key, self.client) for key in keys])

        return self.wait(send, self._check_open)

    def keep(self, name: str, workers: Sequence[str], arguments: Sequence[Any]) -> list[Future]:
        """Have each worker hold its argument, for many tasks to come."""
        pairs = zip(workers, arguments, strict=True)
        return self.submit([self.add(name, worker, identity, value) for worker, value in pairs])

    def abandon(self) -> None:
        """Forget the tasks that were noted and not submitted."""
        self._pending = {}

    def release_later(self, futures: Iterable[Future]) -> None:
        """Release with the next submission, which a message of its own would hold up."""
        self._spent += futures

    def forget(self, futures: Iterable[Future]) -> None:
        """Release, and see that on its way, so that the same keys can be computed afresh."""
        release(futures)
        self.wait(lambda: asyncio.sleep(0), self._check_open)

    def compute(self, delayed: Sequence[Any]) -> list[Future]:
        """Start the user's own Dask tasks, wherever the scheduler likes."""
        self._check_open()
        return self._track(self.client.compute(list(delayed), optimize_graph=False))

    def deliver(
        self, name: str, payloads: Iterable[tuple[str, Pickled]], watch: Watch
    ) -> list[Any]:
        """For each worker and payload, the argument that brings the payload to a task there."""
        futures: list[Future] = []
        wave, size = [], 0
        for worker, payload in payloads:
            wave.append((worker, payload))
            size += payload.nbytes
            if size >= _SCATTER_BYTES:
                futures += self._scatter(name, wave, watch)
                wave, size = [], 0
        if not futures and size <= INLINE_BYTES:
            return [payload for _, payload in wave]
        return futures + self._scatter(name, wave, watch)

    def settle(self, futures: Sequence[Future], watch: Watch) -> None:
        """Wait until each future has its result or has failed."""
        for future in futures:
            while future.status in ("pending", "lost"):
                time.sleep(POLL_SECONDS / 10)
                watch()

    def fetch(self, futures: Sequence[Future], watch: Watch) -> list[Any]:
        """The results of the futures, or the exception of a task."""
        try:
            return self.wait(lambda: self.client.gather(list(futures), asynchronous=True), watch)
        except (KilledWorker, concurrent.futures.CancelledError) as error:
            raise Disruption(str(error)) from error
        except OSError as error:
            if any(future.status == "error" for future in futures):
                raise
            self._check_open()
            raise Disruption(f"could not fetch a result: {error!r}") from error

    def wait(self, call: Callable[[], Awaitable[Any]], watch: Watch) -> Any:
        # Never cancelled, because the client merges the gathers of the fits that share it. An
        # abandoned one ends when its futures are released.
        return self.result(self.start(call), watch)

    def start(self, call: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
        """Make a call on the client's event loop."""

        async def run() -> Any:
            return await call()

        self._check_open()
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(run(), loop.asyncio_loop)

    def result(self, work: concurrent.futures.Future[Any], watch: Watch | None = None) -> Any:
        while not _is_done(work):
            (watch or self._check_open)()
        self._check_open()
        return work.result()

    def ask(self, question: Callable[[], Awaitable[Any]]) -> Any:
        """The scheduler's answer, if it gives one in time."""
        deadline = time.monotonic() + self._patience

        def watch() -> None:
            self._check_open()
            if time.monotonic() >= deadline:
                raise ClusterError(
                    f"the scheduler at {self.address} has not answered for {self._patience:g} s"
                )

        while True:
            try:
                return self.wait(question, watch)
            except OSError:
                time.sleep(POLL_SECONDS)
                watch()

    def close(self) -> None:
        """Let go of everything, even if a traceback still refers to it."""
        release(list(self._futures.values()))

    def _scatter(self, name: str, wave: list[tuple[str, Pickled]], watch: Watch) -> list[Future]:
        async def send(worker: str, payload: Pickled) -> Future:
            key = f"{_label(name)}-{uuid.uuid4().hex}"
            sent = await self.client.scatter({key: payload}, workers=[worker], asynchronous=True)
            return self._track([sent[key]])[0]

        try:
            return self.wait(lambda: asyncio.gather(*(send(*each) for each in wave)), watch)
        except (OSError, KeyError) as error:  # KeyError: the scheduler no longer knows the worker.
            raise Disruption(f"could not send to a worker: {error!r}") from error

    def _track(self, futures: list[Future]) -> list[Future]:
        self._futures.update((id(future), future) for future in futures)
        return futures

    def _check_open(self) -> None:
        if self.client.status not in ("running", "connecting"):
            raise ClusterError(f"the connection to the scheduler at {self.address} has closed")


def identity(value: Any) -> Any:
    return value


def is_intact(future: Future) -> bool:
    return future.status in ("pending", "finished")


def release(futures: Iterable[Future]) -> None:
    for future in futures:
        future.release()


def _label(name: str) -> str:
    """The dashboard cuts a key at a word that has other than letters, or could be a short hash."""
    words = re.findall("[A-Za-z]+", name)
    return "-".join(["dtrace", *(w.title() if re.fullmatch("[a-f].{7}", w) else w for w in words)])


def _is_done(work: concurrent.futures.Future[Any]) -> bool:
    return bool(concurrent.futures.wait([work], POLL_SECONDS).done)


def _as_argument(value: Any) -> Any:
    if isinstance(value, list):
        return List(*map(_as_argument, value)) if value else ()
    return TaskRef(value.key) if isinstance(value, Future) else value
