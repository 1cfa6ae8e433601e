"""Dask arrays and data frames give the rows that NumPy would."""

import pickle
import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from dtrace._data import DataError, StoreError, as_dataset, write_dataset
from tests.data.reading import features, read_all, thin_features

X, y = thin_features(), np.arange(30)
FRAME = pd.DataFrame(features(), columns=list("abcd")).assign(label=y.astype(str), weight=y)


def chunkings(size):
    """Uneven chunks, some of them empty."""
    cuts = st.lists(st.integers(0, size), max_size=4)
    return cuts.map(lambda cuts: tuple(np.diff([0, *sorted(cuts), size]).tolist()))


@settings(max_examples=25, derandomize=True, database=None, deadline=None)
@given(chunkings(30), chunkings(9), chunkings(30), st.none() | st.integers(1, 31), st.booleans())
def test_any_chunking(rows, columns, label_rows, chunk_rows, is_sparse):
    lazy = da.from_array(X, chunks=(rows, columns))
    if is_sparse:
        lazy = lazy.map_blocks(sparse.csr_array, meta=sparse.csr_array((0, 0)))
    dataset = as_dataset(lazy, da.from_array(y, chunks=(label_rows,)), y, chunk_rows=chunk_rows)
    found = read_all(dataset)
    assert (dataset.is_sparse, dataset._is_lazy) == (is_sparse, True)
    assert_array_equal(found.X, X)
    assert_array_equal(found.y, y)
    assert_array_equal(found.weight, y)


def test_unknown_chunks_are_measured_without_changing_the_collection():
    labels = da.from_array(y, chunks=7)
    lazy = da.from_array(X, chunks=(7, 4))[labels > 15][:, da.arange(9, chunks=4) != 5]
    found = read_all(as_dataset(lazy, labels[labels > 15]))
    assert_array_equal(found.X, np.delete(X[16:], 5, axis=1))
    assert_array_equal(found.y, y[16:])
    assert np.isnan(lazy.shape).all()
    with pytest.raises(DataError, match="no rows"):
        as_dataset(da.from_array(X, chunks=(7, 9))[labels > 99])


def test_a_detached_part_assembles_what_dask_computed():
    part = as_dataset(X, da.from_array(y, chunks=4), chunk_rows=10)._parts[1]
    detached = pickle.loads(pickle.dumps(part.detached()))
    rows = detached.assemble(*dask.compute(*part.inputs))
    assert part.kind == "lazy"
    assert_array_equal(rows.X, X[10:20])
    assert_array_equal(rows.y, y[10:20])


def test_data_frames_with_empty_and_misaligned_partitions(tmp_path):
    frame = dd.from_pandas(FRAME, npartitions=5)
    frame = frame[frame.weight > 7]
    tasks = dd.from_pandas(FRAME[8:], npartitions=2).weight
    dataset = as_dataset(frame[list("abcd")], frame.label, frame.weight, tasks, chunk_rows=9)
    for each in dataset, write_dataset(tmp_path / "store", dataset):
        rows = read_all(each)
        assert list(each.feature_names) == list("abcd")
        assert_array_equal(rows.X, features()[8:])
        assert rows.y.tolist() == FRAME.label[8:].tolist()
        assert_array_equal(rows.weight, y[8:])
        assert_array_equal(rows.task, y[8:])


def test_rows_and_labels_stay_together_through_parquet_and_a_shuffle(tmp_path):
    dd.from_pandas(FRAME, npartitions=3).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    for each in frame, frame.shuffle("label"), frame.map_partitions(pd.DataFrame.sample, frac=1):
        rows = read_all(as_dataset(each[["weight"]], each.label))
        assert_array_equal(rows.X[:, 0], rows.y.astype(int))
        assert sorted(rows.X[:, 0]) == y.tolist()


def test_bad_values_are_numbered_across_blocks():
    frame = dd.from_pandas(FRAME.assign(label=FRAME.label.where(y != 17)), npartitions=4)
    with pytest.raises(DataError, match=r"y has a missing value .* row 17"):
        read_all(as_dataset(frame[["a"]], frame.label))
    with pytest.raises(DataError, match="Column 'label'"):
        as_dataset(frame)
    with pytest.raises(DataError, match="X has 30 rows but y has 29"):
        as_dataset(frame[["a"]], frame.weight[frame.weight > 0])


def test_blocks_that_are_not_as_declared_are_refused():
    short = da.from_array(X, chunks=(10, 9)).map_blocks(lambda block: block[1:], dtype=float)
    with pytest.raises(DataError, match="has 9 rows, where 10"):
        read_all(as_dataset(short))
    disguised = da.from_delayed(dask.delayed(sparse.csr_array)(X), X.shape, float)
    with pytest.raises(DataError, match="meta="):
        read_all(as_dataset(disguised))


def test_identity_follows_values_not_dask_names():
    def identity(values, name):
        return as_dataset(da.from_array(values, chunks=10, name=name))._identity()

    assert identity(X, "one") == identity(X, "two") != identity(X + 1, "one")


def test_writing_streams(tmp_path):
    lazy = da.arange(40_000, chunks=500, dtype="f4")[:, None] + da.zeros(1000, dtype="f4")
    tracemalloc.start()
    dataset = write_dataset(tmp_path / "store", lazy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # Of 160 MB written.
    assert dataset._parts[-1].load().X[-1, -1] == 39_999


def test_collections_persisted_on_a_cluster(client, tmp_path):
    lazy = client.persist(da.from_array(X, chunks=(12, 5)) + 0)
    frame = client.persist(dd.from_pandas(FRAME, npartitions=2))
    dataset = as_dataset(lazy, frame.label, frame.weight)
    for rows in read_all(dataset), read_all(write_dataset(tmp_path / "store", dataset)):
        assert_array_equal(rows.X, X)
        assert rows.y.tolist() == FRAME.label.tolist()


def test_zarr_behind_dask_is_watched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("X.zarr", data=features(), chunks=(10, 4))
    witness = as_dataset(da.from_zarr(zarr.open_array("X.zarr")) * 2)._witness
    assert witness.observe() == witness.expected
    (tmp_path / "X.zarr/c/1/0").unlink()
    assert witness.observe() != witness.expected
    with pytest.warns(UserWarning, match="Chunk c/1/0 of .* is missing"):
        as_dataset(da.from_zarr("X.zarr"))
    monkeypatch.chdir(tmp_path.parent)
    with pytest.raises(StoreError, match="no zarr array"):
        witness.observe()
