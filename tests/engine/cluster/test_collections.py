"""Dask collections on a cluster: shuffled, persisted, or with a store hidden in their graph."""

import os

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, futures_of
from numpy.testing import assert_allclose

import dtrace
from dtrace._data import as_dataset
from dtrace._engine.cluster.pickled import Pickled

X = np.random.default_rng(0).normal(size=(240, 4))
y = X @ [1.0, -2.0, 0.5, 0.0] + np.sin(np.arange(240))
NAMES = list("abcd")
TABLE = pd.DataFrame(X, columns=NAMES).assign(key=np.arange(240), y=y)


@pytest.fixture
def active(client):
    """A default client, which makes Dask shuffle from peer to peer."""
    with Client(client.scheduler.address) as default:
        yield default


@pytest.mark.parametrize(
    ("how", "where", "cache"),
    [("shuffle", None, None), ("merge", None, 0), ("shuffle", "threads", 0)],
)
def test_shuffled_and_merged_frames(active, how, where, cache):
    if how == "shuffle":
        frame = dd.from_pandas(TABLE, npartitions=3).shuffle("key")
    else:
        labels = dd.from_pandas(TABLE[["key", "y"]], npartitions=2)
        frame = dd.from_pandas(TABLE.drop(columns="y"), npartitions=3).merge(labels, on="key")
    plain = dtrace.LinearRegression(client="threads").fit(TABLE[NAMES], y)
    with dask.config.set({"dtrace.cache-bytes": cache}):
        model = dtrace.LinearRegression(client=where).fit(frame[NAMES], frame.y)
        score, predicted = model.score(frame[NAMES], frame.y), model.predict(frame[NAMES])
    assert_allclose(model.coef_, plain.coef_, atol=1e-6)
    assert score == pytest.approx(plain.score(TABLE[NAMES], y))
    assert_allclose(np.sort(np.asarray(predicted)), np.sort(plain.predict(TABLE[NAMES])), atol=1e-6)


@pytest.mark.parametrize("inline", [False, True])
def test_workers_must_see_the_store_behind_an_array(cluster, tmp_path, monkeypatch, inline):
    monkeypatch.chdir(tmp_path)
    lazy = da.from_zarr(zarr.create_array("x.zarr", data=X, chunks=(60, 4)), inline_array=inline)
    cluster.add_worker()
    cluster.client.run(os.chdir, tmp_path.parent)
    with pytest.raises(RuntimeError, match=r"cannot see .*x\.zarr"):
        dtrace.LinearRegression(client=cluster.client).fit(lazy, y)


def bytes_sent(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def test_persisted_blocks_are_used_where_they_are(client):
    features = da.random.default_rng(0).normal(size=(16_000, 32), chunks=(1_000, 32))
    features, target = client.persist([features, features[:, 0] ** 3])
    client.gather(futures_of([features, target]))
    before = sum(client.run(bytes_sent).values())
    dtrace.LinearRegression(client=client).fit(features, target).score(features, target)
    assert sum(client.run(bytes_sent).values()) - before < 0.2 * features.nbytes


def test_a_part_carries_only_its_own_share_of_a_graph():
    values = np.random.default_rng(0).random((8_000, 20))
    parts = as_dataset(da.from_array(values, chunks=(100, 20)) * 2, chunk_rows=100)._parts
    assert sum(Pickled(part).nbytes for part in parts) < 1.5 * values.nbytes
