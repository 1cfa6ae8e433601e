"""The driver's line to the scheduler. No call waits for a worker or a scheduler that is gone."""

import asyncio
import concurrent.futures
import re
import time
import uuid
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

import dask
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from distributed import Client, Future, KilledWorker

from dtrace._engine.errors import ClusterError, Disruption
from dtrace._engine.parcel import Parcel

POLL_SECONDS = 0.25
# However impatient the user, a busy scheduler gets this long to answer.
_LEAST_PATIENCE = 5.0


class Link:
    """Submits tasks that are pinned to workers, and watches those workers while it waits.

    Pinning keeps tasks with their cached chunks, and off workers that were not checked. Its price
    is that a task whose worker dies would wait for ever, so every wait raises `Disruption` then.
    """

    def __init__(self, client: Client, timeout: float) -> None:
        if client.asynchronous:
            raise TypeError("client must not be asynchronous")
        if client.scheduler is None:
            raise ClusterError("the Dask client is closed")
        self.client = client
        self.address = client.scheduler.address
        self._patience = max(timeout, _LEAST_PATIENCE)
        self._token = uuid.uuid4().hex
        self._serials = count()
        self._futures: WeakValueDictionary[int, Future] = WeakValueDictionary()
        self._paused_since: dict[str, float | None] = {}
        self._pending: dict[Any, tuple[Task, str]] = {}

    def add(self, name: str, worker: str, fn: Callable[..., Any], *args: Any) -> TaskRef:
        """Note a task for the next `submit`. Futures and `TaskRef`s stand for their results."""
        key = (f"{_label(name)}-{self._token}", next(self._serials))
        self._pending[key] = Task(key, fn, *map(_as_argument, args)), worker
        return TaskRef(key)

    def submit(self, wanted: Sequence[TaskRef]) -> list[Future]:
        """Send the noted tasks in one message, since each further one would wait 10 ms."""
        pending, self._pending = self._pending, {}
        if not wanted:
            return []
        self._check_open()
        tasks = {key: task for key, (task, _) in pending.items()}
        placement = {key: worker for key, (_, worker) in pending.items()}
        new = {ref.key for ref in wanted} & tasks.keys()
        # A plain dictionary would be hashed, arguments and all.
        graph = HighLevelGraph({self._token: tasks}, {self._token: set()})
        with dask.annotate(workers=placement.get, allow_other_workers=False):
            sent = self.client.get(graph, list(new), sync=False) if new else []
        # Each caller's future is its own to release, even where keys repeat.
        futures = self._track([Future(ref.key, self.client) for ref in wanted])
        release(sent)
        return futures

    def compute(self, delayed: Sequence[Any]) -> list[Future]:
        """Start the user's own Dask tasks, wherever the scheduler likes."""
        self._check_open()
        return self._track(self.client.compute(list(delayed), optimize_graph=False))

    def scatter(self, name: str, parcel: Parcel, worker: str) -> Future:
        key = f"{_label(name)}-{uuid.uuid4().hex}"
        sending = self._start(
            lambda: self.client.scatter({key: parcel}, workers=[worker], asynchronous=True)
        )
        self._watch(sending, [worker])
        try:
            return self._track([sending.result()[key]])[0]
        except (OSError, KeyError) as error:  # KeyError: the scheduler no longer knows the worker.
            raise Disruption(f"could not send to {worker}: {error!r}") from error

    def fetch(self, futures: Sequence[Future], workers: Collection[str]) -> list[Any]:
        """The results of futures that depend on `workers`, or the exception of a task."""
        gathering = self._start(lambda: self.client.gather(list(futures), asynchronous=True))
        self._watch(gathering, workers)
        try:
            return gathering.result()
        except (KilledWorker, concurrent.futures.CancelledError) as error:
            raise Disruption(str(error)) from error
        except Exception as error:
            if any(future.status == "error" for future in futures):
                raise
            self._check_open()
            if isinstance(error, OSError):
                raise Disruption(f"could not fetch a result: {error!r}") from error
            raise

    def roster(self) -> dict[str, int]:
        """The threads of each worker, but for those that have been paused for too long."""
        running = self.ask(lambda: self.client.scheduler.ncores_running())
        now = time.monotonic()
        idle = {address for address in self._paused_since if address not in running}
        present = self.ask(lambda: self.client.nthreads(asynchronous=True)) if idle else {}
        paused = {address: self._paused_since[address] or now for address in idle & present.keys()}
        self._paused_since = dict.fromkeys(running) | paused
        return running | {
            a: present[a] for a, since in paused.items() if now - since < self._patience
        }

    def ask(self, question: Callable[[], Awaitable[Any]]) -> Any:
        """The scheduler's answer, if it gives one in time."""
        deadline = time.monotonic() + self._patience
        while time.monotonic() < deadline:
            asking = self._start(question)
            while not _is_done(asking) and time.monotonic() < deadline:
                self._check_open()
            if asking.done():
                self._check_open()
                if not isinstance(asking.exception(), OSError):
                    return asking.result()
                time.sleep(POLL_SECONDS)
        raise ClusterError(
            f"the scheduler at {self.address} has not answered for {self._patience:g} s"
        )

    def close(self) -> None:
        """Let go of everything, even if a traceback still refers to it."""
        release(list(self._futures.values()))

    def _start(self, call: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
        # Never cancelled, because the client merges the gathers of the fits that share it. An
        # abandoned one ends when its futures are released.
        async def run() -> Any:
            return await call()

        self._check_open()
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(run(), loop.asyncio_loop)

    def _watch(self, work: concurrent.futures.Future[Any], workers: Collection[str]) -> None:
        while not _is_done(work):
            if gone := set(workers) - self.roster().keys():
                raise Disruption(f"lost {', '.join(sorted(gone))}")

    def _track(self, futures: list[Future]) -> list[Future]:
        self._futures.update((id(future), future) for future in futures)
        return futures

    def _check_open(self) -> None:
        if self.client.status not in ("running", "connecting"):
            raise ClusterError(f"the connection to the scheduler at {self.address} has closed")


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
    return TaskRef(value.key) if isinstance(value, Future) else value
