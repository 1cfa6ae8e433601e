"""Fits end at their deadline with the best model so far, and can be resumed.

The clock here ticks each time it is read, so that a fit is cut at the same step on any machine.
"""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import dtrace
from dtrace._jobs import label_blocks, route
from dtrace._risks.passes import deadline

random = np.random.default_rng(0)
X = random.normal(size=(150, 12)) @ random.normal(size=(12, 12))
SCORES = X @ random.normal(size=(12, 2)) @ random.normal(size=(2, 5)) / 3
CLASSES = (SCORES + random.gumbel(size=SCORES.shape)).argmax(axis=1)
AMOUNTS = SCORES + random.normal(size=SCORES.shape)
LABELS = (AMOUNTS > 0).astype(int)


@pytest.fixture
def ticks(monkeypatch):
    """How many ticks a piece of work takes."""
    clock = count()
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: next(clock)))

    def measure(work):
        before = next(clock)
        work()
        return next(clock) - before

    return measure


def cut_short(model, y, max_time):
    with pytest.warns(ConvergenceWarning, match="max_time.*not certified"):
        model = clone(model).set_params(max_time=max_time).fit(X, y)
    assert model.result_.reason == "max_time"
    assert not model.result_.certified
    return model


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (dtrace.LogisticRegression(solver="prox", alpha_ratio=0.3, tol=1e-3), CLASSES),
        (dtrace.LinearRegression(solver="prox", penalty="l1"), AMOUNTS),  # No step takes a pass.
        (dtrace.PoissonRegression(tol=1e-7), np.abs(AMOUNTS)),
    ],
)
def test_a_fit_ends_with_an_honest_gap_and_resumes(model, y, ticks, tmp_path):
    time = ticks(lambda: model.fit(X, y))
    whole, resumable = model.result_, clone(model).set_params(checkpoint=tmp_path)
    first, cut = cut_short(model, y, 1).result_, cut_short(resumable, y, time // 2).result_
    assert cut.objective < first.objective
    assert cut.objective - whole.objective <= cut.gap * cut.objective
    resumed = resumable.fit(X, y).result_
    assert resumed.certified
    assert resumed.objective == pytest.approx(whole.objective, rel=model.tol)
    assert resumed.history[: len(cut.history)] == cut.history


def test_a_path_gives_a_model_for_every_alpha(ticks):
    model = dtrace.LogisticRegression(tol=1e-2)
    model.max_time = ticks(lambda: dtrace.path(model, X, CLASSES, n_alphas=4)) // 2
    with pytest.warns(ConvergenceWarning, match="max_time"):
        reasons = [each.result_.reason for each in dtrace.path(model, X, CLASSES, n_alphas=4)]
    assert (len(reasons), reasons[0], reasons[-1]) == (4, "converged", "max_time")


@pytest.mark.parametrize(("penalty", "share"), [("trace", 0.3), ("auto", 0.5)])
def test_a_search_ends_with_a_useful_model_and_resumes(penalty, share, ticks, tmp_path):
    search = dtrace.LogisticRegressionCV(
        penalty=penalty, n_alphas=3, min_ratio=0.02, cv=2, tol=0.03
    )
    time = ticks(lambda: search.set_params(checkpoint=tmp_path / "whole").fit(X, CLASSES))
    resumable = clone(search).set_params(checkpoint=tmp_path / "cut")
    assert cut_short(resumable, CLASSES, share * time).score(X, CLASSES) > 0.6
    assert resumable.fit(X, CLASSES).result_.certified
    assert resumable.best_score_ == pytest.approx(search.best_score_, rel=0.01)


def test_blocks_of_labels_share_one_deadline(ticks, monkeypatch, tmp_path):
    monkeypatch.setattr(route, "BLOCKED_ENTRIES", 1)
    monkeypatch.setattr(label_blocks, "DENSE_WIDTH", 1)
    model = dtrace.LogisticRegression(penalty="l2")
    time = ticks(lambda: model.fit(X, LABELS))
    resumable = clone(model).set_params(checkpoint=tmp_path)
    assert cut_short(resumable, LABELS, time // 2).result_.counts["label_blocks"] == 5
    assert resumable.fit(X, LABELS).result_.objective == pytest.approx(model.result_.objective)


@pytest.mark.parametrize("bad", [0, -1, "1m", float("nan"), True])
def test_max_time_is_a_number_of_seconds(bad):
    with pytest.raises(ValueError, match="max_time must be a positive number of seconds"):
        dtrace.LinearRegression(max_time=bad).fit(X, AMOUNTS)
