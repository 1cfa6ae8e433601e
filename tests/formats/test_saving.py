"""Saved models: round trips, damage, and files from earlier releases."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

import dtrace
from tests.reference import LOSSES, make_case

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("penalty", ["trace", "l1"])
@pytest.mark.parametrize("tasks", [0, 2])
@pytest.mark.parametrize("loss", LOSSES)
def test_round_trip(loss, tasks, penalty, tmp_path):
    case = make_case(loss, tasks=tasks)
    model = case.fit(penalty=penalty, alpha_ratio=0.2, standardize=True)
    model.metadata_["$note"] = {"made by": ["me", 1]}
    model.save(tmp_path / "m.dtrace")
    loaded = dtrace.load(tmp_path / "m.dtrace")
    assert type(loaded) is type(model)
    assert loaded.get_params() == model.get_params()
    assert (loaded.result_, loaded.metadata_) == (model.result_, model.metadata_)
    np.testing.assert_array_equal(loaded.coef_, model.coef_)
    np.testing.assert_array_equal(
        loaded.predict(case.X, case.task), model.predict(case.X, case.task)
    )


def test_names_labels_and_search_results_survive_but_secrets_do_not(tmp_path):
    case = make_case()
    X, y = pd.DataFrame(case.X, columns=list("abcdé")), pd.Series(["007", "NA", "=1"])[case.y]
    model = dtrace.LogisticRegressionCV(
        n_alphas=2, min_ratio=0.1, cv=KFold(2), class_weight={"007": 2}
    )
    model.fit(X, y).set_params(checkpoint="s3://me:hunter2@bucket/c").save("memory://models/m")
    model.save(tmp_path / "m")
    loaded = dtrace.load("memory://models/m")
    assert loaded.predict(X).tolist() == model.predict(X).tolist()
    assert loaded.feature_names_in_.tolist() == list("abcdé")
    np.testing.assert_array_equal(loaded.scores_, model.scores_)
    assert b"hunter2" not in (tmp_path / "m").read_bytes()
    with np.load(tmp_path / "m", allow_pickle=False) as members:
        assert all(members[name].dtype != object for name in members)


def test_damage_and_other_files_are_refused(tmp_path):
    file = tmp_path / "m"
    with pytest.raises(FileNotFoundError, match="no dtrace model"):
        dtrace.load(file)
    make_case().fit().save(file)
    whole = file.read_bytes()
    flipped = bytearray(whole)
    flipped[300] ^= 1
    for content in (whole[:-40], flipped, b"", b"x,y\n1,2\n"):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="not a dtrace model, or is damaged"):
            dtrace.load(file)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    header = {"format": "dtrace model", "version": 99, "written_by": "9.0"}
    np.savez(tmp_path / "m.npz", manifest=np.frombuffer(json.dumps(header).encode(), np.uint8))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        dtrace.load(tmp_path / "m.npz")


def test_a_full_disk_leaves_the_last_model_whole(tmp_path, full_disk):
    model = make_case().fit()
    model.save(tmp_path / "m")
    with full_disk(), pytest.raises(OSError, match="Cannot write"):
        model.save(tmp_path / "m")
    assert [file.name for file in tmp_path.iterdir()] == ["m"]
    assert zipfile.ZipFile(tmp_path / "m").testzip() is None


@pytest.mark.parametrize("file", sorted(STORED.glob("model-*.dtrace")), ids=lambda file: file.name)
def test_models_of_earlier_releases_open_whole(file):
    model = dtrace.load(file)
    expected = model.metadata_["expected"]
    names = getattr(model, "feature_names_in_", None)
    X = expected["X"] if names is None else pd.DataFrame(expected["X"], columns=names)
    output = model.predict(X, expected["task"])
    assert output.ravel().tolist() == pytest.approx(expected["predict"].ravel().tolist())
    np.testing.assert_allclose(model.coef_, expected["coef"])
    assert model.result_.history[-1].gap == model.result_.gap == expected["gap"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_summands_add_up(version):
    model = dtrace.load(STORED / f"model-{version}-labels.dtrace")
    np.testing.assert_allclose(model.low_rank_coef_ + model.sparse_coef_, model.coef_, atol=1e-12)


@pytest.mark.parametrize("name", ["tasks-cv", "labels"])
def test_stored_histograms_give_the_same_thresholds_and_older_files_have_none(name):
    model = dtrace.load(STORED / f"model-3-{name}.dtrace")
    expected = model.metadata_["expected"]
    assert np.all(expected["threshold"] > 0)
    np.testing.assert_allclose(model.threshold(**expected["goal"]), expected["threshold"])
    with pytest.raises(ValueError, match="conformalize"):
        dtrace.load(STORED / f"model-2-{name}.dtrace").threshold(**expected["goal"])


def test_version_2_keeps_its_summary_of_the_training_rows():
    fit = dtrace.load(STORED / "model-2-named-and-edited.dtrace")._fit
    case, training = make_case("squared", weighted=True), fit.training
    assert fit.edited and training.weighted
    assert (training.rows, list(training.target_names)) == (80, list("pqr"))
    np.testing.assert_allclose(training.mean, case.shares @ case.X)
    np.testing.assert_allclose(training.deviation**2, case.shares @ (case.X - training.mean) ** 2)
    np.testing.assert_allclose(training.baseline, case.shares @ case.y)
