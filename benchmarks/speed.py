"""Run every speed benchmark in turn, each in a process of its own. Needs the `bench` extra."""

import subprocess
import sys

from benchmarks import workloads

PARTS = ("passes", "limits", "ridge", "solvers", "peers", "lasso", "sparse_logistic")


def main() -> None:
    workloads.parser(__doc__).parse_args()  # The parts take the same flags.
    failed = []
    for part in PARTS:
        print(f"\n## {part}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{part}", *sys.argv[1:]]).returncode:
            failed.append(part)
    if failed:
        raise SystemExit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
