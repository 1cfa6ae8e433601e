"""A model's way out to the workers, and the way of their sums back, with no process a hub.

The workers form a heap: the children of the i-th are those from `FAN_OUT * i + 1` on.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from dtrace._engine.cluster import relay
from dtrace._engine.cluster.connection import Connection, Watch, identity
from dtrace._engine.cluster.pickled import Pickled

# Each level costs a trip to the scheduler, and each child a model's worth of memory and traffic.
FAN_OUT = 4
# A payload this small is about the size of the message that starts a task.
_TINY_BYTES = 2_000


def broadcast(
    connection: Connection, payload: Pickled, addresses: Sequence[str], watch: Watch
) -> list[Any]:
    """For each worker, the argument that brings the payload to a task there."""
    if not addresses or payload.nbytes <= _TINY_BYTES:
        return [payload] * len(addresses)
    sources: list[Any] = connection.deliver("model", [(addresses[0], payload)], watch)
    if len(addresses) <= FAN_OUT:
        return sources * len(addresses)
    for place, address in enumerate(addresses):
        if place:
            sources.append(sources[(place - 1) // FAN_OUT])
        if FAN_OUT * place + 1 < len(addresses):
            # Under a key of its own, this copy is the only one that the children can fetch.
            sources[place] = connection.add("model", address, identity, sources[place])
    return sources


def add_up(
    connection: Connection, name: str, combine: Pickled, terms: Mapping[str, list[Any]]
) -> list[Any]:
    """Add up each worker's terms, until few enough are left for the driver to fetch."""
    totals: list[Any] = [None] * len(terms)
    for place, address in reversed(list(enumerate(terms))):
        first, *others = *terms[address], *_children(totals, place)
        if others:
            first = connection.add(f"{name}-sum", address, relay.add, combine, first, *others)
        totals[place] = first
    return _roots(totals)


def branches(caches: Mapping[str, Any]) -> list[Any]:
    """The tree of `add_up` for a direct round: each worker, its cache's key, and its children."""
    nodes: list[Any] = [None] * len(caches)
    for place, address in reversed(list(enumerate(caches))):
        nodes[place] = address, caches[address], _children(nodes, place)
    return _roots(nodes)


def depth(workers: int) -> int:
    """The number of workers on the longest way down from the driver."""
    levels, place = 1, workers - 1 if workers > FAN_OUT else 0
    while place:
        levels, place = levels + 1, (place - 1) // FAN_OUT
    return levels


def _children(nodes: list[Any], place: int) -> list[Any]:
    return nodes[FAN_OUT * place + 1 : FAN_OUT * (place + 1) + 1] if len(nodes) > FAN_OUT else []


def _roots(nodes: list[Any]) -> list[Any]:
    """The driver deals with a few workers itself, and otherwise with the first alone."""
    return nodes[:1] if len(nodes) > FAN_OUT else nodes
