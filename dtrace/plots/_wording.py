"""Metrics as the report writes them."""

import math
import re
from typing import Any

import numpy as np

from dtrace._data.targets.schema import Schema
from dtrace._models.targets import family_of

_WORDS = {
    "r2": "R²",
    "d2_poisson": "D²",
    "mean_poisson_deviance": "mean Poisson deviance",
    "roc_auc": "ROC AUC",
    "hamming_loss": "Hamming loss",
    "a scorer": "score",
}
_SHARE = re.compile(r"accuracy|recall|precision|^f1|^ndcg")


def words(name: str) -> str:
    """The name of a metric, or of the loss whose negative it is."""
    name = re.sub(r"^top_(\d+)", r"top-\1", re.sub("^f1", "F1", name.removeprefix("neg_")))
    return _WORDS.get(name, name.replace("_", " ").replace("ndcg", "nDCG"))


def shown(name: str, value: float | None) -> str:
    """A share in percent, and anything else, as `words` names it, to four digits."""
    if value is None or math.isnan(value):
        return "undefined"
    if _SHARE.search(name):
        return f"{value:.1%}"
    if name in ("r2", "d2_poisson", "roc_auc"):
        return f"{round(value, 3) + 0:.3f}"
    return number(-value if name.startswith("neg_") else value, 4)


def number(value: float, digits: int, sign: str = "") -> str:
    """With an exponent only where it is tiny or huge."""
    if 10**digits - 1 <= abs(value) < 1e12:
        return f"{value:{sign},.0f}"
    return f"{value + 0:{sign}#.{digits}g}".rstrip(".")


def deviance_metrics(schema: Schema) -> tuple[str, ...]:
    """The mean deviance and the share of it that is explained, if the family is judged by them."""
    family = family_of(schema)
    return (family.scoring.removeprefix("neg_"), f"d2_{family.deviance}") if family.deviance else ()


def is_loss(name: str) -> bool:
    return name.endswith(("loss", "error", "deviance"))


def shown_alpha(alpha: Any, digits: int = 3) -> str:
    """A number, or the range of one for each output."""
    if not np.ndim(alpha):
        return f"{alpha:.{digits}g}"
    low, middle, high = np.quantile(alpha, [0, 0.5, 1])
    return f"{low:.3g} to {high:.3g} by output, median {middle:.3g}"
