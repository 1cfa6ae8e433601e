"""How a multi-task fit grows with the number of tasks, at 10 rows and 22 features each."""

import argparse

import dtrace
from benchmarks.harness import machine, publish, table
from dtrace.datasets import make_conjoint


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at 10,000 tasks")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()

    rows = []
    for people in (1_000, 10_000, 100_000)[: 2 if options.quick else 3]:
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
