"""Measure every published figure again, and write it into its page.

A part that has ended is noted in the cache folder, and is not run again.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import HERE

RACE = "--data {data} --cache {cache} --jobs {jobs}"
#: Each part's module and arguments. One that names an option is skipped if that is not given.
PARTS = {
    "auto": f"auto {RACE} --torch {{torch}}",
    "drawn": "drawn",
    "real": f"real {RACE}",
    "spark": "spark --data {data} --python {spark} --blas {blas}",
    "scaling": "scaling --data {data}",
    "faults": "faults",
    "passes": "passes --data {data}",
    "sparse-paths": "sparse_paths {adelie} --data {data}",
    "decisions": "decisions --data {data}",
    "prediction": "prediction",
    "prediction-decisions": "prediction --decisions",
    "importing": "importing",
    "text": "text {sources}",
    "inputs": "inputs",
    "memory": "memory",
    "wide": "wide",
    "rounds": "rounds",
    "namespaces": "namespaces",
    "dudik": "papers.dudik --data {data}",
    "trace-lasso": "papers.trace_lasso",
    "sparse-trace": "papers.sparse_trace --data {data}",
    "hierarchy": "papers.hierarchy --data {data}",
}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument

    def path(text: str) -> Path:
        return Path(text).absolute()

    add("parts", nargs="*", default=PARTS, help=f"by default {', '.join(PARTS)}")
    add("--cache", type=path, required=True, help="a folder for this machine and this code")
    add("--data", type=path, help="the folder that benchmarks.data fills")
    add("--sources", type=path, help="the folder that it reads")
    add("--torch", type=path, default=sys.executable, help="a Python with PyTorch")
    add("--spark", type=path, help="a Python with pyspark")
    add("--blas", type=path, help="a native BLAS for Spark, such as libopenblas.so.0")
    add("--adelie", type=path, help="a virtual environment with adelie")
    add("--jobs", type=int, default=1, help="how many problems of a race to run at once")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}: choose from {', '.join(PARTS)}")
    return options


def run(part: str, options: argparse.Namespace) -> str | None:
    """Why the part did not end, if it did not."""
    given = {key: value for key, value in vars(options).items() if value is not None}
    try:
        module, *arguments = (word.format_map(given) for word in PARTS[part].split())
    except KeyError as missing:
        return f"it needs --{missing.args[0]}"
    command = [sys.executable, "-m", f"benchmarks.{module}", *arguments, "--write"]
    return "it failed" if subprocess.run(command, cwd=HERE.parent).returncode else None


def main() -> None:
    options, left = parse(), []
    (options.cache / "done").mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        note, started = options.cache / "done" / part, time.monotonic()
        print(f"\n## {part}", flush=True)
        if not note.exists():
            if reason := run(part, options):
                left.append(f"{part}: {reason}")
                continue
            note.write_text(f"{(time.monotonic() - started) / 60:.1f} minutes")
        print(f"It took {note.read_text()}. Delete {note} to run it again.", flush=True)
    if left:
        raise SystemExit("\n".join(["not measured:", *left]))


if __name__ == "__main__":
    main()
