"""A few numbers that describe a model's coefficients, and how they change along a path."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dtrace._linalg import LowRank, svd
from dtrace._models.predictor import Predictor

MAX_LINES = 50


def singular_values(predictor: Predictor) -> np.ndarray:
    """Those of the matrix that maps `transform`'s coordinates to scores."""
    W = predictor.W
    return np.linalg.norm(W.right, axis=0) if isinstance(W, LowRank) else svd(W)[1]


def feature_strengths(predictor: Predictor) -> np.ndarray:
    """Each feature's coefficient, or the Euclidean norm of its coefficients if it has several."""
    W = predictor.W
    if W.shape[1] == 1:
        return W.left @ W.right[0] if isinstance(W, LowRank) else W[:, 0]
    # The right factor's columns are orthogonal, so W need not be formed.
    rows = W.left * singular_values(predictor) if isinstance(W, LowRank) else W
    return np.linalg.norm(rows, axis=1)


def summarise_path(predictors: Sequence[Predictor]) -> dict[str, Any]:
    """The leading singular values and the strongest features, with one row for each model."""
    return outline([*map(singular_values, predictors)], [*map(feature_strengths, predictors)])


def outline(spectra: Sequence[np.ndarray], by_feature: Sequence[np.ndarray]) -> dict[str, Any]:
    """`summarise_path`, from each model's `singular_values` and `feature_strengths`."""
    spectra, strengths = [each[:MAX_LINES] for each in spectra], np.array(by_feature)
    width = max(map(len, spectra))
    peaks = np.abs(strengths).max(axis=0)
    features = np.argsort(-peaks, kind="stable")[: min(MAX_LINES, np.count_nonzero(peaks))]
    return {
        "singular_values": np.array([np.pad(each, (0, width - len(each))) for each in spectra]),
        "features": features,
        "coefficients": strengths[:, features],
    }
