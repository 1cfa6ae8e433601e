"""However the rows arrive, the model is the one that NumPy arrays give."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import dtrace
from tests.data.reading import features

X = features(60, 4)
y = np.sort(np.arange(60) % 3) * 5 + 1
X[:, 0] += y / 5


def from_frame(_):
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abcd")).assign(y=y), npartitions=3)
    return frame[list("abcd")], frame.y


SOURCES = {
    "dask": lambda _: (da.from_array(X, chunks=((7, 0, 53), 3)), da.from_array(y, chunks=25)),
    "dask frame": from_frame,
    "zarr": lambda path: (zarr.create_array(path, data=X, chunks=(25, 3)), y),
    "sparse store": lambda path: (
        dtrace.write_dataset(path, sparse.coo_array(X), y, chunk_rows=25),
    ),
}


@pytest.mark.parametrize("source", SOURCES)
def test_the_optimum_is_the_same(source, tmp_path, client):
    expected = dtrace.LogisticRegression(alpha=0.05, tol=1e-5).fit(X, y)
    model = dtrace.LogisticRegression(alpha=0.05, tol=1e-5, client=client)
    model.fit(*SOURCES[source](tmp_path / "store"))
    assert model.result_.objective == pytest.approx(expected.result_.objective, rel=2e-5)
    assert model.classes_.tolist() == [1, 6, 11]
