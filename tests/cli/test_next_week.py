"""The command's ways to hold rows out, weigh the penalty, and train on later rows."""

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

import dtrace

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRID = ["--penalty", "l2", "--alphas", "0.1,0.01"]


@pytest.fixture
def visits():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(120, 3)), columns=["a", "b", "c"])
    frame["kind"] = np.array([*"xyz"])[(frame + random.gumbel(size=(120, 3))).to_numpy().argmax(1)]
    frame["user"] = random.choice([*"mnopqr"], 120)
    frame["day"] = random.permutation(np.datetime64("2024-01-01") + np.arange(120) // 4).astype(str)
    frame.to_csv("visits.csv", index=False)
    return frame


def scores(frame, **split):
    search = dtrace.LogisticRegressionCV([0.1, 0.01], penalty="l2", cv=split.pop("cv"))
    return search.fit(frame[[*"abc"]], frame["kind"], **split).scores_


@pytest.mark.parametrize("source", ["table", "stores", "cells"])
def test_holding_out_by_user_and_by_time(run, visits, source):
    data, drop = ["visits.csv"], {"user": ["--drop", "day"], "day": ["--drop", "user"]}
    target = ["--target", "kind"]
    if source == "stores":
        for name, part in (("a", visits[:50]), ("b", visits[50:])):
            part.to_csv(f"{name}.csv", index=False)
            run(
                "import",
                f"{name}.csv",
                *target,
                "--keep-column=user",
                "--keep-column=day",
                "-o",
                f"{name}.zarr",
            )
        data, target, drop = ["a.zarr", "b.zarr"], [], {"user": [], "day": []}
    elif source == "cells":
        obs = visits[["kind", "user", "day"]].rename(index=str)
        anndata.AnnData(visits[[*"abc"]].to_numpy(), obs).write_h5ad("cells.h5ad")
        data, drop = ["cells.h5ad"], {"user": [], "day": []}

    run("fit", *data, *target, *GRID, *drop["user"], "--hold-out-by", "user", "--cv", 2, "-o", "m")
    expected = scores(visits, cv=GroupKFold(2), groups=visits["user"])
    np.testing.assert_allclose(dtrace.load("m").scores_, expected, rtol=1e-2)
    run("fit", *data, *target, *GRID, *drop["day"], "--hold-out-latest", "day", "-o", "t")
    late = (visits["day"] > "2024-01-24").to_numpy()
    expected = scores(visits, cv=[(np.flatnonzero(~late), np.flatnonzero(late))])
    np.testing.assert_allclose(dtrace.load("t").scores_, expected, rtol=1e-2)
    assert len(run("predict", "t", *data).out.splitlines()) == 121


def test_auto_holds_out_the_latest_rows(run, visits):
    flags = ["--target", "kind", "--drop", "user", "--penalty", "auto", "--hold-out-latest", "day"]
    run("fit", "visits.csv", *flags, "-o", "m")
    assert run("info", "m", "--json").json["held_out_rows"] == 24
    error = run("fit", "visits.csv", *flags, "--hold-out-by", "user", "-o", "n", status=1).err
    assert "--hold-out-by and --hold-out-latest" in error


def test_refit_reads_files_as_in_training_and_learns_a_new_class(run, shop):
    shop.frame[shop.frame["product"] != "007"].to_csv("first.csv", index=False)
    shop.frame[shop.frame["product"] == "007"].to_csv("second.csv", index=False)
    old = run("fit", "first.csv", *shop.flags, "--max-time", 1e-9, "-o", "old", "--json").json
    new = run("refit", "old", "first.csv", "second.csv", "-o", "new", "--json").json
    assert (new["classes"], new["alpha"]) == (["007", "=1+1", "NA"], old["alpha"])
    assert (new["rows"], new["certified"]) == (240, True)
    assert run("evaluate", "new", shop.csv, "--json").json["accuracy"] > 0.6
    assert run("predict", "new", shop.csv).out.startswith("order,")


def test_refit_learns_a_new_tag(run, visits):
    visits["tags"] = [f"{kind};{user}" for kind, user in zip(visits.kind, visits.user, strict=True)]
    table = visits[[*"abc", "tags"]]
    table[visits["user"] != "m"].to_csv("old.csv", index=False)
    table.to_csv("all.csv", index=False)
    run("fit", "old.csv", "--target", "tags", "--label-separator", ";", *GRID[:2], "-o", "old")
    run("refit", "old", "all.csv", "-o", "new")
    dtrace.load("old").refit(table).save("python")
    for name in ("new", "python"):
        assert [*dtrace.load(name).classes_] == [*"nopqrxyzm"]
        assert "not seen in training" not in run("evaluate", name, "all.csv").err
    np.testing.assert_allclose(dtrace.load("new").coef_, dtrace.load("python").coef_, atol=0.02)


def test_refit_takes_stores_and_files_for_a_model_from_python(run, visits):
    X, y = visits[[*"abc"]], visits["kind"].map({"x": 1, "y": 2, "z": 10})
    dtrace.LogisticRegression(0.02).fit(X[:60], y[:60]).save("old")
    dtrace.write_dataset("a.zarr", X[:60], y[:60])
    dtrace.write_dataset("b.zarr", X[60:], y[60:])
    X.assign(number=y).to_csv("all.csv", index=False)
    expected = dtrace.LogisticRegression(0.02).fit(X, y).result_.objective
    for data in (["a.zarr", "b.zarr"], ["all.csv", "--target", "number"]):
        new = run("refit", "old", *data, "-o", "new", "--overwrite", "--json").json
        assert new["objective"] == pytest.approx(expected, rel=2e-4)
        assert new["classes"] == [1, 2, 10]


def test_columns_are_penalised_by_name(run, shop):
    flags = [*shop.flags, "--penalty", "l1", "--alpha", 0.05, "--penalty-factor", "age,sp*=100"]
    run("fit", shop.csv, *flags, "--penalty-factor", "region=0.01", "-o", "m")
    model = dtrace.load("m")
    used = model.feature_names_in_[model.coef_.any(axis=0)]
    assert {name.partition("=")[0] for name in used} == {"visits", "region"}
    assert "'age': 100" in run("info", "m").out
    run("fit", shop.csv, *flags, "--unpenalized", "age", "-o", "free")
    assert dtrace.load("free").coef_[:, 0].all()
    assert run("info", "free", "--json").json["unpenalized"] == ["age"]
    error = run("fit", shop.csv, *flags, "--unpenalized", "agee", "-o", "n", status=1).err
    assert "'agee' is none of the features" in error


def test_a_column_of_offsets_is_remembered(run, visits):
    table = visits[["a", "b"]].assign(known=10 * visits["c"], y=visits["a"] + 10 * visits["c"])
    table.to_csv("all.csv", index=False)
    table.drop(columns="known").to_csv("bare.csv", index=False)
    run("fit", "all.csv", "--target", "y", "--regression", "--offset", "known", "-o", "m")
    run("refit", "m", "all.csv", "-o", "next")
    assert run("info", "next", "--json").json["offset"] == "known"
    assert run("evaluate", "next", "all.csv", "--json").json["r2"] > 0.999
    np.testing.assert_allclose(dtrace.load("m").predict(table), table["y"], atol=0.1)
    assert "taken as zero" in run("predict", "m", "bare.csv").err
    assert "fitted with offsets" in run("evaluate", "m", "bare.csv", status=1).err
    rows = (table[["a", "b"]], table["y"], None, None, table["known"])
    assert "with offsets" in dtrace.plots.report(dtrace.load("m"), data=rows)
