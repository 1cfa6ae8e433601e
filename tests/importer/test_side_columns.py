"""Offsets, and columns that are kept to hold out by."""

import numpy as np
import pandas as pd
import pytest

from dtrace import open_dataset
from dtrace._data.annotations import as_times, column_values
from dtrace._importer import Options, Recipe, Source, import_files
from tests.data.reading import read_all
from tests.importer.reading import read

TABLE = "x,depth,donor,day,y\n1,0.5,007,2024-03-01,a\n2,-1,7,2024-01-31,b\n"
ROLES = {"target": ("y",), "offset": "depth", "keep_column": ("donor", "day")}


def stored(path, **options):
    import_files(Source([str(path)], Options(**options)), f"{path}.zarr")
    return open_dataset(f"{path}.zarr")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_they_are_stored_and_are_no_features(suffix, save):
    path = save(TABLE)
    frame = pd.read_csv(path, dtype={"donor": str}, parse_dates=["day"])
    frame.to_parquet(path.with_suffix(".parquet"))
    frame.to_json(path.with_suffix(".jsonl"), orient="records", lines=True, date_format="iso")
    dataset = stored(path.with_suffix(f".{suffix}"), **ROLES)
    assert list(dataset.feature_names) == ["x"]
    assert read_all(dataset).offset.tolist() == [0.5, -1]
    assert column_values(dataset, "donor").tolist() == ["007", "7"]
    assert (as_times(column_values(dataset, "day"), "day") == frame["day"]).all()


def test_new_files_need_the_offsets_and_not_the_kept_columns(save):
    recipe = Recipe.from_json(stored(save(TABLE), **ROLES)._attributes["recipe"])
    assert read(save("depth,x,y\n3,4,a\n"), recipe).offset == [3]
    like = recipe.for_prediction()
    assert read(save("other,x\n3,4\n"), like, offset="other").offset == [3]
    with pytest.raises(ValueError, match="depth"):
        read(save("x\n4\n"), like)
    with pytest.raises(ValueError, match="no column for the offsets"):
        read(save("1 1:4\n", "new.svm"), like, index_base=1)


@pytest.mark.parametrize(
    ("row", "column"), [("3,,7,2024-01-01,a", "depth"), ("3,1,N/A,2024-01-01,a", "donor")]
)
def test_a_gap_is_refused_or_its_row_dropped(row, column, save):
    path = save(f"{TABLE}{row}\n")
    with pytest.raises(ValueError, match=f"(?s){column}.*--drop-bad-rows"):
        read(path, fill=0.0, **ROLES)
    assert len(column_values(stored(path, drop_bad_rows=True, **ROLES), "donor")) == 2


def test_a_kept_column_may_have_another_role(save):
    options = ROLES | {"one_hot": ("donor",), "keep_column": ("donor", "depth"), "id": "day"}
    dataset = stored(save(TABLE), **options)
    assert list(dataset.feature_names) == ["x", "donor=007", "donor=7"]
    assert column_values(dataset, "depth").tolist() == ["0.5", "-1"]
    assert column_values(dataset, "day").tolist() == ["2024-03-01", "2024-01-31"]


def test_arrays_of_an_archive_serve_only_when_named(tmp_path):
    np.savez(path := tmp_path / "a.npz", X=np.eye(2), y=[0, 1], offset=-np.eye(2), user=[5, 6])
    assert read(path).offset is None
    dataset = stored(path, offset="offset", keep_column=("user",))
    assert read_all(dataset).offset.tolist() == [[-1, 0], [0, -1]]
    assert column_values(dataset, "user").tolist() == ["5", "6"]
