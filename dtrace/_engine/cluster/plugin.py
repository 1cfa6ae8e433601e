"""What runs on the scheduler: a fit's view of the workers, and its claim on an adaptive cluster.

Dask sizes an adaptive cluster by the tasks that are ready. A fit has one for each worker that it
already has, and none between rounds, so it states its need instead.
"""

import math
import time
from collections import Counter
from typing import Any, Literal, NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed import SchedulerPlugin, Status

from dtrace import _internals

# A claim lasts while its fit has caches on the workers, or asks this often.
_CLAIM_SECONDS = 2.0


class WorkerInfo(NamedTuple):
    """A worker as one fit sees it. It is "working" for that fit, and "busy" for anything else.

    `host_share` is its process's part of all the workers' threads on its machine.
    """

    process: str
    threads: int
    memory_limit: float
    state: Literal["idle", "working", "busy", "paused"]
    host_share: float


class _Claim(NamedTuple):
    thread_seconds: float
    chunks: int
    expiry: float


class FitsPlugin(SchedulerPlugin):
    """Holds nothing for a fit that has ended. A fit goes by the token that ends its tasks' keys."""

    name = "dtrace"
    idempotent = True

    def start(self, scheduler: Any) -> None:  # type: ignore[override]
        self._scheduler = scheduler
        self._claims: dict[str, _Claim] = {}
        _internals.add_handler(scheduler, "dtrace_roster", self.roster)
        _internals.add_handler(scheduler, "dtrace_started", self.started)
        _internals.raise_adaptive_target(scheduler, self._workers_claimed)

    def roster(
        self, token: str, resources: Any, allowed: Any, thread_seconds: float, chunks: int
    ) -> dict[str, tuple[Any, ...]]:
        """Renew a fit's claim, and describe the workers that its annotations allow."""
        _internals.keep_awake(self._scheduler)  # It sees no tasks while a fit waits for workers.
        self._drop_old_claims()
        is_new = token not in self._claims
        self._claims[token] = _Claim(thread_seconds, chunks, time.monotonic() + _CLAIM_SECONDS)
        roster, shares = {}, _host_shares(self._scheduler.workers)
        for address, worker in self._scheduler.workers.items():
            if allowed and not {address, worker.name, worker.host} & set(allowed):
                continue
            tasks = (worker.resources.get(name, 0) // need for name, need in resources.items())
            if threads := int(min([worker.nthreads, *tasks])):
                state = _state(worker, token, resources, is_new)
                limit = worker.memory_limit or math.inf
                roster[address] = worker.server_id, threads, limit, state, shares[address]
        return roster

    def started(self, keys: list[Any]) -> list[bool]:
        """For each task, whether it has been given to its worker or is done."""
        tasks = map(self._scheduler.tasks.get, keys)
        return [task is not None and task.state in ("processing", "memory") for task in tasks]

    def _workers_claimed(self, target_duration: Any) -> int:
        """Enough to do the claimed work within the duration, and all that hold a fit's cache."""
        self._drop_old_claims()
        if not self._claims:
            return 0
        if target_duration is None:
            target_duration = dask.config.get("distributed.adaptive.target-duration")
        seconds = parse_timedelta(target_duration)
        threads = sum(min(c.chunks, c.thread_seconds / seconds) for c in self._claims.values())
        sizes = [worker.nthreads for worker in self._scheduler.workers.values()]
        needed = math.ceil(threads * len(sizes) / sum(sizes)) if sizes else 1
        return max(1, needed, *map(self._caches, self._claims))

    def _caches(self, token: str) -> int:
        group = self._scheduler.task_groups.get(f"dtrace-cache-{token}")
        return 0 if group is None else group.states["memory"]

    def _drop_old_claims(self) -> None:
        now = time.monotonic()
        self._claims = {t: c for t, c in self._claims.items() if c.expiry > now or self._caches(t)}


def _host_shares(workers: dict[str, Any]) -> dict[str, float]:
    """Chunks are dealt by threads, and the workers of one process have one cache between them."""
    threads: Counter[Any] = Counter()
    for worker in workers.values():
        threads[worker.host] += worker.nthreads
        threads[worker.host, worker.pid] += worker.nthreads
    return {a: threads[w.host, w.pid] / max(threads[w.host], 1) for a, w in workers.items()}


def _state(worker: Any, token: str, resources: dict[str, float], is_new: bool) -> str:
    def is_own(key: Any) -> bool:
        return isinstance(key, tuple) and str(key[0]).endswith(token)

    if any(map(is_own, _internals.executing_keys(worker))):
        return "working"
    if worker.status != Status.running:
        return "paused"
    others = [task for task in worker.processing if not is_own(task.key)]
    held = sum(task not in worker.long_running for task in others)
    is_short = any(
        sum((task.resource_restrictions or {}).get(name, 0) for task in others) + need
        > worker.resources[name]
        for name, need in resources.items()
    )
    if not is_new:  # The count is as old as a heartbeat, too old for a fit's first deal to heed.
        held += _internals.cancelled_count(worker)
    if is_short or held >= worker.nthreads:
        return "busy"
    return "working" if len(others) < len(worker.processing) else "idle"
