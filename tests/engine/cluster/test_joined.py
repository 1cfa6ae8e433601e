"""Several stores as one data set, and columns of Dask frames, on real workers."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dtrace import LinearRegression, write_dataset
from dtrace._data import as_dataset
from dtrace._data.annotations import column_values
from tests.data.reading import features

X, y = features(60, 3), features(60, 1, seed=1).ravel()


@pytest.mark.parametrize("place", ["store", "memory", "dask", "persisted"])
def test_a_store_joins_rows_from_anywhere(client, place, tmp_path):
    rest = da.from_array(X[40:], (7, 3)) if place in ("dask", "persisted") else X[40:]
    second = as_dataset(client.persist(rest) if place == "persisted" else rest, y[40:])
    if place == "store":
        second = write_dataset(tmp_path / "b", second)
    both = [write_dataset(tmp_path / "a", X[:40], y[:40], chunk_rows=15), second]
    model = LinearRegression(penalty="l2", alpha=0.1, client=client).fit(both)
    whole = LinearRegression(penalty="l2", alpha=0.1).fit(X, y)
    assert_allclose(model.coef_, whole.coef_, atol=1e-6)
    predicted = model.predict(both)
    if isinstance(predicted, da.Array):
        predicted = predicted.compute(scheduler=client)
    assert_allclose(predicted, whole.predict(X), atol=1e-5)


def test_a_column_is_not_read_apart_from_a_shuffle(client):
    frame = dd.from_pandas(pd.DataFrame({"x": y, "donor": np.arange(60) % 7}), 4)
    shuffled = frame.shuffle("donor", shuffle_method="p2p")
    with pytest.raises(TypeError, match=r"X\.persist\(\)"):
        column_values(shuffled, "donor")
    kept = client.persist(shuffled)
    assert_array_equal(column_values(kept, "donor"), client.compute(kept).result()["donor"])
