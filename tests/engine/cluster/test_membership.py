"""Workers that die, stall, retire or arrive: each chunk is still counted exactly once."""

import operator
import os
import signal
import threading
import time
from collections import Counter
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import futures_of

from benchmarks.processes import DiesAtTask, Processes
from dtrace._data import as_dataset, write_dataset
from dtrace._engine import ClusterError, Engine
from dtrace._engine.cluster.connection import POLL_SECONDS
from tests.probes import assert_complete, prepare, visit, whole_numbers

X = whole_numbers(240)


@pytest.fixture
def store(tmp_path):
    return write_dataset(tmp_path / "store", X, chunk_rows=10)


def sweep(engine, mapper=visit):
    visits = engine.map_reduce(mapper, operator.add, name="visit")
    assert_complete(visits, X, 10)
    return visits


def add_worker_that_is_seen(cluster, **options):
    worker = cluster.add_worker(**options)
    time.sleep(POLL_SECONDS)
    return worker


@pytest.mark.parametrize("kind", ["stored", "memory", "lazy", "persisted"])
def test_a_worker_killed_in_a_round_costs_only_its_own_chunks(cluster, store, kind):
    survivor = cluster.add_worker().process
    doomed = cluster.add_worker(plugins=[DiesAtTask("dtrace-visit", 2)]).process
    features = {"stored": store, "memory": X}.get(kind, da.from_array(X, chunks=(10, 3)) + 0)
    if kind == "persisted":
        features = cluster.client.persist(features)
        cluster.client.gather(futures_of(features))
    with Engine(as_dataset(features, chunk_rows=10), cluster.client) as engine:
        engine.prepare(prepare)
        before, after = sweep(engine), sweep(engine)
    assert {each.process for each in before} == {survivor.pid, doomed.pid}
    assert {each.process for each in after} == {survivor.pid}
    kept = {each.decoding for each in before if each.process == survivor.pid}
    assert kept <= {each.decoding for each in after}


def visit_with(ballast, chunks):
    return visit(chunks)


def test_a_round_outlasts_more_deaths_than_dask_allows_a_task(cluster, store):
    def replace_workers():
        for _ in range(5):
            cluster.add_worker(plugins=[DiesAtTask("dtrace-visit")]).process.join()
        cluster.add_worker()

    replacing = threading.Thread(target=replace_workers, daemon=True)
    replacing.start()
    with Engine(store, cluster.client) as engine:
        engine.prepare(prepare)
        sweep(engine, partial(visit_with, np.zeros(500_000)))  # Large enough to be scattered.
    replacing.join()


def die(chunks):
    os.kill(os.getpid(), signal.SIGKILL)


def test_work_that_kills_every_worker_is_given_up(cluster, store, monkeypatch):
    monkeypatch.setattr("dtrace._engine.cluster.rounds._MOST_LOSSES", 2)
    for _ in range(3):
        cluster.add_worker()
    one_chunk = as_dataset(X, chunk_rows=len(X))
    with Engine(one_chunk, cluster.client) as engine, pytest.raises(ClusterError, match="memory"):
        engine.map_reduce(die, operator.add, name="die")


def test_newcomers_get_a_share_by_threads_and_retirees_hand_theirs_back(cluster, store):
    first = cluster.add_worker()
    with Engine(store, cluster.client) as engine:
        engine.prepare(prepare)
        sweep(engine)
        second = add_worker_that_is_seen(cluster, nthreads=2)
        shared = sweep(engine)
        assert Counter(e.process for e in shared) == {first.process.pid: 8, second.process.pid: 16}
        assert len({each.task for each in shared}) == engine.threads == 3
        assert cluster.client.retire_workers([first.address])
        assert {each.process for each in sweep(engine)} == {second.process.pid}


async def arm(plugin, dask_worker):
    await dask_worker.plugin_add(plugin, name="doom")


def test_a_tree_of_many_threads_adds_in_a_fixed_order_and_survives_a_death(cluster, store):
    workers = [cluster.add_worker(nthreads=2) for _ in range(6)]
    root = min(worker.address for worker in workers)
    cluster.client.run(arm, DiesAtTask("dtrace-visit", 5), workers=[root])
    with Engine(store, cluster.client) as engine:
        engine.prepare(prepare)
        orders = [tuple(each.start for each in sweep(engine)) for _ in range(10)]
        assert engine.threads == 10
    assert len(set(orders[:3])) == len(set(orders[-3:])) == 1


def test_a_worker_that_falls_silent_is_left_behind(store):
    with Processes({"distributed.scheduler.worker-ttl": "2s"}) as cluster:
        survivor, silent = cluster.add_worker().process, cluster.add_worker().process
        with Engine(store, cluster.client) as engine:
            engine.prepare(prepare)
            sweep(engine)
            os.kill(silent.pid, signal.SIGSTOP)
            assert {each.process for each in sweep(engine)} == {survivor.pid}


def test_predictions_survive_a_death(cluster, store):
    cluster.add_worker()
    doomed = cluster.add_worker(plugins=[DiesAtTask("dtrace-rows", 4)]).process
    with Engine(store, cluster.client) as engine:
        blocks = list(engine.map_rows(operator.attrgetter("X"), name="rows"))
    np.testing.assert_array_equal(np.vstack(blocks), X)
    assert not doomed.is_alive()


def test_having_no_workers_is_an_error_at_the_start_and_later(cluster, store):
    with dask.config.set({"dtrace.timeout": "0.5s"}):
        with (
            pytest.raises(ClusterError, match=r"no workers .* 0.5 s"),
            Engine(store, cluster.client),
        ):
            pass
        worker = cluster.add_worker()
        with Engine(store, cluster.client) as engine:
            engine.prepare(prepare)
            sweep(engine)
            worker.kill()
            with pytest.raises(ClusterError, match="no workers"):
                sweep(engine)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_losing_the_scheduler_is_an_error(cluster, store, blow):
    cluster.add_worker()
    with dask.config.set({"dtrace.timeout": "1s"}), Engine(store, cluster.client) as engine:
        engine.prepare(prepare)
        sweep(engine)
        threading.Timer(0.2, os.kill, [cluster.scheduler.process.pid, blow]).start()
        with pytest.raises(ClusterError, match=cluster.scheduler.address):
            sweep(engine, partial(visit, pause=0.1))
    cluster.scheduler.kill()
