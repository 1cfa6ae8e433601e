"""Rounds on a `distributed` cluster whose workers may come, go, or be taken for other work."""

import logging
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import Any, TypeVar

from distributed import Client, Future

from dtrace._engine.cluster import worker
from dtrace._engine.cluster.connection import (
    INLINE_BYTES,
    POLL_SECONDS,
    Connection,
    is_intact,
    release,
)
from dtrace._engine.cluster.direct import DirectRounds
from dtrace._engine.cluster.membership import Member, Membership
from dtrace._engine.cluster.pickled import Pickled
from dtrace._engine.cluster.shares import Shares
from dtrace._engine.cluster.trees import add_up, broadcast, depth
from dtrace._engine.errors import ClusterError, Disruption, Rebalance
from dtrace._engine.execution.collection import need_scheduler, persisted
from dtrace._engine.execution.sweep import BadRow, Swept, fold
from dtrace._engine.settings import Settings

T = TypeVar("T")

logger = logging.getLogger(__name__)

# Chance does not kill the holder of one chunk this often in one round: the work itself does.
_MOST_LOSSES = 16
# An adaptive cluster is told of this many passes to come, the fewest that a fit usually takes.
_PASSES_AHEAD = 10
# A round that has lasted less is not worth starting again on more workers.
_LONG_ROUND_SECONDS = 1.0
# The cost of a round that computes nothing, from benchmarks/rounds.py: as tasks, for each level of
# the tree and each worker, and direct, for each level.
_LEVEL_SECONDS, _WORKER_SECONDS, _DIRECT_SECONDS = 0.02, 0.0015, 0.002
# Rounds that take so many times the cost of tasks may as well be seen by the scheduler.
_WORTH_TASKS = 50
# However many the workers, other work should not share their threads unawares for longer.
_LONGEST_DIRECT_SECONDS = 10.0


@dataclass(frozen=True, eq=False)
class _Leaf:
    """The mapper's result, perhaps still to come, over some of one worker's parts."""

    address: str
    parts: list[Any]
    future: Future


@dataclass
class _Round:
    """`leaves` outlive an attempt, so that a loss repeats only the work that was lost."""

    name: str
    mapper: Pickled
    combine: Pickled
    features: bool
    leaves: list[_Leaf] = field(default_factory=list)


class ClusterBackend:
    """Gives each worker a lasting share of the chunks, and one task a round for all its threads."""

    def __init__(self, client: Client, dataset: Any, settings: Settings) -> None:
        self._parts = parts = list(dataset._parts)
        self._settings = settings
        self._chunk_bytes = max(part.nbytes for part in parts)
        self._prepare = Pickled(None)
        self._is_deal_new = False
        self._serial = 0
        self._pass_seconds = 0.0  # Added over the threads, as is the next.
        self._seconds_by_name: dict[str, float] = {}
        self._connection = connection = Connection(client, settings.timeout)
        _check_owner(persisted(parts), connection.address)
        kept = need_scheduler(parts)
        self._membership = Membership(
            connection, dataset, settings, all_must_be_fit=kept and bool(dataset._witness)
        )
        self._shares = Shares(connection, self._membership, parts, kept_by_dask=kept)
        self._persevere(lambda: None)
        self._direct = DirectRounds(connection, self._membership)

    @property
    def threads(self) -> int:
        return max(1, self._membership.threads)

    @property
    def processes(self) -> int:
        return max(1, len(self._membership.members))

    @property
    def memory(self) -> float:
        infos = [member.info for member in self._membership.members.values()]
        return min((info.memory_limit / info.threads for info in infos), default=math.inf)

    @property
    def round_seconds(self) -> float:
        """For a brief round over chunks that are all cached."""
        if self._direct.are_possible:
            return _DIRECT_SECONDS * depth(len(self._membership.members))
        return self._task_round_seconds

    @property
    def _task_round_seconds(self) -> float:
        workers = len(self._membership.members)
        return _LEVEL_SECONDS * depth(workers) + _WORKER_SECONDS * workers

    def keep_on_one(self, on_one: bool) -> None:
        self._shares.keep_on_one(on_one)
        self._direct.forget()

    def prepare(self, fn: Callable[[Any], Any]) -> None:
        self._prepare = Pickled(fn)
        self._direct.forget()
        for member in self._membership.members.values():
            member.drop_cache()

    def map_reduce(
        self, mapper: Callable[..., Any], combine: Callable[..., Any], name: str, features: bool
    ) -> Swept:
        work = _Round(name, Pickled(mapper), Pickled(combine), features)
        try:
            total = fold(combine, *self._persevere(partial(self._attempt, work)))
        except BaseException:
            release(leaf.future for leaf in work.leaves)
            raise
        self._discard([leaf.future for leaf in work.leaves], total)
        if work.leaves:
            self._is_deal_new = False
        if features:
            self._seconds_by_name[name] = total.seconds
            self._pass_seconds = max(self._pass_seconds, total.seconds)
            self._membership.thread_seconds = _PASSES_AHEAD * self._pass_seconds
            # Waiting for a worker has by then cost what reading its chunks elsewhere would.
            self._membership.patience = self._pass_seconds / self.threads
        return total

    def map_rows(self, fn: Callable[[Any], Any], name: str) -> Iterator[Any]:
        function = Pickled(fn)
        copies: dict[Member, Future] = {}
        done, seconds = 0, 0.0
        try:
            while done < len(self._parts):
                # Neighbouring blocks are often on one worker, so it takes more to reach them all.
                ahead = (8 if self._shares.kept_by_dask else 2) * self.threads
                parts = self._parts[done : done + ahead]
                for result in self._persevere(partial(self._apply, name, function, copies, parts)):
                    if isinstance(result.value, BadRow):
                        raise result.value.error
                    done, seconds = done + 1, seconds + result.seconds
                    yield result.value
                self._membership.thread_seconds = seconds / done * (len(self._parts) - done)
        finally:
            release(copies.values())

    def close(self) -> None:
        self._connection.close()

    def _persevere(self, attempt: Callable[[], T]) -> T:
        """Repeat `attempt` on the workers that remain, until none is lost while it runs."""
        losses: Counter[int] = Counter()
        while True:
            try:
                self._membership.refresh()
                return attempt()
            except Disruption as disruption:
                logger.info("Trying again: %s", disruption)
                self._connection.abandon()
                self._shares.distrust()
                for member in self._membership.members.values():
                    if member.cache is not None and member.cache.status != "finished":
                        member.drop_cache()  # It may be waiting for something that was lost.
                if not isinstance(disruption, Rebalance):
                    time.sleep(POLL_SECONDS)  # For the scheduler to notice too.
                gone = self._membership.drop_lost()
                lost = [part for address in gone for part in self._shares.owned.get(address, ())]
                if lost or not isinstance(disruption, Rebalance):
                    losses.update(part.start for part in lost or self._parts)
                if max(losses.values(), default=0) >= _MOST_LOSSES:
                    raise ClusterError(
                        f"the same work was lost {_MOST_LOSSES} times in a row ({disruption}). The "
                        "workers may be out of memory: give them more, or use smaller chunks"
                    ) from disruption

    def _attempt(self, work: _Round) -> list[Swept]:
        """The last few partial sums of a round."""
        seconds = self._seconds_by_name.get(work.name, math.inf) / self.threads
        longest = min(_WORTH_TASKS * self._task_round_seconds, _LONGEST_DIRECT_SECONDS)
        # A run of direct rounds ends when one round would: Dask Gateway sees only tasks, and shuts
        # down a cluster that has none.
        if work.features and self._direct.seconds + seconds < longest and not work.leaves:
            return self._direct.run(work.name, work.mapper, work.combine) or self._run_tasks(work)
        return self._run_tasks(work)

    def _run_tasks(self, work: _Round) -> list[Swept]:
        """Sweep what the leaves do not cover yet, and fetch the last few partial sums."""
        connection = self._connection
        self._serial += 1
        self._direct.forget()
        self._is_deal_new |= self._shares.deal()
        self._open_caches()
        self._drop_doomed(work.leaves)
        covered = {part.start for leaf in work.leaves for part in leaf.parts}
        new = self._add_sweeps(work, covered)

        available = self._membership.available
        terms: dict[str, list[Any]] = {}
        leaves = [(leaf.address, leaf.parts, leaf.future) for leaf in work.leaves] + new
        for address, _, term in sorted(leaves, key=lambda leaf: (leaf[0], leaf[1][0].start)):
            terms.setdefault(address if address in available else min(available), []).append(term)
        roots = add_up(connection, work.name, work.combine, terms)

        futures = connection.submit([*(task for _, _, task in new), *roots])
        work.leaves += [_Leaf(a, parts, f) for (a, parts, _), f in zip(new, futures, strict=False)]
        sums = futures[len(new) :]
        try:
            results = connection.fetch(sums, partial(self._watch, work, time.monotonic()))
        except BaseException:
            release(sums)
            raise
        self._discard(sums, results[0])
        is_one_task_each = not covered and len(new) == len(terms)
        if work.features and is_one_task_each and all(each.is_resident for each in results):
            caches: dict[str, Any] = {address: available[address].cache for address in terms}
            self._direct.follow(self._serial, {a: cache.key for a, cache in caches.items()})
        return results

    def _watch(self, work: _Round, started: float) -> None:
        membership, elapsed = self._membership, time.monotonic() - started
        if not self._pass_seconds and work.features:  # A first pass may be long, and on one worker.
            membership.thread_seconds = max(membership.thread_seconds, elapsed * self.threads)
        membership.watch()
        is_doubled = self.threads <= min(membership.new_threads, len(self._parts) / 2)
        if is_doubled and elapsed >= _LONG_ROUND_SECONDS:
            release(leaf.future for leaf in work.leaves if not leaf.future.done())
            work.leaves[:] = [leaf for leaf in work.leaves if leaf.future.status == "finished"]
            raise Rebalance("the cluster has doubled")

    def _open_caches(self) -> None:
        connection, available = self._connection, self._membership.available
        members = {a: available[a] for a in self._shares.owned}
        members = {a: m for a, m in members.items() if m.cache is None or not is_intact(m.cache)}
        sources = broadcast(connection, self._prepare, list(members), self._membership.watch)
        sizes = self._settings, self._chunk_bytes
        tasks = [
            connection.add("cache", a, worker.WorkerCache, source, m.info, *sizes)
            for (a, m), source in zip(members.items(), sources, strict=True)
        ]
        for member, future in zip(members.values(), connection.submit(tasks), strict=True):
            member.cache = future

    def _drop_doomed(self, leaves: list[_Leaf]) -> None:
        """Keep the leaves that are done, or are under way on a worker that is available."""
        if not leaves:
            return
        scheduler, available = self._connection.client.scheduler, self._membership.available
        keys = [leaf.future.key for leaf in leaves]
        started = self._connection.ask(lambda: scheduler.dtrace_started(keys=keys))
        for leaf, has_started in zip(list(leaves), started, strict=True):
            if not (has_started and (leaf.address in available or leaf.future.done())):
                leaves.remove(leaf)
                leaf.future.release()

    def _add_sweeps(self, work: _Round, covered: set[int]) -> list[tuple[str, list[Any], Any]]:
        shares, members = self._shares, self._membership.members
        left = {a: [p for p in own if p.start not in covered] for a, own in shares.owned.items()}
        addresses = [address for address, parts in left.items() if parts]
        mappers = broadcast(self._connection, work.mapper, addresses, self._membership.watch)
        sweeps = []
        for address, mapper in zip(addresses, mappers, strict=True):
            member = members[address]
            owned = frozenset(member.batches) if self._is_deal_new else None
            for parts in shares.for_tasks(left[address], member):
                starts = tuple(part.start for part in parts)
                share = worker.Share(
                    self._serial, starts, work.features, owned, member.info.host_share
                )
                batches = list({id(b): b for b in map(member.batches.get, starts)}.values())
                blocks = shares.blocks_of(parts)
                arguments = member.cache, share, mapper, work.combine, batches, blocks
                task = self._connection.add(work.name, address, worker.sweep, *arguments)
                sweeps.append((address, parts, task))
        return sweeps

    def _apply(
        self, name: str, fn: Pickled, copies: dict[Member, Future], parts: Sequence[Any]
    ) -> list[Swept]:
        connection, shares, watch = self._connection, self._shares, self._membership.watch
        shares.await_blocks()
        available = self._membership.available
        slots = sorted((slot, a) for a, m in available.items() for slot in range(m.info.threads))
        places = {part.start: address for part, (_, address) in zip(parts, cycle(slots))}
        for address, held in shares.locate(parts).items():
            places |= {part.start: address for part in held if address in available}
        futures: list[Future] = []
        try:
            lacking = [a for a in sorted(set(places.values())) if available[a] not in copies]
            kept = connection.keep("model", lacking, broadcast(connection, fn, lacking, watch))
            copies.update(zip(map(available.__getitem__, lacking), kept, strict=True))
            payloads = ((places[part.start], shares.pack([part])) for part in parts)
            tasks = []
            for part, batch in zip(
                parts, connection.deliver("parts", payloads, watch), strict=True
            ):
                address, retries = places[part.start], self._settings.read_retries
                arguments = copies[available[address]], batch, shares.blocks_of([part]), retries
                tasks.append(connection.add(name, address, worker.apply, *arguments))
            futures = connection.submit(tasks)
            return connection.fetch(futures, watch)
        except Disruption:
            release(copies.values())  # Some may wait for a copy that was lost.
            copies.clear()
            raise
        finally:
            release(futures)

    def _discard(self, futures: list[Future], result: Swept) -> None:
        """Small results wait to be released, which would delay the next round."""
        (self._connection.release_later if sys.getsizeof(result) <= INLINE_BYTES else release)(
            futures
        )


def _check_owner(futures: list[Future], address: str) -> None:
    if others := {future.client.scheduler.address for future in futures} - {address}:
        raise ClusterError(
            f"the data is persisted on the cluster at {others.pop()}, not on that at {address}"
        )
