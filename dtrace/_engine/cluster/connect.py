"""Clients for the command line: to a scheduler that is running, or to a new local cluster."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta

from dtrace._engine.errors import ClusterError
from dtrace._engine.threads import local_threads

PathLike = str | os.PathLike[str]

# Ctrl-C reaches every process of the terminal, and the driver stops its workers itself.
_IGNORE_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
# Dask's own upkeep takes a fifteenth of a core in each process, mostly to feed the dashboard.
_LESS_UPKEEP = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.profile.enabled": False,
}


@contextmanager
def connect(
    address: str | None = None,
    scheduler_file: PathLike | None = None,
    tls_ca_file: PathLike | None = None,
    tls_cert: PathLike | None = None,
    tls_key: PathLike | None = None,
    timeout: float | None = None,
) -> Iterator[Any]:
    """A client of the scheduler named here or in Dask's configuration, or None if there is none.

    `timeout` is in seconds, by default Dask's `distributed.comm.timeouts.connect`.
    """
    if address and scheduler_file:
        raise ValueError("give a scheduler address or a scheduler file, not both")
    if not address and not scheduler_file:
        address = dask.config.get("scheduler-address", None)
        scheduler_file = None if address else dask.config.get("scheduler-file", None)
    if not address and not scheduler_file:
        if tls_ca_file or tls_cert or tls_key:
            raise ValueError("TLS files were given, but no scheduler to connect to")
        yield None
        return

    from distributed import Client

    if timeout is None:
        timeout = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    security = _security(tls_ca_file, tls_cert, tls_key)
    address = address or _read_address(Path(str(scheduler_file)), timeout)
    if security is not None and "://" not in address:
        address = f"tls://{address}"
    try:
        # A default client that fails to connect would stay the default.
        client = Client(address, security=security, timeout=timeout, set_as_default=False)
    except (OSError, RuntimeError, TypeError) as error:
        raise ClusterError(_explain(address, timeout, error)) from error
    with client:  # Makes it the active client.
        yield client


@contextmanager
def local_cluster(workers: int, **options: Any) -> Iterator[Any]:
    """A client of `workers` new processes that share this machine and listen on loopback only."""
    if workers < 1:
        raise ValueError(f"a cluster needs at least one worker, not {workers}")
    from distributed import Client

    options = {
        "threads_per_worker": max(1, local_threads() // workers),
        "silence_logs": logging.CRITICAL,  # Errors reach the caller as exceptions.
        "preload": [_IGNORE_INTERRUPTS],
        "dashboard_address": None,
        # Without a dashboard the scheduler still serves HTTP, by default on every interface.
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    }
    with (
        _environment_restored(),
        _start(workers, options) as cluster,
        closing(Client(cluster, set_as_default=False)) as client,
    ):
        yield client


def _start(workers: int, options: dict[str, Any]) -> Any:
    from distributed import LocalCluster

    defaults = dask.config.merge(*dask.config.defaults)
    unless_set = {
        key: value
        for key, value in _LESS_UPKEEP.items()
        if dask.config.get(key) == dask.config.get(key, config=defaults)
    }
    with dask.config.set(unless_set):
        return LocalCluster(n_workers=workers, host="127.0.0.1", **options)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets the workers' BLAS and malloc variables in the process that starts them."""
    added = dask.config.get("distributed.nanny.pre-spawn-environ").keys() | {"PYTHONHASHSEED"}
    added -= os.environ.keys()
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def _security(ca_file: PathLike | None, cert: PathLike | None, key: PathLike | None) -> Any:
    from distributed import Security

    given = {"tls_ca_file": ca_file, "tls_client_cert": cert, "tls_client_key": key}
    files = {role: os.fspath(path) for role, path in given.items() if path}
    if not files:
        return None
    for path in files.values():
        if not Path(path).is_file():
            raise ValueError(f"the TLS file {path} does not exist")
    security: Any = Security(require_encryption=True, **files)
    if not (security.tls_ca_file and security.tls_client_cert):
        raise ValueError("TLS needs the CA's certificate, and the client's certificate and key")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise ValueError(
            f"cannot use the TLS files {', '.join(files.values())}: {error}"
        ) from error
    return security


def _read_address(path: Path, timeout: float) -> str:
    """Dask would wait for a scheduler file for ever."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            return str(json.loads(path.read_text())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:  # Perhaps still being written.
            if time.monotonic() >= deadline:
                raise ClusterError(
                    f"found no scheduler's address in {path} within {timeout:g} s: {error}"
                ) from error
        time.sleep(0.1)


def _explain(address: str, timeout: float, error: BaseException) -> str:
    if isinstance(error, TypeError) and address.startswith("tls://"):
        return f"the scheduler at {address} needs TLS: give a CA file, a certificate and a key"
    message = f"could not connect to the scheduler at {address} within {timeout:g} s"
    advice = "; check that its CA signed this certificate" if address.startswith("tls://") else ""
    return f"{message} ({error.__cause__ or error}){advice}"
