"""Folds share their passes, among them those that find the intercept under offsets."""

import numpy as np
import pytest

from dtrace import LogisticRegressionCV


@pytest.mark.timeout(120)
def test_folds_find_their_intercepts_side_by_side():
    random = np.random.default_rng(0)
    X, offset = random.normal(size=(90, 3)), random.normal(size=90)
    y = X[:, 0] + offset + random.logistic(size=90) > 0
    model = LogisticRegressionCV(penalty="l2", alphas=[1.0, 0.1], cv=3).fit(X, y, offset=offset)
    assert model.predict_proba(X, offset=offset)[:, 1].mean() == pytest.approx(y.mean(), abs=0.01)
