"""The HTML page, read as a browser would parse it."""

import importlib
import sys
from collections import defaultdict
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

import dtrace
from dtrace.plots import report

RNG = np.random.default_rng(0)
FEATURES = ["<img src=x>", "a & b", "$x^$", "</td>"]
LABELS = ["</svg><script>", r"$\oops$", "--> 猫", "bell\a"]
X = pd.DataFrame(RNG.normal(size=(120, 4)), columns=FEATURES)
Y = np.array(LABELS)[X.to_numpy().argmax(axis=1)]


class Page(HTMLParser):
    """The text that follows each kind of tag, and every address that the page refers to."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.addresses = [""], defaultdict(list), []
        self.feed(html)
        self.rows = dict(zip(self.text["th"], self.text["td"], strict=True))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        if data.strip():
            self.text[self.tags[-1]].append(data)


@pytest.fixture(scope="module")
def model():
    return dtrace.LogisticRegressionCV(n_alphas=3, min_ratio=0.05, cv=2, tol=0.01).fit(X, Y)


@pytest.fixture(scope="module")
def page(model, tmp_path_factory):
    file = tmp_path_factory.mktemp("report") / "model.dtrace"
    model.save(file)
    return Page(report(dtrace.load(file), {"<b>accuracy": 0.875, "rows": 12_000}))


def test_a_loaded_search_gets_every_plot_and_table(model, page):
    assert page.tags.count("svg") == 5
    assert {"Path", "Validation curve", "The learned subspace"} < set(page.text["h2"])
    assert float(page.rows["objective"]) == pytest.approx(model.result_.objective, rel=1e-5)
    assert float(page.rows["held-out log loss"]) == pytest.approx(-model.best_score_, rel=1e-5)
    assert (page.rows["n_alphas"], page.rows["rows"]) == ("3", "12,000")
    assert any(line.startswith("Certified") for line in page.text["p"])


def test_users_words_stay_text(page):
    assert not {"script", "img", "b"} & set(page.tags)
    assert {*FEATURES, "<b>accuracy"} < page.rows.keys()
    assert {*LABELS[:3], r"bell\x07"} < set(page.text["text"])


def test_the_page_needs_no_other_file(page):
    assert page.addresses
    assert all(address.startswith(("#", "data:")) for address in page.addresses)


def test_one_output_gets_only_the_plots_that_apply(tmp_path):
    model = dtrace.LinearRegression(penalty="l1", checkpoint=tmp_path / "secret")
    html = report(model.fit(X, -X["a & b"]))
    page = Page(html)
    assert page.tags.count("svg") == 2 and "Convergence in steps" in page.text["h2"]
    assert float(page.rows["a & b"]) == pytest.approx(model.coef_[1], rel=1e-5)
    assert "secret" not in html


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
