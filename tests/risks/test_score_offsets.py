"""Offsets of the scores, on every route, against CVXPY and closed forms."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import dask
import numpy as np
import pytest
import scipy.sparse
from scipy.special import softmax

import dtrace
from dtrace._jobs import label_blocks, route
from dtrace._risks import source
from tests.penalties.norms import PENALTIES, norm
from tests.reference import LOSSES, assert_honest, make_case

ALPHA = 0.03


def with_offsets(loss, width=3, **settings):
    case = make_case(loss, **{"n": 60, "weighted": True} | settings)
    offset = np.random.default_rng(1).normal(0.5, 1, (len(case.X), width))
    return replace(case, offset=offset[:, 0] if width == 1 else offset)


@cache
def solved(loss, name, width=3, n=60, tasks=0, fit_intercept=True):
    case = with_offsets(loss, width, n=n, tasks=tasks)
    return case, case.optimum(ALPHA, PENALTIES[name][1], fit_intercept)


def check(case, optimum, name, **settings):
    model = case.fit(penalty=name, alpha=ALPHA, **settings)
    assert model.result_.certified
    assert_honest(case, model, optimum, lambda model: norm(name, model.coef_))
    return model


@pytest.mark.parametrize("loss", [*LOSSES, "poisson"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [("trace", {}), ("l1", {"width": 1, "fit_intercept": False}), ("group", {"tasks": 2})],
)
def test_the_optimum(loss, name, settings):
    check(*solved(loss, name, **settings), name, fit_intercept=settings.get("fit_intercept", True))


@pytest.mark.parametrize(
    ("loss", "name", "solver", "count"),
    [
        ("multinomial", "trace", "block-r1d", "sketch_sweeps"),
        ("multinomial", "group", "dual", "dual_sweeps"),
        ("multilabel", "l1", "dual", "dual_sweeps"),
        ("multilabel", "l1", "working-set", "coordinate_sweeps"),
        ("poisson", "group", "working-set", "coordinate_sweeps"),
    ],
)
def test_the_compiled_routes(loss, name, solver, count, monkeypatch):
    monkeypatch.setattr(source, "COMPILED_SCORES", 0)
    monkeypatch.setattr("dtrace._risks.sketch.sketcher.VALUES_A_FEATURE", 0)
    result = check(*solved(loss, name, n=120), name, solver=solver).result_
    assert result.counts[count] and result.passes < 60
    assert solver != "dual" or result.counts.keys() == {count}


def test_in_factors_from_a_sparse_store_on_a_cluster(client, tmp_path):
    case, optimum = solved("multinomial", "trace")
    X, more = scipy.sparse.csr_array(case.X), {"sample_weight": case.weight, "offset": case.offset}
    store = dtrace.write_dataset(tmp_path / "a.zarr", X, case.y, chunk_rows=30, **more)
    with dask.config.set({"dtrace.dense-bytes": 8}):
        wide = case.model(alpha=ALPHA, tol=1e-3, checkpoint=tmp_path / "c").fit(store)
    assert wide.result_.certificate == "iterative"
    for model in wide, case.model(alpha=ALPHA, tol=1e-3, client=client).fit(store):
        assert model.result_.certified
        assert_honest(case, model, optimum)


@pytest.mark.parametrize("shift", [0, -500, 2000])
@pytest.mark.parametrize("memory", [0, 2**20])
def test_exposures_give_the_null_model_its_rates(shift, memory, monkeypatch):
    """Without memory, the driver holds no rows, and each of the null model's steps is a pass."""
    monkeypatch.setattr(source, "THIN_BYTES", memory)
    case = with_offsets("poisson", 1)
    exposure = np.exp(case.offset)
    rates = case.shares @ case.y / (case.shares @ exposure)
    G = case.X.T @ (case.shares[:, None] * (np.outer(exposure, rates) - case.y))
    model = replace(case, offset=case.offset + shift).fit(penalty="l1", alpha_ratio=1)
    assert model.result_.certified and not model.coef_.any()
    assert model.alpha_max_ == pytest.approx(np.abs(G).max(), rel=1e-8)
    np.testing.assert_allclose(model.intercept_, np.log(rates) - shift, atol=1e-8)


def test_ridge_starts_at_the_curvature_of_the_null_model():
    case = with_offsets("multinomial")
    null = case.fit(penalty="l1", alpha_ratio=1)
    P, Z = softmax(case.offset + null.intercept_, axis=1), case.X - case.shares @ case.X
    G = Z.T @ (case.shares[:, None] * (P - np.eye(3)[case.y]))
    S = Z @ G / np.linalg.norm(G)
    curvature = case.shares @ ((P * S**2).sum(axis=1) - (P * S).sum(axis=1) ** 2)
    assert case.fit(penalty="l2").alpha_max_ == pytest.approx(curvature, rel=1e-6)


def test_one_offset_goes_to_the_log_odds_of_two_classes():
    case = with_offsets("multilabel", 1)
    label = replace(case, y=case.y[:, :1], width=1)
    result = replace(case, y=case.y[:, 0]).fit(penalty="l1", alpha=ALPHA).result_
    assert result.objective == pytest.approx(label.optimum(ALPHA, cp.norm1), rel=1e-4)


@pytest.mark.parametrize("vast", [1e4, 1e9])
def test_offsets_that_rule_classes_out(vast):
    case = make_case(n=60)
    is_out = (np.random.default_rng(0).random((60, 3)) < 0.4) & (np.arange(3) != case.y[:, None])
    optimum = replace(case, offset=-25.0 * is_out).optimum(ALPHA)
    check(replace(case, X=case.X.astype("f4"), offset=-vast * is_out), optimum, "trace")


def test_offsets_beyond_all_digits_are_refused():
    with pytest.raises(ValueError, match="offset is added to the scores"):
        replace(make_case("poisson"), offset=np.arange(80) * 1e200).fit()


@pytest.mark.parametrize(("loss", "width"), [("multilabel", 3), ("poisson", 1), ("squared", 3)])
def test_gaps_are_the_columns_fitted_apart(loss, width, monkeypatch):
    case = with_offsets(loss, width, weighted=False)
    is_seen, offsets = np.random.default_rng(2).random((60, 3)) < 0.7, case.offsets(slice(None))
    optimum = 0
    for k, rows in enumerate(is_seen.T):
        own = replace(case, X=case.X[rows], y=case.y[rows, k, None], offset=offsets[rows, k])
        optimum += rows.mean() * replace(own, width=1).optimum(ALPHA / rows.mean(), cp.norm1)
    case = replace(case, y=np.where(is_seen, case.y, np.nan))
    settings = {"penalty": "l1", "alpha": ALPHA, "missing_targets": "ignore"}
    assert case.fit(**settings).result_.objective == pytest.approx(optimum, rel=1e-4)
    for share in (1, 0) if loss == "multilabel" else ():
        monkeypatch.setattr(route, "BLOCKED_ENTRIES", 0)
        monkeypatch.setattr(label_blocks, "ROWS_SHARE", share)
        with dask.config.set({"dtrace.dense-bytes": 8 * 5 * 2}):
            result = case.fit(**settings).result_
        assert result.counts["label_blocks"] > 1
        assert result.objective == pytest.approx(optimum, rel=1e-4)
