"""A family written as CONTRIBUTING.md says trains, predicts by its link, and is saved."""

import numpy as np
import pytest
from scipy.special import expit, logit, xlogy
from sklearn.linear_model import LogisticRegression

import dtrace
from dtrace._estimators.loading import ESTIMATORS
from dtrace._losses import FAMILIES, Family, MultiLabel, logistic
from dtrace._losses.family import first_fault


class Shares(Family):
    """Proportions, with a logit link. It has only the members in the page's table."""

    name, kind = "shares", "numbers"
    scoring, score_words, in_sklearn = "neg_mean_squared_error", "the log-odds", ""
    variance, null_intercept = MultiLabel.variance, MultiLabel.null_intercept
    divergence, repair, tilted = MultiLabel.divergence, MultiLabel.repair, MultiLabel.tilted

    def to_means(self, scores):
        return expit(scores)

    def to_scores(self, means):
        return logit(means)

    def fault(self, y):
        return first_fault(y, "y must hold shares", lambda y: (y < 0) | (y > 1))

    def evaluate(self, scores, y, weight):
        losses = np.logaddexp(0, scores) - y * scores + xlogy(y, y) + xlogy(1 - y, 1 - y)
        expit(scores, out=scores)
        return logistic.loss_sums(np.maximum(losses, 0), weight)


class ShareRegression(dtrace.LinearRegression):
    def _family(self, target_shape):
        return Shares()


def test_a_new_family_predicts_by_its_own_link(tmp_path, monkeypatch):
    monkeypatch.setitem(FAMILIES, "shares", Shares())
    monkeypatch.setitem(ESTIMATORS, "ShareRegression", ShareRegression)
    random = np.random.default_rng(0)
    X = random.normal(size=(150, 3))
    y = expit(X @ [2, -1, 0] + random.normal(size=150))
    ShareRegression(1 / 150, penalty="l2", tol=1e-8).fit(X, y).save(tmp_path / "model")

    # A share is a row of each class, with the share and the rest as their weights.
    peer = LogisticRegression(tol=1e-10)
    peer.fit(np.vstack([X, X]), np.repeat([1, 0], 150), np.concatenate([y, 1 - y]))
    expected, model = peer.predict_proba(X)[:, 1], dtrace.load(tmp_path / "model")
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-3)
    error = model.evaluate(X, y)["mean_squared_error"]
    assert error == pytest.approx(np.mean((y - expected) ** 2), rel=0.01)
    free = dtrace.penalties.Weighted("l1", [0, 1, 1])
    assert ShareRegression(0.01, penalty=free).fit(X, y, offset=X[:, 2]).result_.certified
    with pytest.raises(ValueError, match="must hold shares"):
        ShareRegression().fit(X, y + 1)
