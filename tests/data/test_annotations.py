"""Columns to hold out by: from every kind of data, and kept in stores."""

import datetime
import shutil

import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zarr
from numpy.testing import assert_array_equal

from dtrace import open_dataset, write_dataset
from dtrace._data import DataError, as_dataset
from dtrace._data.annotations import as_times, column_values, without_column
from dtrace._data.cells.selection import selected
from tests.data.reading import features, read_all

X = features(12, 2)
DAYS = np.datetime64("2024-02-25") + np.arange(12)
SIDE = {"donor/id": np.array([*"abc" * 4]), "plate": np.arange(12) // 5, "day": DAYS}
FRAME = pd.DataFrame({"p": X[:, 0], "q": X[:, 1], **SIDE})


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, pl.from_pandas, pa.table, lambda frame: dd.from_pandas(frame, 3)]
)
def test_columns_of_a_frame_are_kept_and_are_no_features(convert, tmp_path):
    write_dataset(tmp_path / "old", convert(FRAME), chunk_rows=5, keep_columns=list(SIDE))
    store = write_dataset(tmp_path / "copy", open_dataset(tmp_path / "old"))
    zipped = open_dataset(shutil.make_archive(tmp_path / "s", "zip", tmp_path / "old"))
    assert_array_equal(read_all(store).X, X)
    for data in (convert(FRAME), store, zipped):
        for name, values in SIDE.items():
            assert_array_equal(column_values(data, name), values)
    assert without_column(store, "day") is store


def test_a_store_at_a_url_is_replaced_with_its_kept_columns(tmp_path):
    for plate in (SIDE["plate"], SIDE["plate"] + 1):
        url = f"memory://{tmp_path.name}/s"
        write_dataset(url, X, keep_columns={"plate": plate}, overwrite=True)
        assert_array_equal(column_values([url, url], "plate"), np.tile(plate, 2))


def test_each_batch_brings_its_columns(tmp_path):
    store = write_dataset(tmp_path / "s", iter([FRAME[:5], FRAME[5:]]), keep_columns=list(SIDE))
    assert_array_equal(column_values(store, "day"), DAYS)


def test_columns_of_cells_and_of_foreign_stores(tmp_path):
    donors = SIDE["donor/id"]
    obs = pd.DataFrame({"donor": pd.Categorical(donors)}, index=[*map(str, range(12))])
    cells = anndata.AnnData(X, obs)
    cells.write_h5ad(tmp_path / "c.h5ad")
    zarr.save_group(tmp_path / "f", X=X, donor=donors.astype("T"))
    kept = write_dataset(tmp_path / "s", cells, keep_columns=["donor"])
    for source in (cells, tmp_path / "c.h5ad", tmp_path / "f", kept):
        assert_array_equal(column_values(open_dataset(source), "donor"), donors)
        some = selected(open_dataset([source, source]), np.array([1, 14]))
        assert column_values(some, "donor").tolist() == ["b", "c"]


def test_tasks_and_features_serve_too():
    dataset = as_dataset(FRAME[["p", "q"]], task=SIDE["plate"], chunk_rows=5)
    assert_array_equal(column_values(dataset, "task"), SIDE["plate"])
    assert_array_equal(column_values(dataset, "q"), X[:, 1])


def test_a_column_that_cannot_serve_is_refused(tmp_path):
    store = write_dataset(tmp_path / "s", X, keep_columns=SIDE)
    with pytest.raises(ValueError, match=r"no column 'donor'.* day, donor/id, plate"):
        column_values(store, "donor")
    with pytest.raises(DataError, match="in memory has no column 'day'"):
        column_values([store, as_dataset(X)], "day")
    with pytest.raises(TypeError, match="ndarray, which has no column"):
        column_values(X, "day")
    for name in SIDE:
        with pytest.raises(DataError, match=f"'{name}' .*(NaN|missing).* row 4"):
            column_values(FRAME.drop(4).reindex(range(12)), name)
    with pytest.raises(DataError, match=r"shape \(11,\), not one value for 12 rows"):
        write_dataset(tmp_path / "t", X, keep_columns={"day": DAYS[1:]})


@pytest.mark.parametrize(
    "values",
    [
        ["10", "9", "100"],
        ["1.5", "-2", "1e3"],
        ["2024-01-02", "2024-01-01T23:00", "2024-10-01"],
        ["2024-01-01 08:00Z", "2024-01-01 09:00+02:00", "2024-01-01 07:00-05:00"],
        [datetime.date(2024, month, 1) for month in (2, 1, 3)],
        pd.to_datetime(["2024-02-01", "2024-01-01", "2024-03-01"]).tz_localize("Asia/Tokyo"),
    ],
)
def test_times_sort_as_times(values):
    times = as_times(column_values(pd.DataFrame({"t": values}), "t"), "t")
    assert times.argsort().tolist() == [1, 0, 2]


@pytest.mark.parametrize("values", [["2024-01-01", "03/04/2024"], ["1", "soon"]])
def test_text_that_is_no_time_is_named(values):
    with pytest.raises(DataError, match=f"{values[1]!r} at row 1"):
        as_times(np.array(values), "t")
