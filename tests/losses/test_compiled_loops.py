"""The compiled loops against SciPy and NumPy, and fits with and without them."""

import os
import subprocess
import sys

import dask
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, log_expit, log_softmax

import dtrace
from benchmarks.judge import certify
from dtrace._linalg import LowRank
from dtrace._losses import loops
from dtrace._risks import Point, source
from dtrace._risks.passes.loops import widen_float16
from dtrace.datasets import make_embeddings
from dtrace.penalties import Trace


def test_the_loop_widens_every_finite_float16_exactly():
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves)]
    values = np.empty(len(halves), np.float32)
    widen_float16(halves.view(np.int16), values)
    assert values.tobytes() == halves.astype(np.float32).tobytes()


def single(*arrays):
    return [np.array(each, np.float32) for each in arrays]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 150), st.sampled_from([0.01, 1, 30, 1e4]))
def test_the_loops_agree_with_scipy_in_float64(seed, K, spread):
    rng = np.random.default_rng(seed)
    [scores] = single(rng.normal(0, spread, (9, K)))
    b, weight = single(rng.standard_normal(K), rng.random(9) * rng.integers(2, size=9))
    y, (sums, variances) = rng.integers(K, size=9), np.zeros((2, K), np.float32)
    logs = log_softmax((scores + b).astype(float), axis=1)
    P = np.exp(logs)

    losses = loops.softmax_residuals(scores, b, y, weight, sums, variances)
    R = weight[:, None] * (P - np.eye(K)[y])
    np.testing.assert_allclose(losses, -logs[np.arange(9), y], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(scores, R, atol=1e-6)
    np.testing.assert_allclose(sums, R.sum(axis=0), atol=2e-6)
    np.testing.assert_allclose(variances, weight @ (P * (1 - P)), atol=2e-6)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 150), st.sampled_from([0.01, 1, 30]))
def test_the_loop_for_labels_agrees_with_scipy_in_float64(seed, K, spread):
    rng = np.random.default_rng(seed)
    scores, b, weight = single(rng.normal(0, spread, (9, K)), rng.normal(size=K), rng.random(9))
    Y, (sums, variances) = rng.integers(2, size=(9, K), dtype=np.int8), np.zeros((2, K), np.float32)
    exact = (scores + b).astype(float)
    P, losses = expit(exact), -log_expit(np.where(Y, exact, -exact))

    by_row = loops.sigmoid_residuals(scores, b, Y, weight, sums, variances)
    np.testing.assert_allclose(by_row[:, 0], losses.sum(axis=1), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(scores, weight[:, None] * (P - Y), atol=1e-6)
    np.testing.assert_allclose(sums, weight @ (P - Y), atol=5e-6)
    np.testing.assert_allclose(variances, weight @ (P * (1 - P)), atol=2e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("column", [0, 3, 40, 69])
def test_a_score_that_overflowed_shows_in_its_rows_loss(column, bad):
    scores, (b, *sums) = np.zeros((2, 70), np.float32), np.zeros((3, 70), np.float32)
    scores[0, column] = bad
    losses = loops.softmax_residuals(scores, b, np.array([3, 3]), np.ones(2, np.float32), *sums)
    assert np.isfinite(losses).tolist() == [False, True]


@pytest.mark.parametrize("form", ["dense", "sparse", "tasks", "wide"])
def test_a_risk_is_the_same_with_the_loops_as_without(form, monkeypatch):
    X, y = make_embeddings(9_000, 12, 70)
    X.flags.writeable = False
    rng = np.random.default_rng(0)
    weight, task = rng.random(len(y)), np.arange(len(y)) % 2 if form == "tasks" else None
    X = scipy.sparse.csr_array(X) if form == "sparse" else X
    calls, residuals = [], loops.softmax_residuals
    monkeypatch.setattr(loops, "softmax_residuals", lambda *a: calls.append(1) or residuals(*a))

    def measure(threshold):
        monkeypatch.setattr(source, "COMPILED_SCORES", threshold)
        monkeypatch.setattr(source, "COMPILED_PRODUCTS", threshold)
        model = dtrace.LogisticRegression(standardize=True)
        with model._training(X, y, weight, task, [Trace()]) as job:
            job.begin({})
            risk, rng = job.source.risk(), np.random.default_rng(1)
            A, B = (0.3 * rng.standard_normal((side, 2)) for side in risk.shape)
            point = Point(LowRank(A, B), risk.null_point().b)
            found = risk.evaluate(point)
            gradients = found.G, risk.dual(point, found).G, risk.null_gradient()
            numbers = [
                *found.loss_sums,
                found.g,
                found.curvature,
                found.alignment,
                risk.frame.scale,
            ]
            numbers += [*(G @ B for G in gradients), *risk.evaluate_factors(A, B, point.b)]
            return numbers

    with dask.config.set({"dtrace.dense-bytes": 100} if form == "wide" else {}):
        plain = measure(np.inf)
        assert not calls
        for mine, theirs in zip(measure(0), plain, strict=True):
            np.testing.assert_allclose(mine, theirs, rtol=1e-5, atol=2e-6)
    assert calls


def test_a_large_fit_with_few_rows_is_certified():
    """It is large enough for the loops, and for corrections in float32."""
    X, y = make_embeddings(5_000, 150, 420)
    model = dtrace.LogisticRegression(alpha_ratio=0.03, tol=1e-3).fit(X, y)
    assert certify(X, y, model.coef_, model.intercept_, model.alpha_)[1] <= 1e-3


FIT = """
import logging, sys, dtrace, dtrace.datasets, dtrace._risks.source
logging.basicConfig()
dtrace._risks.source.COMPILED_SCORES = 0
model = dtrace.LogisticRegression().fit(*dtrace.datasets.make_embeddings(500, 8, 90))
print(model.result_.certified, "dtrace._losses.loops" in sys.modules)
"""


@pytest.mark.parametrize("numba", ["working", "broken", "disabled"])
def test_a_fit_falls_back_on_numpy_if_numba_is_of_no_use(numba, tmp_path):
    if numba == "broken":
        (tmp_path / "numba.py").write_text("raise ImportError('needs another NumPy')")
    environment = os.environ | {"NUMBA_DISABLE_JIT": str(int(numba == "disabled"))}
    run = subprocess.run(
        [sys.executable, "-c", FIT], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.stdout.split() == ["True", str(numba == "working")]
    assert ("needs another NumPy" in run.stderr) == (numba == "broken")


LOOP = """
import resource, sys, numpy as np
from dtrace._losses.loops import _exp
if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
print(round(_exp(np.float32(-1)), 5), len(_exp.stats.cache_hits))
"""


def test_a_full_or_damaged_cache_costs_a_recompile(tmp_path):
    def loads_it(disk="free"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        found = subprocess.check_output([sys.executable, "-c", LOOP, disk], env=environment)
        assert found.split()[0] == b"0.36788"
        return found.split()[1] == b"1"

    assert not loads_it("full") and not loads_it()
    (code,), (index,) = tmp_path.rglob("*.nbc"), tmp_path.rglob("*.nbi")
    content = bytearray(code.read_bytes())
    content[content.index(b"\x7fELF") + 100] ^= 1
    code.write_bytes(content)
    assert not loads_it()
    index.write_bytes(b"")
    assert not loads_it() and loads_it()
