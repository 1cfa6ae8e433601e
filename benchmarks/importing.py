"""The importer's peak memory and time on a small and a large CSV file.

The baseline is pyarrow's streaming reader feeding the same store writer, with no checks of its own.
Each run is a new process, and the times include its start.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import machine, publish, table

N_FEATURES = 50
BLOCK_ROWS = 20_000


def write_csv(path: Path, size: int) -> int:
    """Repeat one block of rows until the file has `size` bytes, and return the number of rows."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(BLOCK_ROWS, N_FEATURES)).tolist()
    block = "".join(
        ",".join(f"{value:.6g}" for value in row) + f",class-{label}\n"
        for row, label in zip(rows, random.integers(100, size=BLOCK_ROWS), strict=True)
    ).encode()
    repeats = -(-size // len(block))
    with path.open("wb") as file:
        file.write((",".join(f"x{n}" for n in range(N_FEATURES)) + ",label\n").encode())
        for _ in range(repeats):
            file.write(block)
    return repeats * BLOCK_ROWS


def baseline(source: str, store: str) -> None:
    from pyarrow import csv

    from dtrace._data import DatasetWriter

    with DatasetWriter(store) as writer:
        for batch in csv.open_csv(source):
            X = batch.drop_columns("label").to_tensor(row_major=True).to_numpy()
            writer.append(X, batch["label"].to_numpy(zero_copy_only=False))


def measure(command: list[str], store: Path, n_rows: int) -> tuple[float, float]:
    """Seconds, and peak resident memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    # In a process of its own, since a child's peak memory starts from its parent's.
    check = f"import dtrace; assert dtrace.open_dataset({str(store)!r}).n_rows == {n_rows}"
    subprocess.run([sys.executable, "-c", check], check=True)
    shutil.rmtree(store)
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="files of a tenth the size")
    parser.add_argument("--write", action="store_true", help="put the table in the docs")
    parser.add_argument("--baseline", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.baseline:
        baseline(*arguments.baseline)
        return

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        source, store = Path(folder, "data.csv"), Path(folder, "data.zarr")
        for megabytes in (20, 200) if arguments.quick else (200, 2000):
            n_rows = write_csv(source, megabytes * 10**6)
            ours = ["-m", "dtrace", "import", str(source), "--target", "label", "-qo", str(store)]
            theirs = ["-m", "benchmarks.importing", "--baseline", str(source), str(store)]
            seconds, peak = measure(ours, store, n_rows)
            reference, reference_peak = measure(theirs, store, n_rows)
            size = source.stat().st_size // 10**6
            rows.append(
                [size, n_rows, peak, seconds, reference_peak, reference, seconds / reference]
            )
    header = ["CSV, MB", "rows", "peak MB", "seconds"]
    header += ["baseline peak MB", "baseline seconds", "time over baseline"]
    growth = f"The larger file's peak memory is {rows[1][2] / rows[0][2]:.2f} times the smaller's."
    text = f"{table(header, rows)}\n\n{growth} Measured on {machine()}."
    publish("importing", text, write=arguments.write)


if __name__ == "__main__":
    main()
