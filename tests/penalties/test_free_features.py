"""Features whose factor is 0, on every route, against CVXPY and scikit-learn."""

from dataclasses import replace

import cvxpy as cp
import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression

import dtrace
from dtrace._jobs import route
from dtrace._risks import source
from dtrace.penalties import Weighted
from tests.penalties.covariates import (
    ALPHA,
    FACTORS,
    NAMES,
    assert_optimal,
    definition,
    fit,
    with_covariates,
)


@pytest.mark.parametrize(
    ("loss", "name", "rows", "settings"),
    [
        ("multinomial", "trace", {"n": 120}, {}),
        ("multinomial", "latent", {}, {}),
        ("multinomial", "additive", {}, {}),
        ("multinomial", "oracle", {}, {"fit_intercept": False}),
        ("multilabel", "l2", {"n": 120, "tasks": 2}, {}),
        ("poisson", "group", {}, {}),
        ("squared", "additive", {}, {"tol": 1e-7}),
        ("squared", "trace", {}, {}),
        ("squared", "elastic", {}, {"fit_intercept": False}),
        ("squared", "trace", {"tasks": 2}, {}),
    ],
)
def test_the_optimum_by_the_penalty_s_own_solver(loss, name, rows, settings):
    case = with_covariates(loss, **rows)
    model = fit(case, name, **settings)
    assert_optimal(case, name, model)
    plain = case.fit(penalty=model.penalty.penalty, alpha_ratio=1, **settings)
    assert model.result_.solver == plain.result_.solver
    if name == "trace":
        assert len(model.components_) == np.linalg.matrix_rank(model.coef_)
    if name == "additive":
        np.testing.assert_allclose(
            model.low_rank_coef_ + model.sparse_coef_, model.coef_, atol=1e-9
        )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("name", "solver", "count"),
    [
        ("l2", "dual", "dual_sweeps"),
        ("group", "working-set", "coordinate_sweeps"),
        ("elastic", "working-set", "coordinate_sweeps"),
    ],
)
def test_the_compiled_routes_with_offsets(name, solver, count, form, monkeypatch):
    monkeypatch.setattr(source, "COMPILED_SCORES", 0)
    case = replace(with_covariates("multinomial"), offset=np.sin(np.arange(180)).reshape(60, 3))
    model = fit(replace(case, X=form(case.X)), name, solver=solver)
    assert_optimal(case, name, model)
    assert model.result_.counts.keys() - {"newton_steps"} == {count}


def test_in_factors_and_with_no_rows_on_the_driver(client, tmp_path, monkeypatch):
    case, penalty = with_covariates("poisson"), Weighted("trace", FACTORS)
    X = scipy.sparse.csr_array(case.X)
    store = dtrace.write_dataset(
        tmp_path / "a", X, case.y, sample_weight=case.weight, chunk_rows=30
    )
    monkeypatch.setattr(source, "THIN_BYTES", 0)
    with dask.config.set({"dtrace.dense-bytes": 8}):
        wide = case.model(penalty=penalty, alpha=ALPHA, checkpoint=tmp_path / "c").fit(store)
    assert wide.result_.certificate == "iterative"
    assert_optimal(case, "trace", wide)
    settings = {"penalty": penalty, "alpha": ALPHA, "tol": 0.01, "client": client}
    assert_optimal(case, "trace", case.model(**settings).fit(store))


@pytest.mark.parametrize("loss", ["multinomial", "squared"])
def test_a_path_begins_at_the_best_model_of_the_free_features(loss):
    case = with_covariates(loss)
    Z, is_squared = case.X[:, 5:], loss == "squared"
    judge = (
        LinearRegression()
        if is_squared
        else LogisticRegression(C=1e12, solver="newton-cg", tol=1e-10)
    )
    judge.fit(Z, case.y, case.weight)
    means = judge.predict(Z) if is_squared else judge.predict_proba(Z)
    R = means - (case.y if is_squared else np.eye(3)[case.y])
    units = np.sqrt(np.cov(case.X.T, aweights=case.weight, ddof=0).diagonal()[:5]) * FACTORS[:5]
    G = case.X[:, :5].T @ (case.shares[:, None] * R) / units[:, None]
    model = case.model(penalty=Weighted("group", FACTORS), standardize=True)
    first, second = dtrace.path(model, case.X, case.y, None, 2, 0.9, sample_weight=case.weight)
    assert first.alpha_max_ == pytest.approx(np.linalg.norm(G, axis=1).max(), rel=1e-5)
    assert not first.coef_[:, :5].any() and second.coef_[:, :5].any()
    predicted = first.predict(case.X) if is_squared else first.predict_proba(case.X)
    np.testing.assert_allclose(predicted, means, atol=1e-5)


@pytest.mark.parametrize("loss", ["multinomial", "squared"])
def test_their_units_and_their_copies_change_nothing(loss):
    case = with_covariates(loss)
    model, age = fit(case, "l1"), case.X[:, 8]
    X = np.column_stack([case.X[:, :8], age + 1e8, 1e-9 * age, np.ones(60), np.zeros(60)])
    X = np.delete(X, 9, axis=1) if loss == "squared" else X
    penalty = Weighted("l1", np.pad(FACTORS, (0, X.shape[1] - 9)))
    other = replace(case, X=X).fit(penalty=penalty, alpha=ALPHA)
    assert other.result_.certified
    assert other.alpha_max_ == pytest.approx(model.alpha_max_, rel=1e-5)
    assert other.result_.objective == pytest.approx(model.result_.objective, rel=1e-4)


def test_a_batch_that_lacks_a_class_is_as_if_that_class_were_ruled_out():
    case = with_covariates("multinomial")
    is_north = case.X[:, 5] == 1
    case = replace(case, y=np.where(is_north & (case.y == 0), 1, case.y))
    model = fit(replace(case, X=case.X.astype("f4")), "trace", tol=1e-6)
    ruled_out = replace(case, offset=np.outer(is_north, [-30, 0, 0]))
    assert model.result_.certified
    optimum = ruled_out.optimum(ALPHA, definition("trace"))
    assert model.result_.objective == pytest.approx(optimum, rel=3e-6)
    assert model.predict_proba(case.X)[is_north, 0].max() < 1e-6


def test_what_cannot_work_is_refused():
    case = with_covariates("multinomial")
    with pytest.raises(ValueError, match="factor is 0 separate the classes"):
        fit(replace(case, y=case.X[:, 5:8].argmax(axis=1)), "l2")
    with pytest.raises(ValueError, match=r"'r1d' cannot fit penalty Weighted.*use one of 'auto'"):
        fit(case, "trace", solver="r1d")


def test_a_radius_bounds_the_other_features():
    case = with_covariates("multilabel")
    result = fit(case, "l1", alpha=None, radius=1.0).result_
    assert result.certified
    assert result.objective == pytest.approx(case.optimum(0, definition("l1"), radius=1), rel=1e-4)


def test_gaps_whole_and_by_label_blocks(monkeypatch):
    case = replace(with_covariates("multilabel", n=120), weight=None)
    is_seen, optimum = np.random.default_rng(2).random((120, 3)) < 0.7, 0
    for k, rows in enumerate(is_seen.T):
        own = replace(case, X=case.X[rows], y=case.y[rows, k, None], width=1)
        optimum += rows.mean() * own.optimum(
            ALPHA / rows.mean(), lambda W: cp.norm1(np.diag(FACTORS) @ W)
        )
    case = replace(case, y=np.where(is_seen, case.y, np.nan))
    for entries in np.inf, 0:
        monkeypatch.setattr(route, "BLOCKED_ENTRIES", entries)
        result = fit(case, "l1", missing_targets="ignore").result_
        assert result.certified and ("label_blocks" in result.counts) == (entries == 0)
        assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_a_checkpoint_and_a_warm_start_go_on(tmp_path):
    case = with_covariates("multinomial")
    with pytest.warns(ConvergenceWarning):
        stopped = fit(case, "group", checkpoint=tmp_path / "c", max_passes=14)
    model = fit(case, "group", checkpoint=tmp_path / "c")
    assert_optimal(case, "group", model)
    assert model.result_.history[0] == stopped.result_.history[0]
    model.set_params(warm_start=True, checkpoint=None).fit(case.X, case.y, case.weight)
    assert len(model.result_.history) == 1


@pytest.mark.parametrize("loss", ["multinomial", "squared"])
def test_a_search_scores_the_fits_of_its_folds(loss, tmp_path):
    case = with_covariates(loss)
    frame, rows = pd.DataFrame(case.X, columns=NAMES), np.arange(60)
    kind = dtrace.LinearRegressionCV if loss == "squared" else dtrace.LogisticRegressionCV
    penalty = Weighted("l2", dict.fromkeys(NAMES[5:], 0))
    splits = [(rows[rows % 4 != k], rows[rows % 4 == k]) for k in range(2)]
    with pytest.warns(UserWarning, match="The best alpha"):
        search = kind(penalty=penalty, alphas=[0.01, 0.001], cv=splits, tol=1e-8).fit(frame, case.y)
    model, losses = case.model(penalty=penalty, alpha=search.alpha_, tol=1e-8), []
    for train, test in splits:
        found = model.fit(frame.iloc[train], case.y[train]).evaluate(frame.iloc[test], case.y[test])
        losses.append(found["mean_squared_error" if loss == "squared" else "log_loss"])
    assert -search.best_score_ == pytest.approx(np.mean(losses), rel=1e-3)
    search.save(tmp_path / "m")
    np.testing.assert_array_equal(dtrace.load(tmp_path / "m").predict(frame), search.predict(frame))
