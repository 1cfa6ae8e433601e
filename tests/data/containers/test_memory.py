"""NumPy, SciPy and pandas input."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dask.system import CPU_COUNT
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import estimator_checks

from dtrace._data import MAX_FEATURES, DataError, as_dataset
from tests.data.reading import features, read_all, thin_features

X = features()


@pytest.mark.parametrize(
    ("given", "read_as"),
    [(each, "f4") for each in ("?", "i1", "u1", "i2", "u2", "f2", "f4", ">f4")]
    + [(each, "f8") for each in ("i4", "u4", "i8", "f8", ">f8", "O", "g")],
)
@pytest.mark.parametrize("order", "CF")
def test_features_become_the_narrowest_exact_float(given, read_as, order):
    values = np.asarray(np.abs(X * 20), dtype=given, order=order)
    values.flags.writeable = False
    dataset = as_dataset(values, chunk_rows=7)
    assert dataset.dtype == read_as
    assert_array_equal(read_all(dataset).X, values.astype(float))


def test_a_float_array_is_not_copied_and_a_part_pickles_its_own_rows():
    big = features(1000, 50)
    matrix = sparse.csr_array(big)
    part, sparse_part = (as_dataset(each, chunk_rows=10)._parts[3] for each in (big, matrix))
    assert np.shares_memory(part.load().X, big)
    assert np.shares_memory(sparse_part.load().X.data, matrix.data)
    for each in (part, sparse_part, as_dataset(pd.DataFrame(big), chunk_rows=10)._parts[3]):
        assert len(pickle.dumps(each)) < big.nbytes / 20


def test_every_core_gets_equal_chunks_unless_the_data_is_tiny():
    assert as_dataset(X).n_chunks == 1
    counts = [part.count for part in as_dataset(np.zeros((5000, 250), "f4"))._parts]
    assert len(counts) >= 2 * CPU_COUNT
    assert max(counts) - min(counts) <= 1
    assert as_dataset(np.zeros((1, 300_000))).n_chunks == 1


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("family", [sparse.csr_array, sparse.csr_matrix])
def test_any_sparse_format_stays_sparse(layout, family):
    thin, labels = thin_features(), (thin_features(seed=1) > 0).astype(int)
    dataset = as_dataset(family(thin).asformat(layout), family(labels), chunk_rows=7)
    rows = read_all(dataset)
    assert dataset.is_sparse
    assert dataset._target_shape == (9,)
    assert_array_equal(rows.X, thin)
    assert_array_equal(rows.y, labels)


def test_duplicates_are_summed_without_touching_the_input():
    matrix = sparse.csr_array(([1.0, 2.0, 4.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    assert_array_equal(read_all(as_dataset(matrix)).X, [[2, 0, 5]])
    assert matrix.indices.tolist() == [2, 0, 2]
    assert matrix.data.tolist() == [1, 2, 4]


def test_data_frames_keep_their_names_whatever_their_column_types():
    frame = pd.DataFrame(
        {
            "count": pd.array([1, 2], "Int64"),
            "flag": [True, False],
            "level": pd.Categorical([5, 7]),
            "arrow": pd.array([0.5, 1.5], "float32[pyarrow]"),
            "boxed": np.array([1, 2.5], object),
        },
        index=[9, 3],
    )
    dataset = as_dataset(frame, pd.Series(["b", "a"], dtype="category"), frame["count"])
    rows = read_all(dataset)
    assert list(dataset.feature_names) == list(frame.columns)
    assert_array_equal(rows.X, [[1, 1, 5, 0.5, 1], [2, 0, 7, 1.5, 2.5]])
    assert (rows.y.tolist(), rows.weight.tolist()) == (["b", "a"], [1, 2])
    assert as_dataset(pd.DataFrame(X)).feature_names is None
    assert list(as_dataset(pa.table({"a": [1.0], "b": [2.0]})).feature_names) == ["a", "b"]


def test_a_sparse_frame_stays_sparse():
    frame = pd.DataFrame(thin_features()).add_prefix("w").astype(pd.SparseDtype(float, 0))
    dataset = as_dataset(frame)
    assert dataset.is_sparse
    assert dataset.feature_names[1] == "w1"
    assert_array_equal(read_all(dataset).X, thin_features())


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "NA"],
        [True, False],
        [3, -70],
        [1.0, 2.0],
        np.array([2**62 + 1, 5], object),
        np.array(["a", "b"], np.dtypes.StringDType()),
        pd.array([True, False], "boolean"),
        pd.Series([4, 9], dtype="Int64"),
    ],
)
def test_labels_keep_their_type(labels):
    rows = read_all(as_dataset([[1], [2]], labels, task=labels))
    expected = [(type(each), each) for each in np.array(labels, object).tolist()]
    assert [(type(each), each) for each in rows.y.tolist()] == expected
    assert_array_equal(rows.task, rows.y)


def spoiled(values, value, dtype=None):
    values = np.array(values, dtype)
    values[17] = values[23] = value
    return values


ONES = np.ones(30)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": spoiled(X, np.nan)}, "X contains NaN"),
        ({"X": spoiled(X, -np.inf)}, "X contains infinity"),
        ({"X": spoiled(X, None, object)}, "X contains NaN"),
        ({"X": spoiled(X, "cat", object)}, "X is not a number"),
        ({"X": np.ma.masked_equal(spoiled(X, 99), 99)}, "X contains NaN"),
        ({"X": sparse.csr_array(spoiled(thin_features(), np.nan))}, "X contains NaN"),
        ({"X": pd.DataFrame({"age": spoiled(ONES, np.nan)}).astype("Int64")}, "column 'age'"),
        ({"y": spoiled(ONES, np.nan)}, "y contains NaN"),
        ({"y": spoiled(X, np.inf)}, "y contains infinity"),
        ({"y": spoiled(["a"] * 30, None, object)}, "y has a missing value"),
        ({"y": spoiled(["a"] * 30, np.nan, object).tolist()}, "y has a missing value"),
        ({"y": pd.Series(spoiled(["a"] * 30, None, object), dtype="string")}, "y has a missing"),
        ({"y": spoiled(["a"] * 30, 1, object).tolist()}, "Unknown label type: y"),
        ({"task": spoiled(np.zeros(30), "NaT", "M8[D]")}, "task has a missing value"),
        ({"sample_weight": spoiled(ONES, -1)}, "sample_weight is negative"),
        ({"sample_weight": spoiled(ONES, np.nan)}, "sample_weight contains NaN"),
        ({"y": ONES[:17]}, "X has 30 rows but y has 17"),
    ],
)
def test_a_bad_value_names_its_array_and_first_row(arrays, message):
    with pytest.raises(DataError, match=message) as caught:
        read_all(as_dataset(**{"X": X} | arrays, chunk_rows=12))
    assert "row 17" in str(caught.value)
    assert pickle.loads(pickle.dumps(caught.value)).row == 17


def test_the_lowest_bad_row_wins_across_arrays():
    with pytest.raises(DataError, match=r"sample_weight is negative \(-1\) at row 2"):
        read_all(as_dataset(spoiled(X, np.nan), sample_weight=1.0 - np.arange(30)))


def test_large_finite_values_are_accepted_though_their_sum_overflows():
    huge = np.full((4, 4), 3e38, np.float32)
    assert_array_equal(read_all(as_dataset(huge)).X, huge)


@pytest.mark.parametrize(
    ("arrays", "error", "message"),
    [
        ({"X": X[:0]}, ValueError, "no rows"),
        ({"X": X[:, :, None]}, ValueError, "2D array"),
        ({"X": [[1, 2], [3]]}, ValueError, "not a rectangular"),
        ({"X": X.astype(str)}, ValueError, "strings"),
        ({"X": "train.zarr"}, TypeError, "open_dataset"),
        ({"X": None}, TypeError, "not None"),
        ({"X": pd.DataFrame({"city": ["Oslo"]}, dtype="string")}, ValueError, "Column 'city'"),
        ({"X": pd.DataFrame({"day": pd.to_datetime([0])})}, ValueError, "Column 'day'"),
        ({"X": pd.DataFrame({"a": [1], 2: [1]})}, TypeError, "string names"),
        ({"X": sparse.csr_array(([1.0], [7], [0, 1]), (1, 3))}, ValueError, "outside 0 to 2"),
        ({"X": sparse.csr_array((1, MAX_FEATURES + 1))}, ValueError, "the limit is"),
        ({"y": X[:, :, None]}, ValueError, "vector or a matrix"),
        ({"sample_weight": X}, ValueError, "1D array"),
        ({"chunk_rows": 0}, ValueError, "chunk_rows"),
        ({"chunk_rows": 2.5}, TypeError, "chunk_rows"),
    ],
)
def test_bad_arguments_are_refused_before_any_reading(arrays, error, message):
    with pytest.raises(error, match=message):
        as_dataset(**{"X": X} | arrays)


class Reader(BaseEstimator):
    def fit(self, X, y=None, sample_weight=None):
        read_all(as_dataset(X, y, sample_weight))
        return self


@pytest.mark.parametrize(
    "check",
    [
        "check_complex_data",
        "check_dtype_object",
        "check_estimators_empty_data_messages",
        "check_estimators_nan_inf",
        "check_fit1d",
        "check_sample_weights_not_an_array",
        "check_sample_weights_shape",
    ],
)
def test_errors_are_worded_as_scikit_learn_expects(check):
    getattr(estimator_checks, check)("Reader", Reader())


def test_a_dataset_takes_what_it_lacks_but_nothing_twice():
    base = as_dataset(X, ONES)
    assert as_dataset(base) is base
    assert_array_equal(read_all(as_dataset(base, sample_weight=2)).weight, 2 * ONES)
    assert not base._has_weights
    with pytest.raises(ValueError, match="y was given twice"):
        as_dataset(base, ONES)


def test_targets_load_without_the_features():
    rows = as_dataset(spoiled(X, np.nan), ONES)._parts[0].load(features=False)
    assert rows.X is None
    assert_array_equal(rows.y, ONES)


def test_identity_follows_the_values_across_processes():
    call = "as_dataset(np.eye(2), np.array(['a', 'b'], object))._identity()"
    script = f"import numpy as np; from dtrace._data import as_dataset; print({call})"
    elsewhere = subprocess.check_output([sys.executable, "-c", script], text=True).strip()
    assert elsewhere == as_dataset(np.asfortranarray(np.eye(2)), ["a", "b"])._identity()
    assert elsewhere != as_dataset(np.eye(2), ["a", "c"])._identity()
    assert elsewhere != as_dataset(2 * np.eye(2), ["a", "b"])._identity()
