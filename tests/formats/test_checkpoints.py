"""Interrupted jobs resume to the same answer, for at most three more passes."""

import dataclasses
import importlib
import pkgutil
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
from sklearn.metrics import fbeta_score, make_scorer

import dtrace
from dtrace._engine import Engine
from dtrace._formats import checkpoint as checkpoints
from tests.reference import make_case

STORED = Path(__file__).parent / "stored"


@contextmanager
def counting_passes(stop_at=None):
    """Count the passes that really run, and press Ctrl-C as one of them ends."""
    passes, original = [], Engine.map_reduce

    def map_reduce(*args, **kwargs):
        passes.append(original(*args, **kwargs))
        if len(passes) == stop_at:
            raise KeyboardInterrupt
        return passes[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Engine, "map_reduce", map_reduce)
        yield passes


def fitting(case, **parameters):
    return lambda checkpoint: [case.fit(checkpoint=checkpoint, **parameters)]


def wide(checkpoint):
    with dask.config.set({"dtrace.dense-bytes": 0}):
        return [make_case(d=8, width=5).fit(checkpoint=checkpoint, alpha=0.05)]


def along_a_path(checkpoint):
    case = make_case(n=4_000)
    return dtrace.path(case.model(checkpoint=checkpoint), case.X, case.y, n_alphas=5)


def searching(checkpoint):
    case = make_case()
    model = dtrace.LogisticRegressionCV([0.1, 0.05], cv=2, tol=1e-2, checkpoint=checkpoint)
    return [model.fit(case.X, case.y)]


JOBS = {
    "block": fitting(make_case(tasks=2)),
    "newton": fitting(make_case(n=4_000), tol=1e-7),
    "passes": fitting(make_case(n=150, d=30)),
    "prox": fitting(make_case(), solver="prox", alpha=0.05),
    "r1d": fitting(make_case(d=3), solver="r1d", alpha=0.1, tol=1e-2),
    "group": fitting(make_case(), penalty="group", alpha=0.05),
    "wide": wide,
    "path": along_a_path,
    "cv": searching,
}
SKETCHED = {"newton", "passes", "path"}


@pytest.mark.parametrize("name", JOBS)
def test_resuming_costs_at_most_three_passes(name, tmp_path):
    with counting_passes() as whole:
        # Without a checkpoint, a search's folds would share their passes.
        expected = JOBS[name](tmp_path / "whole" if name == "cv" else None)
    for stop_at in (len(whole) // 2, len(whole) - 1):
        folder = tmp_path / str(stop_at)
        with counting_passes(stop_at), pytest.raises(KeyboardInterrupt):
            JOBS[name](folder)
        with counting_passes() as rest:
            models = JOBS[name](folder)
        # The statistics and the interrupted pass are repeated, and so is the draw of a sketch.
        assert stop_at + len(rest) <= len(whole) + 2 + (name in SKETCHED)
        for model, reference in zip(models, expected, strict=True):
            np.testing.assert_allclose(model.coef_, reference.coef_, atol=1e-9)
            assert len(model.result_.history) == len(reference.result_.history)


def test_a_url_and_a_higher_limit_on_passes():
    case, url = make_case(), "memory://checkpoints/limited"
    with pytest.warns(match="max_passes"):
        case.fit(checkpoint=url, max_passes=20)
    with counting_passes() as rest:
        model = case.fit(checkpoint=url)
    assert 20 + len(rest) == model.result_.passes <= case.fit().result_.passes + 1


def test_another_job_is_refused_by_name(tmp_path):
    case = make_case()
    case.fit(checkpoint=tmp_path, alpha=0.1)
    with pytest.raises(ValueError, match=r"alpha was 0\.1 and is now 0\.2"):
        case.fit(checkpoint=tmp_path, alpha=0.2)
    with pytest.raises(ValueError, match="penalty was"):
        case.fit(checkpoint=tmp_path, alpha=0.1, penalty="l1")
    with pytest.raises(ValueError, match="job was 'fit' and is now 'path'"):
        dtrace.path(case.model(checkpoint=tmp_path, alpha=0.1), case.X, case.y)
    case.X[3, 3] += 1e-9
    with pytest.raises(ValueError, match="other data"):
        case.fit(checkpoint=tmp_path, alpha=0.1)


def test_the_scores_of_another_scorer_are_refused(tmp_path):
    case = make_case()

    def search(beta):
        scorer = make_scorer(fbeta_score, beta=beta, average="macro")
        model = dtrace.LogisticRegressionCV([0.1], cv=2, tol=0.1, scoring=scorer)
        return model.set_params(checkpoint=tmp_path).fit(case.X, case.y)

    assert search(1).best_score_ == search(1).best_score_
    with pytest.raises(ValueError, match=r"scoring was .*beta=1.* and is now .*beta=2"):
        search(2)


def test_a_users_penalty_is_told_apart_by_every_entry_of_its_arrays(tmp_path):
    class Weighted(dtrace.penalties.L1):
        def __init__(self, weights):
            self.weights = weights

    case, weights = make_case(), np.ones(2_000)
    case.fit(checkpoint=tmp_path, alpha=0.1, penalty=Weighted(weights))
    weights[1_000] += 1e-12
    with pytest.raises(ValueError, match="penalty was"):
        case.fit(checkpoint=tmp_path, alpha=0.1, penalty=Weighted(weights))


def test_other_files_are_not_taken_over(tmp_path):
    (tmp_path / "pass-port.txt").write_text("mine")
    for place in (tmp_path, tmp_path / "pass-port.txt"):
        with pytest.raises(ValueError, match="not a dtrace checkpoint"):
            make_case().fit(checkpoint=place)
    assert (tmp_path / "pass-port.txt").read_text() == "mine"


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, full_disk):
    case = make_case()
    with counting_passes(20), pytest.raises(KeyboardInterrupt):
        case.fit(checkpoint=tmp_path)
    with full_disk(), pytest.raises(OSError, match="Cannot write"):
        case.fit(checkpoint=tmp_path)
    with counting_passes() as rest:
        assert case.fit(checkpoint=tmp_path).result_.certified
    assert 20 + len(rest) <= case.fit().result_.passes + 2


DRIVER = """
import os, sys, numpy as np, dtrace
data = np.load(sys.argv[1])
model = dtrace.LogisticRegression(checkpoint=sys.argv[2])
model._observer = lambda record, _: record.passes > 20 and os.kill(os.getpid(), int(sys.argv[3]))
model.fit(data["X"], data["y"])
"""


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
def test_a_killed_driver(number, code, tmp_path):
    case = make_case()
    np.savez(tmp_path / "data.npz", X=case.X, y=case.y)
    arguments = tmp_path / "data.npz", tmp_path / "c", str(int(number))
    ended = subprocess.run([sys.executable, "-c", DRIVER, *arguments], capture_output=True)
    assert (ended.returncode, ended.stderr) == (code, b"")
    with counting_passes() as rest:
        model = case.fit(checkpoint=tmp_path / "c")
    assert model.result_.certified
    assert len(rest) <= case.fit().result_.passes - 20


@pytest.mark.parametrize("folder", sorted(STORED.glob("checkpoint-*")), ids=lambda each: each.name)
def test_checkpoints_of_earlier_releases_resume(folder, tmp_path):
    settings = dtrace.load(STORED / f"{folder.name.replace('checkpoint', 'model')}.dtrace")
    data = settings.metadata_["training"]
    shutil.copytree(folder, tmp_path / "c")
    model = dtrace.LogisticRegression(**settings.get_params() | {"checkpoint": tmp_path / "c"})
    model.fit(np.tile(data["X"], (data["copies"], 1)), np.tile(data["y"], data["copies"]))
    assert model.result_.objective == pytest.approx(settings.result_.objective, rel=settings.tol)
    assert model.result_.history[0].seconds == data["first_seconds"]


def test_a_wrong_certificate_of_version_1_is_not_believed(tmp_path):
    """The release that wrote this finished checkpoint lost y's digits to the weightless rows."""
    rows = np.arange(40.0)[:, None]
    X, y = rows % [3, 5, 7], rows % [3, 5, 7] @ [1, -2, 3] + rows[:, 0] % 2
    y[:4] = 999_999_999_999
    shutil.copytree(STORED / "miscertified-checkpoint-1", tmp_path / "c")
    model = dtrace.LinearRegression(0.05, checkpoint=tmp_path / "c").fit(X, y, rows[:, 0] >= 4)
    expected = dtrace.LinearRegression(0.05).fit(X[4:], y[4:])
    assert model.result_.certified
    assert len(model.result_.history) > len(expected.result_.history)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=0.01)


def test_a_name_in_a_checkpoint_stands_for_one_class():
    found = {}
    for module in pkgutil.walk_packages(dtrace.__path__, "dtrace."):
        if module.name.startswith(checkpoints._MODULES) and not module.name.endswith("loops"):
            for each in vars(importlib.import_module(module.name)).values():
                if isinstance(each, type) and dataclasses.is_dataclass(each):
                    assert found.setdefault(each.__name__, each) is each
    assert "Progress" in found
    assert not found.keys() & checkpoints._RETIRED
