"""The names of columns, and the forms in which a reader may ask for rows."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_array_equal
from scipy import sparse

from dtrace import LogisticRegression, write_dataset
from dtrace._data import DataError, as_dataset
from dtrace._data.targets.folds import StratifiedFolds, take_census
from dtrace._data.targets.schema import Examples
from dtrace._data.targets.survey import survey
from dtrace._data.widening import widened
from dtrace._losses import MultiLabel
from tests.data.reading import features, read_all

X = features()
LABELS = (features(n_features=3, seed=1) > 0.5).astype(float)
GAPS = np.where(features(n_features=3, seed=2) > 0, np.nan, LABELS)


def loaded(dataset):
    return [part.load() for part in dataset._parts]


def named(values, names):
    return xarray.DataArray(values, dims=("row", "column"), coords={"column": list(names)})


@pytest.mark.parametrize(
    "wrap",
    [
        named,
        lambda values, names: named(da.from_array(values, (7, -1)), names),
        lambda values, names: pd.DataFrame(values, columns=list(names)),
        lambda values, names: dd.from_pandas(pd.DataFrame(values, columns=list(names)), 2),
    ],
)
def test_the_names_of_features_and_targets_are_kept(wrap, tmp_path):
    given = as_dataset(wrap(X, "abcd"), wrap(LABELS, "pqr"))
    for dataset in (given, write_dataset(tmp_path / "store", given)):
        assert list(dataset.feature_names) == list("abcd")
        assert list(dataset._target_names) == list("pqr")


def test_positions_are_not_names():
    dataset = as_dataset(named(X, range(4)), pd.DataFrame(LABELS))
    assert dataset.feature_names is None
    assert dataset._target_names is None


@pytest.mark.parametrize(
    "y",
    [
        GAPS,
        sparse.csr_array(GAPS),
        np.ma.masked_array(LABELS.astype(int), np.isnan(GAPS)),
        pd.DataFrame(GAPS).astype("Int8"),
        pd.DataFrame(GAPS).astype("boolean"),
    ],
)
def test_targets_that_were_not_measured_reach_only_a_reader_who_asks(y, tmp_path):
    for dataset in (as_dataset(X, y, chunk_rows=7), write_dataset(tmp_path / "store", X, y)):
        with pytest.raises(DataError, match='missing_targets="ignore"'):
            read_all(dataset)
        chunks = loaded(dataset._read_as(missing_targets=True))
        schema = survey("labels", chunks).schema("labels", (3,), False, False)
        assert_array_equal(np.concatenate([schema.encode(rows)[0] for rows in chunks]), GAPS)


def test_infinite_targets_and_missing_classes_are_refused_even_so():
    with pytest.raises(DataError, match="infinity"):
        loaded(as_dataset(X, np.where(LABELS, np.inf, GAPS))._read_as(missing_targets=True))
    with pytest.raises(DataError, match="needs its class"):
        LogisticRegression(missing_targets="ignore").fit(X, GAPS[:, 0])


@pytest.mark.parametrize(("dtype", "kept"), [("f2", "f2"), ("i1", "i1"), ("u1", "u1"), ("?", "u1")])
def test_narrow_features_keep_their_width_in_a_store_and_for_a_reader_who_asks(
    dtype, kept, tmp_path
):
    values = np.abs(X * 20).astype(dtype)
    stored = write_dataset(tmp_path / "store", values)
    assert (tmp_path / "store/X/c/0/0").stat().st_size == values.nbytes + 4
    for dataset in (as_dataset(values), stored):
        assert dataset.dtype == np.float32
        assert_array_equal(read_all(dataset).X, values)
        narrow = dataset._read_as(narrow_features=True)
        assert narrow._parts[0].nbytes == values.nbytes
        assert loaded(narrow)[0].X.dtype == kept
        assert_array_equal(loaded(narrow)[0].X, values)


def test_every_finite_float16_widens_exactly():
    values = np.arange(2**16, dtype=np.uint16).view(np.float16)
    values = values[np.isfinite(values)]
    assert widened(values).tobytes() == values.astype(np.float32).tobytes()


def test_sparse_labels_stay_sparse_for_a_reader_who_asks(tmp_path):
    rows, width = 300, 5_000
    y = sparse.random_array((rows, width), density=0.001, rng=0, format="csr").astype(bool)
    for plain in (as_dataset(features(rows), y), write_dataset(tmp_path / "s", features(rows), y)):
        dataset = plain._read_as(sparse_targets=True)
        assert dataset.n_chunks == plain.n_chunks > 1
        (chunk,) = loaded(as_dataset(dataset, chunk_rows=rows))
        schema = survey("labels", [chunk]).schema("labels", (width,), False, False)
        roles = StratifiedFolds.deal(3, 0, schema, take_census(schema, [chunk])).roles(chunk)
        labels, task = schema.encode(chunk)
        examples = Examples(
            chunk.X,
            MultiLabel().compact(labels),
            task,
            np.ones(rows),
            np.arange(rows),
            roles,
            False,
        )
        joined = Examples.join([examples[:100], examples[np.arange(100, rows)]])
        assert (type(joined.y), joined.y.dtype) == (sparse.csr_array, np.int8)
        assert (joined.y != y).nnz == 0
        assert joined.nbytes < rows * width / 20


def test_a_sparse_label_other_than_one_is_refused_with_its_row():
    y = sparse.coo_array(([1, 2], ([3, 17], [0, 2])), shape=(30, 3))
    with pytest.raises(DataError, match=r"only 0 and 1.*row 17"):
        LogisticRegression().fit(as_dataset(X, y, chunk_rows=7))
