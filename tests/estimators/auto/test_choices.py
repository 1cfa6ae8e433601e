"""`penalty="auto"`: what it finds, what it says of it, and where it runs."""

import dask
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import minimize_scalar
from scipy.special import softmax
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_score

import dtrace
from dtrace._estimators.auto.candidates import Candidate
from dtrace._estimators.auto.climbing import Seen, climb
from dtrace.penalties import CommonPlus
from tests.formats.test_checkpoints import counting_passes
from tests.reference import LOSSES, make_case


def searcher(case, **parameters):
    kind = dtrace.LinearRegressionCV if case.loss == "squared" else dtrace.LogisticRegressionCV
    return kind(**{"penalty": "auto", "cv": 2} | parameters)


def search(case, **parameters):
    return searcher(case, **parameters).fit(case.X, case.y, case.weight, case.task)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tasks", [0, 2])
def test_the_plain_estimator_refits_the_choice(loss, tasks, tmp_path):
    case = make_case(loss, n=150, tasks=tasks, weighted=True)
    search(case, tol=1e-7).save(tmp_path / "model")
    model = dtrace.load(tmp_path / "model")
    plain = case.fit(penalty=model.penalty_, alpha=model.alpha_, tol=1e-7)
    assert model.result_.certified
    assert model.result_.objective == pytest.approx(plain.result_.objective, rel=1e-6)
    np.testing.assert_allclose(model.coef_, model.scale_ * plain.coef_, atol=3e-3)
    assert (model.scale_ == 1) == (loss == "squared")

    table = model.cv_results_
    rows = [
        (repr(each), alpha) for each, alpha in zip(table["penalty"], table["alpha"], strict=True)
    ]
    scores, chosen = table["mean_test_score"], rows.index((repr(model.penalty_), model.alpha_))
    assert model.best_score_ == scores[chosen] > model.baseline_score_
    assert model.best_score_ == pytest.approx(scores.max(), rel=5e-3)  # Ties go to the simpler.
    assert "l2" in table["penalty"]
    assert any(isinstance(each, CommonPlus) for each in table["penalty"]) == bool(tasks)


def test_the_scale_is_the_best_for_the_held_out_scores():
    case = make_case(n=700, d=20, width=6)
    (X, y), held_out = (case.X[:100], case.y[:100]), (case.X[100:], case.y[100:])
    model = searcher(case).fit(X, y, validation=held_out)
    scores = held_out[0] @ model.coef_.T + model.intercept_
    np.testing.assert_allclose(model.predict_proba(held_out[0]), softmax(scores, axis=1))
    prior = np.log(np.bincount(y))

    def loss(scale):
        return log_loss(held_out[1], softmax(prior + scale * (scores - prior), axis=1))

    best = minimize_scalar(loss, (0.5, 2))
    assert best.x == pytest.approx(1, abs=0.04)
    assert -model.best_score_ == pytest.approx(best.fun, rel=5e-3)


@pytest.mark.parametrize(("noise", "unit"), [(1e-3, 1), (1, 1e4), (10, 1e-4)])
def test_no_ridge_on_a_fine_grid_is_much_better(noise, unit):
    rng = np.random.default_rng(0)
    X = unit * rng.normal(size=(120, 30))
    y, cv = X @ rng.normal(size=30) / unit + noise * rng.normal(size=120), KFold(3)
    model = dtrace.LinearRegressionCV(penalty="auto", cv=cv).fit(X, y)
    alphas = unit**2 * np.geomspace(1e3, 1e-9, 49)
    grid = dtrace.LinearRegressionCV(alphas, penalty="l2", cv=cv).fit(X, y)
    assert -model.best_score_ <= -1.01 * grid.best_score_ + 1e-6 * y.var()
    assert model.result_.passes == 2


def test_low_rank_wins_where_it_is_true():
    case = make_case("squared", n=60, d=30, width=30)
    table = search(case).cv_results_
    is_ridge = np.array([each == "l2" for each in table["penalty"]])
    losses = -table["mean_test_score"]
    assert losses[~is_ridge].min() < 0.8 * losses[is_ridge].min()


def test_tasks_that_are_alike_get_a_common_model():
    case = make_case("squared", n=200, d=10, width=1)
    case.task = np.arange(200) % 20
    assert isinstance(search(case).penalty_, CommonPlus)


def test_features_that_say_nothing_and_classes_that_never_mix():
    rng = np.random.default_rng(0)
    y = np.arange(90) % 3
    model = dtrace.LogisticRegressionCV(penalty="auto", cv=2)
    assert model.fit(rng.normal(size=(90, 8)), y).best_score_ > -1.01 * np.log(3)
    assert not model.fit(np.ones((90, 2)), y).coef_.any()
    assert model.fit(np.eye(3)[y] + rng.normal(size=(90, 3)) / 50, y).best_score_ > -0.02


def test_a_label_that_one_fold_never_sees_does_not_sway_the_choice():
    case = make_case("multilabel", n=100, d=20, width=6)
    held_out = case.X[50:], case.y[50:]
    plain = searcher(case).fit(case.X[:50], case.y[:50], validation=held_out)
    y = np.column_stack([case.y, np.arange(100) >= 97])
    model = searcher(case).fit(case.X[:50], y[:50], validation=(case.X[50:], y[50:]))
    gaps = model.cv_results_["mean_test_score"][:3] - plain.cv_results_["mean_test_score"][:3]
    assert np.ptp(plain.cv_results_["scale"][:3]) > 0.2
    assert np.ptp(gaps) < 0.02


def test_another_score_has_the_last_word():
    case, cv = make_case("squared", n=100), KFold(2)
    model = search(case, cv=cv, scoring="neg_mean_absolute_error", tol=1e-6)
    plain = case.model(penalty=model.penalty_, alpha=model.alpha_)
    scores = cross_val_score(plain, case.X, case.y, cv=cv, scoring="neg_mean_absolute_error")
    assert model.best_score_ == model.cv_results_["mean_test_score"].max()
    assert model.best_score_ == pytest.approx(scores.mean(), rel=5e-3)


def test_one_standard_error_gives_a_stronger_penalty():
    case = make_case("squared")
    assert search(case, cv=5, one_standard_error=True).alpha_ > search(case, cv=5).alpha_


@pytest.mark.parametrize(("n", "splits"), [(200, 5), (20_000, 1)])
def test_many_rows_need_only_one_held_out_part(n, splits):
    assert search(make_case("squared", n=n), cv=5).n_splits_ == splits


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_row_that_tasks_share_is_held_out_from_all_at_once(form):
    """y is noise that belongs to the row, so only a model that has met the row can predict it."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1_000, 100)), rng.normal(size=1_000)
    row, task = np.divmod(rng.permutation(3_000), 3)
    model = dtrace.LinearRegressionCV(penalty="auto", cv=2).fit(form(X[row]), y[row], task=task)
    assert -model.best_score_ > -0.99 * model.baseline_score_


def test_a_store_on_a_cluster(tmp_path, client):
    case = make_case(n=200)
    store = dtrace.write_dataset(tmp_path / "s.zarr", case.X, case.y, chunk_rows=70)
    model = searcher(case, client=client).fit(store)
    assert model.result_.certified
    assert model.best_score_ == pytest.approx(search(case).best_score_, rel=5e-3)


def test_a_model_too_wide_to_hold_gets_the_trace_norm():
    with dask.config.set({"dtrace.dense-bytes": 0}):
        model = search(make_case(d=6, width=4), tol=1e-2)
    assert set(model.cv_results_["penalty"]) == {"trace"}


@pytest.mark.parametrize(("loss", "tasks"), [("multinomial", 0), ("squared", 2)])
def test_an_interrupted_search_resumes(loss, tasks, tmp_path):
    case = make_case(loss, n=150, tasks=tasks)
    with counting_passes() as whole:
        expected = search(case)
    with counting_passes(len(whole) * 3 // 4), pytest.raises(KeyboardInterrupt):
        search(case, checkpoint=tmp_path)
    with counting_passes() as rest:
        model = search(case, checkpoint=tmp_path)
    assert len(rest) < 0.7 * len(whole)
    assert model.best_score_ == pytest.approx(expected.best_score_, rel=5e-3)
    assert search(case, checkpoint=tmp_path).best_score_ == model.best_score_


def test_progress_has_the_step_and_the_best_score(capfd):
    model = search(make_case(), verbose=True)
    lines = capfd.readouterr().err
    assert "step 2 of 3 (low rank)" in lines
    assert f"score {model.best_score_:.4g}" in lines


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"alphas": [0.1]}, "finds its own alphas"),
        ({"solver": "prox"}, 'needs solver="auto"'),
        ({"penalty": ["auto", "l2"]}, "not in a list"),
    ],
)
def test_bad_settings(parameters, message):
    with pytest.raises(ValueError, match=message):
        search(make_case(), **parameters)


class Valley:
    """Held-out losses as a function of alpha's place on the line of ridge penalties."""

    baseline, floor = np.inf, -np.inf

    def __init__(self, loss, width=1):
        self.loss, self.width, self.tried = loss, width, set()

    def negligible(self, loss):
        return 1e-3

    def __call__(self, candidates, near):
        self.tried |= set(candidates)
        return [Seen(self.loss(np.log(each.alpha) / np.log(3))) for each in candidates]

    def peak(self, **options):
        found = climb(self, Candidate(1.0).stronger, Candidate(1.0), **options)
        return np.log(found.vertex.alpha) / np.log(3)


@pytest.mark.parametrize("peak", [-9.3, -0.4, 0, 2.6, 12])
@pytest.mark.parametrize("width", [1, 3])
def test_a_climb_finds_a_peak_at_any_distance(peak, width):
    valley = Valley(lambda place: 1 + (place - peak) ** 2, width)
    assert valley.peak() == pytest.approx(peak, abs=0.02)
    assert len(valley.tried) <= 7 + abs(peak) / 2


def test_where_the_loss_is_flat_a_climb_takes_the_stronger_penalty():
    valley = Valley(lambda place: 1 + 1e-5 * place + max(place - 3.1, 0))
    assert 1.9 < valley.peak(way=-1) < 3.1


def test_a_climb_looks_beyond_a_level_stretch():
    valley = Valley(lambda place: 1 + max(place - 1, 0) - 0.5 * np.exp(-((place + 9) ** 2) / 2))
    assert valley.peak(way=-1, leaps=3) == pytest.approx(-9, abs=0.3)
