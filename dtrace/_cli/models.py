"""Loading a saved model, and describing one."""

from typing import Any

from dtrace._cli.flags import Storage


def load_model(path: str, storage: Storage) -> Any:
    import dtrace

    return dtrace.load(path, storage_options=storage.options_for(path))


def describe_fit(model: Any) -> dict[str, Any]:
    result = model.result_
    has_classes = model._predictor.schema.kind == "classes"
    summary = ({"classes": model.classes_} if has_classes else {}) | {"alpha": model.alpha_}
    if hasattr(model, "best_score_"):
        chosen = {"penalty": model.penalty_, "scoring": model.scoring_, "score": model.best_score_}
        summary |= {f"cv_{name}": value for name, value in chosen.items()}
    if getattr(model, "scale_", 1) != 1:
        summary["cv_scale"] = model.scale_
    names = ("rank", "objective", "gap", "converged", "certified", "passes", "rounds", "seconds")
    summary |= {name: getattr(result, name) for name in names}
    return summary if result.converged else {**summary, "reason": result.reason}
