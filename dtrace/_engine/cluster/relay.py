"""A direct round, as it passes down the tree of workers and its sums come back.

A worker that cannot do its part at once, for whatever reason, answers None. The driver then runs
the round as tasks, which know how to wait, to read chunks again and to report an error.
"""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Status
from distributed.protocol import Serialize, to_serialize

from dtrace import _internals
from dtrace._engine.cluster.pickled import Pickled
from dtrace._engine.execution.sweep import Swept, fold
from dtrace._engine.threads import blas

logger = logging.getLogger(__name__)

OPERATION = "dtrace_round"


@dataclass(frozen=True)
class Request:
    """Asks each worker to sweep the very chunks that it swept in the attempt `serial`."""

    name: str
    serial: int
    mapper: Pickled
    combine: Pickled


async def ask(node: Any, branches: Sequence[Any], request: Request) -> list[Swept] | None:
    """The sum over each branch, or None if any is lacking. `node` is a client or a worker."""

    async def ask_one(address: str, cache: Any, children: Sequence[Any]) -> Swept | None:
        message = {"cache": cache, "children": children, "request": to_serialize(request)}
        try:
            answer = await _internals.call(node, address, OPERATION, message)
        except Exception as error:
            logger.debug("No direct answer from %s: %r", address, error)
            return None
        # Within one process nothing is serialised, so nothing has been unwrapped.
        return answer.data if isinstance(answer, Serialize) else answer

    answers = await asyncio.gather(*(ask_one(*branch) for branch in branches))
    sums = [answer for answer in answers if answer is not None]
    return sums if len(sums) == len(branches) else None


async def serve(worker: Any, cache: Any, children: Sequence[Any], request: Request) -> Any:
    """Sweep this worker's share while its children sweep theirs, and add them all up."""
    if worker.status != Status.running or _internals.is_full(worker) or cache not in worker.data:
        return None
    held = worker.data[cache]

    def on_thread(*call: Any) -> asyncio.Future[Any]:
        return asyncio.wrap_future(held.conductor.submit(*call))

    def is_abandoned() -> bool:
        return cache not in worker.data

    try:
        sweeping = on_thread(held.sweep_again, request, is_abandoned)
        if not children:
            return to_serialize(await sweeping)
        own, others = await asyncio.gather(sweeping, ask(worker, children, request))
        if own is None or others is None:
            return None
        return to_serialize(await on_thread(add, request.combine, own, *others))
    except Exception as error:
        logger.debug("A direct round failed: %r", error)
        return None


def add(combine: Pickled, *results: Swept) -> Swept:
    with blas.limited(1):
        return fold(combine.contents, *results)
