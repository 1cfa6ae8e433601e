"""AnnData, in memory, backed and in files, and the reading of its counts."""

import shutil
import tracemalloc

import anndata
import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.preprocessing import normalize

from dtrace._data import DataError, StoreError, as_dataset, open_dataset, write_dataset
from dtrace._data.as_trained import aligned, as_trained
from dtrace._data.cells.preprocessing import remembered
from tests.data.reading import read_all
from tests.single_cell import COUNTS, GENES, NAMES, TYPES, atlas

LOGGED = np.log1p(100 * normalize(COUNTS.astype(float), "l1"))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("cells") / "atlas.h5ad"
    atlas().write_h5ad(path, compression="gzip")
    return path


def zipped(folder, *, with_folder):
    anndata.io.write_elem(zarr.open_group(folder / "a.zarr", zarr_format=2), "/", atlas())
    where = (folder, "a.zarr") if with_folder else (folder / "a.zarr",)
    return shutil.make_archive(folder / "a.zarr", "zip", *where)


def at_url(file):
    fsspec.filesystem("memory").pipe("cells/atlas.h5ad", file.read_bytes())
    return "memory://cells/atlas.h5ad"


SOURCES = {
    "in memory": lambda file, folder: atlas(),
    "backed": lambda file, folder: anndata.read_h5ad(file, backed="r"),
    "lazy": lambda file, folder: anndata.experimental.read_lazy(file),
    "file": lambda file, folder: file,
    "open file": lambda file, folder: h5py.File(file),
    "URL": lambda file, folder: at_url(file),
    "zipped store": lambda file, folder: zipped(folder, with_folder=False),
    "zipped folder": lambda file, folder: zipped(folder, with_folder=True),
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_form_has_the_same_rows_and_names(form, file, tmp_path):
    source = SOURCES[form](file, tmp_path)
    dataset = as_dataset(open_dataset(source, y="cell_type", layer="counts"), chunk_rows=25)
    rows = read_all(dataset)
    assert_array_equal(rows.X, COUNTS)
    assert rows.y.tolist() == TYPES.tolist()
    assert list(dataset.feature_names) == GENES
    assert dataset._ids(5, 3).tolist() == NAMES[5:8]
    assert remembered(dataset) == {"layer": "layers/counts", "target": "cell_type"}
    assert_array_equal(read_all(open_dataset(source)).X, np.sqrt(COUNTS))
    assert_array_equal(read_all(open_dataset(source, layer="X_pca")).X, COUNTS[:, :2])
    with pytest.raises(StoreError, match=r"no 'count' .* X, X_pca, counts"):
        open_dataset(source, layer="count")
    with pytest.raises(StoreError, match=r"no 'celltype' .* cell_type, donor"):
        open_dataset(source, y="celltype")


@pytest.mark.parametrize("rows", [slice(7, 40), TYPES == "B", np.array([50, 3, 3, 20])])
@pytest.mark.parametrize("genes", [slice(None), [4, 1]])
def test_a_view_of_a_backed_file_is_read_from_disk(rows, genes, file):
    view = anndata.read_h5ad(file, backed="r")[rows, genes]
    dataset = as_dataset(view, "cell_type", chunk_rows=9)
    assert dataset._parts[0].kind == "stored"
    assert_array_equal(read_all(dataset).X, np.sqrt(COUNTS)[rows][:, genes])
    assert read_all(dataset).y.tolist() == TYPES[rows].tolist()
    assert list(dataset.feature_names) == list(np.array(GENES)[genes])
    assert_array_equal(read_all(open_dataset(view, layer="raw")).X, 2 * COUNTS[rows])


def test_a_backed_matrix_is_read_by_rows(file):
    dataset = as_dataset(anndata.read_h5ad(file, backed="r").X, chunk_rows=9)
    assert (dataset.is_sparse, dataset._parts[0].kind) == (True, "stored")
    assert_array_equal(read_all(dataset).X, np.sqrt(COUNTS))


def test_indices_of_64_bits_are_kept_in_32(tmp_path):
    X = sparse.csr_matrix(COUNTS)
    X.indices, X.indptr = X.indices.astype("i8"), X.indptr.astype("i8")
    anndata.AnnData(X).write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad") as file:
        assert file["X/indices"].dtype == "i8"
    (part,) = as_dataset(open_dataset(tmp_path / "a.h5ad"), chunk_rows=60)._parts
    assert part.load().X.indices.dtype == "i4"
    assert_array_equal(part.load().X.toarray(), COUNTS)


def test_an_h5py_dataset_is_not_loaded_whole(tmp_path):
    values = np.arange(2_000_000.0).reshape(-1, 100)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        X = file.create_dataset("X", data=values)
        y = file.create_dataset("y", data=["é", "NA"] * 10_000)
        as_dataset(X)  # Imports what it needs.
        tracemalloc.start()
        rows = as_dataset(X, y, chunk_rows=100)._parts[7].load()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < values.nbytes / 10
    assert_array_equal(rows.X, values[700:800])
    assert rows.y[:2].tolist() == ["é", "NA"]


def test_a_file_that_is_changed_or_cut_short_is_noticed(file, tmp_path):
    copy = shutil.copy(file, tmp_path / "copy.h5ad")
    dataset = open_dataset(copy)
    assert dataset._witness.observe() == dataset._witness.expected
    copy.write_bytes(file.read_bytes()[:5000])
    assert dataset._witness.observe() != dataset._witness.expected
    with pytest.raises(StoreError, match="cut short or damaged"):
        read_all(dataset)


def test_a_compression_that_h5py_lacks_is_not_called_damage(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", (4, 2), "f4", compression=300, allow_unknown_filter=True)
    with pytest.raises(StoreError, match=r"number 300.*hdf5plugin"):
        open_dataset(tmp_path / "a.h5")


def test_a_matrix_by_columns_and_the_categories_of_old_files(tmp_path):
    path = tmp_path / "old.h5ad"
    anndata.AnnData(sparse.csc_matrix(COUNTS)).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        file.attrs.clear()
        labels = file.create_dataset("obs/__categories/kind", data=["B", "T"])
        file.create_dataset("obs/kind", data=np.arange(60) % 2).attrs["categories"] = labels.ref
    with pytest.warns(UserWarning, match="CSC.* loaded"):
        rows = read_all(open_dataset(path, y="kind"))
    assert_array_equal(rows.X, COUNTS)
    assert rows.y.tolist() == ["B", "T"] * 30


def test_a_zipped_dtrace_store_keeps_its_names(tmp_path):
    write_dataset(tmp_path / "a.zarr", open_dataset(atlas(), y="cell_type", layer="counts"))
    dataset = open_dataset(shutil.make_archive(tmp_path / "a", "zip", tmp_path, "a.zarr"))
    assert_array_equal(read_all(dataset).X, COUNTS)
    assert (list(dataset.feature_names), dataset._ids(0, 60).tolist()) == (GENES, NAMES)
    assert remembered(dataset)["layer"] == "layers/counts"


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix])
def test_counts_are_normalised_once_and_left_unchanged(layout, tmp_path):
    cells = anndata.AnnData(layout(COUNTS))
    dataset = open_dataset(cells, normalize=100, log1p=True)
    trained = remembered(dataset)
    stored = write_dataset(tmp_path / "store", dataset)
    already = open_dataset(anndata.AnnData(LOGGED), normalize=False)
    for given in (dataset, stored, cells, layout(COUNTS), already):
        assert_allclose(read_all(as_trained(trained, given)).X, LOGGED, rtol=1e-6)
    assert_array_equal(sparse.csr_array(cells.X).toarray(), COUNTS)
    assert dataset._identity() != open_dataset(cells, normalize=100)._identity()
    with pytest.raises(ValueError, match=r"normalize=50\.0.* trained with normalize=100\.0"):
        as_trained(trained, open_dataset(cells, normalize=50, log1p=True))
    with pytest.raises(ValueError, match="already"):
        open_dataset(tmp_path / "store", log1p=True)
    with pytest.warns(UserWarning, match="has fractions"):
        as_trained(trained, LOGGED)
    with pytest.raises(DataError, match="negative at row 1"):
        read_all(as_trained(trained, layout(-COUNTS)))


def test_new_cells_are_read_from_the_layer_and_columns_of_training(file):
    trained = remembered(open_dataset(file, y="cell_type", task="donor", layer="counts"))
    for query in (atlas(), open_dataset(file)):
        rows = read_all(as_trained(trained, query, with_target=True))
        assert_array_equal(rows.X, COUNTS)
        assert (rows.y.tolist(), rows.task.tolist()) == (TYPES.tolist(), [0, 1] * 30)
    assert as_trained(trained, atlas())._target_shape is None
    assert_array_equal(read_all(as_trained(trained, open_dataset(file, X="X"))).X, np.sqrt(COUNTS))
    with pytest.raises(StoreError, match="no 'layers/counts'"):
        as_trained(trained, anndata.AnnData(COUNTS))


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix])
def test_features_are_aligned_by_name_after_normalising(layout):
    query = anndata.AnnData(layout(COUNTS), var=pd.DataFrame(index=GENES))
    names = np.array([*GENES[:0:-1], "other"], object)
    trained = {"normalize": 100.0, "log1p": True}
    with pytest.warns(UserWarning, match=r"1 of the model's 12 features \(8.3%\).*'other'"):
        dataset = aligned(trained, query, names)
    expected = np.column_stack([LOGGED[:, :0:-1], np.zeros(60)])
    assert_allclose(read_all(as_trained(trained, dataset)).X, expected, rtol=1e-6)
    with pytest.raises(DataError, match=r"absent.*max_absent is 0\.05"):
        aligned(trained, query, names, 0.05)


def test_alignment_refuses_what_it_cannot_match():
    frame = pd.DataFrame(COUNTS[:, :3], columns=list("aab")).assign(note="text")
    assert_array_equal(read_all(aligned(None, frame, np.array(["b"], object))).X, COUNTS[:, 2:3])
    with pytest.raises(DataError, match="several features named 'a'"):
        aligned(None, frame, np.array(["a", "b"], object))
    with pytest.raises(ValueError, match="X has no feature names"):
        aligned(None, COUNTS, np.array(["a"], object))
