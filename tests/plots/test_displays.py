"""What each display draws, against the fitted models' public attributes."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

import dtrace
from dtrace.plots import ConvergenceDisplay, PathDisplay, SubspaceDisplay, ValidationCurveDisplay

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(90, 4)), columns=["_a", "$b^$", "c", "d"])
Y = X.to_numpy() @ RNG.normal(size=(4, 3)) + RNG.normal(size=(90, 3))
CLASSES = np.array(["ant", r"$\bee$", "cat"])[Y.argmax(axis=1)]
TASK = np.array(["p", "q", "r"])[np.arange(90) % 3]


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def classifier():
    return dtrace.LogisticRegression(standardize=True).fit(X, CLASSES)


@pytest.fixture(scope="module")
def search():
    return dtrace.LinearRegressionCV(n_alphas=4, cv=KFold(3), tol=1e-9).fit(X, Y)


def words(texts):
    return [text.get_text() for text in texts]


def heights(display):
    return np.transpose([line.get_ydata() for line in display.lines_])


@pytest.mark.parametrize("against", ["passes", "seconds"])
def test_convergence_draws_the_history(classifier, against):
    display = ConvergenceDisplay.from_estimator(classifier, against=against)
    expected = [(getattr(each, against), each.gap) for each in classifier.result_.history]
    assert_allclose(display.line_.get_xydata(), expected)
    assert display.ax_.get_yscale() == "log" and display.figure_ is display.ax_.figure


def test_fits_can_share_axes(classifier, ax):
    for name in ("_one", "$two$"):
        ConvergenceDisplay.from_estimator(classifier, ax=ax, name=name)
    assert words(ax.get_legend().get_texts()) == ["_one", "$two$", "tolerance 0.0001"]


def test_a_path_shows_singular_values_or_named_coefficients(ax):
    models = dtrace.path(dtrace.LinearRegression(), X, Y, n_alphas=4)
    spectra = [np.linalg.svd(model.coef_, compute_uv=False) for model in models]
    assert_allclose(heights(PathDisplay.from_path(models[::-1])), spectra, atol=1e-12)

    display = PathDisplay.from_path(models, kind="coefficients", ax=ax)
    order = X.columns.get_indexer(words(ax.get_legend().get_texts()))
    norms = np.array([np.linalg.norm(model.coef_, axis=0) for model in models])
    assert_allclose(heights(display), norms[:, order], atol=1e-12)
    ax.figure.draw_without_rendering()  # As mathtext, "$b^$" would raise here.


def test_one_output_keeps_its_signs_and_omits_unused_features(ax):
    models = dtrace.path(dtrace.LinearRegression(penalty="l1"), X, -X.c, n_alphas=3)
    display = PathDisplay.from_path(models, ax=ax)
    assert display.names == ["c"]
    assert_allclose(heights(display)[:, 0], [model.coef_[2] for model in models])


def test_a_search_shows_its_first_splits_path(search, ax):
    model = dtrace.LinearRegression(tol=1e-9)
    models = dtrace.path(model, X[30:], Y[30:], alphas=search.alphas_)
    spectra = [np.linalg.svd(each.coef_, compute_uv=False) for each in models]
    assert_allclose(heights(PathDisplay.from_estimator(search, ax=ax)), spectra, atol=1e-4)


def test_a_search_keeps_the_path_of_the_penalty_that_it_chose(tmp_path):
    y = np.column_stack([X.c, X.d]) + Y[::-1, :2] / 10
    settings = {"n_alphas": 3, "min_ratio": 0.05, "cv": 2}
    alone = dtrace.LinearRegressionCV(penalty="l1", **settings).fit(X, y)
    for _ in ("fresh", "from the checkpoint"):
        both = dtrace.LinearRegressionCV(penalty=["trace", "l1"], checkpoint=tmp_path, **settings)
        assert both.fit(X, y).penalty_ == "l1"
        assert_allclose(both.path_summary_["coefficients"], alone.path_summary_["coefficients"])


def test_the_validation_curve_marks_the_chosen_alpha(search, ax):
    display = ValidationCurveDisplay.from_estimator(search, ax=ax)
    assert_allclose(display.line_.get_xdata(), search.cv_results_["alpha"])
    assert_allclose(display.line_.get_ydata(), -search.cv_results_["mean_test_score"])
    assert ax.get_ylabel() == "held-out mean squared error"
    assert ax.lines[-1].get_xdata()[0] == search.alpha_


def test_the_map_is_in_the_coordinates_of_transform(classifier, ax):
    display = SubspaceDisplay.from_estimator(classifier, ax=ax)
    scores = classifier.transform(X) @ display.points_.get_offsets().data.T + classifier.intercept_
    assert_allclose(scores, classifier.decision_function(X), atol=1e-10)
    for text in display.labels_:
        assert_allclose(text.xy, display.coordinates[classifier.classes_ == text.get_text()][0])
    assert len(display.labels_) == 3


def test_a_binary_task_is_one_point(ax):
    model = dtrace.LogisticRegression(alpha_ratio=0.2, penalty="l1", fit_intercept=False, tol=0.01)
    display = SubspaceDisplay.from_estimator(model.fit(X, Y[:, 0] > 0, task=TASK), ax=ax)
    scores = (model.transform(X) * display.coordinates[np.arange(90) % 3]).sum(axis=1)
    assert_allclose(scores, model.decision_function(X, TASK), atol=1e-10)
    assert display.display_labels == ["p", "q", "r"]


def test_tasks_with_their_own_classes_are_named_in_pairs(ax):
    y = np.where(Y[:, 0] > 0, "up", np.where(TASK == "p", "down", "flat"))
    model = dtrace.LogisticRegression(alpha_ratio=0.2, task_labels="own", tol=0.01)
    display = SubspaceDisplay.from_estimator(model.fit(X, y, task=TASK), ax=ax)
    assert display.display_labels == ["p: down", "p: up", "q: flat", "q: up", "r: flat", "r: up"]


def test_rank_one_is_a_ranking(ax):
    SubspaceDisplay([[2.0], [-1.0], [0.5]], display_labels=["a", "$b^$", "c"]).plot(ax)
    ax.figure.draw_without_rendering()
    assert words(ax.get_yticklabels()) == ["$b^$", "c", "a"]


def test_rank_zero_is_explained():
    models = dtrace.path(dtrace.LinearRegression(), X, Y, alphas=[100, 200])
    assert "rank is 0" in SubspaceDisplay.from_estimator(models[0]).ax_.texts[0].get_text()
    assert "zero at every alpha" in PathDisplay.from_path(models).ax_.texts[0].get_text()


def test_a_crowd_is_a_density_with_names_that_do_not_collide(ax):
    crowd = np.random.default_rng(1).normal(size=(100_000, 2))
    display = SubspaceDisplay(crowd).plot(ax, max_labels=10)
    assert display.points_.get_array().sum() == len(crowd)
    boxes = [text.get_window_extent() for text in display.labels_]
    assert 3 <= len(boxes) <= 10
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert SubspaceDisplay(crowd[:, :1]).plot().points_.get_data().values.sum() == len(crowd)


def test_misuse_is_named(classifier, search):
    with pytest.raises(NotFittedError):
        SubspaceDisplay.from_estimator(dtrace.LinearRegression())
    with pytest.raises(TypeError, match="pass its last step"):
        ConvergenceDisplay.from_estimator(make_pipeline(classifier))
    for display in (ValidationCurveDisplay, PathDisplay):
        with pytest.raises(TypeError, match="fitted at one alpha"):
            display.from_estimator(classifier)
    with pytest.raises(ValueError, match="one or more models"):
        PathDisplay.from_path([])
    with pytest.raises(ValueError, match="kind must be"):
        PathDisplay.from_estimator(search, kind="features")
    with pytest.raises(ValueError, match="against must be"):
        ConvergenceDisplay.from_estimator(classifier, against="time")
    with pytest.raises(ValueError, match="below the rank, 2"):
        SubspaceDisplay.from_estimator(classifier, directions=(0, 2))
    with pytest.raises(ValueError, match="1 names for 3 classes"):
        SubspaceDisplay.from_estimator(classifier, display_labels=["one"])
