"""Run the short speed benchmarks that the docs publish, each in a process of its own."""

import subprocess
import sys

from benchmarks import workloads

PARTS = ("passes", "solvers", "tasks")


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
