"""Passes to a gap of 1e-4, the first included. The counts do not depend on the machine's load."""

import argparse

import numpy as np

import dtrace
from benchmarks import workloads
from benchmarks.harness import publish, table
from benchmarks.judge import certify

SINGLE = ["tall-1000", "fashion-light", "letter", "clinc"]


def single_fits(options: argparse.Namespace) -> str:
    rows = []
    for name in options.names:
        X, y, ratio = workloads.load(name, options)
        model = dtrace.LogisticRegression(alpha_ratio=ratio).fit(X, y)
        result, judged = (
            model.result_,
            certify(X, y, model.coef_, model.intercept_, model.alpha_)[1],
        )
        rows.append(
            [
                f"`{name}`",
                result.passes,
                result.rank,
                f"{result.gap:.1e}",
                f"{judged:.1e}",
            ]
        )
        print(*rows[-1], f"{result.seconds:.1f} s", sep="  ", flush=True)
    header = ["workload", "passes", "rank"]
    return table([*header, "gap", "independent gap"], rows)


def other_jobs(options: argparse.Namespace) -> str:
    X, y, ratio = workloads.load("tall", options)
    rows = []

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
    return table(["job on `tall`", "passes", "largest gap"], rows)


def main() -> None:
    parts = {"single": single_fits, "jobs": other_jobs}
    parser = workloads.parser(__doc__)
    parser.add_argument("names", nargs="*", default=SINGLE)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        publish(f"passes-{name}", parts[name](options), write=options.write)


if __name__ == "__main__":
    main()
