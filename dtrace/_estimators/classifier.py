"""Multinomial, multi-label and multi-task logistic regression."""

import warnings
from typing import Any

from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning

from dtrace._estimators.decisions import Decisions
from dtrace._estimators.fitting import OneAlpha, Trainable
from dtrace._formats.archive import PathOrUrl
from dtrace._losses import Family, MultiLabel, Multinomial
from dtrace._losses.soft import Distributions, SmoothedClasses, SmoothedLabels
from dtrace.penalties import Penalty


class Classifier(ClassifierMixin, Decisions, Trainable):
    # The defaults also serve a model that was pickled before these were parameters.
    soft_labels = False
    label_smoothing = 0.0

    def decision_function(self, X: Any, task: Any = None, *, offset: Any = None) -> Any:
        """The scores, one column a class or label. For two classes, their difference."""
        return self._apply("decision_function", X, task, offset=offset)

    def predict_proba(self, X: Any, task: Any = None, *, offset: Any = None) -> Any:
        """The probability of each class in `classes_`, or of each label."""
        return self._apply("predict_proba", X, task, offset=offset)

    def predict_log_proba(self, X: Any, task: Any = None, *, offset: Any = None) -> Any:
        """The logarithms of those probabilities, exact even where they would round to zero."""
        return self._apply("predict_log_proba", X, task, offset=offset)

    def predict_top_k(
        self, X: Any, k: int, task: Any = None, *, offset: Any = None
    ) -> tuple[Any, Any]:
        """Each row's k likeliest classes or labels, best first, and their probabilities.

        Both have the shape (n_rows, k), and the scores of all rows are never held at once.
        """
        return self._top_k(X, k, task, offset)

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        offset: Any = None,
    ) -> float:
        """The accuracy. With several labels, a row counts only if all of them are right."""
        return self._metrics(X, y, sample_weight, task, offset)["accuracy"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _family(self, target_shape: tuple[int, ...]) -> Family:
        smoothing = self.label_smoothing
        if self.soft_labels:
            if target_shape in ((), (1,)):
                raise ValueError("soft_labels=True needs a matrix y, with a column for each class")
            return Distributions(smoothing)
        if target_shape == (1,):
            message = "A column-vector y was passed when a 1d array was expected."
            warnings.warn(message, DataConversionWarning, stacklevel=4)
        if target_shape in ((), (1,)):
            return SmoothedClasses(smoothing) if smoothing else Multinomial()
        return SmoothedLabels(smoothing) if smoothing else MultiLabel()


class LogisticRegression(Classifier, OneAlpha):
    """Logistic regression under the trace norm or another penalty, with a certified optimum.

    It minimises the weighted mean loss plus alpha times the penalty. A vector y gives the
    multinomial loss, and a 0/1 matrix the multi-label loss.

    Parameters
    ----------
    alpha : float, optional
        The weight of the penalty. None means `alpha_ratio * alpha_max_`.
    alpha_ratio : float
        alpha as a share of `alpha_max_`, the smallest alpha that gives all-zero coefficients.
        Where none does, as with "l2", the penalty's class says what stands in for it.
    penalty : {"trace", "l1", "l2", "group"} or dtrace.penalties.Penalty
    radius : float, optional
        Constrain the penalty to be at most this, instead of weighing it by alpha.
    fit_intercept : bool
        The intercept is never penalised.
    standardize : bool
        Penalise the coefficients as if each feature had unit variance. `coef_` is in the original
        units either way.
    class_weight : "balanced" or dict, optional
    task_labels : {"shared", "own"}
        Whether every task has all the classes, or only those that occur in it.
    missing_targets : {"raise", "ignore"}
        With "ignore", NaN in a matrix y is an entry that was not measured, and adds no loss.
    unseen_tasks : {"raise", "common"}
        With "common", a task that training never saw is predicted by the mean of all tasks' models.
        It may be set after fitting.
    solver : str
        "auto" picks the best. "r1d" is the reference, and "prox" the baseline.
    tol : float
        Stop once the relative duality gap is at most this.
    max_passes : int
        The limit on sweeps over the data. The first certificate is made whatever the limit.
    client : distributed.Client or "threads", optional
        None means the active client if there is one, else local threads.
    checkpoint : path or URL, optional
        A folder for the fit's progress. The same call resumes from it.
    warm_start : bool
        Start from the last solution.
    random_state : int
        Seeds the sample of rows, which changes the route and not the answer.
    verbose : bool
        Show progress.
    soft_labels : bool
        Each row of a matrix y is a distribution over the classes, such as a larger model predicts.
    label_smoothing : float
        The share of each target that training spreads evenly over all classes or, for a label,
        over 0 and 1.
    allow_singletons : bool
        Fit even if nearly every one of over 1,000 rows has a class of its own, as ids would.
    max_time : float, optional
        After this many seconds, end with the best model so far, which is not certified. The pass
        under way and the first certificate are finished whatever the time.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns, n_features)
        One row a class or label. With tasks, those of each task in turn.
    intercept_ : ndarray of shape (n_columns,)
    components_ : ndarray of shape (rank, n_features)
    loadings_ : ndarray of shape (n_columns, rank)
    singular_values_ : ndarray of shape (rank,)
    classes_, tasks_ : ndarray
    common_coef_, common_intercept_ : ndarray
        With tasks, the mean of their models.
    alpha_, alpha_max_ : float
    result_ : dtrace.Result
    preprocessing_ : dict or None
        The layer, target and normalisation that the training data was opened with, which
        prediction repeats.
    metadata_ : dict
        Your own notes, which `save` and `load` keep.
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        alpha_ratio: float = 0.01,
        penalty: str | Penalty = "trace",
        radius: float | None = None,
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
        warm_start: bool = False,
        random_state: Any = 0,
        verbose: bool = False,
        soft_labels: bool = False,
        label_smoothing: float = 0.0,
        allow_singletons: bool = False,
        max_time: float | None = None,
    ) -> None:
        self.alpha = alpha
        self.alpha_ratio = alpha_ratio
        self.penalty = penalty
        self.radius = radius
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
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.soft_labels = soft_labels
        self.label_smoothing = label_smoothing
        self.allow_singletons = allow_singletons
        self.max_time = max_time
