"""Quiet unless asked."""

import logging
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import dtrace
from dtrace._jobs import progress
from dtrace._solvers import Record

X = np.random.default_rng(0).normal(size=(40, 3))
Y = X[:, :2].argmax(axis=1)
MODELS = [
    lambda **more: dtrace.LogisticRegression(alpha_ratio=0.3, **more),
    lambda **more: dtrace.LinearRegressionCV([0.01], cv=2, **more),
]


@pytest.mark.parametrize("make", MODELS)
def test_a_fit_is_silent(make, capfd, caplog):
    with warnings.catch_warnings(action="error"):
        make().fit(X, Y).score(X, Y)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@pytest.mark.parametrize("make", MODELS)
def test_progress_is_logged_for_those_who_listen(make, capfd, caplog):
    with caplog.at_level(logging.INFO, logger="dtrace"):
        model = make().fit(X, Y)
    assert f"gap {model.result_.gap:.2e}" in caplog.messages[-1]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("make", MODELS)
def test_verbose_writes_to_standard_error_only(make, capfd):
    model = make(verbose=True).fit(X, Y)
    output, lines = capfd.readouterr()
    assert output == ""
    assert f"gap {model.result_.gap:.2e}" in lines.splitlines()[-1]


def test_a_notebook_gets_few_updates_and_the_last(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda data, raw: shown.append(data["text/plain"]))
    front_end = SimpleNamespace(display=lambda *_, **__: handle)
    monkeypatch.setitem(sys.modules, "IPython.display", front_end)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    with progress.display(verbose=True) as show:
        for step in range(2_500):
            show("", Record(step, step, step / 1_000, 1.0, 0.5, 1))
    assert len(shown) == progress.FIRST_LINES + 3
    assert shown[-1].startswith("passes 2499 ")
