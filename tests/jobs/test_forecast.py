"""The estimate of the time left."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import dtrace
from dtrace._jobs import monitor
from dtrace._jobs.forecast import Forecast


def test_stages_fill_the_share_that_they_were_given():
    forecast = Forecast()
    forecast.done(0.2, then=0.6)
    forecast.update(100)
    assert str(forecast) == ""
    forecast.solved("fold 1", 1.0)
    forecast.solved("fold 2", 0.0)
    forecast.update(160)
    assert forecast.seconds_left == pytest.approx(180)
    forecast.update(160, allowed=5)
    assert str(forecast) == "  about 5 s left"


def test_a_fit_foresees_its_end_from_its_gap(monkeypatch, capfd):
    clock = count()
    monkeypatch.setattr(monitor, "time", SimpleNamespace(perf_counter=lambda: next(clock) / 2))
    X = np.random.default_rng(0).normal(size=(100, 20)) * np.geomspace(1, 3, 20)
    model = dtrace.LinearRegression(penalty="l1", solver="prox", tol=1e-9, verbose=True)
    end = model.fit(X, X.sum(axis=1)).result_.seconds
    lines = [line.split() for line in capfd.readouterr().err.splitlines() if "left" in line]
    *_, now, _, _, left, _, _ = lines[len(lines) // 2]
    assert 0.5 < float(left) / (end - float(now)) < 2
