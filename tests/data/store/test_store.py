"""The dtrace store: what is written is what is read, or there is an error."""

import itertools
import json
import pickle
import shutil
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from dtrace._data import (
    DataError,
    DatasetWriter,
    StoreError,
    as_dataset,
    open_dataset,
    write_dataset,
)
from tests.data.reading import features, read_all, thin_features

STORED = Path(__file__).parents[1] / "stored"
X, y = features(), np.arange(30) % 3


@pytest.fixture
def path(tmp_path):
    return tmp_path / "train.zarr"


def snapshot(folder):
    return {each: each.is_file() and each.read_bytes() for each in folder.rglob("*")}


@settings(max_examples=25, derandomize=True, database=None, deadline=None)
@given(
    cuts=st.lists(st.integers(0, 30), max_size=5),
    written=st.none() | st.integers(1, 40),
    read=st.none() | st.integers(1, 40),
    layout=st.sampled_from([np.array, sparse.csr_array]),
)
def test_any_blocks_come_back_in_any_chunks(cuts, written, read, layout):
    values = features(30, 9) * (np.arange(30) % 10 > 4)[:, None]
    labels, weight, ids = thin_features(seed=1) > 0, np.arange(30.0), np.arange(30).astype(str)
    with tempfile.TemporaryDirectory() as folder:
        with DatasetWriter(folder, chunk_rows=written) as writer:
            for a, b in itertools.pairwise([0, *sorted(cuts), 30]):
                blocks = layout(values[a:b]), layout(labels[a:b]), weight[a:b], y[a:b]
                writer.append(*blocks, ids=ids[a:b])
        dataset = as_dataset(open_dataset(folder), chunk_rows=read)
        rows = read_all(dataset)
        assert_array_equal(dataset._ids(3, 20), ids[3:23])
    assert dataset.is_sparse == (layout is sparse.csr_array)
    for found, expected in [
        (rows.X, values),
        (rows.y, labels),
        (rows.weight, weight),
        (rows.task, y),
    ]:
        assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["007", "NA", "", " é 猫\n"]),
        np.array(["a\0", "a", "long" * 99, np.str_("b")], object),
        np.array([b"a", b"bc", b"", b"d"]),
        np.array([True, False, False, True]),
        np.array([0, 0, 2**63 + 1, 7], np.uint64),
        np.array([0.0, 0.0, 2.0, 3.0], np.float32),
        np.array([1, 2, 3, 4], ">i2"),
        np.array([1, 2, 3, 4], "M8[D]"),
    ],
)
def test_labels_keep_their_type_and_spelling_for_dtrace_and_for_zarr(path, labels):
    found = read_all(write_dataset(path, X[:4], labels, chunk_rows=3)).y
    assert found.tolist() == labels.tolist()
    assert found.dtype.kind == labels.dtype.kind
    group = zarr.open_group(path, mode="r")
    assert group["y"][:].tolist() == labels.tolist()
    assert_array_equal(group["X"][:], X[:4])


def test_types_and_sparse_widths_grow_to_fit_later_blocks(path):
    with DatasetWriter(path, chunk_rows=1) as writer:
        writer.append(sparse.eye_array(2, dtype="f4"), [1, 2])
        writer.append(sparse.csr_array([[0, 0, 0.1]]), [2.5])
    rows = read_all(open_dataset(path))
    assert_array_equal(rows.X, np.diag([1, 1, 0.1]))
    assert rows.y.tolist() == [1, 2, 2.5]


def test_names_attributes_and_ids_survive_a_copy(path, tmp_path):
    with DatasetWriter(path, attributes={"source": {1: "a.csv"}}) as writer:
        writer.append(pd.DataFrame(X, columns=list("abcd")), ids=np.arange(30))
    copy = write_dataset(tmp_path / "copy", open_dataset(path), y, chunk_rows=4)
    assert list(copy.feature_names) == list("abcd")
    assert copy._attributes == {"source": {"1": "a.csv"}}
    assert copy._ids(28, 2).tolist() == [28, 29]
    assert open_dataset(path)._target_shape is None


def test_an_all_zero_sparse_matrix_is_stored(path):
    assert_array_equal(read_all(write_dataset(path, sparse.csr_array((5, 3)))).X, np.zeros((5, 3)))


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
def test_a_chunk_size_beyond_the_data_wastes_no_space(path, layout):
    assert_array_equal(read_all(write_dataset(path, layout(X), y, chunk_rows=10**12)).X, X)
    assert sum(each.stat().st_size for each in path.rglob("*") if each.is_file()) < 10_000


def test_memory_is_bounded_and_the_caller_may_reuse_its_array(path):
    block = np.empty((1000, 1000), np.float32)
    tracemalloc.start()
    with DatasetWriter(path) as writer:
        for number in range(40):
            block[:] = number
            writer.append(block)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64e6  # Of 160 MB written.
    for part in open_dataset(path)._parts:
        assert part.nbytes <= 8 << 20
        assert len(pickle.dumps(part)) < 1000
        assert_array_equal(part.load().X[:, -1], (part.start + np.arange(part.count)) // 1000)
    shutil.rmtree(path)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((X[:, :3], y), "X has 3 columns of numbers from row 30"),
        ((X, y.astype(str)), "y has text from row 30 on, but numbers before"),
        ((X,), "y has no values from row 30"),
        ((X, y, 1 - y), "negative .* at row 32"),
        ((pd.DataFrame(X, columns=list("bacd")), y), "names or order"),
    ],
)
def test_a_bad_block_leaves_nothing_even_if_its_error_is_caught(path, second, message):
    with pytest.raises(StoreError, match="an append failed"), DatasetWriter(path) as writer:
        writer.append(pd.DataFrame(X, columns=list("abcd")), y)
        with pytest.raises(DataError, match=message):
            writer.append(*second)
    assert not path.exists()


def test_a_store_needs_rows(path):
    with pytest.raises(DataError, match="no rows"), DatasetWriter(path) as writer:
        writer.append(X[:0], [])
    assert not path.exists()


def test_a_store_is_incomplete_until_its_writer_ends(path, tmp_path):
    with DatasetWriter(path) as writer:
        writer.append(X)
        abandoned = shutil.copytree(path, tmp_path / "abandoned")
    with pytest.raises(StoreError, match="abandoned is incomplete"):
        open_dataset(abandoned)
    assert write_dataset(abandoned, X, overwrite=True).n_rows == 30


def test_a_failed_overwrite_loses_nothing(path, tmp_path, monkeypatch):
    write_dataset(path, X, y)
    before = snapshot(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_dataset(path, X)
    with pytest.raises(KeyboardInterrupt), DatasetWriter(path, overwrite=True) as writer:
        writer.append(X + 1)
        assert_array_equal(read_all(open_dataset(path)).X, X)
        raise KeyboardInterrupt
    assert snapshot(tmp_path) == before

    rename = Path.rename

    def fail_halfway_through_the_swap(source, target):
        if ".partial-" in source.name:
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_halfway_through_the_swap)
    with pytest.raises(OSError, match="No space"):
        write_dataset(path, X + 1, overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_store_can_be_rechunked_onto_itself(tmp_path):
    path = tmp_path / "odd [name]?"
    dataset = write_dataset(path, write_dataset(path, X, y), chunk_rows=10, overwrite=True)
    assert dataset.n_chunks == 3
    assert_array_equal(read_all(dataset).X, X)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("occupant", ["file", "folder", "zarr", "store with a guest"])
def test_only_a_dtrace_store_is_ever_replaced(path, tmp_path, occupant):
    if occupant == "file":
        path.write_text("notes")
    elif occupant == "zarr":
        zarr.open_group(path).create_array("X", data=X)
    else:
        path.mkdir() if occupant == "folder" else write_dataset(path, X)
        (path / "notes.txt").write_text("notes")
    before = snapshot(tmp_path)
    with pytest.raises(StoreError, match="exists"):
        write_dataset(path, X, overwrite=True)
    assert snapshot(tmp_path) == before


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[1] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("harm", "fault"),
    [
        (Path.unlink, "is missing"),
        (flip_a_bit, "is corrupt"),
        (lambda file: file.write_bytes(file.read_bytes()[:-9]), "is corrupt"),
        (lambda file: file.write_bytes(b""), "is corrupt"),
    ],
)
@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
def test_every_damaged_chunk_is_named(path, layout, harm, fault):
    dataset = write_dataset(path, layout(X), y.astype(str), np.zeros(30), y, chunk_rows=16)
    chunks = [each for each in path.rglob("*") if each.is_file() and each.name != "zarr.json"]
    assert len(chunks) >= 8
    for file in chunks:
        content = file.read_bytes()
        harm(file)
        with pytest.raises(StoreError) as caught:
            read_all(dataset)
        assert f"{file.relative_to(path).as_posix()} of {path} {fault}" in str(caught.value)
        assert not isinstance(caught.value, OSError)
        file.write_bytes(content)


def test_a_change_after_opening_shows_in_the_chunk_and_to_the_witness(path):
    dataset = write_dataset(path, X, y, chunk_rows=10)
    witness = pickle.loads(pickle.dumps(dataset._witness))
    assert (
        write_dataset(path, X, y, chunk_rows=10, overwrite=True)._identity() == dataset._identity()
    )
    assert witness.observe() == witness.expected

    zarr.open_group(path, mode="r+")["X"][25, 0] = 1
    with pytest.raises(StoreError, match=r"X/c/2/0 of .* has changed"):
        read_all(dataset)

    assert (
        write_dataset(path, -X, y, chunk_rows=10, overwrite=True)._identity() != dataset._identity()
    )
    assert witness.observe() != witness.expected
    with pytest.raises(StoreError, match=r"X/c/0/0 of .* has changed"):
        read_all(dataset)

    shutil.rmtree(path)
    with pytest.raises(StoreError, match="no dtrace store"):
        witness.observe()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("zarr.json", '"version": 2', '"version": 4', "format 4.*Upgrade"),
        ("zarr.json", "[30, 4]", "[20, 4]", "digest is wrong"),
        ("zarr.json", "}}}", "", "not valid JSON"),
        ("X/zarr.json", "30", "31", "Array X .* has changed"),
    ],
)
def test_damaged_or_newer_metadata_is_refused(path, file, old, new, message):
    write_dataset(path, X)
    (path / file).write_text((path / file).read_text().replace(old, new))
    with pytest.raises(StoreError, match=message):
        open_dataset(path)


def test_a_mistyped_path_creates_nothing(path):
    with pytest.raises(FileNotFoundError, match=r"train\.zarr"):
        open_dataset(path)
    assert not path.exists()


def test_a_relative_path_survives_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dataset = write_dataset("train.zarr", X)
    monkeypatch.chdir(tmp_path.parent)
    assert_array_equal(read_all(dataset).X, X)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_stores_of_format_1_still_open(layout):
    path = STORED / f"{layout}-v1.zarr"
    dataset = open_dataset(path)
    rows = read_all(dataset)
    assert json.loads((path / "zarr.json").read_text())["attributes"]["dtrace"]["version"] == 1
    assert (dataset.is_sparse, dataset.n_chunks) == (layout == "sparse", 2)
    assert_array_equal(rows.X, np.float32([[1.5, 0, 0], [0, 0, 0], [0, -2, 4]]), strict=True)
    assert rows.y.tolist() == (
        [[1, 0], [0, 0], [1, 1]] if dataset.is_sparse else ["007", "NA", "é"]
    )
    assert (rows.weight.tolist(), rows.task.tolist()) == ([1, 0, 2.5], [10, 10, 30])
    assert list(dataset.feature_names) == ["a", "b", "c"]
    assert dataset._ids(0, 3).tolist() == ["r1", "r2", "r3"]
    assert dataset._attributes == {"note": "sample"}


def test_a_store_of_format_2_opens():
    dataset = open_dataset(STORED / "narrow-v2.zarr")
    rows = read_all(dataset._read_as(missing_targets=True))
    assert_array_equal(rows.X, np.float32([[1.5, 0, 0], [0, 0, 0], [0, -2, 4]]), strict=True)
    assert_array_equal(rows.y, [[1, np.nan], [np.nan, 1], [0, 1]])
    assert list(dataset._target_names) == ["p", "q"]
    narrow = dataset._read_as(narrow_features=True, missing_targets=True)
    assert narrow._parts[0].load().X.dtype == "f2"
