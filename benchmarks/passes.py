"""Passes and CPU seconds to a gap of 1e-4, on local threads. The first pass counts."""

import argparse
import time

import numpy as np

import dtrace
from benchmarks import workloads
from benchmarks.harness import machine, publish, table
from benchmarks.judge import certify
from benchmarks.running import capped_fit, warm_up

# A fit is stopped after this many seconds of wall time.
CAP = 60
# The judge holds several float64 copies of all the scores, so it skips workloads with more.
JUDGED_SCORES = 10**8
# The other jobs take the first fifth of `tall`.
JOB_SHARE = 5


def single_fits(options: argparse.Namespace) -> str:
    rows = []
    for name in options.names:
        X, y, ratio = workloads.load(name, options)
        started = time.process_time()
        model, records, _ = capped_fit(
            dtrace.LogisticRegression(alpha_ratio=ratio), X, y, cap=options.cap
        )
        seconds, judged = time.process_time() - started, ""
        if model and len(y) * len(model.classes_) <= JUDGED_SCORES:
            judged = f"{certify(X, y, model.coef_, model.intercept_, model.alpha_)[1]:.1e}"
        last = model.result_ if model else records[-1]
        more = "" if model and last.converged else "over "
        spent = f"{more}{last.passes:,}", f"{more}{seconds:.1f}"
        rows.append([f"`{name}`", *spent, last.rank, f"{last.gap:.1e}", judged])
        print(*rows[-1], sep="  ", flush=True)
    header = ["workload", "passes", "CPU seconds", "rank", "gap", "independent gap"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def other_jobs(options: argparse.Namespace) -> str:
    X, y, ratio = workloads.load("tall", options)
    X, y, rows = X[: len(y) // JOB_SHARE], y[: len(y) // JOB_SHARE], []

    def note(job: str, results: list[dtrace.Result]) -> None:
        passes, gap = (max(getattr(each, name) for each in results) for name in ("passes", "gap"))
        rows.append([job, passes, f"{gap:.1e}"])
        print(*rows[-1], f"{max(each.seconds for each in results):.1f} s", sep="  ", flush=True)

    for penalty in ("l1", "group"):
        model = dtrace.LogisticRegression(alpha_ratio=ratio, penalty=penalty).fit(X, y)
        note(f'`penalty="{penalty}"`', [model.result_])
    indicators = np.eye(y.max() + 1, dtype=np.float32)[y]
    search = dtrace.LinearRegressionCV(min_ratio=ratio).fit(X, indicators)
    note(
        "least squares on the class indicators: 20 alphas, 5 folds and the refit", [search.result_]
    )
    models = dtrace.path(dtrace.LogisticRegression(), X, y, n_alphas=20, min_ratio=ratio)
    note("a path of 20 alphas, down to the workload's", [model.result_ for model in models])
    return table([f"job on {len(y):,} rows of `tall`", "passes", "largest gap"], rows)


def many_tasks(options: argparse.Namespace) -> str:
    rows = []
    for people in (50, 500, 5_000) if options.quick else (1_000, 10_000, 100_000):
        X, y, task = dtrace.datasets.make_conjoint(people)
        started = time.process_time()
        result = dtrace.LogisticRegression(alpha_ratio=0.3).fit(X, y, task=task).result_
        seconds = time.process_time() - started
        rows.append([people, len(y), result.passes, result.rank, f"{result.gap:.1e}", seconds])
    header = ["tasks", "rows", "passes", "rank", "gap", "CPU seconds"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def main() -> None:
    parts = {"single": single_fits, "jobs": other_jobs, "tasks": many_tasks}
    parser = workloads.parser(__doc__)
    parser.add_argument("names", nargs="*", default=workloads.NAMES)
    parser.add_argument("--cap", type=float, default=CAP, help="a single fit's seconds")
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    warm_up()
    for name in [options.only] if options.only else parts:
        publish(f"passes-{name}", parts[name](options), write=options.write)


if __name__ == "__main__":
    main()
