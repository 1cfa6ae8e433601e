"""A model common to all tasks, and its use for a task that training never saw."""

import cvxpy as cp
import numpy as np
import pytest

import dtrace
from dtrace.penalties import CommonPlus
from tests.reference import LOSSES, make_case

NORMS = {"trace": cp.normNuc, "l2": lambda W: cp.sum_squares(W) / 2}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", NORMS)
def test_the_optimum(loss, name):
    case = make_case(loss, d=4, width=2, tasks=3)

    def penalty(W):
        common = sum(W[:, 2 * t : 2 * t + 2] for t in range(3)) / 3
        return NORMS[name](W - cp.hstack([common] * 3)) + 0.3 * NORMS[name](common)

    model = case.fit(alpha=0.05, penalty=CommonPlus(name, 0.3), tol=1e-6)
    objective = case.risk(model) + 0.05 * penalty(cp.Constant(model.coef_.T)).value
    assert model.result_.certified
    assert model.result_.objective == pytest.approx(objective, rel=1e-7)
    assert objective == pytest.approx(case.optimum(0.05, penalty), rel=3e-6)


def test_an_unseen_task_gets_the_mean_model_only_on_request(tmp_path):
    case = make_case("squared", width=1, tasks=4)
    case.y, X, tasks = case.y[:, 0], case.X[:2], [1, 9]
    model = case.fit(penalty=CommonPlus("l2"))
    with pytest.raises(ValueError, match="unseen_tasks"):
        model.predict(X, task=tasks)
    model.set_params(unseen_tasks="common").save(tmp_path / "m")
    each = X @ model.coef_.T + model.intercept_
    for one in (model, dtrace.load(tmp_path / "m")):
        np.testing.assert_allclose(one.predict(X, task=tasks), [each[0, 1], each[1].mean()])
    assert model.evaluate(X, case.y[:2], task=tasks)["r2"] == pytest.approx(
        1 - np.mean((case.y[:2] - [each[0, 1], each[1].mean()]) ** 2) / case.y[:2].var()
    )


def test_a_class_that_one_task_lacks_stays_likely_in_an_unseen_one():
    case = make_case(n=300, tasks=3)
    case.y[(case.task == 0) & (case.y == 2)] = 0
    model = case.fit(alpha_ratio=0.3, unseen_tasks="common")
    centre = case.X.mean(axis=0, keepdims=True)
    known = model.predict_proba(centre.repeat(3, axis=0), task=[0, 1, 2])
    np.testing.assert_allclose(model.predict_proba(centre, task=[7])[0], known.mean(axis=0))
