"""How a multi-task fit grows with the number of tasks, at 10 rows and 22 features each."""

import dtrace
from benchmarks import workloads
from benchmarks.harness import machine, publish, table
from benchmarks.running import warm_up
from dtrace.datasets import make_conjoint


def main() -> None:
    options = workloads.parser(__doc__).parse_args()

    warm_up()
    rows = []
    for people in (50, 500, 5_000) if options.quick else (1_000, 10_000, 100_000):
        X, y, task = make_conjoint(people, 22, 10)
        result = dtrace.LogisticRegression(alpha_ratio=0.3).fit(X, y, task=task).result_
        per_row = 1e6 * result.seconds / len(y)
        rows.append(
            [
                people,
                len(y),
                result.passes,
                result.rank,
                f"{result.gap:.1e}",
                result.seconds,
                per_row,
            ]
        )
    header = ["tasks", "rows", "passes", "rank", "gap", "seconds", "microseconds a row"]
    publish("tasks", f"{table(header, rows)}\n\nMeasured on {machine()}.", write=options.write)


if __name__ == "__main__":
    main()
