"""Workers that must not be used are named, and nothing outlives its fit."""

import operator
import os
import signal
import socket
import sys
import threading
import time
from functools import partial

import dask
import psutil
import pytest
from distributed import Client

from dtrace._data import open_dataset, write_dataset
from dtrace._engine import ClusterError, Engine, connect
from dtrace._engine.cache import cached_bytes
from dtrace._engine.cluster.connection import POLL_SECONDS
from tests.probes import (
    assert_complete,
    is_idle_and_empty,
    prepare,
    visit,
    wait_until,
    whole_numbers,
)

X = whole_numbers(240)


def write_private_store(features=X):
    """Every process has its own memory://, as every machine has its own disk."""
    return write_dataset("memory://store", features, chunk_rows=10, overwrite=True)


def pretend_to_be_older():
    sys.modules["dtrace"].__version__ = "0.0.1"


def uninstall():
    for name in [name for name in sys.modules if name.partition(".")[0] == "dtrace"]:
        sys.modules[name] = None


@pytest.mark.parametrize(
    ("setup", "complaint"),
    [
        (None, "cannot see memory://store"),
        (partial(write_private_store, X + 1), "sees different data at the path of memory://store"),
        (pretend_to_be_older, "has dtrace 0.0.1, but the driver has"),
        (uninstall, "cannot import dtrace"),
    ],
)
def test_an_unfit_worker_is_named_at_the_start_and_passed_over_later(cluster, setup, complaint):
    store = write_private_store()
    good = cluster.add_worker(write_private_store)
    with Engine(store, cluster.client) as engine:
        engine.prepare(prepare)
        bad = cluster.add_worker(setup)
        time.sleep(POLL_SECONDS)
        with pytest.warns(UserWarning, match=f"{bad.address} {complaint}"):
            visits = engine.map_reduce(visit, operator.add, name="visit")
    assert_complete(visits, X, 10)
    assert {each.process for each in visits} == {good.process.pid}

    refusal = pytest.raises(ClusterError, match=f"{bad.address} {complaint}")
    with refusal as raised, Engine(store, cluster.client):
        pass
    assert good.address not in str(raised.value)


def test_a_scheduler_without_dtrace_is_named(cluster):
    cluster.client.run_on_scheduler(uninstall)
    refusal = pytest.raises(ClusterError, match=r"the scheduler .* cannot import dtrace")
    with refusal, Engine(write_private_store(), cluster.client):
        pass


def sweep_for_minutes(address, path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    with Client(address) as client, Engine(open_dataset(path), client) as engine:
        engine.prepare(prepare)
        try:
            engine.map_reduce(partial(visit, pause=0.2), operator.add, name="visit")
        except KeyboardInterrupt:
            engine.__exit__(KeyboardInterrupt)
            threading.Event().wait()  # A notebook's client stays connected.


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_a_driver_that_is_killed_or_interrupted_leaves_nothing(cluster, tmp_path, blow):
    write_dataset(tmp_path / "store", whole_numbers(400), chunk_rows=1)
    cluster.add_worker()
    driver = cluster.start(sweep_for_minutes, cluster.scheduler.address, tmp_path / "store")
    wait_until(lambda: any(cluster.client.run(cached_bytes).values()))
    os.kill(driver.pid, blow)
    wait_until(partial(is_idle_and_empty, cluster.client))


def test_connect_follows_dasks_configuration(cluster, tmp_path):
    address, path = cluster.scheduler.address, tmp_path / "scheduler.json"
    cluster.client.write_scheduler_file(path)
    with connect() as client:
        assert client is None
    with dask.config.set(scheduler_address=address), connect() as client:
        assert client.scheduler.address == address
    with connect(scheduler_file=path) as client:
        assert client.scheduler.address == address


def test_connect_gives_up_with_a_reason(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ClusterError, match=f"{address} within 0.3 s"):
            connect(address, timeout=0.3).__enter__()
        with pytest.raises(ValueError, match=r"absent\.pem does not exist"):
            connect(address, tls_ca_file=tmp_path / "absent.pem").__enter__()
        with pytest.raises(ClusterError, match="needs TLS"):
            connect(address.replace("tcp", "tls"), timeout=0.3).__enter__()
    with pytest.raises(ClusterError, match=r"absent\.json within 0.3 s"):
        connect(scheduler_file=tmp_path / "absent.json", timeout=0.3).__enter__()


def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [os.getpid(), *client.run(os.getpid).values()]
    sockets = [each for pid in processes for each in psutil.Process(pid).net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
