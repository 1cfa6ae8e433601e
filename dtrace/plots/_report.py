"""One page about a fitted model, in the order in which people ask: is it good, and why not?"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from dtrace._data.validation import is_pandas
from dtrace._estimators.base import unpacked
from dtrace._estimators.evaluation import Batch, Evaluation
from dtrace._estimators.names import NOUNS, feature_names, unpenalised, with_feature_names
from dtrace._linalg import LowRank
from dtrace._models.profiles import MAX_LINES
from dtrace._version import __version__
from dtrace.plots import _certificate, _coefficients, _decisions, _mistakes, _quality
from dtrace.plots._columns import name_columns
from dtrace.plots._drawing import check_model
from dtrace.plots._page import chapter, counted, figure, page, paragraph, plural, table
from dtrace.plots._path import PathDisplay
from dtrace.plots._subspace import SubspaceDisplay
from dtrace.plots._validation import ValidationCurveDisplay
from dtrace.plots._wording import shown_alpha

# These say nothing of the model, and an address or URL may hold credentials.
_HIDDEN = ("client", "checkpoint", "verbose")
# Two points make the same map whatever they are, and the same curve.
_FEWEST_POINTS = 3
# Over a smaller ratio of alphas, as when a search has only circled its peak, a path is flat.
_SHORTEST_PATH = 10
# As many names as make a few lines.
_MOST_NAMED = 30


def report(
    model: Any,
    metrics: Mapping[str, Any] | None = None,
    *,
    data: Any = None,
    feature_names: Any = None,
) -> str:
    """Describe a fitted model in one HTML page that needs no other file and runs no script.

    Parameters
    ----------
    model : a fitted or loaded dtrace model
    metrics : dict, optional
        Your own names and values, to show in a table.
    data : Dataset, or tuple (X, y[, sample_weight[, task[, offset]]]), optional
        Held-out rows, on which the page shows how well the model predicts and where it fails.
    feature_names : list of str, optional
        The names to show, as for a model that was fitted without any.

    Returns
    -------
    str
        The page. Write it as UTF-8.
    """
    check_model(model)
    if metrics is not None and not isinstance(metrics, Mapping):
        raise TypeError(
            f"metrics must be a dict of names and values, not {type(metrics).__name__}. Pass rows "
            "as data=(X, y). To save the page, write the text that report returns to a file"
        )
    shown, evaluation = with_feature_names(model, feature_names), None
    if data is not None:
        X, *others = unpacked(data, "data")
        index = X.index if is_pandas(X) else None
        batch = Batch(model._with_targets(X, *others, by_name=True), ids=index)
        evaluation = Evaluation.of(model, lambda: [batch], baseline=True)
    return write_page(shown, evaluation, own=metrics)


def write_page(
    model: Any,
    evaluation: Evaluation | None,
    source: str = "",
    own: Mapping[str, Any] | None = None,
) -> str:
    """`source` says where the evaluated rows came from."""
    header = [
        paragraph(_shape(model)),
        *_quality.verdict(model, evaluation),
        *(paragraph(text, "warning") for text in _cautions(model, evaluation)),
    ]
    scores = [*_quality.sections(model, evaluation, source), table("Metrics", (own or {}).items())]
    chapters = [
        chapter("How well it predicts", scores),
        chapter("What a threshold buys", _decisions.sections(model, evaluation)),
        chapter("Where it goes wrong", _mistakes.sections(model, evaluation)),
        chapter("What it learned", [_coefficients.section(model), _map(model)]),
        chapter("How alpha was chosen", _search_plots(model)),
        chapter("How it was solved", [*_certificate.sections(model), _settings(model)]),
    ]
    footer = paragraph(f"Written by dtrace {__version__}.")
    return page(f"dtrace {type(model).__name__}", "".join(header), chapters, footer)


def _shape(model: Any) -> str:
    schema, training = model._predictor.schema, model._fit.training
    counts = [counted(model.n_features_in_, "feature"), counted(schema.width, NOUNS[schema.kind])]
    counts += [] if schema.tasks is None else [counted(len(schema.tasks), "task")]
    counts += [] if training is None else [f"trained on {counted(training.rows, 'row')}"]
    return ", ".join(counts) + (", with offsets" if model._fit.has_offsets else "")


def _cautions(model: Any, evaluation: Evaluation | None) -> Iterator[str]:
    for text in evaluation.cautions if evaluation else ():
        yield text[0].upper() + text[1:] + "."
    if model._edited_fit.edited:
        yield (
            "The coefficients were edited after the fit. The certificate and any scores from a "
            "search describe the model as it was before."
        )
    if not model.result_.converged:
        yield _certificate.verdict(model)
    yield from (text[0].upper() + text[1:] for text in getattr(model, "concerns_", ()))
    notes = model.metadata_.get("notes") or []
    for note in notes if isinstance(notes, list | tuple) else [notes]:
        yield f"Note from training: {note}"


def _map(model: Any) -> str:
    names, noun = name_columns(model)
    if len(names) < _FEWEST_POINTS or not model._n_features_out:
        return ""
    return figure(
        f"Map of the {plural(noun)}",
        lambda ax: SubspaceDisplay.from_estimator(model, ax=ax),
        "Points that lie together score rows alike, along the strongest directions.",
    )


def _search_plots(model: Any) -> Iterator[str]:
    if len(getattr(model, "alphas_", ())) < 2:
        return
    yield figure(
        "Validation curve",
        lambda ax: ValidationCurveDisplay.from_estimator(model, ax=ax),
        "The penalty weakens from left to right.",
    )
    if path := _path(model):
        note = "How the model grows as alpha falls, on the training rows of the first split."
        yield figure("Path", path.plot, note)


def _path(model: Any) -> PathDisplay | None:
    """Lines that can be compared: singular values, or the effects on a single prediction."""
    summary, training = model.path_summary_, model._fit.training
    features, n_columns = summary["features"], model._predictor.W.shape[1]
    display = partial(PathDisplay, model.alphas_, chosen_alpha=model.alpha_)
    is_short = model.alphas_.max() < _SHORTEST_PATH * model.alphas_.min()
    if len(model.alphas_) < _FEWEST_POINTS or is_short or not len(features):
        return None
    if n_columns >= _FEWEST_POINTS and isinstance(model._predictor.W, LowRank):
        return display(summary["singular_values"])
    # A full summary holds the largest coefficients, which may not have the largest effects.
    if n_columns > 1 or training is None or len(features) == MAX_LINES:
        return None
    effects = summary["coefficients"] * training.deviation[features]
    order = np.argsort(-np.abs(effects).max(axis=0), kind="stable")
    names = feature_names(model, features[order])
    return display(effects[:, order], names=names, value_name="effect of one standard deviation")


def _settings(model: Any) -> str:
    settings = {k: v for k, v in model.get_params(deep=False).items() if k not in _HIDDEN}
    if np.ndim(settings.get("alpha", 0)):
        settings["alpha"] = shown_alpha(settings["alpha"])
    if free := unpenalised(model):
        more = f", and {len(free) - _MOST_NAMED:,} more" if len(free) > _MOST_NAMED else ""
        settings["unpenalised"] = ", ".join(free[:_MOST_NAMED]) + more
    return table("Settings", (settings | (model._preprocessing or {})).items())
