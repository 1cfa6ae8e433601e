"""One page about a fitted model: which tables and plots it gets, and what they say."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dtrace._models.profiles import feature_strengths
from dtrace._version import __version__
from dtrace.plots._convergence import ConvergenceDisplay
from dtrace.plots._drawing import check_model
from dtrace.plots._page import figure, page, paragraph, table
from dtrace.plots._path import PathDisplay, feature_names
from dtrace.plots._subspace import SubspaceDisplay
from dtrace.plots._validation import ValidationCurveDisplay, unnegated

_TOP_FEATURES = 12
# These say nothing of the model, and an address or URL may hold credentials.
_HIDDEN = ("client", "checkpoint", "verbose")
_BASIS = {
    "exact": "The gap bounds (objective - optimum) / objective.",
    "iterative": "The gap bounds (objective - optimum) / objective, by way of a Lanczos estimate.",
    "heuristic": "This penalty's oracle may miss the best atom, so the gap is no bound.",
}


def report(model: Any, metrics: Mapping[str, Any] | None = None) -> str:
    """Describe a fitted model in one HTML page that needs no other file and runs no script.

    Parameters
    ----------
    model : a fitted or loaded dtrace model
    metrics : dict, optional
        Names and values to show in a table, such as scores on test data.

    Returns
    -------
    str
        The page. Write it as UTF-8.
    """
    check_model(model)
    if metrics is not None and not isinstance(metrics, Mapping):
        raise TypeError(
            f"metrics must be a dict of names and values, not {type(metrics).__name__}. "
            "To save the page, write the text that report returns to a file"
        )
    settings = {k: v for k, v in model.get_params(deep=False).items() if k not in _HIDDEN}
    sections = [
        _certificate(model),
        table("Metrics", metrics) if metrics else "",
        _search(model) if hasattr(model, "cv_results_") else "",
        *_plots(model),
        _features(model),
        table("Settings", settings),
    ]
    header = paragraph(_shape(model)) + _verdict(model)
    footer = paragraph(f"Written by dtrace {__version__}.")
    return page(f"dtrace {type(model).__name__}", header, sections, footer)


def _shape(model: Any) -> str:
    schema = model._predictor.schema
    one = {"classes": "class", "labels": "label", "numbers": "output"}[schema.kind]
    counts = [(model.n_features_in_, "feature"), (schema.width, one)]
    counts += [] if schema.tasks is None else [(len(schema.tasks), "task")]
    plurals = {"class": "classes"}
    words = (f"{n:,} {word if n == 1 else plurals.get(word, word + 's')}" for n, word in counts)
    return f"{', '.join(words)}; rank {model.result_.rank}"


def _verdict(model: Any) -> str:
    result = model.result_
    if result.certified:
        text = f"Certified: the objective is within a relative {result.gap:.3g} of the optimum."
        return paragraph(text, "good")
    if result.converged:
        return paragraph(f"Converged, but not certified. {_BASIS['heuristic']}", "warning")
    cause = "reached max_passes" if result.reason == "max_passes" else "made no more progress"
    text = f"Not converged: the solver {cause} at a gap of {result.gap:.3g}, above {model.tol:g}."
    return paragraph(text, "warning")


def _certificate(model: Any) -> str:
    result, radius = model.result_, getattr(model, "radius", None)
    rows = {
        "objective": result.objective,
        "relative duality gap": f"{result.gap:.3g}",
        "certificate": result.certificate,
        **({"alpha": model.alpha_} if radius is None else {"radius": radius}),
        "alpha_max": model.alpha_max_,
        "solver": result.solver,
        "passes over the data": result.passes,
        "rounds": result.rounds,
        "seconds": round(result.seconds, 2),
    }
    return table("Certificate", rows, _BASIS[result.certificate])


def _search(model: Any) -> str:
    name, score = unnegated(model.scoring_, model.best_score_)
    rows = {
        "chosen penalty": model.penalty_,
        "chosen alpha": model.alpha_,
        f"held-out {name}": score,
        "candidates": len(model.cv_results_["alpha"]),
        "splits": model.n_splits_,
    }
    at_end = len(model.alphas_) > 1 and model.alpha_ == model.alphas_[-1]
    note = "The smallest alpha was chosen, so a smaller one may do better." if at_end else ""
    return table("Cross-validation", rows, note)


def _features(model: Any) -> str:
    strengths = feature_strengths(model._predictor)
    used = np.count_nonzero(strengths)
    if not used:
        return ""
    top = np.argsort(-np.abs(strengths), kind="stable")[: min(used, _TOP_FEATURES)]
    single = model._predictor.W.shape[1] == 1
    what = "Coefficients" if single else "The norm of each feature's coefficients"
    note = f"{what}, in the features' own units, so a rare or small feature can rank high."
    if used < len(strengths):
        note += f" The model uses {used:,} of the {len(strengths):,} features."
    rows = list(zip(feature_names(model, top), strengths[top], strict=True))
    return table("Largest coefficients", rows, note)


def _plots(model: Any) -> Iterator[str]:
    if model._predictor.W.shape[1] > 1:
        yield figure(
            "The learned subspace",
            lambda ax: SubspaceDisplay.from_estimator(model, ax=ax),
            "Points that lie together score rows alike, along the strongest directions.",
        )
    searched = hasattr(model, "cv_results_")
    if searched:
        yield figure(
            "Validation curve",
            lambda ax: ValidationCurveDisplay.from_estimator(model, ax=ax),
            "The penalty weakens from left to right.",
        )
        yield figure(
            "Path",
            lambda ax: PathDisplay.from_estimator(model, ax=ax),
            "How the model grows as alpha falls, on the training rows of the first split.",
        )
    # A fit from a Gram matrix takes all its steps after one pass.
    work = "passes" if len({record.passes for record in model.result_.history}) > 1 else "steps"
    note = "The final fit. Passes and time count from the start of the search." if searched else ""
    yield figure(
        f"Convergence in {work}",
        lambda ax: ConvergenceDisplay.from_estimator(model, ax=ax, against=work),
        note,
    )
    yield figure(
        "Convergence in time",
        lambda ax: ConvergenceDisplay.from_estimator(model, ax=ax, against="seconds"),
        "",
    )
