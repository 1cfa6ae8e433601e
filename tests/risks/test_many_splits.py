import tracemalloc

import numpy as np
import pytest
from sklearn.model_selection import LeaveOneOut, ShuffleSplit, cross_val_score

import dtrace


@pytest.mark.filterwarnings("ignore:The chosen model")
@pytest.mark.parametrize("cv", [LeaveOneOut(), ShuffleSplit(45, test_size=0.4, random_state=0)])
def test_many_splits_do_not_hold_a_gram_matrix_each(cv):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(45, 240)), random.normal(size=45)
    search = dtrace.LinearRegressionCV([0.3], penalty="l1", cv=cv, tol=1e-9)
    tracemalloc.start()
    try:
        search.fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 35 * 8 * 240**2

    plain, some = dtrace.LinearRegression(0.3, penalty="l1", tol=1e-9), [0, 13, 44]
    splits = [list(cv.split(X))[each] for each in some]
    expected = cross_val_score(plain, X, y, cv=splits, scoring="neg_mean_squared_error")
    np.testing.assert_allclose(search.scores_[0, some], expected, rtol=1e-2)
