"""Least squares and Poisson regression, with one output, many outputs, or one task a row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from dtrace._estimators.fitting import OneAlpha, Trainable
from dtrace._formats.archive import PathOrUrl
from dtrace._losses import Family, Poisson, Squared
from dtrace.penalties import Penalty


class Regressor(MultiOutputMixin, RegressorMixin, Trainable):
    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        offset: Any = None,
    ) -> float:
        """The coefficient of determination, averaged over the outputs."""
        return self._metrics(X, y, sample_weight, task, offset)["r2"]

    def _family(self, target_shape: tuple[int, ...]) -> Family:
        return Squared()


class CountRegressor(Regressor):
    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        offset: Any = None,
    ) -> float:
        """D², the share of the Poisson deviance that is explained, averaged over the outputs."""
        return self._metrics(X, y, sample_weight, task, offset)["d2_poisson"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _family(self, target_shape: tuple[int, ...]) -> Family:
        return Poisson()


class OneAlphaRegression(OneAlpha):
    """The parameters that all regressions at one alpha have."""

    def __init__(
        self,
        alpha: float | Sequence[float] | np.ndarray | None = None,
        *,
        alpha_ratio: float = 0.01,
        penalty: str | Penalty = "trace",
        radius: float | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        missing_targets: str = "raise",
        unseen_tasks: str = "raise",
        solver: str = "auto",
        tol: float = 1e-4,
        max_passes: int = 20_000,
        client: Any = None,
        checkpoint: PathOrUrl | None = None,
        warm_start: bool = False,
        random_state: Any = 0,
        verbose: bool = False,
        max_time: float | None = None,
    ) -> None:
        self.alpha = alpha
        self.alpha_ratio = alpha_ratio
        self.penalty = penalty
        self.radius = radius
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.missing_targets = missing_targets
        self.unseen_tasks = unseen_tasks
        self.solver = solver
        self.tol = tol
        self.max_passes = max_passes
        self.client = client
        self.checkpoint = checkpoint
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.max_time = max_time


class LinearRegression(Regressor, OneAlphaRegression):
    """Least squares under the trace norm or another penalty, with a certified optimum.

    It minimises half the weighted mean squared error, summed over the outputs, plus alpha times
    the penalty. Without tasks and with up to 2,048 features, it reads the data once.

    The parameters and attributes are those of `LogisticRegression`, less the ones about classes.
    For a vector y without tasks, `coef_` has the shape (n_features,) and `intercept_` is a float.
    With `penalty="l2"`, `alpha` may be a vector, with a value for each output.
    """


class PoissonRegression(CountRegressor, OneAlphaRegression):
    """Regression for counts with a log link, under the trace norm or another penalty, certified.

    It minimises half the weighted mean Poisson deviance, summed over the outputs, plus alpha times
    the penalty. y may hold any numbers that are not negative, and `predict` gives their means.
    Under the trace norm, this is reduced-rank regression for counts.

    The parameters and attributes are those of `LinearRegression`.
    """
