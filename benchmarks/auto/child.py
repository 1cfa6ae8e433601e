"""One run of the race, in a process of its own."""

from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.auto import problems
from benchmarks.real import child
from benchmarks.real.meter import Meter

#: The module and function of each method. Modules load late, as PyTorch's Python may lack dtrace.
METHODS = {
    "auto": ("ours", "search"),
    "refit": ("ours", "refit"),
    "from store": ("ours", "from_store"),
    "bare pass": ("ours", "bare_pass"),
    "tuned ridge": ("tuned_ridge", "run"),
    "AdamW": ("theirs", "probe"),
    "RidgeCV": ("theirs", "ridge_cv"),
}


def run(folder: Path, settings: dict[str, Any], meter: Meter) -> None:
    module, function = METHODS[settings["method"]]
    method = getattr(import_module(f"benchmarks.auto.{module}"), function)
    if sizes := settings["options"].get("sizes"):
        meter.note(shape=sizes[:3])
        method(meter, sizes)
    else:
        problem = child.prepared(problems.load(settings["problem"], folder), settings, meter)
        method(problem, meter, **settings["options"])


if __name__ == "__main__":
    child.main(run)
