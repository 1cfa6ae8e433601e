"""A trained model in production: top k, arrays in memory, scikit-learn and ONNX."""

import pickle
import subprocess
import sys
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import softmax

import dtrace
from benchmarks.prediction import make_model, make_rows
from tests.reference import make_case

NAMES = np.array(["=1", "007", "NA", "b", "é"])
KINDS = {
    "two classes": ("multinomial", 2),
    "five classes": ("multinomial", 5),
    "two labels": ("multilabel", 2),
    "five labels": ("multilabel", 5),
    "one amount": ("squared", 1),
    "five amounts": ("squared", 5),
}


def fitted(kind, tasks=0, **settings):
    loss, width = KINDS[kind]
    case = make_case(loss, n=150, width=width, tasks=tasks)
    if loss == "multinomial":
        case.y = NAMES[case.y]
    elif width == 1:
        case.y = case.y[:, 0]
    return case, case.fit(tol=0.01, standardize=True, **settings)


def assert_same(found, expected, **tolerances):
    assert found.shape == expected.shape
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(found, expected, **{"atol": 1e-12} | tolerances)
    else:
        assert found.tolist() == expected.tolist()


@pytest.mark.parametrize("kind", ["two classes", "five classes", "five labels"])
def test_top_k_is_the_head_of_the_sorted_probabilities(kind, tmp_path, client):
    case, model = fitted(kind)
    p = model.predict_proba(case.X)
    order = np.argsort(-p)[:, :2]
    store = dtrace.write_dataset(tmp_path / "s.zarr", case.X, case.y, chunk_rows=64)
    model.set_params(client=client)
    for X in (case.X, scipy.sparse.csc_array(case.X), store, da.from_array(case.X, (70, 2))):
        labels, chances = model.predict_top_k(X, 2)
        assert isinstance(labels, da.Array) == isinstance(X, da.Array)
        assert_same(np.asarray(labels), model.classes_[order])
        assert_same(np.asarray(chances), np.take_along_axis(p, order, axis=1))


def test_top_k_with_tasks_ties_and_probabilities_that_round_to_zero():
    case, model = fitted("five classes", tasks=2)
    order = np.argsort(-model.decision_function(case.X * 1e4, case.task))
    assert_same(model.predict_top_k(case.X * 1e4, 5, case.task)[0], model.classes_[order])
    model.coef_, model.intercept_ = np.zeros((10, 5)), [0, 1, 0, 1, 0] * 2
    assert_same(model.predict_top_k(case.X[:1], 3, [0])[0][0], model.classes_[[1, 3, 0]])


@pytest.mark.parametrize(("k", "error"), [(0, ValueError), (6, ValueError), (2.0, TypeError)])
def test_a_bad_k_is_refused(k, error):
    case, model = fitted("five classes")
    with pytest.raises(error, match="k must be"):
        model.predict_top_k(case.X, k)


@pytest.mark.parametrize("stored", [False, True])
def test_top_k_never_holds_all_scores(stored, tmp_path):
    model, X = make_model("labels", 8, 4_000, 2), make_rows(6_000, 8, "float64")
    source = dtrace.write_dataset(tmp_path / "s.zarr", X, X[:, 0]) if stored else X
    tracemalloc.start()
    labels, _ = model.predict_top_k(source, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6_000 * 4_000 * 8 / 4
    assert_same(labels[-9:], np.argsort(-model.decision_function(X[-9:]))[:, :3])


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize(("width", "rank"), [(2, None), (40, None), (40, 3)])
def test_float32_rows_get_the_probabilities_of_float64(width, rank, form):
    model, X = make_model("classes", 300, width, rank), make_rows(1_100, 300, "float32")
    expected = softmax(X.astype(float) @ model.coef_.T + model.intercept_, axis=1)
    found = model.predict_proba(form(X))
    assert found.dtype == float
    assert_same(found, expected, rtol=1e-4)
    model.intercept_ += 1e7
    for offset in (0, 1e7):
        model.intercept_ -= offset
        chosen = expected[np.arange(len(X)), model.predict(form(X))]
        assert_same(chosen, expected.max(axis=1), rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "method"), [("classes", "decision_function"), ("outputs", "predict")]
)
def test_float32_is_not_used_where_an_offset_cancels(kind, method):
    model, X = make_model(kind, 300, 40, None), make_rows(600, 300, "float32") + 1e5
    model.intercept_ = -1e5 * model.coef_.sum(axis=1)
    expected = X.astype(float) @ model.coef_.T + model.intercept_
    assert_same(getattr(model, method)(X), expected, atol=1e-7)


@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_array])
def test_a_missing_value_in_a_late_piece_is_placed(form):
    model, X = make_model("classes", 4, 2_000, 2), make_rows(700, 4, "float64")
    X[650, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN .* at row 650, column 2"):
        model.predict(form(X))


def test_a_sparse_matrix_that_points_outside_itself_is_refused():
    X = scipy.sparse.csr_array(np.eye(4))
    X.indices[2] = 4
    with pytest.raises(ValueError, match="not a valid sparse matrix"):
        make_model("classes", 4, 3, None).predict(X)


def test_loading_and_predicting_does_not_import_distributed(tmp_path):
    fitted("five classes")[1].save(tmp_path / "model")
    script = """
import sys, numpy, scipy.sparse, dtrace
model, X = dtrace.load(sys.argv[1]), numpy.ones((3, 5))
model.predict(X), model.predict_top_k(X.tolist(), 2), model.predict_proba(scipy.sparse.coo_array(X))
sys.exit("distributed" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "model"], check=True)


@pytest.mark.parametrize("penalty", ["trace", "l1"])
@pytest.mark.parametrize("kind", KINDS)
def test_scikit_learn_predicts_the_same(kind, penalty):
    case, model = fitted(kind, penalty=penalty)
    pickled = pickle.dumps(model.to_sklearn())
    assert b"dtrace" not in pickled
    plain = pickle.loads(pickled)
    for method in ("predict", "predict_proba", "decision_function"):
        if hasattr(model, method):
            assert_same(getattr(plain, method)(case.X), getattr(model, method)(case.X))


@pytest.mark.onnx
@pytest.mark.parametrize("penalty", ["trace", "l1"])
@pytest.mark.parametrize("kind", KINDS)
def test_onnx_predicts_the_same(kind, penalty):
    import onnxruntime
    from skl2onnx import to_onnx

    case, model = fitted(kind, penalty=penalty)
    plain, X = model.to_sklearn(), case.X.astype(np.float32)
    options = None if case.loss == "squared" else {"zipmap": False}
    exported = to_onnx(plain, X[:1], options=options).SerializeToString()
    outputs = onnxruntime.InferenceSession(exported).run(None, {"X": X})
    expected = model.predict(X)
    assert_same(outputs[0].reshape(expected.shape), expected, atol=1e-5)
    if case.loss != "squared":
        assert_same(outputs[1], model.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize("kind", ["two classes", "five classes", "five labels", "one amount"])
def test_tasks_are_converted_one_at_a_time(kind):
    case, model = fitted(kind, tasks=3)
    for task in model.tasks_:
        assert_same(model.to_sklearn(task).predict(case.X), model.predict(case.X, [task] * 150))
    with pytest.raises(ValueError, match=r"one task at a time: call to_sklearn\(task=0\)"):
        model.to_sklearn()
    with pytest.raises(ValueError, match="must be one of tasks_, such as 0, not 'a'"):
        model.to_sklearn("a")
    common = model.set_params(unseen_tasks="common").to_sklearn(9)
    assert_same(common.predict(case.X), model.predict(case.X, [9] * 150))


def test_a_task_keeps_its_own_classes():
    case = make_case(n=150, tasks=3)
    y = np.array([["a", "b", "b"], ["b", "c", "d"], ["e", "e", "e"]])[case.task, case.y]
    model = case.model(tol=0.01, task_labels="own").fit(case.X, y, task=case.task)
    for task, columns in enumerate([slice(0, 2), slice(1, 4)]):
        plain = model.to_sklearn(task)
        assert_same(plain.classes_, model.classes_[columns])
        expected = model.predict_proba(case.X, [task] * 150)[:, columns]
        assert_same(plain.predict_proba(case.X), expected)
    with pytest.raises(ValueError, match="task 2 has the one class 'e'"):
        model.to_sklearn(2)


def test_feature_names_are_checked_and_the_copy_is_its_own():
    case = make_case()
    X = pd.DataFrame(case.X, columns=list("abcde"))
    model = dtrace.LogisticRegression(tol=0.01, penalty="l1").fit(X, case.y)
    plain, before = model.to_sklearn(), model.predict_proba(X)
    with pytest.raises(ValueError, match="feature names should match"):
        plain.predict(X[list("edcba")])
    plain.coef_[:], plain.intercept_[:] = 0, 0
    assert_same(model.predict_proba(X), before)


def test_counts_are_normalised_in_scikit_learn_too(tmp_path):
    case = make_case(n=150)
    counts = np.random.default_rng(0).poisson(np.exp(case.X)).astype(float)
    counts[0] = 0
    dtrace.write_dataset(tmp_path / "s.zarr", counts, case.y)
    store = dtrace.open_dataset(tmp_path / "s.zarr", normalize=100, log1p=True)
    model = dtrace.LogisticRegression(tol=0.01).fit(store)
    pickled = pickle.dumps(model.to_sklearn())
    assert b"dtrace" not in pickled
    for X in (counts, scipy.sparse.csr_array(counts)):
        assert_same(pickle.loads(pickled).predict_proba(X), model.predict_proba(counts))
