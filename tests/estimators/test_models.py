"""What fitted models mean: invariances, tasks, weights, standardising, predictions."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model, metrics
from sklearn.utils.class_weight import compute_sample_weight

import dtrace
from benchmarks.judge import certify
from dtrace.datasets import make_conjoint, make_embeddings
from tests.reference import LOSSES, assert_honest, make_case


@pytest.mark.parametrize(("loss", "tasks"), [(loss, tasks) for loss in LOSSES for tasks in (0, 3)])
def test_chunks_order_sparsity_and_scheduler_do_not_matter(loss, tasks, tmp_path, client):
    case = make_case(loss, n=3_600, tasks=tasks, weighted=True)
    case.X[np.abs(case.X) < 0.5] = 0
    expected = case.fit(tol=1e-7)
    order = np.random.default_rng(1).permutation(3_600)
    X, *rest = (None if a is None else a[order] for a in (case.X, case.y, case.weight, case.task))
    for number, (features, rows, where) in enumerate(
        [(X, 333, "threads"), (scipy.sparse.csr_array(X), 1_000, client)]
    ):
        store = dtrace.write_dataset(tmp_path / f"{number}.zarr", features, *rest, chunk_rows=rows)
        model = case.model(tol=1e-7, client=where, random_state=number + 1).fit(store)
        assert model.result_.objective == pytest.approx(expected.result_.objective, rel=1e-7)
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)
        assert model.score(store) == pytest.approx(expected.score(X, *rest), abs=1e-3)


@pytest.mark.parametrize("solver", ["r1d", "prox"])
def test_the_other_solvers_run_on_a_cluster(solver, client):
    case = make_case(n=200, d=3)
    model = case.model(alpha=0.1, tol=1e-2, solver=solver, client=client)
    model.fit(da.from_array(case.X, 50), case.y)
    assert_honest(case, model, case.optimum(0.1))


def test_many_rows_take_few_passes():
    X, y = make_embeddings(60_000, 48, 20)
    model = dtrace.LogisticRegression(alpha_ratio=0.03).fit(X, y)
    assert model.result_.passes <= 12
    assert certify(X, y, model.coef_, model.intercept_, model.alpha_)[1] <= 1e-4


def test_many_small_tasks_take_no_more_passes_than_few():
    few, many = (
        dtrace.LogisticRegression(alpha_ratio=0.3).fit(X, y, task=task).result_
        for X, y, task in (make_conjoint(people, 8, 10) for people in (200, 3_000))
    )
    assert many.certified
    assert many.passes <= max(2 * few.passes, 100)


def test_tasks_with_their_own_labels():
    rng = np.random.default_rng(0)
    case = make_case(n=150, width=3, tasks=2)
    names = np.array([["a", "b", "b"], ["b", "c", "d"]])[case.task, case.y]
    own = case.model(alpha=0.03, tol=1e-11, task_labels="own").fit(case.X, names, task=case.task)
    shared = case.model(alpha=0.03, tol=1e-11).fit(case.X, names, task=case.task)

    assert own.coef_.shape == (5, 5)
    assert shared.coef_.shape == (8, 5)
    # With an intercept, a class that a task lacks gets no probability in either model.
    assert own.result_.objective == pytest.approx(shared.result_.objective, rel=1e-7)
    task = rng.integers(2, size=150)
    chances = own.predict_proba(case.X, task=task)
    np.testing.assert_allclose(chances, shared.predict_proba(case.X, task=task), atol=1e-5)
    assert not chances[task == 0, 2:].any()


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3.0, 2: 0.5}])
def test_class_weights_are_sample_weights(class_weight):
    case = make_case()
    model = case.fit(alpha=0.03, class_weight=class_weight)
    case.weight = compute_sample_weight(class_weight, case.y)
    assert_honest(case, model, case.optimum(0.03))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("loss", LOSSES)
def test_standardising_is_fitting_scaled_features(loss, fit_intercept, form):
    case = make_case(loss)
    X = case.X * [1e3, 1, 1e-3, 5, 1]
    settings = {"tol": 1e-9, "alpha_ratio": 0.1, "fit_intercept": fit_intercept}
    model = case.model(standardize=True, **settings).fit(form(X), case.y)
    scaled = case.model(**settings).fit(X / X.std(axis=0), case.y)
    np.testing.assert_allclose(model.coef_ * X.std(axis=0), scaled.coef_, atol=1e-5)
    np.testing.assert_allclose(model.intercept_, scaled.intercept_, atol=1e-5)


def test_least_squares_reads_the_data_once_despite_large_offsets():
    case = make_case("squared", n=500)
    expected = case.fit(alpha=0.05, tol=1e-10)
    model = case.model(alpha=0.05, tol=1e-10).fit(case.X + 1e8, case.y + 1e8)
    assert model.result_.passes == 1
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


def test_least_squares_with_many_features_runs_by_passes():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((300, 3_000), density=0.01, rng=rng, format="csr")
    y = X[:, :50].sum(axis=1) + 0.1 * rng.standard_normal(300) + 5
    model = dtrace.LinearRegression(alpha_ratio=0.2, tol=1e-8).fit(X, y)
    assert model.result_.passes > 1
    assert model.coef_.shape == (3_000,)
    # With one output the trace norm is the Euclidean norm, whose optimum is a ridge solution.
    penalty = 300 * model.alpha_ / np.linalg.norm(model.coef_)
    ridge = linear_model.Ridge(penalty).fit(X.toarray(), y)
    np.testing.assert_allclose(model.coef_, ridge.coef_, atol=1e-5)
    assert model.intercept_ == pytest.approx(ridge.intercept_, abs=1e-5)


@pytest.mark.parametrize("tasks", [0, 2])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_wide_model_reaches_the_same_optimum(loss, tasks):
    case = make_case(loss, n=120, d=6, width=4, tasks=tasks, weighted=True)
    with dask.config.set({"dtrace.dense-bytes": 100}):
        model = case.fit(alpha=0.04)
        with pytest.raises(ValueError, match="too many to hold in memory"):
            case.fit(penalty="group")
    assert model.result_.certificate == "iterative"
    assert_honest(case, model, case.optimum(0.04))


@pytest.mark.parametrize("method", ["predict", "predict_proba", "decision_function", "transform"])
def test_predictions_are_the_same_out_of_core(method, tmp_path, client):
    case = make_case(n=200)
    model = case.model().fit(case.X, np.array(list("xyz"))[case.y])
    expected = getattr(model, method)(case.X)
    lazy = getattr(model, method)(da.from_array(case.X, (70, 2)))
    assert isinstance(lazy, da.Array)
    store = dtrace.write_dataset(tmp_path / "s.zarr", case.X, case.y, chunk_rows=64)
    on_cluster = getattr(model.set_params(client=client), method)(store)
    for found in (lazy.compute(), client.compute(lazy).result(), on_cluster):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert found.ravel().tolist() == pytest.approx(expected.ravel().tolist())


def test_predictions_follow_from_the_coefficients():
    case = make_case()
    model = case.fit()
    np.testing.assert_allclose(np.exp(model.predict_log_proba(case.X)), model.predict_proba(case.X))
    np.testing.assert_allclose(
        model.decision_function(case.X), case.X @ model.coef_.T + model.intercept_
    )
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(
        model.transform(case.X) @ model.components_ @ model.coef_.T, case.X @ model.coef_.T
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_streamed_metrics_are_scikit_learns(loss, tmp_path):
    case = make_case(loss, n=300, weighted=True)
    model = case.fit(alpha_ratio=0.2)
    store = dtrace.write_dataset(tmp_path / "s.zarr", case.X, case.y, case.weight, chunk_rows=64)
    for name, value in model._metrics(store, None, None, None).items():
        if (loss, name) == ("multilabel", "neg_log_loss"):
            assert value == pytest.approx(-case.risk(model))
        else:
            scorer = metrics.get_scorer(name)
            assert value == pytest.approx(scorer(model, case.X, case.y, sample_weight=case.weight))


def test_progress_is_plain_lines_off_a_terminal_and_silent_by_default(capsys):
    case = make_case()
    case.fit()
    assert capsys.readouterr() == ("", "")
    result = case.fit(verbose=True).result_
    route, *lines = capsys.readouterr().err.splitlines()
    assert route == f"route: {result.route}"
    assert len(lines) == len(result.history)
    assert lines[-1].startswith(f"passes {result.passes}  gap {result.gap:.2e}  rank {result.rank}")


def test_targets_of_another_kind_are_not_scored():
    X = np.random.default_rng(0).normal(size=(40, 3))
    Y, model = (X > 0).astype(int), dtrace.LogisticRegression(alpha_ratio=0.5)
    with pytest.raises(ValueError, match="only 0 and 1"):
        model.fit(X, Y).score(X, Y + 1)
    with pytest.raises(ValueError, match="3 columns, but the model has one class a row"):
        model.fit(X, Y[:, 0]).score(X, Y)
