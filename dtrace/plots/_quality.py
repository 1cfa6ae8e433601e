"""The top of the report: held-out scores, beside a baseline."""

import math
from collections.abc import Iterator
from typing import Any

from dtrace._data.targets.schema import Schema
from dtrace._estimators.evaluation import Evaluation
from dtrace._models.targets import has_labels
from dtrace.plots import _candidates
from dtrace.plots._page import counted, paragraph, table
from dtrace.plots._wording import deviance_metrics, is_loss, shown, words

# The metrics that come first. The very first is that of the verdict.
_LEADING = {
    "classes": ("accuracy", "log_loss"),
    "labels": ("mean_average_precision", "log_loss"),
    "numbers": ("root_mean_squared_error", "r2"),
}
_BASELINES = {
    "classes": "the classes' frequencies",
    "labels": "the labels' frequencies",
    "numbers": "the mean",
}
_NO_FIGURES = (
    "The report was given no held-out rows and the model comes from no search, so it cannot "
    "measure how well the model predicts. Give it test data: dtrace-learn report MODEL DATA, or "
    "plots.report(model, data=(X, y))."
)
_TRAINING_ROWS = {
    "yes": "The data are the training rows: their number and their features' means are the same.",
    "perhaps": "The data may be the training rows: they are as many, and weights prevent a check.",
}


def verdict(model: Any, evaluation: Evaluation | None) -> Iterator[str]:
    """A sentence on each source of held-out scores, and a warning if there is none."""
    is_searched = hasattr(model, "cv_results_")
    doubt = evaluation and _TRAINING_ROWS.get(evaluation.are_training_rows)
    if evaluation and not doubt:
        yield _of_rows(evaluation)
    if is_searched:
        yield _judged(*_candidates.verdict(model))
    if doubt:
        yield paragraph(f"{doubt} Figures on training rows flatter a model.", "warning")
    if not evaluation and not is_searched:
        yield paragraph(_NO_FIGURES, "warning")


def sections(model: Any, evaluation: Evaluation | None, source: str) -> list[str]:
    found = [_scores(model, evaluation, source)] if evaluation else []
    found += [_candidates.section(model)] if hasattr(model, "cv_results_") else []
    is_flattered = evaluation and evaluation.are_training_rows in _TRAINING_ROWS
    return found[::-1] if is_flattered else found


def rows_of(evaluation: Evaluation) -> str:
    """What to call the evaluated rows."""
    kinds = {"yes": "training rows", "no": "held-out rows", "perhaps": "possible training rows"}
    return kinds.get(evaluation.are_training_rows, "the given rows")


def _leading(schema: Schema) -> tuple[str, ...]:
    return deviance_metrics(schema) or _LEADING[schema.kind]


def _of_rows(evaluation: Evaluation) -> str:
    name, scores = _leading(evaluation.schema)[0], evaluation.summary()
    noun = "held-out row" if evaluation.are_training_rows == "no" else "row"
    value, count = scores[name], scores["rows"]
    text = f"On {counted(count, noun)}, the {words(name)} is {shown(name, value)}"
    if evaluation.baseline is None or value is None:
        return paragraph(f"{text}.", "lead")
    baseline = evaluation.baseline.summary()[name]
    text += f", against {shown(name, baseline)} for a baseline that ignores the features."
    chance = 2 * math.sqrt(max(value * (1 - value), 0) / count) if name == "accuracy" else 0
    return _judged(text, baseline - value if is_loss(name) else value - baseline, chance)


def _judged(text: str, lead: float, chance: float = 0) -> str:
    if lead <= 0:
        return paragraph(f"{text} By this measure, the model is no better.", "warning")
    if lead <= chance:
        return paragraph(f"{text} On so few rows, that lead may be chance.", "warning")
    return paragraph(text, "lead")


def _scores(model: Any, evaluation: Evaluation, source: str) -> str:
    schema, baseline = evaluation.schema, evaluation.baseline
    columns = [each.summary() for each in (evaluation, baseline) if each]
    at_k = [name for name in columns[0] if name.startswith("top_") or "_at_" in name]
    first, *others = _leading(schema)
    names = [name for name in dict.fromkeys([first, *at_k, *others, *columns[0]]) if name != "rows"]
    titles = {"accuracy": "rows with every label right"} if has_labels(schema) else {}
    lines = [[titles.get(n, words(n)), *(shown(n, each[n]) for each in columns)] for n in names]
    note = counted(columns[0]["rows"], "row") + (f" of {source}. " if source else ". ")
    if baseline is None:
        note += "The model's file is too old to tell a baseline, or whether it saw these rows."
    else:
        note += f"The baseline always predicts {_BASELINES[schema.kind]} in training"
        note += ", adjusted by each row's offset" if model._fit.has_offsets else ""
        note += "" if schema.tasks is None else ", task by task"
        note += ", under the class weights." if getattr(model, "class_weight", None) else "."
    if getattr(model, "class_weight", None) and schema.classes is not None:
        share = evaluation.sums["true"].max() / evaluation.sums["weight"]
        note += f" The commonest class has {share:.1%} of these rows."
    if evaluation.unknown_labels:
        note += " The log loss is undefined, as an unknown label has no probability."
    if evaluation.are_training_rows == "no":
        note += " These rows are not the training set, but an overlap with it would go unnoticed."
    header = ["", "this model", "baseline"][: 1 + len(columns)]
    return table(f"Scores on {rows_of(evaluation)}", lines, note, header=header)
