"""Models on a sketch against the risk that they stand for, and against finite differences."""

from contextlib import contextmanager

import dask
import dask.array
import numpy as np
import pytest
import scipy.sparse

import dtrace
from dtrace._linalg import DiagonalCovariance, FactorCovariance, LowRank
from dtrace._risks import Point, source
from dtrace._risks.frame import Columns
from dtrace._risks.sketch.metric import measure
from dtrace._risks.sketch.model import ExactModel, SketchModel
from dtrace._risks.sketch.sketcher import Sampling
from dtrace.datasets import make_embeddings
from dtrace.penalties import Trace
from tests.reference import LOSSES, make_case


@contextmanager
def model_of(case, kind=SketchModel, *, damping=0.0, sparse=False, one_centre=False):
    """A model at a random anchor, with the risk, the anchor and a random step."""
    X = scipy.sparse.csr_array(case.X) if sparse else case.X
    estimator = case.model(standardize=True, random_state=0)
    with estimator._training(X, case.y, case.weight, case.task, [Trace()]) as job:
        job.begin({})
        risk, rng = job.source.risk(), np.random.default_rng(0)
        (W, D), (b, shift) = (
            rng.normal(0, 0.4, (2, *risk.shape)),
            rng.normal(size=(2, risk.shape[1])),
        )
        anchor, ones = Point(W, risk.null_point().b + b / 10), np.ones(len(b))
        sampling = Sampling(Columns(risk.frame.mean, risk.variance), ones, 0.0, 1.0, 0)
        found, sketch = risk.sketcher.evaluate(anchor, sampling)
        metric = measure(risk, sketch, found.curvature.sum(), None)
        model = kind(
            risk, anchor, found, sketch, metric, damping=damping * ones, one_centre=one_centre
        )
        yield model, risk, anchor, (D, shift / 10)


def along(anchor, step, length):
    return Point(anchor.W + length * step[0], anchor.b + length * step[1])


@pytest.fixture(params=["numpy", "compiled"])
def loops(request, monkeypatch):
    monkeypatch.setattr(source, "COMPILED_SCORES", 0 if request.param == "compiled" else np.inf)


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize(("sparse", "tasks"), [(False, 2), (True, 0)])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_models_derivatives_agree_with_finite_differences(loss, sparse, tasks):
    case = make_case(
        loss, n=6_000, d=6, width=12, tasks=tasks or 2 * (loss == "squared"), weighted=True
    )
    case.X[np.abs(case.X) < 0.5] = 0
    with model_of(case, damping=0.2, sparse=sparse, one_centre=True) as (
        model,
        _,
        anchor,
        step,
    ):
        down, at, up = (model.evaluate(along(anchor, step, t)) for t in (1 - 1e-5, 1, 1 + 1e-5))
        hessian = model.whole_hessian(along(anchor, step, 1))
    flat = np.append(*step)
    assert np.append(at.G, at.g) @ flat == pytest.approx((up.value - down.value) / 2e-5, rel=1e-5)
    change = np.append(up.G - down.G, up.g - down.g) / 2e-5
    np.testing.assert_allclose(hessian @ flat, change, atol=1e-6 * np.abs(change).max())


@pytest.mark.parametrize(("length", "accuracy"), [(0.01, 0.1), (1, 0.25)])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_sketch_foretells_the_rise_of_the_risk_above_its_tangent(loss, length, accuracy):
    case = make_case(loss, n=30_000, tasks=2, weighted=True)
    with model_of(case) as (model, risk, anchor, step):
        point, start = along(anchor, step, length), model.evaluate(anchor)
        tangent = start.value + length * np.append(start.G, start.g) @ np.append(*step)
        modelled, exact = model.evaluate(point), risk.evaluate(model.complete(point))
    assert modelled.value - tangent == pytest.approx(exact.value - tangent, rel=accuracy)


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize("sparse", [False, True])
def test_the_exact_model_is_the_risk_with_another_intercept(sparse):
    case = make_case(n=500, weighted=True)
    with model_of(case, ExactModel, sparse=sparse) as (model, risk, anchor, step):
        point = along(anchor, step, 1)
        modelled, exact = model.evaluate(point), risk.evaluate(model.complete(point))
        duals = model.dual(point, modelled), risk.dual(model.complete(point), exact)
    assert modelled.value == pytest.approx(exact.value, rel=1e-12)
    np.testing.assert_allclose(duals[0].G, duals[1].G, atol=1e-12)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("loss", "tasks"), [("multinomial", 0), ("multilabel", 2)])
def test_a_sweep_through_the_factors_gives_the_same_gradient(loss, tasks, sparse, monkeypatch):
    monkeypatch.setattr(source, "COMPILED_SCORES", 0)
    monkeypatch.setattr(SketchModel, "_factors_pay", lambda *_: True)
    case = make_case(loss, n=2_000, d=6, width=12, tasks=tasks, weighted=True)
    with model_of(case, damping=0.2, sparse=sparse) as (model, risk, anchor, (_, shift)):
        A, B = (np.random.default_rng(1).normal(0, 0.5, (side, 3)) for side in risk.shape)
        thin = model.evaluate_factors(A, B, anchor.b + shift)
        value, G, g = model.gradient(LowRank(A, B), anchor.b + shift)
    for found, expected in zip(thin, (value, G @ B, G.T @ A, g), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_large_diagonal_inverse_can_be_applied_twice():
    inverse = DiagonalCovariance(np.ones(1_000)).inverse(np.ones(100), 1.0)
    for _ in range(2):
        np.testing.assert_array_equal(inverse(np.ones((1_000, 100))), 0.5)


def test_factors_and_a_diagonal_invert_exactly():
    rng = np.random.default_rng(0)
    C = FactorCovariance(rng.random(20), rng.standard_normal((20, 3)))
    block, scales = rng.standard_normal((20, 4)), np.array([0, 0.1, 1, 30])
    solved = C.solve(block, scales, 0.01)
    np.testing.assert_allclose(
        C.rows(np.arange(20)) @ solved * scales + 0.01 * solved, block, atol=1e-8
    )


def test_a_streamed_fit_reads_the_rows_once_a_pass_and_agrees_with_a_cached_one(monkeypatch):
    monkeypatch.setattr(source, "COMPILED_SCORES", 0)
    X, y = make_embeddings(6_000, 24, 30)
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    lazy = dask.array.from_array(X, chunks=(1_000, -1)).map_blocks(read, meta=X[:0])
    model = dtrace.LogisticRegression(alpha_ratio=0.002, random_state=0)
    cached = model.fit(X, y).result_
    with dask.config.set({"dtrace.cache-bytes": 0}):
        streamed = model.fit(lazy, y).result_
    assert streamed.certified
    assert streamed.passes <= 30 < streamed.counts["sketch_sweeps"]
    assert sum(reads) == streamed.passes * len(X)
    assert streamed.objective == pytest.approx(cached.objective, rel=1e-4)
