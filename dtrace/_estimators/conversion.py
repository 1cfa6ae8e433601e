"""From a fitted model to scikit-learn's own estimators, which need no dtrace."""

import operator
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from dtrace._data import Rows
from dtrace._data.targets.schema import Schema
from dtrace._linalg import LowRank, dense
from dtrace._models.predictor import Predictor, of_known_tasks


def to_sklearn(
    predictor: Predictor, feature_names: np.ndarray | None, task: Any, preprocessing: dict[str, Any]
) -> Any:
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer, Normalizer

    if predictor.fallback is not None and task is not None and np.ndim(task) == 0:
        row = Rows(0, 1, None, task=np.array([task]))
        if not of_known_tasks(predictor.schema, row).all():
            predictor, task = predictor.fallback, None
    steps = []
    if total := preprocessing.get("normalize"):
        steps += [Normalizer("l1"), FunctionTransformer(partial(operator.mul, total))]
    if preprocessing.get("log1p"):
        steps.append(FunctionTransformer(np.log1p, validate=True, accept_sparse=True))
    if not steps:
        return _linear_model(predictor, feature_names, task)
    _fitted(steps[0], **_features(predictor, feature_names))
    return make_pipeline(*steps, _linear_model(predictor, None, task))


def _features(predictor: Predictor, names: np.ndarray | None) -> dict[str, Any]:
    """The attributes by which an estimator checks its input."""
    known = {} if names is None else {"feature_names_in_": np.array(names, object)}
    return {"n_features_in_": predictor.W.shape[0]} | known


def _linear_model(predictor: Predictor, feature_names: np.ndarray | None, task: Any) -> Any:
    from sklearn import linear_model
    from sklearn.base import clone
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.utils import get_tags

    schema, W = predictor.schema, predictor.W
    columns = _columns_of(schema, task)
    own = LowRank(W.left, W.right[columns]) if isinstance(W, LowRank) else W[:, columns]
    coef, intercept = np.array(dense(own).T, order="C"), predictor.b[columns].copy()
    features = _features(predictor, feature_names)

    if not predictor.family.bounded:
        which: Any = 0 if schema.vector else slice(None)
        blank = getattr(linear_model, predictor.family.in_sklearn)()
        if get_tags(blank).target_tags.multi_output:
            return _fitted(blank, coef_=coef[which], intercept_=intercept[which], **features)
        linked = clone(blank).fit([[0.0]], [1.0])  # Only `fit` gives such a model its link.
        members = [
            _fitted(copy(linked), coef_=w, intercept_=b, **features)
            for w, b in zip(coef, intercept, strict=True)
        ]
        if schema.vector:
            return members[0]
        return _fitted(MultiOutputRegressor(blank), estimators_=members, **features)
    if schema.classes is None:
        return _one_for_each_label(coef, intercept, features)
    classes = schema.classes[
        slice(None) if schema.pairs is None else schema.pairs[columns] % schema.width
    ]
    if len(classes) == 1:
        raise ValueError(
            f"task {task!r} has the one class {classes.tolist()[0]!r}, and scikit-learn's "
            "LogisticRegression needs two"
        )
    if len(classes) == 2:  # scikit-learn keeps only the difference of the two scores.
        coef, intercept = np.diff(coef, axis=0), np.diff(intercept)
    return _logistic(coef, intercept, classes.copy(), features)


def _columns_of(schema: Schema, task: Any) -> slice:
    if schema.tasks is None:
        if task is not None:
            raise ValueError("task was given, but the model was fitted without tasks")
        return slice(None)
    tasks = schema.tasks.tolist()
    if task is None:
        raise ValueError(
            "scikit-learn's estimators know nothing of tasks, so a model with tasks is converted "
            f"one task at a time: call to_sklearn(task={tasks[0]!r}), and so on for each of tasks_"
        )
    found = np.flatnonzero(schema.tasks == task if np.ndim(task) == 0 else [])
    if not len(found):
        raise ValueError(f"task must be one of tasks_, such as {tasks[0]!r}, not {task!r}")
    return slice(*schema.offsets[found[0] : found[0] + 2])


def _one_for_each_label(coef: np.ndarray, intercept: np.ndarray, features: dict[str, Any]) -> Any:
    from sklearn.linear_model import LogisticRegression
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.preprocessing import LabelBinarizer

    count = len(coef)
    members = [_logistic(coef[[k]], intercept[[k]], np.arange(2), features) for k in range(count)]
    # Fitted on any 0/1 matrix of this width, it marks the problem as one of several labels.
    binarizer = LabelBinarizer(sparse_output=True).fit(np.eye(2, count, dtype=int))
    return _fitted(
        OneVsRestClassifier(LogisticRegression()),
        estimators_=members,
        label_binarizer_=binarizer,
        classes_=binarizer.classes_,
        **features,
    )


def _logistic(
    coef: np.ndarray, intercept: np.ndarray, classes: np.ndarray, features: dict[str, Any]
) -> Any:
    from sklearn.linear_model import LogisticRegression

    fitted = {"coef_": coef, "intercept_": intercept, "n_iter_": np.zeros(1, np.int32)}
    return _fitted(LogisticRegression(), classes_=classes, **fitted, **features)


def _fitted(estimator: Any, **attributes: Any) -> Any:
    vars(estimator).update(attributes)
    return estimator
