"""The mean of the tasks' models, for a task that training never saw."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.special import expit, logit

from dtrace._linalg import LowRank, dense
from dtrace._losses.logistic import ABSENT
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor


def mean_of_tasks(fit: Fit) -> Predictor:
    """A model without tasks. For the mean row, it predicts the mean of what the tasks do.

    The mean of the intercepts would not do: that of a class which a task lacks is all but -inf.
    """
    schema, W = fit.predictor.schema, fit.predictor.W
    K, n_tasks = schema.n_columns, len(schema.offsets) - 1
    classes = (np.arange(K) if schema.pairs is None else schema.pairs) % schema.width
    members = scipy.sparse.csr_array((np.ones(K), (classes, np.arange(K))))
    centre = np.zeros(W.shape[0])
    if fit.training is not None and fit.predictor.b.any():
        centre = fit.training.mean
    if isinstance(W, LowRank):
        total, scores = dense(LowRank(W.left, members @ W.right)), W.right @ (centre @ W.left)
    else:
        total, scores = W @ members.T, centre @ W
    common, scores = total / np.bincount(classes), scores + fit.predictor.b

    if schema.kind == "numbers" or not fit.predictor.b.any():
        typical = members @ scores / n_tasks
    elif schema.kind == "labels":
        typical = logit(np.clip(members @ expit(scores) / n_tasks, ABSENT, 1 - np.finfo(float).eps))
    else:
        normalisers = np.logaddexp.reduceat(scores, schema.offsets[:-1])
        chances = np.exp(scores - np.repeat(normalisers, np.diff(schema.offsets)))
        typical = np.log(np.maximum(members @ chances / n_tasks, ABSENT))
    return Predictor(replace(schema, tasks=None, pairs=None), common, typical - centre @ common)
