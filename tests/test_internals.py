"""Private names of the dependencies. A failure here says what a new release changed."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from threadpoolctl import ThreadpoolController

import dtrace
from dtrace import _internals
from tests.engine.test_sharing import IN_PROCESS
from tests.probes import wait_until

FRAME = dd.from_pandas(pd.DataFrame({"a": range(6), "b": 1.0}), npartitions=2)
# The workers are in this process, so their tasks can reach this without a copy.
shared = {}


@pytest.fixture(scope="module")
def local():
    with LocalCluster(n_workers=1, **IN_PROCESS) as cluster:
        yield cluster


@pytest.fixture
def own(local):
    with Client(local) as client:
        yield client


def test_no_other_file_imports_a_private_module():
    private = re.compile(
        r"^\s*(from|import) (zarr\.core|(dask|distributed|zarr|fsspec)\S*\._)", re.M
    )
    files = Path(dtrace.__file__).parent.rglob("*.py")
    assert [file.name for file in files if private.search(file.read_text())] == ["_internals.py"]


def test_a_collection_keeps_an_empty_block_in_meta():
    assert _internals.meta(da.ones((4, 3), dtype="f4")).dtype == np.float32
    assert list(_internals.meta(FRAME).columns) == ["a", "b"]


def test_dask_expr_tells_whether_frames_are_co_aligned():
    assert _internals.are_co_aligned([FRAME[["a"]], FRAME.b + 1])
    assert not _internals.are_co_aligned([FRAME.a, FRAME.shuffle("a").b])


def test_a_peer_to_peer_graph_has_a_key_that_starts_with_shuffle_barrier():
    for method in ("p2p", "tasks"):
        graph = FRAME.shuffle("a", shuffle_method=method).to_delayed()[0].dask
        assert any(map(_internals.is_peer_to_peer, graph)) == (method == "p2p")


def test_a_workers_thread_state_has_the_running_key(own):
    assert own.submit(_internals.running_key, key="mine").result() == "mine"
    assert _internals.running_key() is None


def hold():
    shared["is_cancelled"] = _internals.cancellation(shared["worker"])
    shared["over"].wait(60)


def test_worker_states_and_heartbeats_show_running_and_cancelled_tasks(local, own):
    [worker], [seen] = local.workers.values(), local.scheduler.workers.values()
    shared.update(worker=worker, over=threading.Event())
    assert not _internals.is_full(worker)
    future = own.submit(hold, key="held")
    try:
        wait_until(lambda: _internals.executing_keys(seen) == {"held"})
        assert _internals.is_full(worker)
        assert not shared["is_cancelled"]() and not _internals.cancelled_count(seen)
        future.release()
        wait_until(lambda: _internals.cancelled_count(seen) == 1)
        assert shared["is_cancelled"]() and not _internals.executing_keys(seen)
    finally:
        shared["over"].set()


def test_servers_have_handlers_that_rpc_reaches(local, own):
    for server in local.scheduler, local.workers[0]:
        _internals.add_handler(server, "double", lambda number: 2 * number)
        assert own.sync(_internals.call, own, server.address, "double", {"number": 4}) == 8


def test_the_scheduler_counts_its_idle_time_from_idle_since(local):
    async def times():
        first, again = local.scheduler.check_idle(), local.scheduler.check_idle()
        _internals.keep_awake(local.scheduler)
        return first, again, local.scheduler.check_idle()

    wait_until(lambda: local.sync(times)[0])
    first, again, afresh = local.sync(times)
    assert first == again != afresh


def test_heartbeats_slow_down_as_workers_join():
    assert 0 < _internals.heartbeat_seconds(1) < _internals.heartbeat_seconds(1000) < 60


def test_an_adaptive_cluster_asks_the_handler_adaptive_target(local):
    _internals.raise_adaptive_target(local.scheduler, lambda duration: 7)
    assert local.sync(local.adapt(minimum=1, maximum=1).target) == 7


def test_threadpoolctl_can_set_blas_from_a_second_thread():
    libraries = ThreadpoolController().select(user_api="blas")
    with libraries.limit(limits=2), ThreadPoolExecutor(1) as second:
        for library in libraries.lib_controllers:
            second.submit(_internals.set_blas_threads, library, 1).result()
            assert second.submit(library.get_num_threads).result() == 1


def test_zarr_runs_coroutines_with_core_sync(tmp_path):
    array = zarr.create_array(tmp_path, data=np.ones(2))
    assert _internals.zarr_sync((array.store_path / "c/0").exists())


def test_an_asynchronous_file_system_lists_details_with_find(tmp_path):
    (tmp_path / "file").write_bytes(b"abc")
    files = AsyncFileSystemWrapper(LocalFileSystem(), asynchronous=True)
    assert _internals.find_files(files, str(tmp_path))[f"{tmp_path}/file"]["size"] == 3
