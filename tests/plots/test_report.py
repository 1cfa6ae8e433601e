"""The HTML page, read as a browser would parse it."""

import copy
import importlib
import sys
from collections import defaultdict
from html import escape
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import confusion_matrix, log_loss

import dtrace
from dtrace.plots import _candidates, report
from dtrace.plots._drawing import shorten
from tests.reference import make_case

RNG = np.random.default_rng(0)
FEATURES = ["<img src=x>", "a & b", "$x^$", "</td>"]
LABELS = ["</svg><script>", r"$\oops$", "--> 猫", "bell\a"]
X = pd.DataFrame(RNG.normal(size=(300, 4)), columns=FEATURES)
Y = np.array(LABELS)[(X.to_numpy() + RNG.gumbel(size=X.shape) / 3).argmax(axis=1)]


class Page(HTMLParser):
    """The text in each kind of tag, each table's cells by row, and the addresses referred to."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.addresses = [""], defaultdict(list), []
        self.tables, self.banners, self._cells = defaultdict(list), [], None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name.endswith(("src", "href"))]
        self._style = dict(attributes).get("class")
        if tag == "tr":
            self.tables[self.text["h3"][-1]].append([])
        elif tag in ("th", "td"):
            self._cells = self.tables[self.text["h3"][-1]][-1]
            self._cells.append("")

    def handle_data(self, data):
        if not data.strip():
            return
        self.text[self.tags[-1]].append(data)
        if self.tags[-1] in ("th", "td"):
            self._cells[-1] += data
        elif self.tags[-1] == "p" and self._style != "note":
            self.banners.append((self._style, data))

    def rows(self, title):
        return {name: rest for name, *rest in self.tables[title]}


@pytest.fixture(scope="module")
def model():
    search = dtrace.LogisticRegressionCV(n_alphas=3, min_ratio=0.01, cv=2, tol=0.01)
    search.set_params(penalty=["trace", "l2"]).fit(X[:120], Y[:120])
    search.metadata_["notes"] = ["<i>order looks like an identifier"]
    return search


@pytest.fixture(scope="module")
def page(model, tmp_path_factory):
    file = tmp_path_factory.mktemp("report") / "model.dtrace"
    model.save(file)
    own = {"<b>accuracy": 0.875, "rows": 12_000}
    return Page(report(dtrace.load(file), own, data=(X[120:], Y[120:])))


def test_held_out_quality_comes_first_and_the_solver_last(model, page):
    accuracy = model.score(X[120:], Y[120:])
    dummy = DummyClassifier().fit(X[:120], Y[:120])
    baseline = dummy.score(X[120:], Y[120:])
    assert page.banners[0] == (
        "lead",
        f"On 180 held-out rows, the accuracy is {accuracy:.1%}, against {baseline:.1%} for a "
        "baseline that ignores the features.",
    )
    losses = [log_loss(Y[120:], each.predict_proba(X[120:])) for each in (model, dummy)]
    shown = page.rows("Scores on held-out rows")["log loss"]
    assert list(map(float, shown)) == pytest.approx(losses, rel=1e-3)
    assert (page.text["h2"][0], page.text["h2"][-1]) == (
        "How well it predicts",
        "How it was solved",
    )
    objective = float(*page.rows("Certificate")["objective"])
    assert objective == pytest.approx(model.result_.objective, rel=1e-5)
    assert page.rows("Metrics")["rows"] == ["12,000"]


def test_a_search_stands_beside_tuned_ridge():
    case = make_case("squared", n=200, d=20, width=20)
    model = dtrace.LinearRegressionCV(penalty=["l2", "trace"], n_alphas=5, cv=2, tol=0.01)
    results = pd.DataFrame(model.fit(case.X, case.y).cv_results_)
    ridge = -results.query("penalty == 'l2'")["mean_test_score"].max()
    page = Page(report(model))
    rows = page.rows("Held-out scores in the search")
    assert list(rows) == ["", "chosen: trace", "tuned ridge", "baseline"]
    assert float(rows["tuned ridge"][1]) == pytest.approx(ridge, rel=1e-3)
    assert f"{rows['tuned ridge'][1]} for tuned ridge" in page.banners[0][1]
    assert {"Path", "Validation curve", "Map of the outputs"} < set(page.text["h3"])


def test_the_automatic_search_has_a_line_for_each_family():
    case = make_case("squared", n=120, d=6, width=1, tasks=6)
    model = dtrace.LinearRegressionCV(penalty="auto", cv=2, tol=0.05)
    results = pd.DataFrame(model.fit(case.X, case.y[:, 0], task=case.task).cv_results_)
    html = report(model)
    _, chosen, *others, baseline = Page(html).tables["Held-out scores in the search"]
    assert chosen[0].startswith("chosen: trace") and baseline[0] == "baseline"
    errors = {title.removeprefix("tuned "): float(error) for title, _, error in others}
    assert list(errors.values()) == sorted(errors.values())
    for title, start in [
        ("ridge", "l2"),
        ("ridge around a common model", "CommonPlus(penalty='l2"),
    ]:
        best = results[results["penalty"].map(str).str.startswith(start)]["mean_test_score"].max()
        assert errors[title] == pytest.approx(-best, rel=1e-3)
    assert f"The chosen penalty is {escape(repr(model.penalty_))}." in html


@pytest.mark.parametrize(("leads", "is_noise"), [([0.1, 0.11], False), ([0.3, -0.09], True)])
def test_a_lead_over_ridge_that_varies_between_splits_is_called_noise(model, leads, is_noise):
    model = copy.deepcopy(model)
    model.penalty_, is_ridge = "trace", np.array(model.cv_results_["penalty"]) == "l2"
    for split, own in enumerate(model.scores_[list(model.alphas_).index(model.alpha_)]):
        model.cv_results_[f"split{split}_test_score"][is_ridge] = own - leads[split]
    assert ("within the noise" in _candidates.section(model)) == is_noise


def test_the_mistakes_are_those_of_scikit_learn(model, page):
    classes = [shorten(each) for each in model.classes_]
    counts = confusion_matrix(Y[120:], model.predict(X[120:]))
    recalls = counts.diagonal() / counts.sum(axis=1)
    _, *weakest = page.tables["Weakest classes, on held-out rows"]
    assert [row[2] for row in weakest] == [f"{each:.1%}" for each in sorted(recalls)]
    np.fill_diagonal(counts, 0)
    _, *pairs = page.tables["Most confused pairs, on held-out rows"]
    listed = [counts[classes.index(actual), classes.index(guess)] for actual, guess, *_ in pairs]
    assert [int(row[2]) for row in pairs] == listed == sorted(counts[counts > 0])[::-1][:10]
    assert {"Confusion, on held-out rows", "Calibration, on held-out rows"} < set(page.text["h3"])


def test_users_words_stay_text(page):
    assert not {"script", "img", "b", "i"} & set(page.tags)
    assert "<b>accuracy" in page.rows("Metrics")
    assert all(name in str(page.tables["Strongest features of each class"]) for name in FEATURES)
    assert {*LABELS[:3], r"bell\x07"} < set(page.text["text"])
    assert ("warning", "Note from training: <i>order looks like an identifier") in page.banners


def test_the_page_needs_no_other_file(page):
    assert page.addresses
    assert all(address.startswith(("#", "data:")) for address in page.addresses)


def test_training_rows_and_no_rows_get_a_warning_and_no_verdict():
    model = dtrace.LinearRegression().fit(X, X["a & b"])
    page = Page(report(model, data=(X[::-1], X["a & b"][::-1])))
    ((style, text),) = page.banners
    assert style == "warning" and text.startswith("The data are the training rows")
    assert "Predicted against actual, on training rows" in page.text["h3"]
    model.coef_[0] = 1
    (_, missing), (_, edited) = Page(report(model)).banners
    assert "no held-out rows" in missing and "edited after the fit" in edited


def test_a_model_that_learned_noise_is_said_to_be_no_better():
    noise = np.random.default_rng(1).normal(size=(200, 31))
    model = dtrace.LinearRegression().fit(noise[:40, 1:], noise[:40, 0])
    ((style, text),) = Page(report(model, data=(noise[40:, 1:], noise[40:, 0]))).banners
    assert style == "warning" and text.endswith("the model is no better.")


def test_effects_have_signs_a_class_and_no_units(tmp_path):
    scaled = X * [1e3, 1, 1e-3, 1]
    y = np.where(X @ [-3, 0, 1, 0] + np.random.default_rng(2).logistic(size=300) > 0, "yes", "no")
    model = dtrace.LogisticRegression(standardize=True, checkpoint=tmp_path / "secret")
    html = report(model.fit(scaled, y))
    page = Page(html)
    _, first, second, *_ = page.tables["Strongest features"]
    assert (first[0], second[0]) == (FEATURES[0], FEATURES[2])
    effects = (model.coef_[1] - model.coef_[0]) * scaled.std(ddof=0).to_numpy()
    assert [float(first[1]), float(second[1])] == pytest.approx(effects[[0, 2]], rel=1e-2)
    assert "the log-odds of yes" in html and "Map of" not in html and "secret" not in html


@pytest.mark.parametrize("penalty", ["trace", "l1"])
def test_each_class_has_its_own_strongest_features(penalty):
    model = dtrace.LogisticRegression(penalty=penalty, standardize=True, tol=0.01)
    rows = Page(report(model.fit(X * [1e3, 1, 1e-3, 1], Y))).rows(
        "Strongest features of each class"
    )
    for label, feature in zip(LABELS, FEATURES, strict=True):
        assert rows[shorten(label)][0].startswith(f"{feature} (+")


@pytest.mark.parametrize(("loss", "metric"), [("squared", "r2"), ("multilabel", "log_loss")])
def test_the_weakest_task_is_named(loss, metric):
    case = make_case(loss, n=400, tasks=4)
    model, test = case.fit(tol=0.01), make_case(loss, n=400, tasks=4)
    test.y[test.task == 2] = 1 - test.y[test.task == 2]
    data = test.X[:300], test.y[:300], None, test.task[:300]
    _, weakest, *others = Page(report(model, data=data)).tables["Weakest tasks, on held-out rows"]
    assert weakest[0] == "2" and len(others) == 3
    assert float(weakest[2]) == pytest.approx(model.evaluate(*data)["per_task"][metric][2], 1e-2)


def test_a_model_of_the_first_format_says_what_it_cannot_show():
    model = dtrace.load(Path(__file__).parents[1] / "formats/stored/model-1-labels.dtrace")
    case = make_case("multilabel")
    html = report(model, data=(case.X, case.y))
    assert Page(html).tables["Scores on the given rows"][0] == ["", "this model"]
    assert "too old to tell a baseline" in html and "in the features&#x27; own units" in html


def test_a_fit_that_fell_short_says_so():
    with pytest.warns(ConvergenceWarning):
        model = dtrace.LogisticRegression(max_passes=1).fit(X, Y)
    html = report(model)
    assert "Not converged: the solver reached max_passes" in html and "Certified" not in html


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "dtrace.plots")
    with pytest.raises(ImportError, match=r"dtrace-learn\[plot\]"):
        importlib.import_module("dtrace.plots")
