"""Penalty factors, against CVXPY and against the plain penalty on rescaled features."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone

import dtrace
from dtrace._jobs import label_blocks, route
from dtrace.penalties import CommonPlus, ElasticNet, TraceLasso, Weighted
from tests.penalties.norms import PENALTIES, Frobenius, case_of, norm
from tests.reference import assert_honest, make_case

FACTORS = np.array([0.3, 1, 2.5, 1, 0.7])
NAMES = list("abcde")
BY_NAME = {"e": 0.7, "a": 0.3, "c": 2.5}


@pytest.mark.parametrize(
    ("loss", "name", "tasks"),
    [
        ("multinomial", "trace", 0),
        ("multilabel", "l1", 0),
        ("poisson", "group", 0),
        ("squared", "latent", 0),
        ("squared", "trace", 2),
        ("multinomial", "prox", 2),
    ],
)
def test_the_optimum(loss, name, tasks):
    case, (penalty, definition) = case_of(loss, tasks), PENALTIES[name]
    model = case.fit(penalty=Weighted(penalty, FACTORS), alpha_ratio=0.2)
    optimum = case.optimum(model.alpha_, lambda W: definition(np.diag(FACTORS) @ W))
    assert model.result_.certified
    assert_honest(case, model, optimum, lambda model: norm(name, model.coef_ * FACTORS))


@pytest.mark.parametrize(
    ("penalty", "solver"),
    [("trace", "auto"), ("l2", "dual"), (ElasticNet(0.5), "auto"), (CommonPlus("l2"), "auto")],
)
def test_it_is_the_plain_fit_of_rescaled_features(penalty, solver):
    case = make_case(n=150, tasks=2)
    settings = {"alpha_ratio": 0.1, "tol": 1e-6, "solver": solver}
    X = case.X / case.X.std(axis=0) / FACTORS
    plain = case.model(penalty=penalty, **settings).fit(X, case.y, task=case.task)
    model = case.model(penalty=Weighted(penalty, FACTORS), standardize=True, **settings)
    model.fit(scipy.sparse.csr_array(case.X), case.y, task=case.task)
    assert model.result_.solver == plain.result_.solver
    assert model.alpha_max_ == pytest.approx(plain.alpha_max_)
    assert model.result_.objective == pytest.approx(plain.result_.objective, rel=2e-6)


def test_the_trace_lasso_keeps_the_design_of_the_features_as_they_are():
    case = make_case("squared", n=20, width=1)
    Z = case.X - case.X.mean(axis=0)
    root = np.linalg.qr(Z / np.linalg.norm(Z, axis=0))[1]
    settings = {"alpha": 0.05, "standardize": True, "tol": 1e-5}
    model = case.fit(penalty=Weighted(TraceLasso(), FACTORS), **settings)
    sizes = FACTORS * Z.std(axis=0)
    optimum = case.optimum(0.05, lambda W: cp.normNuc(root @ cp.diag(cp.multiply(sizes, W[:, 0]))))
    assert model.result_.objective == pytest.approx(optimum, rel=2e-5)


def test_names_through_a_search_a_checkpoint_and_a_file(tmp_path):
    case = make_case()
    frame = pd.DataFrame(case.X, columns=NAMES)
    given = [Weighted("l2", BY_NAME), Weighted(Weighted("group", {0: 0.3}), {"c": 2.5, 4: 0.7})]
    settings = {"cv": 2, "n_alphas": 4, "min_ratio": 1e-3, "random_state": 0}
    model = dtrace.LogisticRegressionCV(penalty=given, checkpoint=tmp_path / "c", **settings)
    plain = dtrace.LogisticRegressionCV(penalty=["l2", "group"], **settings)
    model.fit(frame, case.y), plain.fit(case.X / FACTORS, case.y)
    assert model.best_score_ == pytest.approx(plain.best_score_, rel=1e-2)
    assert model.alpha_ == pytest.approx(plain.alpha_)
    model.save(tmp_path / "m")
    assert dtrace.load(tmp_path / "m").penalty == clone(model).penalty == given
    with pytest.raises(ValueError, match="penalty"):
        clone(model).set_params(penalty=[Weighted("l2", {"a": 0.4}), given[1]]).fit(frame, case.y)


def test_label_blocks_know_the_names(monkeypatch):
    case = make_case("multilabel", width=4)
    model = case.model(penalty=Weighted("l1", pd.Series(BY_NAME)), alpha_ratio=0.1, tol=1e-6)
    plain = clone(model).set_params(penalty="l1").fit(case.X / FACTORS, case.y)
    monkeypatch.setattr(route, "BLOCKED_ENTRIES", 0)
    monkeypatch.setattr(label_blocks, "DENSE_WIDTH", 2)
    result = model.fit(pd.DataFrame(case.X, columns=NAMES), case.y).result_
    assert result.counts["label_blocks"] == 2
    assert result.objective == pytest.approx(plain.result_.objective, rel=1e-5)


def test_a_users_penalty_inside_is_saved_as_text(tmp_path):
    case = make_case()
    case.fit(penalty=Weighted(Frobenius(), FACTORS)).save(tmp_path / "m")
    assert "Frobenius()" in dtrace.load(tmp_path / "m").penalty


def test_a_long_repr_is_short_and_equality_is_not():
    factors = np.arange(1.0, 5001)
    one, other = Weighted("l1", factors), Weighted("l1", np.append(factors[:-1], 1))
    assert repr(one) == "Weighted(penalty='l1', factors=[1, 2, 3, 4, 5, 6, 7, 8, ... 4,992 more])"
    assert one != other and one == Weighted(dtrace.penalties.L1(), factors.tolist())
    assert one.value(np.ones((5000, 1))) == factors.sum()


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ([1, -1, 1, 1, 1], "that of 1 is -1"),
        ({"a": np.nan}, "that of 'a' is nan"),
        ({"a": "much"}, "must be numbers"),
        ({1.5: 1}, "names or positions"),
        (np.ones((5, 2)), "one number for each feature"),
        (np.ones(4), "4 factors, and X has 5"),
        ({"age": 2}, "'age', not among the 5 features of X, which have no names"),
    ],
)
def test_bad_factors(factors, message):
    with pytest.raises(ValueError, match=message):
        make_case().fit(penalty=Weighted("l1", factors))
