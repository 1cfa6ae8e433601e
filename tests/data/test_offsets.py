"""Offsets as a member of a data set, from every source to the encoded rows."""

import json
import shutil
from pathlib import Path

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

from dtrace import open_dataset, write_dataset
from dtrace._data import DataError, Dataset, Rows, as_dataset
from dtrace._data.as_trained import as_trained
from dtrace._data.cells.preprocessing import remembered
from dtrace._data.derived import with_some_targets
from dtrace._data.targets.schema import Examples, Schema
from tests.data.reading import features, read_all

X, Y, MATRIX = (features(30, 3, seed) for seed in range(3))
VECTOR = MATRIX[:, 0]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (VECTOR.tolist(), VECTOR),
        (pd.Series(VECTOR, dtype="Float64"), VECTOR),
        (pd.DataFrame(MATRIX), MATRIX),
        (sparse.csc_array(MATRIX), MATRIX),
        (da.from_array(MATRIX, (11, 2)), MATRIX),
        (2, np.full(30, 2.0)),
    ],
)
def test_offsets_reach_the_rows_and_a_store(given, expected, tmp_path):
    stored = write_dataset(tmp_path / "s", X, Y, chunk_rows=7, offset=given)
    zipped = open_dataset(shutil.make_archive(tmp_path / "s", "zip", tmp_path / "s"))
    for dataset in (as_dataset(X, Y, offset=given, chunk_rows=7), stored, zipped):
        assert_array_equal(read_all(dataset).offset, expected, strict=True)


@pytest.mark.parametrize(
    ("offset", "message"),
    [
        (np.where(np.arange(30) == 17, np.nan, VECTOR), "offset contains NaN .* row 17"),
        (pd.Series([*range(29), None], dtype="Int64"), "offset contains NaN .* row 29"),
        (np.where(np.eye(30, 3, -9), -np.inf, 0), "row 9, column 0.*exposure of zero"),
        (VECTOR[1:], "30 rows but offset has 29"),
        (MATRIX[:, :, None], "offset must be a vector or a matrix"),
        (["a"] * 30, "offset holds strings"),
        (pd.DataFrame(MATRIX, columns=[*"acb"]), "'c' as its column 1.* number 2"),
    ],
)
def test_bad_offsets_are_named(offset, message):
    with pytest.raises(DataError, match=message):
        read_all(as_dataset(X, pd.DataFrame(Y, columns=[*"abc"]), offset=offset, chunk_rows=7))


def test_offsets_change_the_identity():
    offsets = (None, VECTOR, VECTOR + 1)
    assert len({as_dataset(X, Y, offset=each)._identity() for each in offsets}) == 3


def test_only_a_store_with_offsets_has_format_3(tmp_path):
    for version, offset in ((2, None), (3, VECTOR), (2, None)):
        write_dataset(tmp_path / "s", X, offset=offset, overwrite=True)
        root = json.loads((tmp_path / "s/zarr.json").read_text())
        assert root["attributes"]["dtrace"]["version"] == version
    with pytest.raises(ValueError, match="written without offsets"):
        open_dataset(tmp_path / "s", offset="offset")


def test_a_store_of_format_3_opens():
    dataset = open_dataset(Path(__file__).parent / "stored/offsets-v3.zarr")
    assert read_all(dataset).offset.tolist() == [[0.5, 0], [-1, 2], [0, 0]]
    assert list(dataset._columns["offset"].names) == ["p", "q"]


def test_batches_bring_their_offsets(tmp_path):
    batches = [(X[:9], Y[:9], None, None, VECTOR[:9]), {"X": X[9:], "y": Y[9:]}]
    with pytest.raises(DataError, match="offset has no values from row 9"):
        write_dataset(tmp_path / "s", iter(batches))
    batches[1]["offset"] = VECTOR[9:]
    assert_array_equal(read_all(write_dataset(tmp_path / "s", iter(batches))).offset, VECTOR)


def test_a_foreign_member_is_an_offset_only_when_named(tmp_path):
    zarr.save_group(tmp_path / "s", X=X, offset=MATRIX)
    assert read_all(open_dataset(tmp_path / "s")).offset is None
    assert_array_equal(read_all(open_dataset(tmp_path / "s", offset="offset")).offset, MATRIX)


def test_a_column_of_obs_is_found_again_in_new_cells(tmp_path):
    cells = anndata.AnnData(X, pd.DataFrame({"depth": VECTOR}, index=[*map(str, range(30))]))
    cells.write_h5ad(tmp_path / "c.h5ad")
    for source in (cells, tmp_path / "c.h5ad"):
        dataset = open_dataset(source, offset="depth")
        assert_array_equal(read_all(dataset).offset, VECTOR)
        assert_array_equal(read_all(as_trained(remembered(dataset), cells[5:])).offset, VECTOR[5:])


@pytest.mark.parametrize(("offset", "kept"), [(VECTOR, VECTOR), (MATRIX, MATRIX[:, [2, 0]])])
def test_some_targets_keep_their_own_offsets(offset, kept):
    columns = with_some_targets(as_dataset(X, Y, offset=offset)._columns, np.array([2, 0]))
    assert_array_equal(read_all(Dataset(columns, "")).offset, kept)


def test_rows_and_examples_carry_offsets():
    rows, order = Rows(0, 30, X, offset=MATRIX), np.arange(30)
    assert_array_equal(Rows.join([rows.select(slice(9)), rows.select(order[9:])]).offset, MATRIX)
    plain, shifted = (Examples(X, Y, *[order] * 4, False, each) for each in (None, MATRIX))
    assert_array_equal(Examples.join([shifted[:9], shifted[order[9:]]]).offset, MATRIX)
    assert shifted.nbytes == plain.nbytes + MATRIX.nbytes


def test_offsets_are_aligned_with_the_scores():
    task = np.array([1, 0, 1])
    rows = Rows(0, 3, None, weight=np.array([1, 1, 0]), offset=np.arange(12.0).reshape(3, 4))
    own = Schema("classes", 4, np.arange(4), np.arange(2), np.array([0, 1, 2, 5, 7]))
    assert own.encode_offset(rows, task).tolist() == [[1, 3, 0], [4, 5, 6], [0, 0, 0]]
    binary = Schema("classes", 2, np.array(["no", "yes"]))
    assert binary.score_offset(Rows(0, 1, None, offset=np.array([3.0]))).tolist() == [[0, 3]]
    with pytest.raises(DataError, match=r"4 columns.* class, of which the model has 2"):
        binary.score_offset(rows)
    with pytest.raises(DataError, match="'yes' as its column 0"):
        binary.check_offset((3, 2), np.array(["yes", "no"], object))
