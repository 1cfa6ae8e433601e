"""Getting functions and parts to the workers: once, and again only if they are lost."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dask.task_spec import List, TaskRef
from distributed import Future

from dtrace._engine import worker
from dtrace._engine.link import Link, is_intact
from dtrace._engine.parcel import Parcel

# Up to here, a copy in every task is quicker than the extra trip of a scatter.
_INLINE_BYTES = 2_000_000
# Bounds what the scheduler holds while rows pass through it.
_LOT_BYTES = 64_000_000


class Cargo:
    """A function for many tasks. A large one goes to one worker, and the others copy it."""

    def __init__(self, link: Link, fn: Any) -> None:
        self._link = link
        self._parcel = Parcel(fn)
        self._future: Future | None = None

    def is_large(self, tasks: int) -> bool:
        return self._parcel.nbytes * tasks > _INLINE_BYTES

    def argument(self, tasks: int, address: str) -> Parcel | Future:
        """What to pass to each of so many tasks, one of which runs at `address`."""
        if not self.is_large(tasks):
            return self._parcel
        if self._future is None or not is_intact(self._future):
            self._future = self._link.scatter("model", self._parcel, address)
        return self._future

    def release(self) -> None:
        if self._future is not None:
            self._future.release()
            self._future = None


def compute_inputs(link: Link, parts: Sequence[Any]) -> dict[int, list[Future]]:
    """Start the Dask tasks behind lazy parts, all at once so that shared steps run once."""
    futures = iter(link.compute([task for part in parts for task in part.inputs]))
    return {part.start: [next(futures) for _ in part.inputs] for part in parts}


def send_parts(
    link: Link, parts: Sequence[Any], address: str, inputs: Mapping[int, list[Future]]
) -> Iterator[tuple[Sequence[Any], Future]]:
    """Put parts on a worker, and yield each lot of them with its future.

    The lots keep the results of `inputs`, if there are any. Otherwise a part loads itself.
    """
    holds_rows = inputs or parts[0].kind == "memory"
    for lot in _lots(parts) if holds_rows else [parts]:
        if not inputs:
            yield lot, link.scatter("chunks", Parcel(lot), address)
            continue
        blocks = [List(*(TaskRef(future.key) for future in inputs[part.start])) for part in lot]
        detached = Parcel([part.detached() for part in lot])
        [future] = link.submit([link.add("chunks", address, worker.bind, detached, *blocks)])
        yield lot, future


def _lots(parts: Sequence[Any]) -> Iterator[list[Any]]:
    lot, size = [], 0
    for part in parts:
        lot.append(part)
        size += part.nbytes
        if size >= _LOT_BYTES:
            yield lot
            lot, size = [], 0
    if lot:
        yield lot
