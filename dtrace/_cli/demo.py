"""`dtrace-learn demo`"""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from dtrace._cli import terminal
from dtrace._cli.command import Summary
from dtrace._cli.flags import Cluster


def run(
    workers: Annotated[
        int, typer.Option(min=1, metavar="N", help="Worker processes to start.")
    ] = 2,
) -> Summary:
    """Train on scikit-learn's handwritten digits, from zarr, on a cluster on this machine.

    Example: dtrace-learn demo
    """
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    import dtrace

    X, y = load_digits(return_X_y=True)
    X_train, X_test, y_train, y_test = train_test_split(X / 16, y, stratify=y, random_state=0)
    with tempfile.TemporaryDirectory(prefix="dtrace-demo-") as folder:
        terminal.step(f"writing {len(y_train):,} images of digits to a zarr store")
        dataset = dtrace.write_dataset(
            Path(folder, "digits.zarr"), X_train, y_train, chunk_rows=256
        )
        terminal.step(f"starting {workers} workers")
        with Cluster(workers=workers).connect() as client:
            model = dtrace.LogisticRegression(client=client, verbose=terminal.shows_progress)
            accuracy = model.fit(dataset).score(X_test, y_test)
    result = model.result_
    return {
        "rank": result.rank,
        "gap": result.gap,
        "certified": result.certified,
        "passes": result.passes,
        "held_out_accuracy": accuracy,
    }
