"""Whole groups are held out, so that what their rows share cannot flatter a candidate."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

import dtrace
from dtrace._estimators import held_out

random = np.random.default_rng(0)
DONOR = np.repeat([f"d{n}" for n in range(8)], 20)
# Each donor's rows are near copies, with a target that has nothing to do with the features.
X = np.repeat(random.normal(size=(8, 10)), 20, axis=0) + random.normal(size=(160, 10)) / 100
Y = np.repeat(random.normal(size=8), 20)
FRAME = pd.DataFrame(X, columns=[*"abcdefghij"])

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def search(**parameters):
    return dtrace.LinearRegressionCV([1.0, 0.01], penalty="l2", **parameters)


def test_a_number_of_folds_holds_out_whole_groups(tmp_path):
    expected = search(cv=GroupKFold(4)).fit(X, Y, groups=DONOR)
    assert search(cv=4).fit(X, Y).best_score_ > -0.1 > -0.3 > expected.best_score_
    frame = FRAME.assign(donor=DONOR)
    dtrace.write_dataset(tmp_path / "rows", frame, Y, keep_columns=["donor"])
    for rows, groups in [
        ((X, Y), DONOR),
        ((frame, Y), "donor"),
        ((dtrace.open_dataset(tmp_path / "rows"),), "donor"),
    ]:
        model = search(cv=4).fit(*rows, groups=groups)
        assert model.n_features_in_ == 10
        np.testing.assert_allclose(model.scores_, expected.scores_, rtol=1e-3)


def test_there_are_no_more_folds_than_groups_with_weight():
    assert search().fit(X, Y, sample_weight=DONOR < "d3", groups=DONOR).n_splits_ == 3


def test_auto_takes_only_the_rows_that_it_needs_and_leaks_none(monkeypatch):
    monkeypatch.setattr(held_out, "ENOUGH_ROWS", {"numbers": 30})
    monkeypatch.setattr(held_out, "MOST_ROWS", 10)
    model = dtrace.LinearRegressionCV(penalty="auto", cv=8).fit(X, Y, groups=DONOR)
    assert model.n_splits_ == 2
    assert model.best_score_ < -0.1


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (DONOR[:5], "not one value for 160 rows"),
        (np.zeros(160), "all rows are of the group"),
        (np.where(DONOR == "d1", np.nan, 1.0), "groups.*row 20"),
        ("donor", "one column named 'donor'"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        search().fit(FRAME, Y, groups=groups)
