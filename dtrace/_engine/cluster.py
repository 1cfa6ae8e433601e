"""Rounds on a `distributed` cluster whose workers may come and go."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, cycle, groupby
from typing import Any, TypeVar

import numpy as np
from distributed import Client, Future

from dtrace._engine import worker
from dtrace._engine.crew import Crew, Member
from dtrace._engine.errors import ClusterError, Disruption
from dtrace._engine.graphs import are_persisted, share_work
from dtrace._engine.link import POLL_SECONDS, Link, is_intact, release
from dtrace._engine.parcel import Parcel
from dtrace._engine.placement import assign, split
from dtrace._engine.settings import Settings
from dtrace._engine.shipping import Cargo, compute_inputs, send_parts
from dtrace._engine.sweep import BadRow, fold

T = TypeVar("T")

logger = logging.getLogger(__name__)

# Each level of the tree costs a trip to the scheduler, and each input a model's worth of memory.
_FAN_IN = 4
# Chance does not kill the holder of one chunk this often in one round: the work itself does.
_MOST_LOSSES = 16
# The cost of a round that computes nothing, from docs/cost.md.
_ROUND_SECONDS, _TASK_SECONDS = 0.018, 0.0027


@dataclass(frozen=True, eq=False)
class _Leaf:
    """The mapper's result, perhaps still to come, over the parts that begin at `starts`."""

    address: str
    member: Member
    starts: list[int]
    future: Future


class ClusterBackend:
    """Gives each worker a lasting share of the chunks, and each of its threads one task a round."""

    def __init__(self, client: Client, dataset: Any, settings: Settings) -> None:
        self._parts = list(dataset._parts)
        self._link = Link(client, settings.timeout)
        self._crew = Crew(self._link, dataset, max(part.nbytes for part in self._parts), settings)
        self._stage = 0
        self._prepare = Cargo(self._link, None)
        self._owned: dict[str, list[Any]] = {}
        self._dealt_to: dict[str, Member] = {}
        self._is_deal_new = False
        try:
            self._persevere(lambda: None)
        except BaseException:
            self.close()
            raise

    @property
    def threads(self) -> int:
        return max(1, sum(member.threads for member in self._crew.members.values()))

    @property
    def memory(self) -> float:
        members = self._crew.members.values()
        return min((member.memory_limit / member.threads for member in members), default=np.inf)

    @property
    def round_seconds(self) -> float:
        return _ROUND_SECONDS + _TASK_SECONDS * self.threads

    def prepare(self, fn: Callable[[Any], Any]) -> None:
        self._stage += 1
        self._prepare = Cargo(self._link, fn)

    def map_reduce(
        self, mapper: Callable[..., Any], combine: Callable[..., Any], name: str, features: bool
    ) -> Any:
        cargo = Cargo(self._link, mapper)
        leaves: list[_Leaf] = []  # Outlives an attempt, so a loss repeats only the lost work.
        try:
            sums = self._persevere(lambda: self._attempt(cargo, combine, name, features, leaves))
        finally:
            release(leaf.future for leaf in leaves)
            cargo.release()
        self._is_deal_new = False
        return fold(combine, *sums)

    def map_rows(self, fn: Callable[[Any], Any], name: str) -> Iterator[Any]:
        cargo = Cargo(self._link, fn)
        inputs: dict[int, list[Future]] = {}
        done = 0
        try:
            while done < len(self._parts):
                batch = self._parts[done : done + 2 * self.threads]
                for result in self._persevere(partial(self._apply, cargo, name, batch, inputs)):
                    if isinstance(result, BadRow):
                        raise result.error
                    yield result
                done += len(batch)
        finally:
            release(chain(*inputs.values()))
            cargo.release()

    def close(self) -> None:
        self._link.close()

    def _persevere(self, attempt: Callable[[], T]) -> T:
        """Repeat `attempt` on the workers that remain, until none is lost while it runs."""
        losses: Counter[int] = Counter()
        while True:
            try:
                self._crew.muster()
                return attempt()
            except Disruption as disruption:
                logger.info("Trying again: %s", disruption)
                time.sleep(POLL_SECONDS)  # For the scheduler to notice too.
                self._dealt_to = {}
                lost = [
                    part for gone in self._crew.drop_lost() for part in self._owned.get(gone, ())
                ]
                losses.update(part.start for part in lost or self._parts)
                if max(losses.values()) >= _MOST_LOSSES:
                    raise ClusterError(
                        f"the same work was lost {_MOST_LOSSES} times in a row ({disruption}). The "
                        "workers may be out of memory: give them more, or use smaller chunks"
                    ) from disruption

    def _deal(self) -> None:
        """If the workers have changed, share out the parts again and send those that moved."""
        members = self._crew.members
        if members == self._dealt_to:
            return
        threads = {address: members[address].threads for address in sorted(members)}
        self._owned = assign(self._parts, threads, self._owned)
        missing = {}
        for address, member in members.items():
            owned = self._owned.get(address, [])
            held = {start: lot for start, lot in member.lots.items() if is_intact(lot)}
            member.lots = {part.start: held[part.start] for part in owned if part.start in held}
            if absent := [part for part in owned if part.start not in held]:
                missing[address] = absent
        inputs = compute_inputs(self._link, [*chain(*missing.values())]) if self._is_kept() else {}
        try:
            for address, parts in missing.items():
                for lot, future in send_parts(self._link, parts, address, inputs):
                    members[address].lots.update((part.start, future) for part in lot)
        finally:
            release(chain(*inputs.values()))
        self._dealt_to = dict(members)
        self._is_deal_new = True

    def _is_kept(self) -> bool:
        """Whether Dask should compute the parts once and keep them, which could mean spilling."""
        if self._parts[0].kind != "lazy":
            return False
        budget = sum(member.budget for member in self._crew.members.values())
        # Half, because a block and the chunk prepared from it are both kept.
        return 2 * sum(part.nbytes for part in self._parts) <= budget or self._is_entangled

    @cached_property
    def _is_entangled(self) -> bool:
        parts = self._parts
        return parts[0].kind == "lazy" and (are_persisted(parts) or share_work(parts))

    def _attempt(
        self, mapper: Cargo, combine: Any, name: str, features: bool, leaves: list[_Leaf]
    ) -> list[Any]:
        """Sweep what `leaves` do not cover yet, and fetch the last few partial sums."""
        link, members = self._link, self._crew.members
        for leaf in list(leaves):
            if members.get(leaf.address) is not leaf.member or not is_intact(leaf.future):
                leaves.remove(leaf)
                leaf.future.release()
        self._deal()
        shares = self._shares({start for leaf in leaves for start in leaf.starts})
        new = self._add_sweeps(mapper, name, features, shares) if shares else []
        nodes = [(leaf.address, leaf.starts[0], leaf.future) for leaf in leaves]
        nodes += [
            (address, starts[0], task) for (address, starts), task in zip(shares, new, strict=True)
        ]
        nodes.sort(key=lambda node: node[:2])
        # Sums are about as large as the model in the mapper. Small ones are quicker added here.
        width = 1 if mapper.is_large(len(nodes)) else _FAN_IN
        roots = _add_tree(link, name, Parcel(combine), [(a, task) for a, _, task in nodes], width)
        futures = link.submit([*new, *roots])
        for (address, starts), future in zip(shares, futures, strict=False):
            leaves.append(_Leaf(address, members[address], starts, future))
        try:
            return link.fetch(futures[len(new) :], {leaf.address for leaf in leaves})
        finally:
            release(futures[len(new) :])

    def _shares(self, covered: set[int]) -> list[tuple[str, list[int]]]:
        shares = []
        for address, owned in self._owned.items():
            remaining = [part for part in owned if part.start not in covered]
            for share in split(remaining, self._crew.members[address].threads):
                shares.append((address, [part.start for part in share]))
        return shares

    def _add_sweeps(
        self, mapper: Cargo, name: str, features: bool, shares: list[tuple[str, list[int]]]
    ) -> list[Any]:
        functions = [cargo.argument(len(shares), shares[0][0]) for cargo in (self._prepare, mapper)]
        tasks = []
        for address, starts in shares:
            member = self._crew.members[address]
            owned = np.array(list(member.lots)) if self._is_deal_new else None
            order = worker.Order(np.array(starts), features, self._stage, owned)
            lots = {id(lot): lot for lot in map(member.lots.get, starts)}.values()
            arguments = member.site, order, *functions, *lots
            tasks.append(self._link.add(name, address, worker.sweep, *arguments))
        return tasks

    def _apply(
        self, fn: Cargo, name: str, batch: Sequence[Any], inputs: dict[int, list[Future]]
    ) -> list[Any]:
        link, members = self._link, self._crew.members
        if self._is_entangled and not (inputs and all(map(is_intact, chain(*inputs.values())))):
            inputs.update(compute_inputs(link, self._parts))
        slots = sorted((slot, a) for a, member in members.items() for slot in range(member.threads))
        addresses = [address for _, (_, address) in zip(batch, cycle(slots))]
        function = fn.argument(len(self._parts), addresses[0])
        lots = [
            lot
            for part, address in zip(batch, addresses, strict=True)
            for _, lot in send_parts(link, [part], address, inputs)
        ]
        futures = link.submit(
            [
                link.add(name, address, worker.apply, members[address].site, function, lot)
                for address, lot in zip(addresses, lots, strict=True)
            ]
        )
        try:
            return link.fetch(futures, set(addresses))
        finally:
            release([*futures, *lots])


def _add_tree(
    link: Link, name: str, combine: Parcel, nodes: list[tuple[str, Any]], width: int
) -> list[Any]:
    """Add up the nodes, first within each worker, until at most `width` are left."""

    def join(group: list[tuple[str, Any]]) -> tuple[str, Any]:
        (address, first), *others = group
        if not others:
            return address, first
        tasks = [task for _, task in group]
        return address, link.add(f"{name}-sum", address, worker.reduce, combine, *tasks)

    if len(nodes) > _FAN_IN:
        nodes = [join(list(group)) for _, group in groupby(nodes, key=lambda node: node[0])]
    while len(nodes) > width:
        nodes = [join(nodes[first : first + _FAN_IN]) for first in range(0, len(nodes), _FAN_IN)]
    return [task for _, task in nodes]
