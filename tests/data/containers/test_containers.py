"""bfloat16, polars, pydata's sparse arrays, and objects that are no arrays at all."""

import dask.array as da
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset
import pytest
import sparse as pydata
import xarray
from numpy.testing import assert_array_equal

from dtrace._data import DataError, as_dataset, write_dataset
from tests.data.reading import features, read_all, thin_features

X = features()


@pytest.mark.parametrize("wrap", [np.asarray, lambda values: da.from_array(values, 7)])
def test_bfloat16_is_read_exactly(wrap, tmp_path):
    values = X.astype(ml_dtypes.bfloat16)
    given = as_dataset(wrap(values), wrap(values[:, 0]))
    for dataset in (given, write_dataset(tmp_path / "store", given)):
        assert_array_equal(read_all(dataset).X, values.astype("f4"), strict=True)
        assert_array_equal(read_all(dataset).y, values[:, 0].astype("f4"), strict=True)


@pytest.mark.parametrize("layout", ["coo", "gcxs"])
def test_pydata_sparse_arrays_stay_sparse(layout):
    dataset = as_dataset(pydata.COO(thin_features()).asformat(layout))
    assert dataset.is_sparse
    assert_array_equal(read_all(dataset).X, thin_features())
    with pytest.raises(DataError, match="fill value 1"):
        as_dataset(pydata.COO(thin_features()) + 1)


def test_a_lazy_frame_is_read_with_its_names_and_its_rows_aligned():
    frame = pl.DataFrame(features(5000), schema=list("abcd")).with_row_index("row")
    query = frame.lazy().group_by("row").first()  # In no fixed order.
    dataset = as_dataset(query.drop("row"), query.select("row"))
    rows = read_all(dataset)
    assert list(dataset.feature_names) == list("abcd")
    assert_array_equal(rows.X, features(5000)[rows.y])


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("kind", [pl.List(pl.Float32), pl.Array(pl.Float32, 4)])
def test_a_column_of_embeddings_is_several_features(is_lazy, kind):
    frame = pl.DataFrame({"v": pl.Series(X.tolist(), dtype=kind), "new": X[:, 0] > 0})
    dataset = as_dataset(frame.lazy() if is_lazy else frame)
    assert list(dataset.feature_names) == ["v.0", "v.1", "v.2", "v.3", "new"]
    assert_array_equal(read_all(dataset).X, np.c_[X, X[:, 0] > 0].astype("f4"), strict=True)


@pytest.mark.parametrize(
    "wrap",
    [
        pd.DataFrame,
        pyarrow.table,
        lambda columns: pd.DataFrame(columns | {"v": X.astype("f4").tolist()}),
        lambda columns: pyarrow.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_embeddings_in_pandas_and_arrow_are_several_features(wrap):
    dataset = as_dataset(wrap({"v": list(X.astype("f4")), "new": X[:, 0] > 0}))
    assert list(dataset.feature_names) == ["v.0", "v.1", "v.2", "v.3", "new"]
    assert_array_equal(read_all(dataset).X, np.c_[X, X[:, 0] > 0].astype("f4"))
    assert_array_equal(read_all(as_dataset(pd.Series(list(X)))).X, X)


@pytest.mark.parametrize("wrap", [pd.DataFrame, pyarrow.table])
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"v": [[1.0, 2.0], [1.0]]}, "'v' of X has no list of 2 values at row 1"),
        ({"v": [[1.0], None]}, "'v' of X has no list of 1 values at row 1"),
        ({"v": [[1.0], [None]]}, "NaN .* at row 1"),
        ({"v": [[1.0], [2.0]], "code": ["1", "2"]}, "'code' of X does not hold numbers"),
    ],
)
def test_a_bad_column_beside_embeddings_is_named(wrap, columns, message):
    with pytest.raises(DataError, match=message):
        read_all(as_dataset(wrap(columns)))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["a", "b"], "'v' of X holds String"),
        ([[1.0, 2.0], [1.0]], "'v' of X has 1 values at row 1|lists in X change length at row 1"),
        ([1.0, None], "NaN .* at row 1"),
        (pl.Series([], dtype=pl.Float32), "no rows"),
    ],
)
def test_a_bad_lazy_column_is_named(column, message):
    with pytest.raises(DataError, match=message):
        read_all(as_dataset(pl.LazyFrame({"v": column})))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": [1, 2]}, "type dict.*DataFrame"),
        ((row for row in X), "type generator.*list"),
        (xarray.Dataset(), "type xarray.Dataset.*one of its arrays"),
        (object(), "type object.*NumPy array"),
        (pyarrow.dataset.dataset(pyarrow.table({"a": [1]})), "pyarrow.InMemoryDataset.*Table"),
    ],
)
def test_an_object_that_is_not_understood_is_named_with_a_remedy(given, message):
    with pytest.raises(TypeError, match=message):
        as_dataset(given)
