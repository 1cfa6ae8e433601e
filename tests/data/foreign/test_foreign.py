"""Stores written by zarr, xarray and AnnData."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dtrace._data import DataError, StoreError, as_dataset, open_dataset, write_dataset
from tests.data.reading import features, read_all, thin_features

pytestmark = [
    pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning"),
    pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning"),
]

X, y = features(), np.array(["007", "NA", "é"] * 10, object)
LAYOUTS = {
    "v2": {"zarr_format": 2, "chunks": (10, 2), "order": "F"},
    "v3": {"chunks": (10, 2)},
    "gzip": {"chunks": (10, 2), "compressors": {"name": "gzip", "configuration": {"level": 1}}},
    "sharded": {"chunks": (5, 2), "shards": (10, 2)},
    "index first": {"chunks": (5, 2), "shards": {"shape": (10, 2), "index_location": "start"}},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "other.zarr"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_arrays_are_read_and_damage_is_named(path, layout):
    dataset = as_dataset(zarr.create_array(path, data=X, **LAYOUTS[layout]), y, chunk_rows=13)
    assert_array_equal(read_all(dataset).X, X)
    assert dataset._parts[0].kind == "stored"
    witness = pickle.loads(pickle.dumps(dataset._witness))
    assert witness.observe() == witness.expected
    assert open_dataset(path)._identity() == open_dataset(path)._identity()

    key = "2.1" if layout == "v2" else "c/2/1"
    (path / key).write_bytes(b"junk" * 20)
    assert witness.observe() != witness.expected
    with pytest.raises(StoreError, match=rf"Chunk {key} of .*other\.zarr is corrupt"):
        read_all(dataset)
    (path / key).unlink()
    with pytest.raises(StoreError, match=rf"Chunk {key} of .*other\.zarr is missing"):
        read_all(dataset)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_omitted_chunks_need_consent(path, layout):
    holed = X.copy()
    holed[15:, :2] = 0  # Half of one shard, and all of the next.
    zarr.create_array(path, data=holed, **LAYOUTS[layout])
    absent = r"\(1, 0\) in shard c/1/0" if "shards" in LAYOUTS[layout] else "2.0"
    with pytest.raises(StoreError, match=f'{absent} of .*missing_chunks="fill"'):
        read_all(open_dataset(path))
    assert_array_equal(read_all(open_dataset(path, missing_chunks="fill")).X, holed)


def test_chunks_are_joined_but_never_split(path):
    array = zarr.create_array(path, shape=(10_000, 100), chunks=(70, 100), dtype="f4")
    parts = as_dataset(array)._parts
    assert 2 <= len(parts) < array.nchunks
    assert all(part.start % 70 == 0 for part in parts)


def test_relative_paths_are_made_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    datasets = as_dataset(zarr.create_array("X.zarr", data=X)), open_dataset("X.zarr")
    monkeypatch.chdir(tmp_path.parent)
    for dataset in datasets:
        assert_array_equal(read_all(dataset).X, X)


def test_groups_by_default_names_by_choice_zipped_and_in_memory(path, tmp_path):
    group = zarr.open_group(path)
    group.create_array("X", data=X)
    group.create_array("y", data=y.astype(np.dtypes.StringDType()))
    group.create_array("more/w", data=np.arange(30))
    zipped = shutil.make_archive(tmp_path / "other", "zip", path)
    for source in path, group, zipped:
        rows = read_all(open_dataset(source, sample_weight="more/w"))
        assert_array_equal(rows.X, X)
        assert (rows.y.tolist(), rows.weight[-1]) == (y.tolist(), 29)
    assert_array_equal(read_all(as_dataset(zarr.array(X), group["y"])).X, X)
    with pytest.raises(StoreError, match="no 'label' to use as y: it holds X, more, y"):
        open_dataset(path, y="label")
    with pytest.raises(StoreError, match="is a group, not an array"):
        as_dataset(group)
    with pytest.raises(ValueError, match="missing_chunks"):
        open_dataset(path, missing_chunks="zeros")


def test_a_dtrace_store_opened_with_zarr_is_still_checked(path):
    expected = write_dataset(path, X, y)
    assert open_dataset(zarr.open_group(path, mode="r"))._identity() == expected._identity()
    with pytest.raises(ValueError, match="already names its members"):
        open_dataset(path, y="task")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarray_packing_and_dimension_order(path, zarr_format):
    xarray = pytest.importorskip("xarray")
    square, flags = features(6, 6), np.arange(6) > 2
    gap = np.where(np.arange(6)[:, None] == 4, np.nan, square)
    variables = {
        "packed": (("band", "sample"), square.T),
        "packed_gap": (("sample", "band"), gap),
        "float_gap": (("sample", "band"), gap),
        "nan_gap": (("sample", "band"), gap),
        "kind": ("sample", y[:6]),
        "flag": ("sample", flags),
        "stray": ("y", flags),
    }
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 5.0, "_FillValue": -32768}
    sentinel = {"dtype": "f4", "_FillValue": -999.9}
    xarray.Dataset(variables, coords={"band": list("uvwxyz"), "y": np.arange(6)}).to_zarr(
        path,
        zarr_format=zarr_format,
        encoding={"packed": packing, "packed_gap": packing, "float_gap": sentinel},
    )

    dataset = open_dataset(path, X="packed", y="kind", task="flag")
    rows = read_all(dataset)
    assert_allclose(rows.X, xarray.open_zarr(path).packed.T)
    assert_allclose(rows.X, square, atol=0.001)
    assert_array_equal(rows.task, flags, strict=True)
    assert (rows.y.tolist(), list(dataset.feature_names)) == (y[:6].tolist(), list("uvwxyz"))
    assert_array_equal(read_all(open_dataset(path, X="packed", row_dimension="sample")).X, rows.X)
    assert_allclose(read_all(as_dataset(xarray.open_zarr(path).packed.T)).X, rows.X)
    for name in "packed_gap", "float_gap", "nan_gap":
        with pytest.raises(DataError, match=r"X contains NaN .* row 4"):
            read_all(open_dataset(path, X=name))
    with pytest.raises(StoreError, match="do not share a dimension"):
        open_dataset(path, X="packed", y="stray")


@pytest.mark.filterwarnings("ignore:.*(zarr v2|shard)")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_anndata(path, zarr_format):
    anndata = pytest.importorskip("anndata")
    counts = thin_features().astype("f4")
    obs = {
        "cell_type": pd.Categorical(y),
        "donor": pd.array(np.arange(30) % 2, "Int64"),
        "depth": np.arange(30.0),
        "unsure": pd.Categorical(np.where(np.arange(30) == 17, None, y)),
        "unknown": pd.array(np.where(np.arange(30) == 17, None, 1), "Int64"),
    }
    genes = [f"gene{number}" for number in range(9)]
    cells = anndata.AnnData(
        sparse.csr_matrix(counts),
        obs=pd.DataFrame(obs, index=np.arange(30).astype(str)),
        var=pd.DataFrame(index=genes),
        layers={"dense": counts, "by_gene": sparse.csc_matrix(counts)},
        obsm={"embedding": features(30, 9)},
    )
    anndata.io.write_elem(zarr.open_group(path, zarr_format=zarr_format), "/", cells)

    dataset = open_dataset(path, y="cell_type", task="donor", sample_weight="depth")
    rows = read_all(as_dataset(dataset, chunk_rows=11))
    assert (dataset.is_sparse, list(dataset.feature_names)) == (True, genes)
    assert_array_equal(rows.X, counts, strict=True)
    assert_array_equal(rows.task, np.arange(30) % 2, strict=True)
    assert (rows.y.tolist(), rows.weight[-1]) == (y.tolist(), 29)
    assert_array_equal(read_all(open_dataset(path, X="layers/dense")).X, counts)
    assert open_dataset(path, X="obsm/embedding").feature_names is None
    for name in "unsure", "unknown":
        with pytest.raises(DataError, match=r"y has a missing value .* row 17"):
            read_all(open_dataset(path, y=name))
    with pytest.raises(StoreError, match=r"no 'celltype' .* cell_type"):
        open_dataset(path, y="celltype")
    with pytest.raises(StoreError, match="CSC"):
        open_dataset(path, X="layers/by_gene")

    ours = write_dataset(path.with_name("ours"), dataset, chunk_rows=7)
    matrix = anndata.io.read_elem(zarr.open_group(ours._name, mode="r")["X"])
    assert_array_equal(matrix.toarray(), counts)

    (path / "X/data" / ("0" if zarr_format == 2 else "c/0")).unlink()
    with pytest.raises(StoreError, match="X/data is missing"):
        read_all(dataset)


def test_two_targets_in_one_zip_file_are_different_data(tmp_path):
    group = zarr.create_group(tmp_path / "store")
    group.create_array("X", data=X)
    group.create_array("a", data=np.arange(30) % 2)
    group.create_array("b", data=np.arange(30) % 3)
    path = shutil.make_archive(str(tmp_path / "store"), "zip", tmp_path / "store")
    a, again, b = (open_dataset(path, y=name)._identity() for name in "aab")
    assert a == again != b


@pytest.mark.skipif(not hasattr(zarr.Array, "read_chunk_sizes"), reason="needs a newer zarr")
@pytest.mark.parametrize("is_sharded", [False, True])
def test_chunks_of_several_sizes(path, is_sharded):
    sizes = [[5, 10, 15], [4]]
    layout = {"chunks": (5, 2), "shards": sizes} if is_sharded else {"chunks": sizes}
    with zarr.config.set({"array.rectilinear_chunks": True}):
        array = zarr.create_array(path, shape=X.shape, dtype=X.dtype, **layout)
        array[:] = X
        dataset = as_dataset(open_dataset(path), chunk_rows=7)
        assert_array_equal(read_all(dataset).X, X)
        array[20:25] = 0
        if not is_sharded:
            (path / "c/2/0").unlink()
    with pytest.raises(StoreError, match=r"\(1, 0\) in shard c/2/0" if is_sharded else "c/2/0"):
        read_all(dataset)
    with pytest.raises(StoreError, match="rectilinear_chunks"):
        open_dataset(path)
