"""Regularisation paths."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from dtrace._estimators import parameters
from dtrace._estimators.fitting import OneAlpha, warn_if_short
from dtrace._jobs.label_blocks import label_blocks
from dtrace._jobs.solving import certify
from dtrace.penalties import _registry

Model = TypeVar("Model", bound=OneAlpha)


def path(
    model: Model,
    X: Any,
    y: Any = None,
    alphas: Sequence[float] | None = None,
    n_alphas: int = 20,
    min_ratio: float = 0.01,
    *,
    sample_weight: Any = None,
    task: Any = None,
    offset: Any = None,
) -> list[Model]:
    """Fit copies of a model at many alphas, for little more than the cost of a few fits.

    Each starts from its neighbour, several share each pass, and every one is certified. The path
    may take the model's `max_passes` for each alpha, and its `max_time` in all. The alphas that it
    has no time for get the latest model, which is not certified.

    Parameters
    ----------
    model : LogisticRegression, LinearRegression or PoissonRegression
        The settings to use. It is left as it is.
    X, y, sample_weight, task, offset
        As for `fit`.
    alphas : list of float, optional
        By default, `n_alphas` values from alpha_max down to `min_ratio` times it, in equal ratios.

    Returns
    -------
    list of fitted models, largest alpha first
    """
    if not isinstance(model, OneAlpha):
        raise TypeError(
            "model must be a dtrace LogisticRegression, LinearRegression or PoissonRegression, "
            f"not {model!r}"
        )
    if model.radius is not None:
        raise ValueError("a path varies alpha, so the model must not have a radius")
    spacing = {"alphas": alphas, "n_alphas": n_alphas, "min_ratio": min_ratio}
    parameters.check(spacing)
    penalty = _registry.resolve(model.penalty)

    with model._training(X, y, sample_weight, task, [penalty], offset) as training:
        if blocks := label_blocks(training, penalty, job := {"job": "path", **spacing}):
            fits = blocks.solve(grid(spacing, blocks.alpha_max() if alphas is None else 0.0))
        else:
            training.begin(job)
            objective = training.objective(penalty)
            alpha_max = training.remember("alpha_max", objective.alpha_max)
            fits = certify(training, objective, grid(spacing, alpha_max), alpha_max, stage="fit")

    warn_if_short([fit.result for fit in fits], training)
    return [
        clone(model).set_params(alpha=f.alpha, checkpoint=None)._adopt_trained(f, training.dataset)
        for f in fits
    ]


def grid(spacing: dict[str, Any], alpha_max: float) -> list[float]:
    """The alphas that the parameters ask for, largest first."""
    if spacing["alphas"] is not None:
        return sorted(map(float, spacing["alphas"]), reverse=True)
    ratios = np.geomspace(1, spacing["min_ratio"], spacing["n_alphas"])
    return ((alpha_max or 1.0) * ratios).tolist()
