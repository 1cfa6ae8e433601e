"""Whether the scheduler and the workers have the driver's dtrace, and the workers see its store.

The checks are not tasks, so a busy worker answers too, and all the workers answer in one trip.
"""

import asyncio
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

from dtrace._data.retrying import with_retries
from dtrace._engine.cluster.connection import Connection, Watch
from dtrace._engine.cluster.pickled import Pickled
from dtrace._engine.errors import ClusterError

# Asked with the standard library alone, since dtrace may not be there.
_VERSION = "dtrace:__version__"


def check_scheduler(connection: Connection) -> None:
    """The scheduler unpickles every task, so it needs dtrace too."""
    try:
        found = connection.ask(lambda: connection.client.run_on_scheduler(resolve_name, _VERSION))
    except (ImportError, AttributeError) as error:
        found = error
    if objection := _version_objection(found):
        raise ClusterError(f"the scheduler at {connection.address} {objection}")


def check_workers(
    connection: Connection, addresses: Sequence[str], dataset: Any, retries: int, watch: Watch
) -> dict[str, str | OSError]:
    """Why each worker that must not be used is unfit, or the error if it could not be asked."""

    def run(workers: list[str], *call: Any) -> dict[str, Any]:
        client = connection.client
        return connection.wait(lambda: client.run(*call, workers=workers, on_error="return"), watch)

    objections: dict[str, str | OSError] = {}
    for address, found in run(list(addresses), resolve_name, _VERSION).items():
        if objection := found if isinstance(found, OSError) else _version_objection(found):
            objections[address] = objection
    others = [address for address in addresses if address not in objections]
    if others and (witness := dataset._witness) is not None:
        for address, found in run(others, _look, Pickled(witness), dataset._name, retries).items():
            if found is not None:
                objections[address] = found if isinstance(found, OSError) else str(found)
    return objections


def _version_objection(found: str | Exception) -> str | None:
    own = resolve_name(_VERSION)
    if isinstance(found, Exception):
        return f"cannot import dtrace ({found}): install dtrace-learn {own} there"
    return None if found == own else f"has dtrace {found}, but the driver has {own}"


async def _look(witness: Pickled, name: str, retries: int) -> str | None:
    """Why this worker must not read the store, if there is a reason."""

    def is_same() -> bool:
        return with_retries(witness.contents.observe, retries) == witness.contents.expected

    try:
        same = await asyncio.to_thread(is_same)
    except (OSError, ValueError, ImportError) as error:
        return f"cannot see {name} ({error})"
    return None if same else f"sees different data at the path of {name}"
