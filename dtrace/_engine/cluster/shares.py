"""Which worker sweeps which parts, and getting the parts there once."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from distributed import Future

from dtrace._data.retrying import may_pass, with_retries
from dtrace._engine.cluster.connection import Connection, is_intact, release
from dtrace._engine.cluster.membership import Member, Membership
from dtrace._engine.cluster.pickled import Pickled
from dtrace._engine.execution.placement import assign

# Rows that are in the driver's memory travel in batches of this size.
_BATCH_BYTES = 64_000_000
# A block stays where Dask put it unless that worker would have this much over its fair share.
_TOLERATED_EXCESS = 0.25


class Shares:
    """Gives each part a home, and a stand-in while that worker is set aside.

    `owned` has the parts of each available worker. `blocks` has the futures of each part's inputs
    if Dask computes and keeps them, and is otherwise empty: a part then loads itself.
    """

    def __init__(
        self,
        connection: Connection,
        membership: Membership,
        parts: Sequence[Any],
        *,
        kept_by_dask: bool,
    ) -> None:
        self.owned: dict[str, list[Any]] = {}
        self.blocks: dict[int, list[Future]] = {}
        self._connection = connection
        self._membership = membership
        self._parts = parts
        self.kept_by_dask = kept_by_dask
        self._homes: dict[str, list[Any]] = {}
        self._housed_among: dict[str, Member] = {}
        self._dealt_to: dict[str, Member] = {}
        self._on_one = False

    def keep_on_one(self, on_one: bool) -> None:
        """From the next `deal` on, one worker has all the parts, or else each has its own."""
        if on_one != self._on_one:
            self._on_one, self._dealt_to = on_one, {}

    def deal(self) -> bool:
        """Share out the parts again and send those that moved, if the workers have changed."""
        if self._membership.available == self._dealt_to:
            return False
        self.await_blocks()
        members, available = self._membership.members, self._membership.available
        if members != self._housed_among:
            previous = self._homes or self.locate(self._parts)
            excess = _TOLERATED_EXCESS if self.kept_by_dask else 0.0
            self._homes = assign(self._parts, _threads(members), previous, excess)
            self._housed_among = dict(members)
        last, self.owned = self.owned, self._homes
        if self._on_one:
            best = max(sorted(available), key=lambda a: len(last.get(a, ())))
            self.owned = {best: list(self._parts)}
        elif available != members:
            self.owned = assign(self._parts, _threads(available), self._homes)
        self._send(available)
        self._dealt_to = available
        return True

    def distrust(self) -> None:
        """Have the next `deal` make sure that every part is still where it was sent."""
        self._dealt_to = {}
        futures = list(chain(*self.blocks.values()))
        if any(future.status == "error" for future in futures):  # Dask gave up after some deaths.
            release(futures)
            self.blocks = {}

    def await_blocks(self) -> None:
        """Have Dask compute the inputs all at once, so that the steps they share run once."""
        if self.kept_by_dask:
            with_retries(self._compute_blocks)
            self._membership.refresh(now=True)  # Whoever computed any of them is now checked.

    def locate(self, parts: Sequence[Any]) -> dict[str, list[Any]]:
        """The parts whose blocks each worker holds."""
        # Of several data sets that were joined, only some may be Dask's.
        if not (parts := [part for part in parts if self.blocks.get(part.start)]):
            return {}
        client, firsts = self._connection.client, [self.blocks[part.start][0] for part in parts]
        holders = self._connection.ask(lambda: client.who_has(firsts))
        located: dict[str, list[Any]] = {}
        counts: Counter[str] = Counter()
        for part, first in zip(parts, firsts, strict=True):
            if addresses := holders.get(first.key):
                address = min(addresses, key=counts.__getitem__)
                located.setdefault(address, []).append(part)
                counts[address] += 1
        return located

    def for_tasks(self, parts: list[Any], member: Member) -> Iterable[list[Any]]:
        """A task has all its blocks in memory at once, so those that Dask spills need several."""
        limit = member.info.memory_limit
        if self.blocks and sum(part.nbytes for part in parts) > limit / 2:
            return _batched(parts, limit / (4 * member.info.threads))
        return [parts]

    def pack(self, parts: Sequence[Any]) -> Pickled:
        return Pickled([part.detached() if self.blocks else part for part in parts])

    def blocks_of(self, parts: Sequence[Any]) -> list[list[Future]]:
        return [self.blocks[part.start] for part in parts] if self.blocks else []

    def _compute_blocks(self) -> None:
        """Start the blocks that are lacking, and wait. Those that storage failed are dropped."""
        connection = self._connection
        if lacking := [part for part in self._parts if part.start not in self.blocks]:
            futures = iter(connection.compute([task for part in lacking for task in part.inputs]))
            self.blocks |= {part.start: [next(futures) for _ in part.inputs] for part in lacking}
        connection.settle(list(chain(*self.blocks.values())), self._membership.refresh)
        failures = {s: f for s, own in self.blocks.items() for f in own if f.status == "error"}
        if failures and may_pass(error := next(iter(failures.values())).exception()):
            # `Client.retry` fails unless the client holds the very task that raised.
            connection.forget(chain(*map(self.blocks.pop, failures)))
            raise error

    def _send(self, available: dict[str, Member]) -> None:
        size = _BATCH_BYTES if self._parts[0].kind == "memory" else math.inf
        missing = []
        for address, member in available.items():
            owned = self.owned.get(address, [])
            held = {start: batch for start, batch in member.batches.items() if is_intact(batch)}
            member.batches = {part.start: held[part.start] for part in owned if part.start in held}
            absent = [part for part in owned if part.start not in held]
            missing += [(address, batch) for batch in _batched(absent, size)]
        connection = self._connection
        payloads = ((address, self.pack(batch)) for address, batch in missing)
        sent = connection.deliver("parts", payloads, self._membership.watch)
        if sent and isinstance(sent[0], Pickled):
            sent = connection.keep("parts", [address for address, _ in missing], sent)
        for (address, batch), future in zip(missing, sent, strict=True):
            available[address].batches.update((part.start, future) for part in batch)


def _batched(parts: Sequence[Any], nbytes: float) -> Iterator[list[Any]]:
    """Runs of parts, each of which ends as soon as it has so many bytes."""
    batch, size = [], 0
    for part in parts:
        batch.append(part)
        size += part.nbytes
        if size >= nbytes:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _threads(members: dict[str, Member]) -> dict[str, int]:
    return {address: members[address].info.threads for address in sorted(members)}
