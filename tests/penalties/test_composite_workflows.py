"""Both penalties in everything that surrounds a fit."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

import dtrace
from dtrace.penalties import SparseTrace, TraceLasso
from tests.reference import make_case

DESIGN = np.random.default_rng(0).standard_normal((4, 5))
SETUPS = {
    "sparse trace": ("squared", 3, SparseTrace(0.5)),
    "sparse trace, logistic": ("multinomial", 3, SparseTrace(0.5)),
    "trace lasso": ("squared", 1, TraceLasso()),
    "trace lasso, given design": ("squared", 1, TraceLasso(DESIGN)),
}


def prepare(name, **parameters):
    loss, width, penalty = SETUPS[name]
    case = make_case(loss, width=width)
    model = case.model(**{"penalty": penalty, "alpha": 0.05, "tol": 1e-5} | parameters)
    return model, case.X, case.y.squeeze()


def assert_same_optimum(model, other):
    assert model.result_.certified
    assert model.result_.objective == pytest.approx(other.result_.objective, rel=1e-5)
    np.testing.assert_allclose(model.coef_, other.coef_, atol=5e-3)


@pytest.mark.parametrize("name", SETUPS)
def test_path(name):
    model, X, y = prepare(name)
    first, *_, last = dtrace.path(model, X, y, n_alphas=4, min_ratio=0.05)
    assert not first.coef_.any()
    assert_same_optimum(last, model.set_params(alpha=last.alpha_).fit(X, y))


@pytest.mark.parametrize("name", SETUPS)
def test_sparse_features_standardized(name):
    model, X, y = prepare(name)
    X = np.maximum(X, 0) * [1, 10, 0.1, 1, 3]
    ours = clone(model).set_params(standardize=True).fit(scipy.sparse.csr_array(X), y)
    model.fit(X / X.std(axis=0), y)
    assert ours.result_.objective == pytest.approx(model.result_.objective, rel=1e-5)
    np.testing.assert_allclose(ours.coef_ * X.std(axis=0), model.coef_, atol=5e-3)


@pytest.mark.parametrize("name", SETUPS)
def test_save_load_and_warm_start(name, tmp_path):
    model, X, y = prepare(name, warm_start=True)
    model.fit(X, y).save(tmp_path / "model")
    loaded = dtrace.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    fresh = clone(loaded).set_params(alpha=0.03).fit(X[10:], y[10:])
    for used in (model, loaded):
        assert_same_optimum(used.set_params(alpha=0.03).fit(X[10:], y[10:]), fresh)


@pytest.mark.parametrize("name", ["trace lasso", "sparse trace"])
def test_each_fold_is_a_fit_of_its_own(name):
    model, X, y = prepare(name, tol=1e-7)
    X = np.c_[X, np.arange(len(X)) == 0]  # Constant in one training fold.
    shared = {"cv": KFold(3), "scoring": "neg_mean_squared_error"}
    search = dtrace.LinearRegressionCV(
        penalty=model.penalty, alphas=[0.3, 0.05], tol=1e-7, **shared
    )
    expected = cross_val_score(model, X, y, **shared)
    np.testing.assert_allclose(search.fit(X, y).scores_[1], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("sparse trace", "admm2"),
        ("sparse trace", "dual-prox"),
        ("sparse trace, logistic", "auto"),
        ("trace lasso, given design", "irls"),
    ],
)
def test_an_interrupted_fit_goes_on_from_its_checkpoint(name, solver, tmp_path, monkeypatch):
    # Steps on a Gram matrix are otherwise saved only every few seconds.
    monkeypatch.setattr("dtrace._formats.checkpoint._IDLE_SECONDS", -1.0)
    model, X, y = prepare(name, solver=solver, tol=1e-8)
    whole = clone(model).fit(X, y)
    records = []

    def interrupt(record, _):
        records.append(record)
        if len(records) == 3:
            raise KeyboardInterrupt

    model.set_params(checkpoint=tmp_path / "checkpoint")._observer = interrupt
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    np.testing.assert_allclose(model.fit(X, y).coef_, whole.coef_, atol=1e-10)
    # Only the step that was under way is taken twice.
    assert len(records) == len(whole.result_.history) + 1


def test_a_checkpoint_of_another_design_is_refused(tmp_path):
    model, X, y = prepare("trace lasso, given design", checkpoint=tmp_path / "checkpoint")
    model.fit(X, y)
    with pytest.raises(ValueError, match="another job: penalty"):
        model.set_params(penalty=TraceLasso(2 * DESIGN)).fit(X, y)


@pytest.mark.parametrize("name", ["sparse trace, logistic", "trace lasso"])
def test_a_store_on_a_cluster(name, client, tmp_path):
    model, X, y = prepare(name, tol=0.03)
    store = dtrace.write_dataset(tmp_path / "rows.zarr", X, y, chunk_rows=30)
    assert_same_optimum(clone(model).set_params(client=client).fit(store), model.fit(X, y))
