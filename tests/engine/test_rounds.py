"""The engine's contract, which is the same on local threads and on a cluster."""

import gc
import operator
import threading
import warnings
from collections import Counter
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dtrace._data import DataError, StoreError, as_dataset, write_dataset
from dtrace._engine import Engine, local_map
from tests.probes import (
    assert_complete,
    is_idle_and_empty,
    prepare,
    visit,
    wait_until,
    whole_numbers,
)

X = whole_numbers(200)
y = np.arange(200) % 3
CHUNK_BYTES = X[:10].nbytes


@pytest.fixture(params=["threads", "cluster"])
def where(request):
    """Two threads, or two workers of one thread."""
    with dask.config.set(num_workers=2):
        yield "threads" if request.param == "threads" else request.getfixturevalue("client")


@pytest.fixture
def store(tmp_path):
    return write_dataset(tmp_path / "store", X, y, chunk_rows=10)


def sweep(engine):
    visits = engine.map_reduce(visit, operator.add, name="visit")
    assert_complete(visits, X, 10)
    return visits


def decodings(visits):
    return {each.decoding for each in visits}


@pytest.mark.parametrize("kind", ["stored", "memory", "lazy"])
def test_chunks_are_decoded_once_and_swept_by_one_task_a_thread(where, store, kind):
    features = {"stored": store, "memory": X, "lazy": da.from_array(X, chunks=(10, 3))}[kind]
    with Engine(as_dataset(features, chunk_rows=10), where) as engine:
        engine.prepare(prepare)
        first, second = sweep(engine), sweep(engine)
        assert engine.threads == 2
        assert engine.resident
        assert (engine.round_seconds > 0) == (where != "threads")
    assert list(Counter(each.task for each in first).values()) == [10, 10]
    assert [each.decoding for each in first] == [each.decoding for each in second]
    assert (engine.rounds, engine.passes) == (2, 2)


def test_preparing_again_drops_the_cache(where, store):
    with Engine(store, where) as engine:
        engine.prepare(prepare)
        first = sweep(engine)
        engine.prepare(prepare)
        assert not decodings(first) & decodings(sweep(engine))


@pytest.mark.parametrize("room", [0, 3])
def test_what_fits_is_pinned_and_the_rest_streams(where, store, room):
    with dask.config.set({"dtrace.cache-bytes": f"{room * CHUNK_BYTES} B"}):
        engine = Engine(store, where)
    with engine:
        engine.prepare(prepare)
        kept = set.intersection(*(decodings(sweep(engine)) for _ in range(3)))
        assert not engine.resident
    assert len(kept) == room * (1 if where == "threads" else 2)


def labels_without_features(chunks):
    return Counter(label for rows in chunks if rows.X is None for label in rows.y)


def test_a_round_over_targets_is_not_a_pass(where, store):
    with Engine(store, where) as engine:
        counts = engine.map_reduce_targets(labels_without_features, operator.add, name="labels")
    assert counts == Counter(y)
    assert (engine.rounds, engine.passes) == (1, 0)


@pytest.mark.parametrize("kind", ["stored", "memory", "lazy", "centred"])
def test_map_rows_keeps_row_order(where, store, kind):
    lazy = da.from_array(X, chunks=(10, 3))
    features = {"stored": store, "memory": X, "lazy": lazy, "centred": lazy - lazy.max(axis=0)}
    with Engine(as_dataset(features[kind], chunk_rows=10), where) as engine:
        blocks = list(engine.map_rows(operator.attrgetter("X"), name="rows"))
    np.testing.assert_array_equal(np.vstack(blocks), X - X.max(axis=0) * (kind == "centred"))


def test_the_first_bad_row_is_reported_though_another_is_met_sooner(where):
    spoiled = X.copy()
    spoiled[[97, 101], 0] = np.nan
    with Engine(as_dataset(spoiled, chunk_rows=10), where) as engine:
        engine.prepare(prepare)
        with pytest.raises(DataError) as raised:
            engine.map_reduce(partial(visit, pause=0.01), operator.add, name="visit")
    assert raised.value.row == 97


def weighted_sum(weights, chunks):
    assert weights.flags.aligned
    return weights * sum(chunk.X.sum() for chunk in chunks)


def test_a_large_mapper_travels_without_warnings(where, store):
    weights = np.arange(2_000_000.0)
    with Engine(store, where) as engine, warnings.catch_warnings():
        warnings.simplefilter("error")
        engine.prepare(prepare)
        total = engine.map_reduce(partial(weighted_sum, weights), operator.add, name="large")
    np.testing.assert_array_equal(total, weights * X.sum())


def blas_threads(chunks=()):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_runs_one_thread_until_the_last_engine_closes(where, store):
    with threadpool_limits(2, "blas"):
        before = blas_threads()  # A library that was built without threads stays at one.
        first, second = Engine(store, where), Engine(store, where)
        with second:
            with first:
                assert first.map_reduce(blas_threads, operator.or_, name="blas") == {1}
            assert blas_threads() == {1}
        assert blas_threads() == before >= {2}


def test_a_cluster_lends_the_driver_its_threads_except_within_a_pool(where, store):
    with threadpool_limits(3, "blas"), Engine(store, where) as engine:
        engine.lend_threads()
        assert max(blas_threads()) == (1 if where == "threads" else 2)
        assert local_map(blas_threads, range(2)) == [{1}, {1}]


def make_unreadable(chunk):
    """Returns what mends it."""
    aside = chunk.rename(chunk.with_name("aside"))
    chunk.symlink_to(chunk)  # Opening it gives ELOOP, an OSError like a stale mount's.
    return partial(aside.replace, chunk)


def test_a_read_that_fails_for_a_while_is_tried_again(where, store, tmp_path):
    mend = make_unreadable(tmp_path / "store/X/c/13/0")
    with dask.config.set({"dtrace.read-retries": 1}), Engine(store, where) as engine:
        engine.prepare(prepare)
        with pytest.raises(OSError, match="X/c/13/0"):
            sweep(engine)
    with Engine(store, where) as engine:
        engine.prepare(prepare)
        threading.Timer(0.5, mend).start()
        sweep(engine)


def test_a_missing_chunk_is_named(where, store, tmp_path):
    (tmp_path / "store/X/c/13/0").unlink()
    with Engine(store, where) as engine, pytest.raises(StoreError, match="X/c/13/0"):
        engine.prepare(prepare)
        sweep(engine)


def test_a_store_that_changes_is_detected_even_when_it_is_all_cached(where, store, tmp_path):
    with pytest.raises(StoreError, match="has changed"), Engine(store, where) as engine:
        engine.prepare(prepare)
        sweep(engine)
        write_dataset(tmp_path / "store", X + 1, y, chunk_rows=10, overwrite=True)
        sweep(engine)


def fail(chunks):
    next(chunks)
    raise ZeroDivisionError("in the mapper")


def test_finished_and_failed_work_leaves_nothing_on_the_workers(client, store):
    with Engine(store, client) as engine:
        engine.prepare(prepare)
        sweep(engine)
        assert not is_idle_and_empty(client)
    wait_until(partial(is_idle_and_empty, client))
    with pytest.raises(ZeroDivisionError) as raised, Engine(store, client) as engine:
        engine.prepare(prepare)
        engine.map_reduce(fail, operator.add, name="fail")
    wait_until(partial(is_idle_and_empty, client))
    assert "in the mapper" in str(raised.value)  # The traceback was alive throughout.


@pytest.fixture
def uncollected(client):
    """A client whose workers free only what no cycle refers to, as idle workers do."""
    client.run(gc.collect)
    client.run(gc.disable)
    yield client
    client.run(gc.enable)


def test_a_bad_row_leaves_nothing_on_the_workers(uncollected):
    spoiled = X.copy()
    spoiled[97, 0] = np.nan
    with (
        pytest.raises(DataError),
        Engine(as_dataset(spoiled, chunk_rows=10), uncollected) as engine,
    ):
        engine.prepare(prepare)
        sweep(engine)
    wait_until(partial(is_idle_and_empty, uncollected))


def test_a_read_that_was_tried_again_leaves_nothing_on_the_workers(uncollected, store, tmp_path):
    mend = make_unreadable(tmp_path / "store/X/c/13/0")
    with Engine(store, uncollected) as engine:
        engine.prepare(prepare)
        threading.Timer(0.5, mend).start()
        sweep(engine)
    wait_until(partial(is_idle_and_empty, uncollected))


def test_tasks_have_readable_names(client, store):
    with Engine(store, client) as engine:
        engine.prepare(prepare)
        engine.map_reduce(visit, operator.add, name="evaluate_on support")
    names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert "dtrace-evaluate-on-support" in map(str.lower, names)


def test_the_active_client_is_used_unless_threads_are_asked_for(client, store):
    def processes(where):
        with client.as_current(), Engine(store, where) as engine:
            engine.prepare(prepare)
            return {each.process for each in sweep(engine)}

    assert len(processes(None)) == 2
    assert processes(None).isdisjoint(processes("threads"))


def test_bad_settings_are_refused(store):
    with pytest.raises(TypeError, match="client must be"):
        Engine(store, "tcp://127.0.0.1:1")
    with pytest.raises(ValueError, match="cache-bytes is negative"):
        Engine(store, cache_bytes=-1)


def logged(block, log):
    with log.open("a") as file:
        file.write("computed\n")
    return block


def test_work_that_a_collections_chunks_share_is_done_once(where, tmp_path):
    log = tmp_path / "log"
    source = da.from_array(X, chunks=(10, 3)).map_blocks(logged, log, meta=X[:0])
    with Engine(as_dataset(source + 0 * source.max(axis=0), chunk_rows=10), where) as engine:
        engine.prepare(prepare)
        sweep(engine), sweep(engine)
    assert len(log.read_text().split()) == 20


def test_a_collection_beyond_the_budget_streams(where):
    lazy = as_dataset(da.from_array(X, chunks=(10, 3)) + 0, chunk_rows=10)
    with Engine(lazy, where, cache_bytes=0) as engine:
        engine.prepare(prepare)
        assert not decodings(sweep(engine)) & decodings(sweep(engine))
