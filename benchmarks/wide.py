"""A model too wide to form: 500,000 sparse features and 2,000 classes, on two workers of 2 GB."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, svds
from scipy.special import logsumexp

import dtrace
from benchmarks.harness import publish, table
from benchmarks.running import on_cluster

TOPICS, WORDS_A_ROW = 8, 40


def make_documents(rows: int, features: int, classes: int) -> tuple[Any, np.ndarray]:
    """Each class mixes a few topics. Half of a row's words come from them."""
    rng = np.random.default_rng(0)
    y = rng.permutation(rows) % classes
    mixtures = rng.dirichlet(np.full(TOPICS, 0.3), classes).cumsum(axis=1)
    topic = (rng.random((rows, WORDS_A_ROW // 2, 1)) > mixtures[y, None, :-1]).sum(axis=2)
    place = (features // TOPICS) ** rng.random(topic.shape)  # Frequencies follow Zipf's law.
    words = np.hstack(
        [(place.astype(int) - 1) * TOPICS + topic, rng.integers(features, size=topic.shape)]
    )
    values = np.full(words.size, WORDS_A_ROW**-0.5, np.float32)
    where = np.repeat(np.arange(rows), WORDS_A_ROW), words.ravel()
    return scipy.sparse.csr_array((values, where), (rows, features)), y


def check(X: Any, y: np.ndarray, model: Any) -> tuple[float, float]:
    """The objective, and the gradient's norm over alpha by ARPACK, in plain float64."""
    W, own = model._predictor.W, (np.arange(len(y)), y)
    R = (X @ W.left) @ W.right.T + model.intercept_
    R -= logsumexp(R, axis=1, keepdims=True)
    objective = -R[own].mean() + model.alpha_ * np.linalg.norm(W.right, "nuc")
    np.exp(R, out=R)
    R[own] -= 1
    G = LinearOperator(W.shape, lambda v: X.T @ (R @ v), lambda u: (X @ u).T @ R, dtype=float)
    values = svds(G, W.width + 1, tol=1e-4, return_singular_vectors=False)
    return objective, values.max() / len(y) / model.alpha_


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()

    X, y = make_documents(4_000 if options.quick else 40_000, 500_000, 2_000)
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(scratch) / "wide.zarr"
        dtrace.write_dataset(store, X, y, chunk_rows=len(y) // 4)
        run = on_cluster(store, {"alpha_ratio": 0.4, "verbose": True}, memory_limit=2e9)
    result = run.model.result_
    objective, norm = check(X, y, run.model)

    header = ["rows", "passes", "rank", "gap", "certificate", "driver's peak, MB"]
    header += [
        "largest worker's peak, MB",
        "objective",
        "objective, checked",
        "norm / alpha, checked",
    ]
    row = [len(y), result.passes, result.rank, f"{result.gap:.1e}", result.certificate]
    row += [run.driver_bytes // 10**6, run.worker_bytes // 10**6]
    row += [f"{result.objective:.6f}", f"{objective:.6f}", f"{norm:.5f}"]
    publish("wide", table(header, [row]), write=options.write)


if __name__ == "__main__":
    main()
