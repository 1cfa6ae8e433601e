"""Loading a saved model, and describing one."""

import errno
import io
import os
from typing import Annotated, Any

import typer

from dtrace._cli.flags import Storage
from dtrace._redaction import redact

FeatureNames = Annotated[
    str | None, typer.Option(metavar="FILE", help="The features' names to show, one a line.")
]


def load_model(path: str, storage: Storage) -> Any:
    import dtrace

    return dtrace.load(path, storage_options=storage.options_for(path))


def read_feature_names(path: str | None, storage: Storage) -> list[str] | None:
    from dtrace._data.storage.location import Location

    if path is None:
        return None
    if (stream := Location.of(path, storage.options_for(path)).open()) is None:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), redact(path))
    try:
        with io.TextIOWrapper(stream, encoding="utf-8-sig") as file:
            return file.read().removesuffix("\n").split("\n")
    except UnicodeDecodeError:
        raise ValueError(f"{redact(path)} must be UTF-8 text, with one name a line") from None


def describe_reliability(model: Any) -> dict[str, Any]:
    reliability = model._fit.reliability
    return {} if reliability is None else {"held_out_rows": reliability.rows}


def _describe_alpha(alpha: Any) -> dict[str, Any]:
    import numpy as np

    if not np.ndim(alpha):
        return {"alpha": alpha}
    spread = zip(
        ("least", "median", "greatest"), np.quantile(alpha, [0, 0.5, 1]).tolist(), strict=True
    )
    return {"alpha": "one for each output"} | {f"{name}_alpha": value for name, value in spread}


def describe_fit(model: Any) -> dict[str, Any]:
    result = model.result_
    has_classes = model._predictor.schema.classes is not None
    summary = ({"classes": model.classes_} if has_classes else {}) | _describe_alpha(model.alpha_)
    if hasattr(model, "best_score_"):
        chosen = {"penalty": model.penalty_, "scoring": model.scoring_, "score": model.best_score_}
        summary |= {f"cv_{name}": value for name, value in chosen.items()}
    if getattr(model, "scale_", 1) != 1:
        summary["cv_scale"] = model.scale_
    names = ("rank", "objective", "gap", "converged", "certified", "passes", "rounds", "seconds")
    summary |= {name: getattr(result, name) for name in names}
    if not result.converged:
        summary["reason"] = result.reason
    if concerns := getattr(model, "concerns_", None):
        summary["concerns"] = concerns
    return summary
