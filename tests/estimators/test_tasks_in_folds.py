"""Cross-validation when a fold leaves a task with no rows to train on."""

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold

import dtrace
from tests.reference import make_case


def test_the_scores_do_not_depend_on_the_origin_of_y():
    case = make_case("squared", n=40, d=3, width=2, tasks=2)
    case.task[0] = 2
    model = dtrace.LinearRegressionCV(n_alphas=2, min_ratio=0.3, cv=2, tol=1e-6)
    near, far = (model.fit(case.X, case.y + y0, task=case.task).scores_ for y0 in (0, [100, -50]))
    np.testing.assert_allclose(near, far, rtol=1e-3)


def test_holding_out_whole_tasks_is_refused():
    case = make_case("squared", tasks=4)
    with pytest.raises(ValueError, match="tests only on tasks that it does not train on"):
        dtrace.LinearRegressionCV(cv=GroupKFold(2)).fit(
            case.X, case.y, task=case.task, groups=case.task
        )
