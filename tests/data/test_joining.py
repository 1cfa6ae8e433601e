"""Several stores as one data set."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dtrace import LogisticRegression, open_dataset, write_dataset
from dtrace._data import DataError, as_dataset
from dtrace._data.as_trained import as_trained
from dtrace._importer import Options, Recipe, Source, import_files
from tests.data.reading import features, read_all

X = features(40, 3).astype(np.float32)
Y = np.array([*"ab" * 10, *"bcc" * 6, "d", "d"])


@pytest.fixture
def imported(tmp_path):
    """Imports some text as a file, and returns the path of the store."""

    def imported(content, suffix="csv", like=None, **options):
        path = tmp_path / f"{len([*tmp_path.iterdir()])}.{suffix}"
        path.write_text(content)
        like = like and Recipe.from_json(open_dataset(like)._attributes["recipe"])
        import_files(Source([str(path)], Options(**options), like=like), f"{path}.zarr")
        return f"{path}.zarr"

    return imported


def test_a_fit_on_several_stores_is_that_on_all_their_rows(tmp_path):
    weight = np.r_[np.ones(30), np.arange(10.0)]
    write_dataset(tmp_path / "a", X[:20], Y[:20], chunk_rows=8)
    write_dataset(url := f"memory://{tmp_path.name}/b", X[20:30], Y[20:30], chunk_rows=7)
    sources = [tmp_path / "a", url, write_dataset(tmp_path / "c", X[30:], Y[30:], weight[30:])]
    assert as_dataset(sources)._edges.tolist() == [0, 8, 16, 20, 27, 30, 40]
    joined, whole = (LogisticRegression(penalty="l2", alpha=0.1, tol=1e-6) for _ in range(2))
    joined.fit(sources)
    whole.fit(X, Y, weight)
    assert joined.classes_.tolist() == [*"abcd"]
    assert_allclose(joined.predict_proba(sources), whole.predict_proba(X), atol=5e-3)


@pytest.mark.parametrize("chunk_rows", [None, 7])
@pytest.mark.parametrize("second", [np.float64, sparse.csr_array, da.from_array])
def test_members_may_differ_in_type_and_place(second, chunk_rows, tmp_path):
    first = write_dataset(tmp_path / "a", np.float16(X[:20]), np.arange(20), offset=1)
    other = as_dataset(second(X[20:]), np.arange(20, 40.0), offset=2)
    rows = read_all(as_dataset([first, other], chunk_rows=chunk_rows))
    assert_array_equal(rows.X, np.r_[np.float16(X[:20]), X[20:]])
    assert_array_equal(rows.y, np.arange(40.0), strict=True)
    assert rows.offset.tolist() == [1] * 20 + [2] * 20


def test_narrow_features_stay_narrow(tmp_path):
    store = write_dataset(tmp_path / "a", np.float16(X))
    assert (
        as_dataset([store, store])._read_as(narrow_features=True)._parts[1].load().X.dtype == "f2"
    )


def frame(names):
    return pd.DataFrame(features(40, len(names)), columns=[*names])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ((frame("abd"), Y), "has 1 that .* lacks, such as 'c'"),
        ((frame("acb"), Y), "number 1 is 'b' in .* and 'c' in"),
        ((X[:, :2], Y), "has 3, and .* has 2"),
        ((frame("abc"),), "has y, and .* does not"),
        ((frame("abc"), Y, None, Y), "has task, and .* does not"),
        ((frame("abc"), np.arange(40)), "y is text in some of the files, and numbers"),
    ],
)
def test_what_differs_is_named(other, message):
    with pytest.raises(DataError, match=message):
        as_dataset([as_dataset(frame("abc"), Y), as_dataset(*other)])


def test_features_without_names_are_noted():
    with pytest.warns(UserWarning, match="have no names"):
        assert [*as_dataset([as_dataset(X), as_dataset(frame("abc"))]).feature_names] == [*"abc"]


def test_named_outputs_are_matched_and_absent_ones_are_gaps():
    first, second = frame("pq"), frame("rqp")
    with pytest.warns(UserWarning, match="such as 'r', as not measured"):
        dataset = as_dataset([as_dataset(X, first), as_dataset(X, second)])
    expected = pd.concat([first, second])
    assert list(dataset._target_names) == list(expected.columns)
    assert_array_equal(read_all(dataset._read_as(missing_targets=True)).y, expected)
    with pytest.raises(DataError, match="do not have a name each"):
        as_dataset([as_dataset(X, first), as_dataset(X, second), as_dataset(X, X)])


@pytest.mark.parametrize(
    ("texts", "options", "labels"),
    [
        (
            ["x,t\n1,b\n2,b|c\n", "x,t\n3,a|c\n4,a\n"],
            {"target": ("t",), "label_separator": "|"},
            [*"bca"],
        ),
        (["5 1:1\n5,9 1:2\n", "2,9 1:3\n2 1:4\n"], {"suffix": "svm"}, [5, 9, 2]),
    ],
)
def test_sets_of_labels_are_matched_by_name(texts, options, labels, imported):
    stores = [imported(text, **options) for text in texts]
    assert read_all(open_dataset(stores)).y.tolist() == [[1, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 1]]
    assert LogisticRegression(penalty="l2").fit(stores).classes_.tolist() == labels


def test_imported_stores_must_be_encoded_alike(imported):
    options = {"target": ("y",), "text": ("note",)}
    first = imported("note,y\nred hat,a\nred hat,b\nred,a\n", **options)
    later = "note,y\nred hat,c\nred hat,b\nhat,a\n"
    with pytest.raises(DataError, match=r"differ in their vocabularies.*--like"):
        open_dataset([first, imported(later, **options)])
    assert read_all(open_dataset([first, imported(later, like=first)])).y.tolist() == [*"abacba"]
    filled = [imported(f"x,y\n{x},a\n,b\n", target=("y",), fill="mean") for x in (1, 2)]
    with pytest.warns(UserWarning, match="what fills their missing cells"):
        open_dataset(filled)


def test_raw_counts_are_never_mixed_with_normalised_ones(tmp_path):
    cells = anndata.AnnData(np.arange(6.0).reshape(2, 3))
    done = write_dataset(tmp_path / "a", open_dataset(cells, log1p=True))
    with pytest.raises(DataError, match="normalised differently"):
        open_dataset([done, cells])
    rows = read_all(as_trained({"log1p": True}, [done, cells]))
    assert_allclose(rows.X, np.log1p(np.r_[cells.X, cells.X]))
