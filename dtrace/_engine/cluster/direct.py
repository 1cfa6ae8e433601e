"""Brief rounds over cached chunks, which go straight from the driver to the workers.

A round of tasks takes as long in the scheduler as many of a solver's rounds take to compute. So
once tasks have put every chunk in a cache, brief rounds follow them without the scheduler.
"""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from dtrace import _internals
from dtrace._engine.cluster import relay
from dtrace._engine.cluster.connection import Connection
from dtrace._engine.cluster.membership import Member, Membership
from dtrace._engine.cluster.pickled import Pickled
from dtrace._engine.cluster.trees import branches
from dtrace._engine.execution.sweep import Swept

# A worker that takes longer to answer is behind a firewall, or too far away for this to pay.
_REACH_SECONDS = 2.0
# Rounds that the workers turn down waste at most this share of the time.
_WASTED_FRACTION = 0.05


class DirectRounds:
    """Repeats the last round of tasks with another mapper, on the same workers and chunks."""

    def __init__(self, connection: Connection, membership: Membership) -> None:
        self._connection = connection
        self._membership = membership
        self._branches: list[Any] = []
        self._among: dict[str, Member] = {}
        self._serial = 0
        self._next_try = 0.0
        self._first_started: float | None = None
        self._probe = connection.start(self._reach)

    @property
    def are_possible(self) -> bool:
        return self._connection.result(self._probe)

    @property
    def seconds(self) -> float:
        """How long rounds have been going round the scheduler."""
        return 0.0 if self._first_started is None else time.monotonic() - self._first_started

    def follow(self, serial: int, caches: Mapping[str, Any]) -> None:
        """In the attempt `serial`, one task on each of these workers swept its cache."""
        self._serial, self._branches = serial, branches(caches)
        self._among = self._membership.available

    def forget(self) -> None:
        self._branches, self._first_started = [], None

    def run(self, name: str, mapper: Pickled, combine: Pickled) -> list[Swept] | None:
        """The last few partial sums, or None if the round must be run as tasks."""
        started, connection = time.monotonic(), self._connection
        is_ready = self._branches and self._among == self._membership.available
        if not (
            is_ready and started >= self._next_try and self._probe.done() and self.are_possible
        ):
            return None
        self._first_started = self._first_started or started
        request = relay.Request(name, self._serial, mapper, combine)
        roots, self._branches = self._branches, []  # Forgotten, unless all goes well.
        asking = connection.start(lambda: relay.ask(connection.client, roots, request))
        try:
            sums = connection.result(asking, self._membership.watch)
        finally:
            asking.cancel()
        if sums is None:
            self._next_try = started + (time.monotonic() - started) / _WASTED_FRACTION
            self._membership.refresh(now=True)
        else:
            self._branches = roots
        return sums

    async def _reach(self) -> bool:
        """Whether the driver may go round the scheduler, and can. Only that counts resources."""
        client, members = self._connection.client, self._membership.available
        if client.direct_to_workers is False or self._membership.needs_resources or not members:
            return False
        address, member = next(iter(members.items()))
        try:
            asking = _internals.call(client, address, "identity", {})
            return (await asyncio.wait_for(asking, _REACH_SECONDS))["id"] == member.info.process
        except Exception:
            return False
