"""The named multinomial problems on which speed and passes are judged."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dtrace.datasets import make_correlated_classes, make_embeddings

GENERATED = {
    "tall": (lambda: make_embeddings(500_000, 256, 100), 0.03),
    "tall-1000": (lambda: make_embeddings(300_000, 256, 1_000), 0.03),
    "paper": (make_correlated_classes, 0.1),
    "paper-light": (make_correlated_classes, 0.003),
}
# The file, what to divide its features by, and alpha over alpha_max.
STORED = {
    "fashion": ("fashion_mnist", 255, 0.01),
    "fashion-light": ("fashion_mnist", 255, 0.001),
    "letter": ("letter", 1, 0.01),
    "omniglot": ("omniglot", 1, 0.1),
    "clinc": ("clinc150", 1, 0.1),
}
NAMES = [*GENERATED, *STORED]


class Workload(NamedTuple):
    X: Any
    y: np.ndarray
    alpha_ratio: float


def parser(description: str | None, *, published: bool = True) -> argparse.ArgumentParser:
    """A command line that says where the workloads come from. `published` adds --write."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--data", type=Path, help="the folder of the real sets' .npz files")
    made.add_argument("--quick", action="store_true", help="a twentieth of the rows")
    if published:
        made.add_argument("--write", action="store_true", help="update the docs")
    return made


def load(name: str, options: argparse.Namespace) -> Workload:
    if name in GENERATED:
        make, ratio = GENERATED[name]
        X, y = make()
        X = X.astype(np.float32, copy=False)
    elif name not in STORED:
        raise SystemExit(f"there is no workload {name!r}: choose from {', '.join(NAMES)}")
    elif options.data is None:
        raise SystemExit(f"{name} is a real data set: name its folder with --data")
    else:
        stem, divisor, ratio = STORED[name]
        file = options.data / f"{stem}.npz"
        with np.load(file) as arrays:
            X = scipy.sparse.load_npz(file) if "indptr" in arrays else arrays["X"]
            X, y = X.astype(np.float32) / np.float32(divisor), arrays["y"]
    if options.quick:
        rows = np.random.default_rng(0).permutation(len(y))[: len(y) // 20]
        X, y = X[rows], np.unique(y[rows], return_inverse=True)[1]
    return Workload(X, y, ratio)
