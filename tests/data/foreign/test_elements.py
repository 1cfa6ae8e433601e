"""AnnData's encodings on disk, judged by what anndata itself reads."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal

from dtrace._data import StoreError, as_dataset, open_dataset
from tests.data.reading import read_all
from tests.single_cell import COUNTS, NAMES, TYPES, atlas

pytestmark = pytest.mark.filterwarnings("ignore:.*(zarr v2|shard|Consolidated|specification)")


@pytest.fixture(params=["h5ad", "zarr"])
def kind(request):
    return request.param


def write(cells, folder, kind, **options):
    getattr(cells, f"write_{kind}")(folder / f"a.{kind}", **options)
    return folder / f"a.{kind}"


def edit(path):
    if path.suffix == ".h5ad":
        return h5py.File(path, "r+")
    return zarr.open_group(path, mode="r+", use_consolidated=False)


@pytest.mark.parametrize("compat", [None, "0.14"])
def test_members_are_those_that_anndata_reads(tmp_path, kind, compat):
    if compat and not hasattr(anndata, "WriteCompat"):
        pytest.skip("needs anndata 0.14")
    cells = atlas()
    proteins = {"CD8": COUNTS[:, 0], "CD3": pd.array(range(60), "Int64"), "CD4": TYPES == "T"}
    cells.obsm["protein"] = pd.DataFrame(proteins, index=NAMES)
    cells.obsm["one"] = cells.obsm["protein"][["CD8"]]
    path = write(cells, tmp_path, kind, **({"compat": compat} if compat else {}))
    judge = getattr(anndata, f"read_{kind}")(path)
    for name in ("protein", "one"):
        frame = judge.obsm[name]
        dataset = open_dataset(path, layer="counts", y=name, task="cell_type")
        rows = read_all(as_dataset(dataset, chunk_rows=25))
        assert_array_equal(rows.X, judge.layers["counts"].toarray())
        assert_array_equal(rows.y, frame.to_numpy(float))
        assert rows.task.tolist() == judge.obs["cell_type"].tolist()
        assert list(dataset._target_names) == list(frame)
    assert list(dataset.feature_names) == list(judge.var_names)
    assert dataset._ids(0, 60).tolist() == list(judge.obs_names)
    dataset = open_dataset(path, layer="protein")
    assert list(dataset.feature_names) == list(proteins)
    assert_array_equal(read_all(dataset).X, judge.obsm["protein"].to_numpy(float))


def test_members_that_are_numbered_go_by_their_names(tmp_path):
    """The layout of anndata 0.14, made by renaming, for the releases that cannot write it."""
    path = write(atlas(), tmp_path, "h5ad")
    with edit(path) as file:
        for number, key in enumerate(["_index", "donor", "cell_type"]):
            file["obs"].move(key, f"column_{number}")
        file["obs/columns"] = ["", "column_2", "type/fine"]
        file["obs"].attrs.update({"encoding-version": "0.3.0", "df:index": 0})
        file["layers"].move("counts", "item_0")
        file["layers"].attrs.update({"encoding-version": "0.2.0", "dict:keys": ["UMIs"]})
    dataset = open_dataset(path, layer="UMIs", y="type/fine", task="column_2")
    rows = read_all(dataset)
    assert_array_equal(rows.X, COUNTS)
    assert (rows.y.tolist(), rows.task.tolist()) == (TYPES.tolist(), [0, 1] * 30)
    assert dataset._ids(0, 60).tolist() == NAMES
    with pytest.raises(StoreError, match=r"holds column_2, type/fine\."):
        open_dataset(path, y="column_1")


def test_an_encoding_that_is_not_known_is_refused_by_name(tmp_path, kind):
    path = write(atlas(), tmp_path, kind)

    def swap(element, key, value):
        root = edit(path)
        attributes = (root[element] if element else root).attrs
        attributes[key], before = value, attributes[key]
        getattr(root, "close", str)()
        return before

    for element in ("", "layers", "layers/counts", "obs", "obs/cell_type", "obs/donor"):
        version = swap(element, "encoding-version", "9.0.0")
        with pytest.raises(StoreError, match=rf"{element} has AnnData's .* version 9\.0\.0"):
            open_dataset(path, layer="counts", y="cell_type", task="donor")
        swap(element, "encoding-version", version)
    swap("obs/cell_type", "encoding-type", "nullable-interval")
    with pytest.raises(StoreError, match="encoding 'nullable-interval'"):
        open_dataset(path, y="cell_type")
    assert read_all(open_dataset(path, y="donor")).y.tolist() == [0, 1] * 30


def test_the_codes_of_an_old_zarr_store_are_not_taken_for_labels(tmp_path):
    group = zarr.open_group(tmp_path / "old", mode="w", zarr_format=2)
    group.create_array("X", data=COUNTS)
    group.create_array("obs/__categories/kind", data=np.array(["B", "NK", "T"]))
    codes = group.create_array("obs/kind", data=np.arange(60) % 3)
    codes.attrs["categories"] = "__categories/kind"
    assert read_all(open_dataset(tmp_path / "old", y="obs/kind")).y.tolist() == TYPES.tolist()


@pytest.mark.parametrize("rows", [slice(None), slice(5, 20)])
def test_a_backed_object_whose_file_is_closed(tmp_path, rows):
    backed = anndata.read_h5ad(write(atlas(), tmp_path, "h5ad"), backed="r")
    source = backed if rows == slice(None) else backed[rows]
    backed.file.close()
    assert_array_equal(read_all(open_dataset(source)).X, np.sqrt(COUNTS)[rows])
