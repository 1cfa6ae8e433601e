"""`evaluate`, summed over chunks, against scikit-learn on all rows at once."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference

import dtrace

RANDOM = np.random.default_rng(0)
X, WEIGHT = RANDOM.normal(size=(300, 8)), RANDOM.random(300)
NOISY = X + RANDOM.gumbel(size=X.shape)
BY = {"sample_weight": WEIGHT}


def evaluated(run, model, y, *flags):
    model.save("model")
    dtrace.write_dataset("rows.zarr", X, y, WEIGHT, chunk_rows=70, overwrite=True)
    return run("evaluate", "model", "rows.zarr", *flags, "--json").json


@pytest.mark.parametrize("n_classes", [2, 8])
def test_classes_whose_labels_were_stored_as_text(run, n_classes):
    y = NOISY[:, :n_classes].argmax(axis=1) * 3
    model = dtrace.LogisticRegression(alpha_ratio=0.2).fit(X, y)
    p, predicted = model.predict_proba(X), model.predict(X)
    result = evaluated(run, model, y.astype(str))
    assert result["f1_macro"] == pytest.approx(
        reference.f1_score(y, predicted, average="macro", **BY)
    )
    assert result["log_loss"] == pytest.approx(reference.log_loss(y, p, **BY))
    if n_classes == 2:
        assert result["roc_auc"] == pytest.approx(
            reference.roc_auc_score(y, p[:, 1], **BY), abs=2e-4
        )
    else:
        assert result["top_5_accuracy"] == pytest.approx(
            reference.top_k_accuracy_score(y, p, k=5, **BY)
        )


def test_several_labels(run):
    y = (NOISY[:, :4] > 1).astype(int)
    model = dtrace.LogisticRegression(alpha_ratio=0.2).fit(X, y)
    p, result = model.predict_proba(X), evaluated(run, model, y)
    assert result["roc_auc"] == pytest.approx(reference.roc_auc_score(y, p, **BY), abs=2e-4)
    assert result["hamming_loss"] == pytest.approx(reference.hamming_loss(y, p > 0.5, **BY))
    first = y[np.arange(300), p.argmax(axis=1)]
    assert result["precision_at_1"] == pytest.approx(np.average(first, weights=WEIGHT))
    precisions = reference.average_precision_score(y, p, average=None, **BY)
    assert result["mean_average_precision"] == pytest.approx(precisions.mean())

    result = evaluated(run, model, y, "--top-k", 2, "--details")
    two = np.take_along_axis(y, np.argsort(-p)[:, :2], axis=1).mean(axis=1)
    assert result["precision_at_2"] == pytest.approx(np.average(two, weights=WEIGHT))
    assert [line["average_precision"] for line in result["per_label"]] == pytest.approx(precisions)


def test_regression(run):
    y = NOISY[:, :2]
    model = dtrace.LinearRegression().fit(X, y)
    predicted, result = model.predict(X), evaluated(run, model, y)
    assert result["r2"] == pytest.approx(reference.r2_score(y, predicted, **BY))
    error = reference.mean_absolute_error(y, predicted, **BY)
    assert result["mean_absolute_error"] == pytest.approx(error)


def test_each_task_has_a_line(run):
    y, task = NOISY[:, 0], np.array(["north", "south"])[np.arange(300) % 2]
    model = dtrace.LinearRegression().fit(X, y, task=task)
    model.save("model")
    dtrace.write_dataset("rows.zarr", X, y, task=task, chunk_rows=70)
    _, south = run("evaluate", "model", "rows.zarr", "--json").json["per_task"]
    assert (south["task"], south["rows"]) == ("south", 150)
    assert south["r2"] == pytest.approx(model.score(X[1::2], y[1::2], task=task[1::2]))
    printed = run("evaluate", "model", "rows.zarr")
    assert printed.out.splitlines()[2].split()[:2] == ["south", "150"]
    assert "these are the training rows" in printed.err


def test_targets_go_by_their_names_in_any_order(run):
    features = pd.DataFrame(X).add_prefix("x")
    tags = pd.DataFrame(NOISY[:, :3] > 1, dtype=int).add_prefix("tag_")
    model = dtrace.LogisticRegression(alpha_ratio=0.2).fit(features, tags)
    model.save("model")
    tags.iloc[:, ::-1].join(features).assign(other=tags["tag_0"]).to_csv("rows.csv", index=False)
    expected = pytest.approx(model.evaluate(features, tags)["log_loss"])
    for flags in ([], ["--target", "tag_*"], ["--target", "other,tag_1,tag_2"]):
        assert run("evaluate", "model", "rows.csv", *flags, "--json").json["log_loss"] == expected
    refused = run("evaluate", "model", "rows.csv", "--target", "tag_1,other,tag_2", status=1)
    assert "'tag_1' was target 2 in training, but is number 1" in refused.err
    best = run("predict", "model", "rows.csv", "--top-k", 1).out.splitlines()[1]
    assert best.startswith(f"tag_{model.predict_proba(features)[0].argmax()},")
