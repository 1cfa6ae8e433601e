"""The estimators that choose alpha by cross-validation."""

from collections.abc import Sequence
from typing import Any

from dtrace._estimators.classifier import Classifier, LogisticRegression
from dtrace._estimators.regressor import (
    CountRegressor,
    LinearRegression,
    PoissonRegression,
    Regressor,
)
from dtrace._estimators.search import AlphaSearch
from dtrace._formats.archive import PathOrUrl
from dtrace.penalties import Penalty


class LogisticRegressionCV(Classifier, AlphaSearch):
    """`LogisticRegression` with alpha, or the penalty too, chosen on held-out rows, out of core.

    Folds are masks on the rows, so the data is never copied. The parameters that are not listed
    are those of `LogisticRegression`.

    Parameters
    ----------
    alphas : list of float, optional
        By default, `n_alphas` values from alpha_max down to `min_ratio` times it, in equal ratios.
    cv : int, scikit-learn splitter, or list of (train, test) rows
        A number gives that many folds, stratified by task and class and seeded by `random_state`.
        With `groups`, the folds hold whole groups, and are no more than the groups.
    scoring : str or scorer, optional
        The default is "neg_log_loss". That, "accuracy", "balanced_accuracy", "f1_macro",
        "f1_micro" and "f1_weighted" run out of core, as do "precision_at_K", "recall_at_K",
        "ndcg_at_K" (any K) and "mean_average_precision" for labels. Any other gathers each test
        fold in memory.
    one_standard_error : bool
        Take the largest alpha whose mean score is within one standard error of the best.
    penalty : "auto", str, Penalty, or a list of them
        With a list, the penalty is chosen too. "auto" searches from ridge to the trace norm, with
        no grid, takes the best that it tried, and calibrates its probabilities. With many rows it
        uses only some of the folds. `Weighted("auto", factors)` searches with those factors.

    Attributes
    ----------
    alpha_, penalty_, best_score_
        What was chosen, and its mean held-out score by the metric `scoring_`.
    scale_ : float
        The factor by which "auto" calibrated the model, else 1. It multiplies `coef_`, and the
        distance of `intercept_` from that of the baseline.
    baseline_score_ : float
        The held-out score of a model that ignores the features.
    concerns_ : list of str
        What the search found that should make you doubt the model. Each was warned of.
    task_results_ : dict
        With tasks, each one's held-out rows and scores at `alpha_`, ready for `pandas.DataFrame`.
    alphas_ : ndarray of shape (n_alphas,)
    scores_ : ndarray of shape (n_alphas, n_splits_)
        The chosen penalty's path, and its scores.
    path_summary_ : dict
        That path on the first split, one row an alpha: up to 50 "singular_values", and the
        "coefficients" (their norms, if a feature has several) of the strongest 50 "features".
    cv_results_ : dict
        Every candidate's scores, ready for `pandas.DataFrame`.
    result_ : dtrace.Result
        That of the final fit before `scale_`, with the passes of the whole search.
    """

    _one_alpha = LogisticRegression

    def __init__(
        self,
        alphas: Sequence[float] | None = None,
        *,
        n_alphas: int = 20,
        min_ratio: float = 0.001,
        cv: Any = 5,
        scoring: Any = None,
        one_standard_error: bool = False,
        penalty: str | Penalty | Sequence[str | Penalty] = "trace",
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: str | dict[Any, float] | None = None,
        task_labels: str = "shared",
        missing_targets: str = "raise",
        unseen_tasks: str = "raise",
        solver: str = "auto",
        tol: float = 1e-4,
        max_passes: int = 20_000,
        client: Any = None,
        checkpoint: PathOrUrl | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        soft_labels: bool = False,
        label_smoothing: float = 0.0,
        allow_singletons: bool = False,
        max_time: float | None = None,
    ) -> None:
        self.alphas = alphas
        self.n_alphas = n_alphas
        self.min_ratio = min_ratio
        self.cv = cv
        self.scoring = scoring
        self.one_standard_error = one_standard_error
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.class_weight = class_weight
        self.task_labels = task_labels
        self.missing_targets = missing_targets
        self.unseen_tasks = unseen_tasks
        self.solver = solver
        self.tol = tol
        self.max_passes = max_passes
        self.client = client
        self.checkpoint = checkpoint
        self.random_state = random_state
        self.verbose = verbose
        self.soft_labels = soft_labels
        self.label_smoothing = label_smoothing
        self.allow_singletons = allow_singletons
        self.max_time = max_time


class RegressionSearch(AlphaSearch):
    """The parameters that all searches for a regression have."""

    def __init__(
        self,
        alphas: Sequence[float] | None = None,
        *,
        n_alphas: int = 20,
        min_ratio: float = 0.001,
        cv: Any = 5,
        scoring: Any = None,
        one_standard_error: bool = False,
        penalty: str | Penalty | Sequence[str | Penalty] = "trace",
        fit_intercept: bool = True,
        standardize: bool = False,
        missing_targets: str = "raise",
        unseen_tasks: str = "raise",
        solver: str = "auto",
        tol: float = 1e-4,
        max_passes: int = 20_000,
        client: Any = None,
        checkpoint: PathOrUrl | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        max_time: float | None = None,
    ) -> None:
        self.alphas = alphas
        self.n_alphas = n_alphas
        self.min_ratio = min_ratio
        self.cv = cv
        self.scoring = scoring
        self.one_standard_error = one_standard_error
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.missing_targets = missing_targets
        self.unseen_tasks = unseen_tasks
        self.solver = solver
        self.tol = tol
        self.max_passes = max_passes
        self.client = client
        self.checkpoint = checkpoint
        self.random_state = random_state
        self.verbose = verbose
        self.max_time = max_time


class LinearRegressionCV(Regressor, RegressionSearch):
    """`LinearRegression` with alpha chosen on held-out rows, as in `LogisticRegressionCV`.

    Where `LinearRegression` reads the data once, this reads it twice for every ten folds,
    however many alphas there are. The default `scoring` is "neg_mean_squared_error". That,
    "r2", "neg_root_mean_squared_error" and "neg_mean_absolute_error" run out of core.

    Parameters
    ----------
    alpha_per_target : bool
        With the penalty "l2" or "auto", choose an alpha for each output. `alpha_` is then a vector,
        and `scores_` are those of one alpha for all. With "l2" each output takes its best of
        `alphas`, which by default begin at 1,000 times alpha_max. "auto" is ridge too: it spans all
        alphas that matter, and pools the evidence of the outputs, so that one without signal gets
        about its mean. There must be no tasks or missing targets, `scoring` must be one of those
        four, and a square matrix of the features, or of the rows, must fit in memory.
    """

    _one_alpha = LinearRegression
    # The default also serves a model that was pickled before this was a parameter.
    alpha_per_target = False

    def __init__(
        self,
        alphas: Sequence[float] | None = None,
        *,
        n_alphas: int = 20,
        min_ratio: float = 0.001,
        cv: Any = 5,
        scoring: Any = None,
        one_standard_error: bool = False,
        penalty: str | Penalty | Sequence[str | Penalty] = "trace",
        fit_intercept: bool = True,
        standardize: bool = False,
        missing_targets: str = "raise",
        unseen_tasks: str = "raise",
        solver: str = "auto",
        tol: float = 1e-4,
        max_passes: int = 20_000,
        client: Any = None,
        checkpoint: PathOrUrl | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        max_time: float | None = None,
        alpha_per_target: bool = False,
    ) -> None:
        super().__init__(
            alphas=alphas,
            n_alphas=n_alphas,
            min_ratio=min_ratio,
            cv=cv,
            scoring=scoring,
            one_standard_error=one_standard_error,
            penalty=penalty,
            fit_intercept=fit_intercept,
            standardize=standardize,
            missing_targets=missing_targets,
            unseen_tasks=unseen_tasks,
            solver=solver,
            tol=tol,
            max_passes=max_passes,
            client=client,
            checkpoint=checkpoint,
            random_state=random_state,
            verbose=verbose,
            max_time=max_time,
        )
        self.alpha_per_target = alpha_per_target


class PoissonRegressionCV(CountRegressor, RegressionSearch):
    """`PoissonRegression` with alpha chosen on held-out rows, as in `LogisticRegressionCV`.

    The default `scoring` is "neg_mean_poisson_deviance". That, "d2_poisson" and the metrics of
    `LinearRegressionCV` run out of core.
    """

    _one_alpha = PoissonRegression
