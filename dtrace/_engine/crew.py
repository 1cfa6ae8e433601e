"""The workers that a fit may use: those that have its version of dtrace and see its store."""

import logging
import time
import warnings
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

from distributed import Future

from dtrace._engine import worker
from dtrace._engine.errors import ClusterError
from dtrace._engine.link import POLL_SECONDS, Link, is_intact, release
from dtrace._engine.parcel import Parcel
from dtrace._engine.settings import Settings

logger = logging.getLogger(__name__)

_VERSION = "dtrace:__version__"
_MOST_NAMED = 5


@dataclass(eq=False)
class Member:
    """A worker that passed the checks. `lots` maps a part's first row to the future with it."""

    threads: int
    budget: int
    memory_limit: float
    site: Future
    lots: dict[int, Future] = field(default_factory=dict)


class Crew:
    """Follows the scheduler's list of workers, and checks each one before it gets any work."""

    def __init__(self, link: Link, dataset: Any, chunk_bytes: int, settings: Settings) -> None:
        self.members: dict[str, Member] = {}
        self._link = link
        self._settings = settings
        self._store_name = dataset._name
        self._site_arguments = Parcel(dataset._witness), settings, chunk_bytes
        self._refused: dict[str, str] = {}
        self._has_started = False
        self._next_muster = 0.0
        self._check_scheduler()

    def muster(self) -> None:
        """Drop the workers that left, admit those that came, and wait if there are none."""
        if self.members and time.monotonic() < self._next_muster:
            return
        self._update()
        if not self.members:
            self._wait_for_workers()
        self._has_started = True
        self._next_muster = time.monotonic() + POLL_SECONDS

    def drop_lost(self) -> list[str]:
        """Forget, and return, the members that have left or have restarted at the same address."""
        roster = self._link.roster()
        self._next_muster = 0.0
        return self._drop_all_but(roster)

    def _drop_all_but(self, roster: dict[str, int]) -> list[str]:
        lost = [
            address
            for address, member in self.members.items()
            if address not in roster or not is_intact(member.site)
        ]
        for address in lost:
            logger.info("Worker %s has left; the others take its chunks", address)
            member = self.members.pop(address)
            release([member.site, *member.lots.values()])
        self._refused = {name: why for name, why in self._refused.items() if name in roster}
        return lost

    def _update(self) -> None:
        roster = self._link.roster()
        self._drop_all_but(roster)
        newcomers = sorted(roster.keys() - self.members.keys() - self._refused.keys())
        objections = self._check_versions(newcomers)
        objections |= self._admit({new: roster[new] for new in newcomers if new not in objections})
        if objections and not self._has_started:
            raise ClusterError(_list(objections))
        if objections:  # One bad machine should not end a fit that is under way.
            self._refused |= objections
            warnings.warn(f"{_list(objections)}; the fit goes on without it", stacklevel=2)

    def _wait_for_workers(self) -> None:
        timeout = self._settings.timeout
        logger.info("Waiting up to %g s for workers at %s", timeout, self._link.address)
        deadline = time.monotonic() + timeout
        # An adaptive cluster starts workers only when there is a task that any of them could run.
        demand = self._link.client.submit(int, pure=False)
        try:
            while not self.members:
                if time.monotonic() >= deadline:
                    raise ClusterError(
                        f"the scheduler at {self._link.address} has had no workers to use for "
                        f"{timeout:g} s: start some, or raise Dask's setting dtrace.timeout"
                        + (f" ({_list(self._refused)})" if self._refused else "")
                    )
                time.sleep(POLL_SECONDS)
                self._update()
        finally:
            demand.release()

    def _check_scheduler(self) -> None:
        """The scheduler unpickles every task, so it needs dtrace too."""
        client = self._link.client
        try:
            found = self._link.ask(lambda: client.run_on_scheduler(resolve_name, _VERSION))
        except (ImportError, AttributeError) as error:
            found = error
        if objection := _version_objection(found):
            raise ClusterError(f"the scheduler at {self._link.address} {objection}")

    def _check_versions(self, addresses: list[str]) -> dict[str, str]:
        # With the standard library alone: a worker that cannot unpickle a task shuts down.
        probes = self._link.submit(
            [self._link.add("version", address, resolve_name, _VERSION) for address in addresses]
        )
        objections = {}
        try:
            for address, probe in zip(addresses, probes, strict=True):
                try:
                    [found] = self._link.fetch([probe], [address])
                except (ImportError, AttributeError) as error:
                    found = error
                if objection := _version_objection(found):
                    objections[address] = objection
        finally:
            release(probes)
        return objections

    def _admit(self, candidates: dict[str, int]) -> dict[str, str]:
        if not candidates:
            return {}
        link, count = self._link, len(candidates)
        opened = {
            a: link.add("open", a, worker.open_site, *self._site_arguments) for a in candidates
        }
        described = [link.add("open", a, worker.describe, site) for a, site in opened.items()]
        futures = link.submit([*opened.values(), *described])
        objections = {}
        try:
            reports = link.fetch(futures[count:], candidates)
        except BaseException:
            release(futures)
            raise
        for address, site, report in zip(candidates, futures, reports, strict=False):
            budget, memory_limit, objection = report
            if objection:
                objections[address] = objection.replace("{store}", self._store_name, 1)
            else:
                self.members[address] = Member(candidates[address], budget, memory_limit, site)
        return objections


def _version_objection(found: str | Exception) -> str | None:
    own = resolve_name(_VERSION)
    if isinstance(found, Exception):
        return f"cannot import dtrace ({found}): install dtrace-learn {own} there"
    return None if found == own else f"has dtrace {found}, but the driver has {own}"


def _list(objections: dict[str, str]) -> str:
    named = [f"worker {address} {why}" for address, why in objections.items()]
    others = len(named) - _MOST_NAMED
    return "; ".join(named[:_MOST_NAMED]) + (f"; and {others} more" if others > 0 else "")
