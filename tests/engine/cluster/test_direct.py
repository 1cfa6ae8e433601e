"""Rounds that go round the scheduler, and what a round costs as the workers grow in number."""

import operator
import time
from functools import partial

import numpy as np
import pytest

from benchmarks import rounds
from dtrace._data import write_dataset
from dtrace._engine import Engine
from tests.probes import assert_complete, prepare, visit, whole_numbers

X = whole_numbers(240)


@pytest.fixture
def store(tmp_path):
    return write_dataset(tmp_path / "store", X, chunk_rows=10)


def count_tasks(dask_scheduler):
    return dask_scheduler.n_tasks


@pytest.mark.parametrize("is_cached", [True, False])
def test_brief_rounds_over_cached_chunks_make_no_tasks(client, store, is_cached):
    with Engine(store, client, cache_bytes=None if is_cached else 0) as engine:
        assert engine.round_seconds > 0
        engine.prepare(prepare)
        first = engine.map_reduce(visit, operator.add, name="visit")
        before = client.run_on_scheduler(count_tasks)
        second = engine.map_reduce(visit, operator.add, name="visit")
        assert (client.run_on_scheduler(count_tasks) == before) == is_cached
    assert_complete(second, X, 10)
    assert [each.start for each in second] == [each.start for each in first]


def last_transition(dask_scheduler):
    """What Dask Gateway measures a cluster's idleness from."""
    return dask_scheduler.transition_log[-1][-1]


def test_a_long_run_of_brief_rounds_is_seen_by_the_scheduler(client, store, monkeypatch):
    monkeypatch.setattr("dtrace._engine.cluster.rounds._LONGEST_DIRECT_SECONDS", 0.3)
    with Engine(store, client) as engine:
        assert engine.round_seconds > 0
        engine.prepare(prepare)
        for _ in range(3):
            engine.map_reduce(visit, operator.add, name="visit")
        time.sleep(0.3)
        tasks, resumed = client.run_on_scheduler(count_tasks), client.run_on_scheduler(time.time)
        for _ in range(2):
            assert_complete(engine.map_reduce(visit, operator.add, name="visit"), X, 10)
        assert client.run_on_scheduler(count_tasks) > tasks
        assert client.run_on_scheduler(last_transition) > resumed


def reciprocal(number, chunks):
    return len(list(chunks)) / number


def test_an_error_in_a_direct_round_reaches_the_caller(client, store):
    with Engine(store, client) as engine:
        engine.prepare(prepare)
        for _ in range(2):
            assert engine.map_reduce(partial(reciprocal, 2), operator.add, name="divide") == 12
        with pytest.raises(ZeroDivisionError):
            engine.map_reduce(partial(reciprocal, 0), operator.add, name="divide")


def test_neither_trips_nor_copies_grow_with_the_workers(cluster, store):
    cluster.add_worker()
    few = rounds.trips_to_start(cluster, store)
    for _ in range(11):
        cluster.add_worker()
    assert 0 < rounds.trips_to_start(cluster, store) <= few
    for direct in (False, True):
        with rounds.engine_on(cluster, store, direct=direct) as engine:
            assert rounds.copies_sent(cluster, engine, np.random.default_rng(0).random(50_000)) == 4
