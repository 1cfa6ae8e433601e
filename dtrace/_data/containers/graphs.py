"""The graphs behind the delayed blocks of a Dask collection."""

import io
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import cloudpickle
from dask.base import compute
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.local import get_sync
from dask.utils import ensure_dict

from dtrace._data.containers.imports import if_imported
from dtrace._data.retrying import configured_retries, with_retries
from dtrace._internals import is_peer_to_peer

# Misaligned blocks make neighbours share a little work. A column mean or a shuffle shares it all.
_TOLERATED_REPEATS = 3
# Their objects are large, and hold only values.
_DATA_LIBRARIES = {"numpy", "pandas", "pyarrow", "scipy"}


def delayed_blocks(array: Any) -> list[Any]:
    """An array's blocks in row-major order. Optimising would lose its futures and annotations."""
    is_plain = not futures_in([array]) and not are_restricted([array])
    return list(array.to_delayed(optimize_graph=is_plain).flat)


def compute_blocks(tasks: Sequence[Any], is_on_cluster: bool, scheduler: str | None = None) -> Any:
    """Compute tasks. If they rest on persisted blocks, only the client of those can."""
    if scheduler == "synchronous":
        tasks = culled(tasks)
        if not is_on_cluster:
            return get_sync(merged(tasks), [task.key for task in tasks])
    if is_on_cluster and (futures := futures_in(tasks)):
        scheduler = blocking(futures[0].client).get
    return with_retries(lambda: compute(*tasks, scheduler=scheduler))


def blocking(client: Any) -> Any:
    """The client, if this thread may wait for it."""
    if client.asynchronous:
        raise TypeError(
            "The Dask client is asynchronous, and waiting for it here would block its event loop. "
            "Make the call in a thread, as in `await asyncio.to_thread(model.fit, X, y)`, or use "
            "a blocking Client."
        )
    return client


def may_reorder(tasks: Sequence[Any]) -> bool:
    """Whether the rows come from a peer-to-peer shuffle, which orders them anew each time."""
    return any(is_peer_to_peer(key) for graph in _graphs(tasks) for key in graph)


def repeatable(tasks: Sequence[Any]) -> Sequence[Any]:
    """Tasks that can be computed one at a time: a peer-to-peer shuffle is run now, and kept."""
    if not may_reorder(tasks):
        return tasks
    from distributed import get_client

    client = blocking(get_client())
    return client.persist(list(tasks), optimize_graph=False, retries=configured_retries())


def culled(tasks: Sequence[Any]) -> tuple[Any, ...]:
    """The same tasks, with no more of their collection's graph than they need."""
    graph = {
        key: task.dask[key]
        for task in tasks
        for key in _ancestors(task.dask, {task.key})
        if key in task.dask
    }
    return tuple(Delayed(task.key, graph) for task in tasks)


def merged(tasks: Iterable[Any]) -> dict[Any, Any]:
    return {key: task for graph in _graphs(tasks) for key, task in ensure_dict(graph).items()}


def futures_in(tasks: Iterable[Any]) -> list[Any]:
    """The results held by a cluster on which the tasks' collections rest."""
    distributed = if_imported("distributed")
    return distributed.futures_of(merged(tasks)) if distributed else []


def are_restricted(tasks: Iterable[Any]) -> bool:
    """Whether annotations say where the tasks may run, which only a scheduler can honour."""
    layers = [layer for graph in _graphs(tasks) for layer in getattr(graph, "layers", {}).values()]
    return any({"resources", "workers"} & set(layer.annotations or ()) for layer in layers)


def share_work(groups: Sequence[Sequence[Any]]) -> bool:
    """Whether computing the groups of tasks one at a time would repeat much of their graph."""
    graph = merged(task for group in groups for task in group)
    needed: set[Any] = set()
    steps = 0
    for group in groups:
        ancestors = _ancestors(graph, {task.key for task in group})
        needed |= ancestors
        steps += len(ancestors)
        if steps > _TOLERATED_REPEATS * len(graph):
            return True
    return steps > _TOLERATED_REPEATS * len(needed)


def instances_in(graph: Mapping[Any, Any], kind: type) -> list[Any]:
    """The objects of a kind that the tasks would take to a worker, however they are nested."""
    found: dict[int, Any] = {}

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, kind):
                found[id(value)] = value
            elif type(value).__module__.partition(".")[0] not in _DATA_LIBRARIES:
                return super().reducer_override(value)
            return int, ()

    finder = Finder(io.BytesIO())
    for task in graph.values():
        with suppress(Exception):  # Local threads can run a task that cannot be pickled.
            finder.dump(task)
    return list(found.values())


def _graphs(tasks: Iterable[Any]) -> list[Any]:
    return list({id(task.dask): task.dask for task in tasks}.values())


def _ancestors(graph: Mapping[Any, Any], keys: set[Any]) -> set[Any]:
    found, frontier = set(keys), list(keys)
    while frontier:
        new = set(get_dependencies(graph, frontier.pop())) - found
        found |= new
        frontier.extend(key for key in new if key in graph)
    return found
