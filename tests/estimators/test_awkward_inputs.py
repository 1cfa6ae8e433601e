"""Inputs that have broken other trainers, each with the result that it must give."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from sklearn.exceptions import ConvergenceWarning

import dtrace
from benchmarks.judge import certify
from tests.reference import LOSSES, make_case

CASE = make_case(n=120, d=6, width=4)
X, y = CASE.X, CASE.y


def fit(X, y, sample_weight=None, task=None, **parameters):
    model = dtrace.LogisticRegression(**{"alpha": 0.03, "tol": 1e-8} | parameters)
    return model.fit(X, y, sample_weight, task)


def assert_same(a, b, atol=1e-5):
    assert a.result_.objective == pytest.approx(b.result_.objective, rel=atol / 100)
    np.testing.assert_allclose(a.coef_, b.coef_, atol=atol)


def assert_certified(model, X, y):
    assert model.result_.certified
    objective, gap = certify(X, y, model.coef_, model.intercept_, model.alpha_)
    assert objective == pytest.approx(model.result_.objective, rel=1e-5)
    assert gap <= model.tol


@pytest.fixture(scope="module")
def plain():
    return fit(X, y)


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "NA", "a b", "é"],
        [-5, 0, 7, 10**12],
        [1.0, 2.0, 4.0, 8.0],
        np.array(list("abcd"), object),
    ],
    ids=["text", "gaps", "floats", "objects"],
)
def test_labels_of_any_type(labels, plain):
    labels = np.asarray(labels)
    model = fit(X, labels[y])
    assert_same(model, plain)
    assert model.classes_.tolist() == labels.tolist()
    assert model.predict(X).tolist() == labels[plain.predict(X)].tolist()


def test_boolean_labels():
    model = fit(X, y > 1)
    assert_same(model, fit(X, (y > 1).astype(int)))
    assert model.predict(X).dtype == bool
    assert model.coef_.shape == (2, 6)


def test_rows_sorted_by_label_with_a_very_rare_class(tmp_path):
    big = make_case(n=6_000, d=6, width=4)
    big.y[0] = 4
    order = np.argsort(big.y, kind="stable")
    store = dtrace.write_dataset(tmp_path / "s.zarr", big.X[order], big.y[order], chunk_rows=500)
    ordered = fit(store, None, tol=1e-7)
    assert_same(ordered, fit(big.X, big.y, tol=1e-7), atol=1e-3)
    assert_certified(ordered, big.X, big.y)


def unknown_chunks():
    keep = da.from_array(np.arange(200) >= 80, chunks=40)
    padded = (np.concatenate([array[:80], array]) for array in (X, y))
    return [da.from_array(array, chunks=40)[keep] for array in padded]


@pytest.mark.parametrize(
    "make",
    [
        unknown_chunks,
        lambda: (da.from_array(X, ((7, 0, 90, 23), (2, 4))), da.from_array(y, 50)),
        lambda: (dd.from_pandas(pd.DataFrame(X), 3), dd.from_pandas(pd.Series(y), 2)),
        lambda: (zarr.create_array({}, data=X, chunks=(17, 4)), y),
    ],
    ids=["unknown", "uneven-empty-misaligned", "frames", "zarr"],
)
def test_collections_in_any_chunks(make, plain):
    assert_same(fit(*make()), plain)


@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool, np.float16])
def test_features_of_any_type_are_left_alone(dtype):
    given = np.asfortranarray(np.abs(3 * X).round().astype(dtype))
    given.flags.writeable = False
    before = given.copy()
    assert_same(fit(given, y), fit(given.astype(float), y))
    np.testing.assert_array_equal(given, before)


@pytest.mark.parametrize("n", [120, 6_000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("alpha", [None, 0.02])
def test_one_column_scaled_and_another_shifted(n, dtype, alpha):
    case = make_case(n=n, d=6, width=4)
    wild = (case.X * [1e4, 1, 1, 1, 1, 1] + [0, 1e4, 0, 0, 0, 0]).astype(dtype)
    loose, tight = (fit(wild, case.y, alpha=alpha, tol=tol) for tol in (1e-4, 1e-6))
    assert loose.result_.certified and tight.result_.certified
    # At this scale the judge's repair of the intercept may give a wider bound than ours does at
    # the same point, so its bound on the optimum comes from the tighter fit.
    (objective, _), (best, gap) = (
        certify(wild, case.y, each.coef_, each.intercept_, each.alpha_) for each in (loose, tight)
    )
    assert objective == pytest.approx(loose.result_.objective, rel=1e-5)
    assert gap <= 1e-5
    assert 1 - best * (1 - gap) / objective <= 1e-4


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_constant_zero_and_duplicate_columns(form, fit_intercept):
    padded = np.column_stack([X, np.full(120, 3.0), np.zeros(120), X[:, 0]])
    model = fit(form(padded), y, tol=1e-6, fit_intercept=fit_intercept)
    intercept = model.intercept_ if fit_intercept else None
    assert certify(padded, y, model.coef_, intercept, 0.03)[1] <= 1e-6
    np.testing.assert_allclose(model.coef_[:, 0], model.coef_[:, -1], atol=1e-4)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("standardize", [False, True])
def test_only_constant_columns(loss, standardize):
    case = make_case(loss)
    case.X = np.full_like(case.X, 0.1)
    model = case.fit(standardize=standardize)
    assert model.result_.certified
    assert not model.coef_.any()


@pytest.mark.parametrize("d", [200, 1_500])
def test_more_features_than_rows(d):
    case = make_case(n=40, d=d)
    assert_certified(fit(case.X, case.y, alpha=None, tol=1e-4), case.X, case.y)


@pytest.mark.parametrize(("scale", "alpha"), [(1_000, 1e-3), (1, 1e-9), (1_000, 1e-12)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_separable_classes_with_a_tiny_alpha(scale, alpha, dtype):
    apart = (scale * (X + 10 * np.eye(6)[y])).astype(dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(apart, y, alpha=alpha, tol=1e-4, max_passes=500)
    expected = [] if model.result_.certified else [ConvergenceWarning]
    assert [each.category for each in caught] == expected
    assert np.isfinite(model.predict_proba(1_000 * apart)).all()
    assert model.score(apart, y) == 1


def test_one_dominant_class_and_a_large_alpha():
    skewed = np.repeat([0, 1, 2], [114, 4, 2])
    model = fit(X, skewed, alpha=10.0)
    assert not model.coef_.any()
    np.testing.assert_allclose(model.predict_proba(X[:1])[0], [114 / 120, 4 / 120, 2 / 120])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("tasks", [0, 2])
@pytest.mark.parametrize("loss", LOSSES)
def test_weights_are_repeated_or_removed_rows(loss, tasks, form):
    case = make_case(loss, tasks=tasks)
    counts = np.random.default_rng(0).integers(4, size=80)
    rows = np.repeat(np.arange(80), counts)
    model = case.model(tol=1e-9, alpha_ratio=0.1)
    weighted = case.model(tol=1e-9, alpha_ratio=0.1).fit(form(case.X), case.y, counts, case.task)
    assert_same(
        weighted, model.fit(case.X[rows], case.y[rows], task=case.task[rows] if tasks else None)
    )


def test_a_class_with_no_weight_is_removed():
    model = fit(X, y, sample_weight=y != 3)
    assert model.classes_.tolist() == [0, 1, 2]
    assert_same(model, fit(X[y != 3], y[y != 3]))


@pytest.mark.parametrize("solver", ["auto", "prox"])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_warm_start_takes_fewer_passes(solver, standardize):
    model = fit(X, y, warm_start=True, solver=solver, standardize=standardize, tol=1e-5)
    cold = model.result_.passes
    assert model.fit(X, y).result_.passes <= 2 < cold
    assert model.set_params(alpha=0.029).fit(X, y).result_.passes < cold
    assert model.fit(X[:, :3], y % 2).coef_.shape == (2, 3)


def test_columns_in_another_order_are_named():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    with pytest.raises(ValueError, match=r"(?s)same order.*b where a was"):
        fit(frame, y).predict(frame[list("bacdef")])


def spoil(array, row, value):
    array = np.array(array, dtype=object if value is None else float)
    array[[row, row + 30]] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((spoil(X, 17, np.nan), y), r"X.*NaN.*row 17"),
        ((scipy.sparse.csr_array(spoil(X, 17, np.inf)), y), r"X.*inf.*row 17"),
        ((X, spoil(y, 9, np.nan)), r"y.*row 9"),
        ((X, spoil(y.astype(str), 9, None)), r"y.*row 9"),
        ((X, spoil(y, 9, 0.5)), r"continuous.*row 9"),
        ((X, spoil(np.eye(4)[y], 9, 2)), r"only 0 and 1.*row 9"),
        ((X, y, spoil(np.ones(120), 5, -1)), r"sample_weight.*row 5"),
        ((X, y, np.zeros(120)), r"sample_weight is zero"),
        ((X, np.ones(120)), r"y has only one class"),
        ((X[:0], y[:0]), r"X has no rows"),
        ((X, y[:100]), r"X has 120 rows but y has 100"),
        ((X, y, None, y[:7]), r"task has 7"),
        ((X, None), r"requires y"),
        ((np.zeros((2_000, 1)), np.arange(2_000)), r"looks like an id"),
    ],
)
def test_bad_data_is_refused_before_any_iteration(arguments, message):
    model, seen = dtrace.LogisticRegression(), []
    model._observer = lambda *certificate: seen.append(certificate)
    with pytest.raises(ValueError, match=message):
        model.fit(*arguments)
    assert not seen


@pytest.mark.parametrize(
    "parameters",
    [
        {"alpha": 0},
        {"alpha": np.nan},
        {"alpha_ratio": -1},
        {"tol": -1e-3},
        {"max_passes": 0},
        {"max_passes": 2.5},
        {"solver": "lbfgs"},
        {"penalty": "ridge"},
        {"fit_intercept": "yes"},
        {"class_weight": {9: 2.0}},
        {"class_weight": "even"},
        {"task_labels": "mine"},
        {"radius": 1.0, "alpha": 1.0},
    ],
    ids=str,
)
def test_bad_parameters_are_named(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        fit(X, y, **parameters)


def test_a_damaged_store_is_never_fitted(tmp_path):
    path = tmp_path / "s.zarr"
    with pytest.raises(ValueError, match=r"s\.zarr"):
        dtrace.open_dataset(path)
    store = dtrace.write_dataset(path, X, y, chunk_rows=40)
    chunk = sorted(
        file for file in (path / "X").rglob("*") if file.is_file() and file.suffix != ".json"
    )[1]
    content = bytearray(chunk.read_bytes())
    content[10] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(ValueError, match=r"(?s)(?=.*s\.zarr).*[Cc]hunk"):
        fit(store, None)
    chunk.unlink()
    with pytest.raises(ValueError, match=r"(?s)(?=.*s\.zarr).*[Cc]hunk"):
        fit(store, None)


def test_an_unseen_task_is_named():
    model = fit(X, y, task=np.tile(["ann", "bo"], 60))
    with pytest.raises(ValueError, match="task 'cy' in row 1 was not seen"):
        model.predict(X[:2], task=["ann", "cy"])
    with pytest.raises(ValueError, match="pass task="):
        model.predict(X)
    assert model.transform(X).shape == (120, model.result_.rank)


def test_an_unseen_label_is_a_wrong_prediction(plain):
    assert plain.score(X, np.where(y == 0, 99, y)) == np.mean((plain.predict(X) == y) & (y != 0))
    with pytest.raises(ValueError, match="such as 'a'"):
        plain.score(X, ["a"] * 120)
