"""However the rows arrive, the model is the one that NumPy arrays give."""

import shutil

import anndata
import dask.array as da
import dask.dataframe as dd
import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pytest
import zarr
from scipy import sparse
from sparse import COO

import dtrace
from tests.data.reading import features

X = features(60, 4)
y = np.sort(np.arange(60) % 3) * 5 + 1
X[:, 0] += y / 5
X = (8 * X).round() / 8  # Which bfloat16 holds exactly.


def from_frame(_):
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abcd")).assign(y=y), npartitions=3)
    return frame[list("abcd")], frame.y


def cells(layout=sparse.csr_matrix):
    return anndata.AnnData(layout(X), pd.DataFrame({"kind": y}, [f"c{n}" for n in range(len(y))]))


def h5ad(path):
    cells().write_h5ad(path := path.with_suffix(".h5ad"))
    return path


def from_hdf5(path):
    with h5py.File(path, "w") as file:
        file["X"] = X
    return h5py.File(path)["X"], y


def zipped(path):
    zarr.save_group(path, X=X, y=y)
    return (dtrace.open_dataset(shutil.make_archive(path, "zip", path)),)


SOURCES = {
    "AnnData": lambda _: (cells(np.array), "kind"),
    "backed AnnData": lambda path: (anndata.read_h5ad(h5ad(path), backed="r"), "kind"),
    "backed X": lambda path: (anndata.read_h5ad(h5ad(path), backed="r").X, y),
    "h5ad": lambda path: (dtrace.open_dataset(h5ad(path), y="kind"),),
    "h5py": from_hdf5,
    "zipped zarr": zipped,
    "bfloat16": lambda _: (X.astype(ml_dtypes.bfloat16), y),
    "float16 store": lambda path: (dtrace.write_dataset(path, X.astype("f2"), y),),
    "polars": lambda _: (pl.LazyFrame(X, list("abcd")), y),
    "COO": lambda _: (COO(X), y),
    "dask": lambda _: (da.from_array(X, chunks=((7, 0, 53), 3)), da.from_array(y, chunks=25)),
    "dask frame": from_frame,
    "zarr": lambda path: (zarr.create_array(path, data=X, chunks=(25, 3)), y),
    "sparse store": lambda path: (
        dtrace.write_dataset(path, sparse.coo_array(X), y, chunk_rows=25),
    ),
}


@pytest.fixture(scope="module")
def expected():
    return dtrace.LogisticRegression(alpha=0.05, tol=1e-5).fit(X, y)


@pytest.mark.parametrize("source", SOURCES)
def test_the_optimum_is_the_same(source, expected, tmp_path, client):
    model = dtrace.LogisticRegression(alpha=0.05, tol=1e-5, client=client)
    model.fit(*SOURCES[source](tmp_path / "store"))
    assert model.result_.objective == pytest.approx(expected.result_.objective, rel=2e-5)
    assert model.classes_.tolist() == [1, 6, 11]
