"""`--max-time` and Ctrl-C, and what a saved model says of its own doubts."""

import signal
from pathlib import Path

import pytest

import dtrace
from dtrace._estimators.fitting import Trainable


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Sends real signals, once the solver has taken a step."""

    def arrange(times):
        presses = iter([0, times])

        def observe(record, predictor):
            for _ in range(next(presses, 0)):
                signal.raise_signal(signal.SIGINT)

        monkeypatch.setattr(Trainable, "_observer", staticmethod(observe))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arrange
    signal.signal(signal.SIGINT, previous)


def test_info_and_the_report_say_that_time_ran_out(run, shop):
    assert "not certified" in run("fit", shop.csv, *shop.flags, "--max-time", 1e-9, "-o", "m").err
    info = run("info", "m", "--json").json
    assert (info["certified"], info["reason"]) == (False, "max_time")
    assert "Not certified: training reached max_time" in dtrace.plots.report(dtrace.load("m"))


def test_ctrl_c_saves_the_model_and_replaces_nothing(run, shop, press_ctrl_c):
    command = ["fit", shop.csv, *shop.flags, "--solver", "prox", "-o", "m.dtrace", "--overwrite"]
    for name in ("m.dtrace", "m.interrupted-1.dtrace"):
        press_ctrl_c(1)
        assert f"the best so far is in {name}" in run(*command, status=130).err
        model = dtrace.load(name)
        assert model.result_.reason == "max_time"
        assert model.coef_.any()


def test_ctrl_c_saves_a_path(run, shop, press_ctrl_c):
    press_ctrl_c(1)
    run("path", shop.csv, *shop.flags, "--n-alphas", 3, "-o", "models", status=130)
    assert dtrace.load("models/2.dtrace").result_.reason == "max_time"


def test_a_second_ctrl_c_quits_at_once(run, shop, press_ctrl_c):
    press_ctrl_c(2)
    run("fit", shop.csv, *shop.flags, "-o", "m", status=130)
    assert not list(Path().iterdir())


def test_a_search_s_concerns_are_saved_and_repeated(run, shop):
    err = run(
        "fit", shop.csv, *shop.flags, "--cv", 2, "--penalty", "l2", "--alphas", "0.2,0.1", "-o", "m"
    ).err
    (concern,) = run("info", "m", "--json").json["concerns"]
    assert "smallest that was tried" in concern
    assert concern in err
    assert concern in run("info", "m").out
    assert "smallest that was tried" in dtrace.plots.report(dtrace.load("m"))
