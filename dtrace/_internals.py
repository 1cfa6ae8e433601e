"""Every name of Dask, zarr, fsspec or threadpoolctl that dtrace uses and that is not public.

Each function has a test in tests/test_internals.py, which fails if a release moves what it uses.
"""

import sys
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


def meta(collection: Any) -> Any:
    """An empty block of a Dask array or frame, which has its type."""
    return collection._meta


def are_co_aligned(frames: Iterable[Any]) -> bool:
    """Whether Dask frames descend from one frame, partition by partition."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return are_co_aligned(*(frame.expr for frame in frames))


def is_peer_to_peer(key: Any) -> bool:
    """Whether the key belongs to a shuffle or a rechunk that only a cluster can run."""
    return isinstance(key, str) and key.startswith("shuffle-barrier-")


def running_key() -> Any:
    """The key of the task that a Dask worker runs in this thread, or None."""
    state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return getattr(state, "key", None) if hasattr(state, "execution_state") else None


def cancellation(worker: Any) -> Callable[[], bool]:
    """A test, for any thread, of whether the task that runs in this one is no longer wanted."""
    task = worker.state.tasks.get(running_key())
    return lambda: task is not None and task.state == "cancelled"


def is_full(worker: Any) -> bool:
    """Whether tasks hold all of a worker's threads."""
    return worker.state.executing_count >= worker.state.nthreads


def add_handler(server: Any, operation: str, handler: Callable[..., Any]) -> None:
    """Have a worker or a scheduler answer `call` with `handler(**message)`."""
    server.handlers.setdefault(operation, handler)


async def call(node: Any, address: str, operation: str, message: dict[str, Any]) -> Any:
    """A server's answer to a client or a worker, over their own connections and security."""
    return await getattr(node.rpc(address), operation)(**message)


def keep_awake(scheduler: Any) -> None:
    """Start the scheduler's `idle_timeout` afresh."""
    scheduler.idle_since = None


def executing_keys(worker_state: Any) -> set[Any]:
    """The tasks that a worker's last heartbeat said were running, less those finished since."""
    return {task.key for task in worker_state.executing if task in worker_state.processing}


def cancelled_count(worker_state: Any) -> int:
    """How many tasks hold a worker's threads although the scheduler has forgotten them."""
    return worker_state.metrics.get("task_counts", {}).get("cancelled", 0)


def heartbeat_seconds(workers: int) -> float:
    from distributed.scheduler import heartbeat_interval

    return heartbeat_interval(workers)


def raise_adaptive_target(scheduler: Any, least: Callable[[Any], int]) -> None:
    """Have an adaptive cluster aim at no fewer than `least(target_duration)` workers."""
    plain = scheduler.adaptive_target

    def adaptive_target(target_duration: Any = None) -> int:
        return max(plain(target_duration), least(target_duration))

    scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = adaptive_target


def set_blas_threads(controller: Any, threads: int) -> None:
    """Set a library's threads from any thread. The caller must keep its own threads in order.

    Recent releases of threadpoolctl heed only the first thread to ask, and a worker has many.
    """
    getattr(controller, "_real_set_num_threads", controller.set_num_threads)(threads)


def zarr_sync(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine of a zarr store on the event loop that the store belongs to."""
    from zarr.core.sync import sync

    return sync(coroutine)


def find_files(asynchronous_file_system: Any, folder: str) -> dict[str, dict[str, Any]]:
    """The details of each file under a folder, from the file system of a zarr store."""
    return zarr_sync(asynchronous_file_system._find(folder, detail=True))
