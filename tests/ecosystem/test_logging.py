"""Quiet unless asked."""

import logging
import warnings

import numpy as np
import pytest

import dtrace

X = np.random.default_rng(0).normal(size=(40, 3))
Y = X[:, :2].argmax(axis=1)
MODELS = [
    lambda **more: dtrace.LogisticRegression(alpha_ratio=0.3, **more),
    lambda **more: dtrace.LinearRegressionCV(n_alphas=2, cv=2, **more),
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
    output, progress = capfd.readouterr()
    assert output == ""
    assert f"gap {model.result_.gap:.2e}" in progress.splitlines()[-1]
