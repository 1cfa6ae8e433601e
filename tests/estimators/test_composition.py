"""The estimators inside scikit-learn's tools: pipelines, searches, routing, clones and pickles."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dtrace

SEARCH = {"n_alphas": 2, "min_ratio": 0.2, "cv": 2, "tol": 1e-2}
MODELS = [
    dtrace.LogisticRegression(alpha_ratio=0.2, tol=1e-2),
    dtrace.LinearRegression(alpha_ratio=0.2, tol=1e-2),
    dtrace.LogisticRegressionCV(**SEARCH),
    dtrace.LinearRegressionCV(**SEARCH),
]
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(3, 2, (60, 4)), columns=list("abcd"), index=np.arange(60) + 100)
TASK = np.array(["north", "south"])[np.arange(60) % 2]
WEIGHT = RNG.uniform(0.2, 3, 60)
SIGNAL = (X.a - 3).to_numpy() * np.where(TASK == "north", 1, 2) + RNG.normal(0, 1, 60)


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param)


@pytest.fixture
def y(model):
    return np.where(SIGNAL > 0, "yes", "no") if is_classifier(model) else SIGNAL


@pytest.fixture
def routed(model):
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(task=True, sample_weight=True).set_predict_request(task=True)
        yield model.set_score_request(task=True, sample_weight=True)


def test_a_pipeline_routes_tasks_and_weights(routed, y):
    scaled = StandardScaler().fit_transform(X)
    alone = clone(routed).fit(scaled, y, WEIGHT, TASK)
    scaler = StandardScaler().set_fit_request(sample_weight=False)
    pipeline = make_pipeline(scaler, routed).fit(X, y, task=TASK, sample_weight=WEIGHT)

    assert_array_equal(routed.coef_, alone.coef_)
    assert_array_equal(pipeline.predict(X, task=TASK), alone.predict(scaled, TASK))
    score = pipeline.score(X, y, task=TASK, sample_weight=WEIGHT)
    assert score == alone.score(scaled, y, WEIGHT, TASK) != alone.score(scaled, y, task=TASK)
    for method in ("predict_proba", "decision_function") if is_classifier(routed) else ():
        getattr(routed, f"set_{method}_request")(task=True)
        expected = getattr(alone, method)(scaled, TASK)
        assert_array_equal(getattr(pipeline, method)(X, task=TASK), expected)


def test_a_grid_search_splits_tasks_and_weights_with_the_rows(routed, y):
    search = GridSearchCV(routed, {"standardize": [True, False]}, cv=KFold(2), error_score="raise")
    search.fit(X, y, task=TASK, sample_weight=WEIGHT)

    train, test = ((X[rows], y[rows], WEIGHT[rows], TASK[rows]) for rows in np.s_[30:, :30])
    by_hand = clone(routed).set_params(standardize=True).fit(*train).score(*test)
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(by_hand)
    assert list(search.best_estimator_.tasks_) == ["north", "south"]


def test_groups_reach_a_searchs_own_splitter():
    groups = np.arange(60) // 10
    with sklearn.config_context(enable_metadata_routing=True):
        model = dtrace.LinearRegressionCV(n_alphas=2, cv=GroupKFold(3))
        make_pipeline(model.set_fit_request(groups=True)).fit(X, SIGNAL, groups=groups)
    splits = list(GroupKFold(3).split(X, groups=groups))
    assert_allclose(model.scores_, clone(model).set_params(cv=splits).fit(X, SIGNAL).scores_)


def test_a_pipeline_passes_tasks_without_routing(model, y):
    pipeline = make_pipeline(StandardScaler(), model)
    pipeline.fit(X, y, **{f"{pipeline.steps[-1][0]}__task": TASK})
    assert pipeline.predict(X, task=TASK).shape == y.shape
    with pytest.raises(ValueError, match="needs each row's task"):
        pipeline.predict(X)


def test_a_model_is_a_transformer_with_named_output(model, y):
    pipeline = make_pipeline(model, Ridge()).set_output(transform="pandas")
    coordinates = clone(pipeline)[0].fit_transform(X, y)

    assert list(coordinates.columns) == [f"{type(model).__name__.lower()}0"]
    assert coordinates.index.equals(X.index)
    assert_allclose(coordinates, X @ model.fit(X, y).components_.T)
    assert_array_equal(model.get_feature_names_out(), coordinates.columns)


def test_rank_zero_gives_a_frame_without_columns():
    model = dtrace.LinearRegression(alpha_ratio=2).set_output(transform="pandas")
    assert model.fit_transform(X, SIGNAL).shape == (60, 0)


def test_penalty_objects_can_be_searched_over():
    penalties = ["trace", dtrace.penalties.L1()]
    search = GridSearchCV(dtrace.LinearRegression(), {"penalty": penalties}, cv=2).fit(X, SIGNAL)
    scores = [
        cross_val_score(dtrace.LinearRegression(penalty=p), X, SIGNAL, cv=2) for p in penalties
    ]
    assert_allclose(search.cv_results_["mean_test_score"], np.mean(scores, axis=1))


def test_clones_share_a_live_client_and_pickles_leave_it_behind(model, y, client):
    twin = clone(make_pipeline(model.set_params(client=client)))[0]
    assert twin.client is client and model.client is client
    twin.fit(X, y, task=TASK)

    for restored in (pickle.loads(pickle.dumps(twin)), copy.deepcopy(twin)):
        assert restored.client is None and twin.client is client
        assert_array_equal(restored.predict(X, TASK), twin.predict(X, TASK))
        assert restored.result_ == twin.result_


def test_a_notebook_can_show_a_model(model, y):
    assert "tol" in model._repr_html_()
    assert type(model).__name__ in model.fit(X, y)._repr_html_()
