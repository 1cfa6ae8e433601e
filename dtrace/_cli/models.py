"""Loading a saved model, and describing one."""

import tempfile
from pathlib import Path
from typing import Any

from dtrace._cli.flags import Storage


def load_model(path: str, storage: Storage) -> Any:
    import fsspec

    import dtrace

    if "://" not in path:
        return dtrace.load(Path(path).expanduser())
    with tempfile.TemporaryDirectory() as scratch:
        filesystem, inside = fsspec.core.url_to_fs(path, **storage.options)
        copy = Path(scratch, Path(inside).name.partition("?")[0])
        filesystem.get_file(inside, str(copy))
        return dtrace.load(copy)


def describe_fit(model: Any) -> dict[str, Any]:
    result = model.result_
    names = ("rank", "objective", "gap", "converged", "certified", "passes", "rounds", "seconds")
    summary = {"alpha": model.alpha_, **{name: getattr(result, name) for name in names}}
    return summary if result.converged else {**summary, "reason": result.reason}
