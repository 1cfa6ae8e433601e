"""Every penalty through paths, cross-validation, warm starts, checkpoints, files and a cluster."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import dtrace
from dtrace.penalties import KQTrace
from tests.penalties.norms import PENALTIES, case_of, optimum

ALL = {name: PENALTIES[name][0] for name in ("l1", "group", "latent", "additive", "oracle")}
ALL["kq"] = KQTrace(2, 2)
every_penalty = pytest.mark.parametrize("penalty", ALL.values(), ids=list(ALL))


def assert_same_optimum(a, b):
    assert a.result_.objective == pytest.approx(b.result_.objective, rel=1e-4)


@every_penalty
@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_a_path_on_sparse_features_matches_a_lone_fit(loss, penalty):
    case = case_of(loss)
    model = case.model(penalty=penalty, standardize=True)
    X = scipy.sparse.csr_array(case.X)
    first, _, last = dtrace.path(model, X, case.y, n_alphas=3, min_ratio=0.4)
    assert not first.coef_.any()
    assert_same_optimum(last, clone(last).fit(case.X, case.y))


def test_cross_validation_chooses_among_penalties(tmp_path):
    case = case_of("squared")
    search = dtrace.LinearRegressionCV(penalty=[ALL["latent"], ALL["kq"], "l1"], n_alphas=3, cv=2)
    search.fit(case.X, case.y).save(tmp_path / "model")
    loaded = dtrace.load(tmp_path / "model")
    lone = dtrace.LinearRegression(loaded.alpha_, penalty=loaded.penalty_).fit(case.X, case.y)
    assert_same_optimum(loaded, lone)

    search.set_params(penalty=ALL["additive"]).fit(case.X, case.y)
    np.testing.assert_allclose(search.low_rank_coef_ + search.sparse_coef_, search.coef_)


@every_penalty
def test_warm_starts_and_saved_models(penalty, tmp_path):
    case = case_of("multinomial")
    model = case.fit(alpha=0.06, penalty=penalty, standardize=True, warm_start=True)
    cold = model.result_
    assert model.fit(case.X, case.y, case.weight).result_.passes <= 2 < cold.passes

    model.save(tmp_path / "model")
    loaded = dtrace.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict_proba(case.X), model.predict_proba(case.X))
    if penalty is not ALL["oracle"]:
        assert_same_optimum(loaded.fit(case.X, case.y, case.weight), model)


@pytest.mark.parametrize("name", ["latent", "additive"])
@pytest.mark.parametrize("solvers", [("auto", "column-generation"), ("column-generation", "auto")])
def test_one_solver_takes_over_from_another(name, solvers):
    case = case_of("squared")
    model = case.fit(alpha=0.1, penalty=ALL[name], solver=solvers[0], warm_start=True)
    model.set_params(alpha=0.06, solver=solvers[1]).fit(case.X, case.y, case.weight)
    assert model.result_.objective == pytest.approx(optimum("squared", name, 0.06), rel=1e-4)


@every_penalty
def test_a_checkpoint_resumes_to_the_same_model(penalty, tmp_path):
    case, settings = case_of("multinomial"), {"alpha": 0.06, "penalty": penalty}
    with pytest.warns(ConvergenceWarning):
        case.fit(checkpoint=tmp_path / "job", max_passes=3, **settings)
    resumed = case.fit(checkpoint=tmp_path / "job", **settings)
    np.testing.assert_allclose(resumed.coef_, case.fit(**settings).coef_, atol=1e-9)


@pytest.mark.parametrize(("solver", "radius"), [("column-generation", None), ("fw-pairwise", 1.0)])
def test_a_checkpoint_holds_a_solver_s_atoms(solver, radius, tmp_path):
    case = case_of("squared")
    settings = {"penalty": ALL["latent"], "solver": solver, "radius": radius, "tol": 1e-3}
    first, again = (case.fit(checkpoint=tmp_path / "job", **settings) for _ in range(2))
    np.testing.assert_array_equal(first.coef_, again.coef_)


def test_a_cluster_gives_the_same_optima(client):
    case = case_of("multinomial")
    for name in ("latent", "oracle"):
        settings = {"alpha": 0.15, "penalty": ALL[name]}
        assert_same_optimum(case.fit(client=client, **settings), case.fit(**settings))
