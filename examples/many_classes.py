"""Classify into 30 classes from a zarr store, on a Dask cluster.

The workers read the store themselves, and this process gets only samples of it. To use many
machines, put the store where they all see it and give `Client` their scheduler's address.
"""

import tempfile
from pathlib import Path

from distributed import Client, LocalCluster

import dtrace
from dtrace.datasets import make_embeddings


def main(folder: Path) -> None:
    X, y = make_embeddings(n_rows=24_000, n_features=24, n_classes=30, rank=5, separation=2)
    train = dtrace.write_dataset(folder / "train.zarr", X[:20_000], y[:20_000], chunk_rows=5_000)
    test = dtrace.write_dataset(folder / "test.zarr", X[20_000:], y[20_000:])

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        model = dtrace.LogisticRegression(verbose=True).fit(train)
        print(f"test accuracy: {model.score(test):.3f}")

    print(f"rank: {model.result_.rank}")
    print(f"passes: {model.result_.passes}")
    print(f"relative gap: {model.result_.gap:.1e}")

    model.save(folder / "model.dtrace")
    print("predicted:", dtrace.load(folder / "model.dtrace").predict(X[-8:]))
    print("actual:   ", y[-8:])


if __name__ == "__main__":  # Dask's worker processes import this file.
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
