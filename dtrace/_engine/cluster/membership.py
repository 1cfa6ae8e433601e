"""The workers that a fit may use, and which of them can take its tasks now."""

import logging
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dask
from distributed import Future

from dtrace._engine.cluster.checks import check_scheduler, check_workers
from dtrace._engine.cluster.connection import POLL_SECONDS, Connection, release
from dtrace._engine.cluster.plugin import FitsPlugin, WorkerInfo
from dtrace._engine.errors import ClusterError, Disruption, Rebalance
from dtrace._engine.settings import Settings
from dtrace._internals import heartbeat_seconds

logger = logging.getLogger(__name__)

_MOST_NAMED = 5


@dataclass(eq=False)
class Member:
    """A worker that passed the checks, and what the fit keeps there.

    `batches` maps a part's first row to the future that holds the part.
    """

    info: WorkerInfo
    is_available: bool = False
    held_up_since: float | None = None
    cache: Future | None = None
    batches: dict[int, Future] = field(default_factory=dict)

    def drop_cache(self) -> None:
        if self.cache is not None:
            self.cache.release()
            self.cache = None


class Membership:
    """Follows the scheduler's list of workers, and checks each one before it gets any work.

    A member that is paused, or is busy while another is idle, is set aside until it is free, but
    only after `patience` seconds, since the others must read its chunks again. `thread_seconds`
    is the work ahead, for an adaptive cluster to grow to. If `all_must_be_fit`, Dask gives tasks
    that read the store to any worker, so an unfit one cannot be passed over.
    """

    def __init__(
        self, connection: Connection, dataset: Any, settings: Settings, *, all_must_be_fit: bool
    ) -> None:
        self.members: dict[str, Member] = {}
        self.patience = 0.0
        self.thread_seconds = 0.0
        self._connection = connection
        self._dataset = dataset
        self._timeout = settings.timeout
        self._retries = settings.read_retries
        self._all_must_be_fit = all_must_be_fit
        self._restrictions = _restrictions(dask.get_annotations())
        self._roster: dict[str, WorkerInfo] = {}
        self._refused: dict[str, str | OSError] = {}
        self._has_started = False
        self._next_refresh = 0.0
        check_scheduler(connection)
        connection.ask(lambda: connection.client.register_plugin(FitsPlugin()))

    @property
    def available(self) -> dict[str, Member]:
        return {a: member for a, member in sorted(self.members.items()) if member.is_available}

    @property
    def threads(self) -> int:
        return sum(member.info.threads for member in self.members.values() if member.is_available)

    @property
    def needs_resources(self) -> bool:
        return bool(self._restrictions["resources"])

    @property
    def new_threads(self) -> int:
        """Those of idle workers that have arrived since the last `refresh`."""
        newcomers = map(self._roster.__getitem__, self._newcomers())
        return sum(info.threads for info in newcomers if info.state == "idle")

    def refresh(self, *, now: bool = False) -> None:
        """Drop the workers that left, admit those that came, and wait if there are none."""
        if not now and time.monotonic() < self._next_refresh:
            return
        deadline = time.monotonic() + self._timeout
        self._update()
        if not self.threads:
            logger.info("Waiting up to %g s for workers", self._timeout)
        while not self.threads:
            if time.monotonic() >= deadline:
                raise ClusterError(self._lack_of_workers())
            time.sleep(POLL_SECONDS)
            self._update()
        self._has_started = True
        self._next_refresh = time.monotonic() + POLL_SECONDS

    def watch(self) -> None:
        """Raise `Disruption` if a task that is pinned to a member might wait for long."""
        self._look()
        if lost := self._lost():
            raise Disruption(f"lost {', '.join(lost)}")
        if held_up := self._set_aside():
            raise Rebalance(f"{', '.join(held_up)} cannot take tasks now")

    def drop_lost(self) -> list[str]:
        """Forget, and return, the members that have left or have restarted at the same address."""
        self._look()
        self._next_refresh = 0.0
        self._refused = {name: why for name, why in self._refused.items() if name in self._roster}
        lost = self._lost()
        for address in lost:
            logger.info("Worker %s has left; the others take its chunks", address)
            member = self.members.pop(address)
            member.drop_cache()
            release(member.batches.values())
        return lost

    def _look(self) -> None:
        client, chunks = self._connection.client, len(self._dataset._parts)
        fit = {"token": self._connection.token, "thread_seconds": self.thread_seconds}
        roster = self._connection.ask(
            lambda: client.scheduler.dtrace_roster(**fit, **self._restrictions, chunks=chunks)
        )
        self._roster = {address: WorkerInfo(*info) for address, info in roster.items()}

    def _lost(self) -> list[str]:
        present = {address: info.process for address, info in self._roster.items()}
        return [a for a, member in self.members.items() if present.get(a) != member.info.process]

    def _newcomers(self) -> list[str]:
        return sorted(self._roster.keys() - self.members.keys() - self._refused.keys())

    def _update(self) -> None:
        self.drop_lost()
        states = {address: info.state for address, info in self._roster.items()}
        self._set_aside()
        if newcomers := self._newcomers():
            self._admit({address: self._roster[address] for address in newcomers})
        for address, member in self.members.items():
            member.info = member.info._replace(host_share=self._roster[address].host_share)
            member.is_available |= states[address] == "idle"
        if not self.threads:  # With nobody free, the fit's tasks wait their turn like any others.
            for address, member in self.members.items():
                member.is_available = states[address] != "paused"

    def _set_aside(self) -> list[str]:
        states = {address: self._roster[address].state for address in self.members}
        can_move = "idle" in states.values() or self.new_threads > 0
        # The scheduler learns only from a heartbeat that a task of this fit has started.
        patience = max(self.patience, 1.5 * heartbeat_seconds(len(self._roster)))
        now, held_up = time.monotonic(), []
        for address, member in self.available.items():
            if not (states[address] == "paused" or (states[address] == "busy" and can_move)):
                member.held_up_since = None
            elif member.held_up_since is None:
                member.held_up_since = now
            elif now - member.held_up_since >= patience:
                logger.info("Worker %s is %s; the others take its chunks", address, states[address])
                member.is_available, member.held_up_since = False, None
                held_up.append(address)
        return held_up

    def _admit(self, newcomers: dict[str, WorkerInfo]) -> None:
        def watch() -> None:
            self._look()
            if lost := newcomers.keys() - self._roster.keys():
                raise Disruption(f"lost {', '.join(lost)}")

        objections = check_workers(
            self._connection, list(newcomers), self._dataset, self._retries, watch
        )
        unfit = {address: why for address, why in objections.items() if isinstance(why, str)}
        if unfit and (self._all_must_be_fit or not self._has_started):
            raise ClusterError(_list(unfit))
        if unfit:  # One bad machine should not end a fit that is under way.
            warnings.warn(f"{_list(unfit)}; the fit goes on without it", stacklevel=2)
        self._refused |= objections
        self.members |= {a: Member(info) for a, info in newcomers.items() if a not in objections}

    def _lack_of_workers(self) -> str:
        notes = _list(self._refused | dict.fromkeys(self.members, "is paused"))
        wanted = [f"{value}" for value in self._restrictions.values() if value]
        return (
            f"the scheduler at {self._connection.address} has had no workers to use for "
            f"{self._timeout:g} s: start some, or raise Dask's setting dtrace.timeout"
            + (f" ({notes})" if notes else "")
            + (f". Dask's annotations ask for {' and '.join(wanted)}" if wanted else "")
        )


def _restrictions(annotations: Mapping[str, Any]) -> dict[str, Any]:
    """What `dask.annotate` asks of a worker. A function of the key cannot apply to a whole fit."""
    resources, allowed = annotations.get("resources") or {}, annotations.get("workers")
    if callable(resources):
        raise TypeError("a fit needs the annotation `resources` to be a dictionary, not a function")
    if allowed is None or callable(allowed) or annotations.get("allow_other_workers"):
        allowed = []
    return {
        "resources": {name: need for name, need in resources.items() if need > 0},
        "allowed": [allowed] if isinstance(allowed, str | int) else list(allowed),
    }


def _list(objections: Mapping[str, str | OSError]) -> str:
    named = [f"worker {address} {why}" for address, why in objections.items()]
    others = len(named) - _MOST_NAMED
    return "; ".join(named[:_MOST_NAMED]) + (f"; and {others} more" if others > 0 else "")
