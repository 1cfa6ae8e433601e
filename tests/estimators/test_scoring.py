"""What a search scores by: ranking metrics, tasks, baselines, names, and scorers that fail."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.model_selection import KFold, cross_val_score

import dtrace
from dtrace._data import Rows
from dtrace._data.targets.schema import Schema
from dtrace._models import average_precision
from dtrace._models.predictor import Predictor
from tests.reference import make_case

ALPHAS = [0.1, 0.02]
EXACT = {"alphas": ALPHAS, "cv": KFold(2), "tol": 1e-7}


def held_out_fits(case, alpha):
    for train, test in KFold(2).split(case.X):
        weight, task = (None if each is None else each[train] for each in (case.weight, case.task))
        yield (
            case.model(alpha=alpha, tol=1e-7).fit(case.X[train], case.y[train], weight, task),
            test,
        )


def precision_at_2(y, p, sample_weight):
    found = np.take_along_axis(y, np.argsort(-p)[:, :2], axis=1)
    return np.average(found.mean(axis=1), weights=sample_weight)


@pytest.mark.parametrize(
    ("scoring", "metric"),
    [
        ("precision_at_2", precision_at_2),
        ("mean_average_precision", reference.average_precision_score),
    ],
)
def test_ranking_metrics_from_a_store(scoring, metric, tmp_path):
    case = make_case("multilabel", n=120, weighted=True)
    store = dtrace.write_dataset(tmp_path / "s", case.X, case.y, case.weight, chunk_rows=25)
    model = dtrace.LogisticRegressionCV(scoring=scoring, **EXACT).fit(store)
    expected = [
        metric(case.y[test], fit.predict_proba(case.X[test]), sample_weight=case.weight[test])
        for fit, test in held_out_fits(case, ALPHAS[1])
    ]
    np.testing.assert_allclose(model.scores_[1], expected, atol=1e-9)


@pytest.mark.parametrize(("most", "error"), [(2**16, 1e-12), (256, 0.02)])
def test_average_precision_with_ties_and_with_merged_thresholds(most, error, monkeypatch):
    monkeypatch.setattr(average_precision, "MOST_THRESHOLDS", most)
    random = np.random.default_rng(0)
    scores = random.normal(size=(2_000, 3)).astype(np.float32).astype(float)
    scores[:, 0] = scores[:, 0].round()
    y = scores + random.normal(size=scores.shape) > [1, 0, 99]
    predictor = Predictor(Schema("labels", 3), np.eye(3), np.zeros(3))
    found = []
    for parts in (1, 7):
        chunks = [Rows(0, len(i), scores[i], y[i]) for i in np.array_split(range(2_000), parts)]
        first, *others = (average_precision.Thresholds.of(predictor, rows) for rows in chunks)
        thresholds = sum(others, first)
        assert len(thresholds.keys) <= most * 1.1
        counts = sum(thresholds.count(predictor, rows) for rows in chunks)
        found.append(thresholds.average_precisions(counts))
    np.testing.assert_array_equal(*found)
    expected = reference.average_precision_score(y[:, :2], scores[:, :2], average=None)
    np.testing.assert_allclose(found[0], [*expected, np.nan], atol=error)


@pytest.mark.parametrize(
    ("loss", "scoring", "name", "metric"),
    [
        ("squared", None, "r2", reference.r2_score),
        ("multinomial", "matthews_corrcoef", "accuracy", reference.accuracy_score),
    ],
)
def test_results_for_each_task(loss, scoring, name, metric, tmp_path):
    case = make_case(loss, n=150, tasks=3, weighted=True)
    kind = dtrace.LinearRegressionCV if loss == "squared" else dtrace.LogisticRegressionCV
    store = dtrace.write_dataset(tmp_path / "s", case.X, case.y, case.weight, case.task, 40)
    kind(scoring=scoring, checkpoint=tmp_path / "c", **EXACT).fit(store)
    kind(scoring=scoring, checkpoint=tmp_path / "c", **EXACT).fit(store).save(tmp_path / "m")
    model = dtrace.load(tmp_path / "m")
    fits = held_out_fits(case, model.alpha_)
    predicted = np.concatenate([fit.predict(case.X[test], case.task[test]) for fit, test in fits])
    table = pd.DataFrame(model.task_results_).set_index("task")
    for task in range(3):
        own = (case.task == task) & (case.weight > 0)
        expected = metric(case.y[own], predicted[own], sample_weight=case.weight[own])
        assert table[name][task] == pytest.approx(expected, abs=1e-4)
        assert table["rows"][task] == own.sum()


@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_the_baseline_ignores_the_features(loss):
    case = make_case(loss)
    is_amount = loss == "squared"
    kind = dtrace.LinearRegressionCV if is_amount else dtrace.LogisticRegressionCV
    model = kind([0.05], cv=KFold(2)).fit(case.X, case.y)
    dummy = DummyRegressor() if is_amount else DummyClassifier()
    expected = cross_val_score(dummy, case.X, case.y, cv=KFold(2), scoring=model.scoring_)
    assert model.baseline_score_ == pytest.approx(expected.mean())


def test_the_columns_of_y_are_checked_by_name(tmp_path):
    case = make_case("squared")
    Y = pd.DataFrame(case.y, columns=list("pqr"))
    with pytest.raises(ValueError, match=r"Target names must be in the same order(.|\n)*r where p"):
        dtrace.LinearRegressionCV().fit(case.X, Y, validation=(case.X, Y[list("rqp")]))
    dtrace.LinearRegression().fit(case.X, Y).save(tmp_path / "m")
    model = dtrace.load(tmp_path / "m")
    assert model.score(case.X, Y) == model.score(case.X, case.y)
    with pytest.raises(ValueError, match="Target names must be in the same order"):
        model.score(case.X, Y[list("rqp")])
    with pytest.raises(ValueError, match="Target names unseen at fit time:\n- s"):
        model.score(case.X, Y.rename(columns={"r": "s"}))


class Untouchable(dtrace.penalties.L1):
    def oracle(self, direction):
        raise AssertionError("the search began")

    dual_norm = oracle


@pytest.mark.parametrize("scoring", ["roc_auc_ovr", "neg_brier_score", "top_k_accuracy"])
def test_a_scorer_that_needs_every_class_is_refused_before_any_fit(scoring):
    case = make_case()
    case.y[:2] = 9
    model = dtrace.LogisticRegressionCV(cv=3, scoring=scoring, penalty=Untouchable())
    with pytest.raises(ValueError, match=r"on split \d of 3. Its test rows lack the class 9"):
        model.fit(case.X, case.y)


def test_an_unknown_task_in_the_validation_set_is_refused_before_any_fit():
    case = make_case(tasks=2)
    model = dtrace.LogisticRegressionCV(penalty=Untouchable())
    with pytest.raises(ValueError, match=r"task 2 in row .* not seen in training"):
        model.fit(case.X, case.y, task=case.task, validation=(case.X, case.y, None, case.task + 1))


@pytest.mark.parametrize(
    ("loss", "scoring", "message"),
    [
        ("multinomial", lambda model, X, y: {}["oops"], r"failed on split 1 of 2.*KeyError\('oops"),
        ("multinomial", "precision_at_1", "needs y to be a 0/1 matrix"),
        ("multilabel", "precision_at_4", "needs 4 labels, and y has 3"),
    ],
)
def test_scoring_that_cannot_work_says_why(loss, scoring, message):
    case = make_case(loss)
    with pytest.raises(ValueError, match=message):
        dtrace.LogisticRegressionCV([0.1], cv=2, scoring=scoring).fit(case.X, case.y)
