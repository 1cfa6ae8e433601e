"""`import`, `fit` and `path` against the library given the same rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.datasets import dump_svmlight_file

import dtrace


def assert_same_fit(path, expected):
    model = dtrace.load(path)
    assert model.alpha_ == pytest.approx(expected.alpha_)
    assert model.result_.objective == pytest.approx(expected.result_.objective, rel=2e-4)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=0.05)
    return model


def test_one_command_leads_from_a_csv_file_to_a_model(shop):
    expected = dtrace.LogisticRegression().fit(shop.X, shop.frame["product"])
    model = assert_same_fit(shop.model, expected)
    assert list(model.classes_) == ["007", "=1+1", "NA"]
    assert list(model.feature_names_in_) == list(shop.X)
    assert shop.fit.json["certified"]
    assert shop.fit.json["gap"] == model.result_.gap <= 1e-4
    assert "gap" in shop.fit.err
    assert "\x1b" not in shop.fit.err
    assert sorted(path.name for path in shop.model.parent.iterdir()) == ["shop.csv", "shop.dtrace"]


@pytest.mark.parametrize(
    ("flags", "parameters"),
    [
        ("--alpha 0.05 --no-intercept", {"alpha": 0.05, "fit_intercept": False}),
        ("--standardize --alpha-ratio 0.2", {"standardize": True, "alpha_ratio": 0.2}),
        ("--class-weight 007=3 --class-weight =1+1=2", {"class_weight": {"007": 3, "=1+1": 2}}),
        ("--class-weight balanced --solver prox", {"class_weight": "balanced"}),
    ],
)
def test_flags_reach_the_estimator(run, shop, flags, parameters):
    run("import", shop.csv, *shop.flags, "-o", "shop.zarr")
    assert run("fit", "shop.zarr", *flags.split(), "-qo", "model").err == ""
    expected = dtrace.LogisticRegression(**parameters).fit(shop.X, shop.frame["product"])
    assert_same_fit("model", expected)


def test_regression_by_task_with_weights(run, shop):
    frame = shop.frame.assign(w=np.arange(240) % 3)
    frame[["age", "visits", "region", "w"]].to_parquet("shop.parquet")
    flags = ["--target", "age", "--task", "region", "--weight", "w"]
    assert "--regression" in run("fit", "shop.parquet", *flags, "-o", "model", status=1).err
    run("import", "shop.parquet", *flags, "--regression", "-o", "shop.zarr")
    run("fit", "shop.zarr", "-o", "model")
    expected = dtrace.LinearRegression()
    expected.fit(frame[["visits"]], frame["age"], frame["w"], task=frame["region"])
    assert_same_fit("model", expected)
    score = expected.score(frame[["visits"]], frame["age"], task=frame["region"])
    assert run("evaluate", "model", "shop.parquet", "--json").json["r2"] == pytest.approx(
        score, abs=1e-3
    )


def test_several_labels_from_svmlight(run, shop):
    X = shop.X.to_numpy()
    Y = (X[:, :3] > -0.3).astype(int)
    dump_svmlight_file(X, Y, "tags.txt", multilabel=True)
    run("fit", "tags.txt", "--alpha-ratio", 0.1, "-o", "model")
    model = assert_same_fit("model", dtrace.LogisticRegression(alpha_ratio=0.1).fit(X, Y))
    metrics = run("evaluate", "model", "tags.txt", "--json").json
    assert metrics["hamming_loss"] == pytest.approx(np.mean(model.predict(X) != Y))
    assert run("predict", "model", "tags.txt").out.startswith("prediction:0,prediction:1,")


def test_a_zarr_group_that_something_else_wrote(run, shop):
    group = zarr.create_group("other")
    group.create_array("X", data=shop.X.to_numpy())
    group.create_array("kind", data=shop.frame["product"].factorize(sort=True)[0] + 1)
    run("fit", "other", "--target", "kind", "-o", "model")
    assert_same_fit("model", dtrace.load(shop.model))
    assert "applies to files" in run("fit", "other", "--fill", 0, "-o", "new", status=1).err


def test_a_kept_store_is_used_again_only_for_the_same_files(run, shop):
    command = ["fit", shop.csv, *shop.flags, "--store", "kept.zarr", "--alpha-ratio", 0.5]
    run(*command, "-o", "first")
    assert "using kept.zarr" in run(*command, "-o", "second").err
    assert "--overwrite" in run(*command, "--drop", "age", "-o", "third", status=1).err


def test_on_a_scheduler(run, shop, client):
    from distributed import get_task_stream

    Path("scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    with get_task_stream(client) as tasks:
        run("fit", shop.csv, *shop.flags, "--scheduler-file", "scheduler.json", "-o", "model")
    assert tasks.data
    assert_same_fit("model", dtrace.load(shop.model))


def test_path(run, shop):
    command = ["path", shop.csv, *shop.flags, "-o", "models", "--json"]
    run(*command, "--n-alphas", 4, "--min-ratio", 0.3)
    points = run(*command, "--alphas", "0.01,0.1", "--overwrite").json["path"]
    assert [point["alpha"] for point in points] == [0.1, 0.01]
    assert json.loads(Path("models/path.json").read_text())["path"] == points
    assert len(list(Path("models").iterdir())) == 3
    expected = dtrace.LogisticRegression(alpha=0.01).fit(shop.X, shop.frame["product"])
    assert_same_fit(f"models/{points[1]['model']}", expected)
    assert run("evaluate", f"models/{points[1]['model']}", shop.csv, "--json").json["rows"] == 240


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--alpha 1 --cv 3", "both set the strength"),
        ("--n-alphas 3", "--n-alphas needs --cv"),
        ("--penalty sparse-trace", "needs --l1-weight"),
        ("--l1-weight 1", "takes no --l1-weight"),
        ("--penalty ridge", "must be one of"),
        ("--class-weight heavy", "LABEL=WEIGHT"),
        ("--alpha -1", "alpha"),
        ("--workers 2 --scheduler-file file", "--workers starts its own"),
        ("--drop weight", "no column 'weight'"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(run, shop, flags, message):
    result = run("fit", shop.csv, *shop.flags, *flags.split(), "-o", "model", status=1)
    lines = [line for line in result.err.splitlines() if not line.startswith("note:")]
    assert len(lines) == 1
    assert lines[0].startswith("error: ")
    assert message in lines[0]
    assert list(Path().iterdir()) == []


def test_cross_validation(run, shop):
    flags = ["--cv", 3, "--n-alphas", 4, "--min-ratio", 0.05, "--scoring", "accuracy"]
    result = run("fit", shop.csv, *shop.flags, *flags, "-o", "model", "--json").json
    expected = dtrace.LogisticRegressionCV(cv=3, n_alphas=4, min_ratio=0.05, scoring="accuracy")
    assert_same_fit("model", expected.fit(shop.X, shop.frame["product"]))
    assert result["cv_score"] == pytest.approx(expected.best_score_, abs=0.01)


def test_cross_validation_chooses_among_l1_weights(run, shop):
    flags = ["--penalty", "sparse-trace", "--l1-weight", 0.1, "--l1-weight", 2, "--tol", 1e-3]
    assert "--cv" in run("fit", shop.csv, *shop.flags, *flags, "-o", "model", status=1).err
    flags += ["--cv", 2, "--alphas", "0.05,0.02"]
    result = run("fit", shop.csv, *shop.flags, *flags, "-o", "model", "--json").json
    penalties = [dtrace.penalties.SparseTrace(weight) for weight in (0.1, 2)]
    expected = dtrace.LogisticRegressionCV([0.05, 0.02], cv=2, penalty=penalties, tol=1e-3)
    assert_same_fit("model", expected.fit(shop.X, shop.frame["product"]))
    assert result["cv_penalty"] == repr(expected.penalty_)
    assert run("info", "model", "--json").json["penalty"] == list(map(repr, penalties))


def test_a_validation_file_is_encoded_like_the_training_file(run, shop):
    held_out = shop.frame["region"] == "north"
    shop.frame[held_out].to_csv("north.csv", index=False)
    flags = ["--validation", "north.csv", "--alphas", "0.1,0.02"]
    result = run("fit", shop.csv, *shop.flags, *flags, "-o", "model", "--json").json
    loss = run("evaluate", "model", "north.csv", "--json").json["log_loss"]
    assert (result["alpha"], result["cv_score"]) == (0.02, pytest.approx(-loss, rel=1e-2))


def test_a_fit_from_files_resumes_from_its_checkpoint(run, shop):
    command = ["fit", shop.csv, *shop.flags, "--solver", "prox", "--json"]
    whole = run(*command, "-o", "whole").json
    command += ["--checkpoint", "progress"]
    stopped = run(*command, "--max-passes", whole["passes"] // 2, "-o", "stopped")
    assert not stopped.json["converged"]
    assert "warning: " in stopped.err
    assert "checkpoint" in run(*command, "--drop", "age", "-o", "other", status=1).err
    assert run(*command, "-o", "resumed").json["converged"]
    assert_same_fit("resumed", dtrace.load("whole"))


@pytest.mark.parametrize(
    ("flags", "name", "arguments"),
    [
        ("sparse-trace --l1-weight 0.5", "SparseTrace", [0.5]),
        ("sparse-plus-low-rank --l1-weight 0.5", "SparsePlusLowRank", [0.5]),
        ("latent-group --groups groups.json", "LatentGroup", [[[0, 1], [1, 2]]]),
        ("kq-trace --k 2 --q 1", "KQTrace", [2, 1]),
        ("trace-lasso", "TraceLasso", []),
    ],
)
def test_penalties(run, shop, flags, name, arguments):
    Path("groups.json").write_text('[["spend", "visits"], [1, 2]]')
    X, y = shop.X[["spend", "visits", "region=east"]], shop.X["age"]
    X.join(y).to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--target", "age", "--regression", "--alpha-ratio", 0.3]
    run(*command, "--penalty", *flags.split(), "-o", "model")
    penalty = getattr(dtrace.penalties, name)(*arguments)
    model = assert_same_fit(
        "model", dtrace.LinearRegression(penalty=penalty, alpha_ratio=0.3).fit(X, y)
    )
    assert repr(model.penalty) == repr(penalty)


@pytest.mark.parametrize(
    ("name", "values", "noted"),
    [
        ("n", np.arange(100)[::-1], True),
        ("n", np.arange(100) * 50, True),
        ("customer_id", np.arange(100)[::-1] * 50, True),
        ("paid", np.arange(100)[::-1] * 50, False),
        ("shop_id", np.arange(100) % 7, False),
    ],
)
def test_a_feature_that_looks_like_an_id_gets_a_note(run, name, values, noted):
    table = pd.DataFrame({name: values, "x": np.sin(np.arange(100)), "y": np.arange(100) % 3})
    table.to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--target", "y", "--standardize", "-o", "model", "--overwrite"]
    assert (f"{name!r} looks like an identifier" in run(*fit).err) == noted
    assert "identifier" not in run(*fit, "--id", name).err


@pytest.mark.parametrize(("scale", "noted"), [(1_000, True), (10, False)])
def test_features_of_very_different_scales_get_a_note(run, scale, noted):
    X = np.random.default_rng(0).normal(size=(100, 4)) * [scale, 1, 1, 0]
    pd.DataFrame(X, columns=list("abcd")).assign(y=X[:, 1] > 0).to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--target", "y", "-o", "model", "--overwrite"]
    assert ("consider --standardize" in run(*fit).err) == noted
    assert "--standardize" not in run(*fit, "--standardize").err


def test_penalty_auto_needs_no_other_flag(run, shop):
    fit = run("fit", shop.csv, *shop.flags, "--penalty", "auto", "-o", "model", "--json")
    expected = dtrace.LogisticRegressionCV(penalty="auto").fit(shop.X, shop.frame["product"])
    assert fit.json["cv_score"] == pytest.approx(expected.best_score_, rel=5e-3)
    assert fit.json["cv_scale"] == dtrace.load("model").scale_
    flags = [shop.csv, *shop.flags, "--penalty", "auto", "-o", "other"]
    assert "takes no --alpha" in run("fit", *flags, "--alpha", "1", status=1).err
    assert "is for fit" in run("path", *flags, status=1).err


def test_gaps_in_the_targets_and_a_common_model(run, shop):
    frame = shop.frame[["age", "visits", "spend"]].assign(other=shop.frame["age"] ** 2)
    frame.to_csv("gaps.csv", index=False)
    flags = ["--target", "spend,other", "--regression", "--missing-targets", "ignore"]
    run("import", "gaps.csv", *flags, "-o", "gaps.zarr")
    run("fit", "gaps.zarr", "--penalty", "l2", "--common-weight", "2", "-o", "model")
    penalty = dtrace.penalties.CommonPlus("l2", 2)
    expected = dtrace.LinearRegression(penalty=penalty, missing_targets="ignore")
    assert_same_fit("model", expected.fit(frame[["age", "visits"]], frame[["spend", "other"]]))
