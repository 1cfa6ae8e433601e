"""A Dask cluster of separate processes on loopback, any of which can be killed.

The processes are forked from a server that has done the imports, so each starts in milliseconds.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import dask
from distributed import Client, Scheduler, Worker, WorkerPlugin

from dtrace._engine.cluster import relay

_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}

# Dask's self-monitoring would take more time than the small fits that run here.
_UNMONITORED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "5s",
}
_PRELOADED = [__name__, "dask.array", "dtrace._engine.cluster.rounds", "dtrace._estimators"]
_PRELOADED += ["fsspec.implementations.http"]

_context = multiprocessing.get_context("forkserver")
# Each child imports the main module again, which under pytest would be most of its start.
_context.set_forkserver_preload(_PRELOADED + ["pytest"] * ("pytest" in sys.modules))


@dataclass(frozen=True)
class Node:
    process: Any
    address: str

    def kill(self) -> None:
        self.process.kill()
        self.process.join()


class DiesAtTask(WorkerPlugin):
    """Kills its worker as it starts the `count`-th task or direct round whose name matches."""

    def __init__(self, name: str | None = None, count: int = 1) -> None:
        self.task_name = name
        self.count = count

    def setup(self, worker: Worker) -> None:
        async def serve(request: relay.Request, **tree: Any) -> Any:
            self._count(f"dtrace-{request.name}")
            return await relay.serve(worker, request=request, **tree)

        worker.handlers[relay.OPERATION] = serve

    def transition(self, key: Any, start: str, finish: str, **details: Any) -> None:
        if finish == "executing":
            self._count(dask.utils.key_split(key))

    def _count(self, name: str) -> None:
        if self.task_name in (None, name):
            self.count -= 1
            if self.count == 0:
                os.kill(os.getpid(), signal.SIGKILL)


class Processes:
    """A scheduler with the given Dask configuration, and a client of it that is not the default."""

    def __init__(self, config: dict[str, Any] | None = None) -> None:
        self._config = _UNMONITORED | (config or {})
        self._started: list[Any] = []
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.scheduler = self._serve(Scheduler, None, port=0)
        self.client = Client(self.scheduler.address, set_as_default=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.client.close(timeout=5)
        for process in reversed(self._started):
            process.kill()
            process.join()
        self._scratch.cleanup()

    def add_worker(self, setup: Callable[[], object] | None = None, **options: Any) -> Node:
        """Start a worker, after calling `setup` in its process, and wait until it has joined."""
        options = {"nthreads": 1, "local_directory": self._scratch.name, **options}
        return self._serve(Worker, setup, self.scheduler.address, **options)

    def start(self, fn: Callable[..., object], *args: Any) -> Any:
        """Call `fn` in a new process, such as a driver."""
        process = _context.Process(target=_run, args=(fn, *args), daemon=True)
        process.start()
        self._started.append(process)
        return process

    def _serve(self, kind: type, setup: Any, *args: Any, **options: Any) -> Node:
        receiver, sender = _context.Pipe(duplex=False)
        with receiver:
            with sender:
                process = self.start(_serve, kind, setup, self._config, sender, args, options)
            return Node(process, receiver.recv())


def _run(fn: Callable[..., object], *args: Any) -> None:
    gc.freeze()  # Collecting the inherited objects would copy every page that holds one.
    fn(*args)


def _serve(kind: type, setup: Any, config: Any, sender: Any, args: Any, options: Any) -> None:
    async def serve() -> None:
        async with kind(*args, **_LOOPBACK, **options) as server:
            sender.send(server.address)
            await server.finished()

    logging.disable(logging.CRITICAL)  # Deaths are the point here, and each would fill a screen.
    dask.config.set(config)
    if setup is not None:
        setup()
    asyncio.run(serve())
