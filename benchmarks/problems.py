"""Real problems with a held-out part, at about the regularisation that predicts best.

`benchmarks.data` makes the files. "cifar-10shot" is "cifar" with ten training rows of each class,
and "chembl-01" has a matrix of labels with gaps. Both keep settings that do not suit them.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

HELD_OUT_EVERY = 4
COUNTS_A_CELL = 1e4
# A molecule counts as active from this pChEMBL value, about 300 nM.
ACTIVE = 6.5


class Rows(NamedTuple):
    X: Any
    y: Any
    task: np.ndarray | None = None


class Problem(NamedTuple):
    """`alpha_ratio` is for the trace norm. `ridge` is scikit-learn's C, or `Ridge`'s alpha."""

    train: Rows
    test: Rows
    alpha_ratio: float
    ridge: float


class Source(NamedTuple):
    file: str
    alpha_ratio: float
    ridge: float
    transform: Callable[[Any], Any] = lambda X: X


def _from_bytes(X: np.ndarray) -> np.ndarray:
    """Undo the rounding of a ReLU6 layer's outputs to bytes."""
    return X * np.float32(6 / 255)


def _log_normalised(counts: Any) -> Any:
    return (scipy.sparse.diags_array(COUNTS_A_CELL / counts.sum(axis=1)) @ counts).log1p()


SOURCES = {
    "cifar": Source("cifar100_embeddings", 0.01, 0.01, _from_bytes),
    "intents": Source("clinc150_embeddings", 0.004, 30),
    "omniglot": Source("omniglot", 0.1, 0.3),
    "clinc": Source("clinc150", 0.003, 300),
    "pbmc": Source("pbmc", 0.01, 0.01, _log_normalised),
    "bibtex": Source("bibtex", 0.01, 1),
    "chembl": Source("chembl", 0.03, 3),
    "aloi": Source("aloi", 0.002, 1),
    "brown": Source("brown_tags", 0.0002, 3),
    "citeulike": Source("citeulike", 0.02, 30),
}


def load(name: str, folder: Path) -> Problem:
    name, _, form = name.partition("-")
    source = SOURCES[name]
    X, y, held_out = _read(Path(folder) / f"{source.file}.npz")
    X = source.transform(X).astype(np.float32)
    train, test = np.flatnonzero(~held_out), np.flatnonzero(held_out)
    if form.endswith("shot"):
        train = _first_of_each_class(_shuffled(train), y, int(form.removesuffix("shot")))
    if y.dtype.kind == "f" and np.isnan(y).any():
        y = y[:, np.isfinite(y[train]).any(axis=0)]
        make = _as_labels if form == "01" else _as_tasks
        parts = [make(X[rows], y[rows]) for rows in (train, test)]
    else:
        parts = [Rows(X[rows], y[rows]) for rows in (train, test)]
    return Problem(*parts, source.alpha_ratio, source.ridge)


def _read(path: Path) -> tuple[Any, Any, np.ndarray]:
    """Features, targets, and which rows are held out."""
    with np.load(path) as arrays:
        X = arrays["X"] if "X" in arrays else scipy.sparse.csr_array(scipy.sparse.load_npz(path))
        if "Y_indices" in arrays:
            labels, starts = arrays["Y_indices"], arrays["Y_indptr"]
            ones = np.ones(len(labels), np.uint8)
            y = scipy.sparse.csr_array((ones, labels, starts), tuple(arrays["Y_shape"]))
        else:
            y = arrays["y" if "y" in arrays else "Y"]
        return X, y, arrays["is_test"].astype(bool) if "is_test" in arrays else _hold_out(y)


def _hold_out(y: Any) -> np.ndarray:
    """Every fourth row of a shuffle, class by class if there are classes."""
    order = _shuffled(np.arange(y.shape[0]))
    if y.ndim == 1:
        order = order[y[order].argsort(kind="stable")]
    held_out = np.zeros(len(order), bool)
    held_out[order[HELD_OUT_EVERY - 1 :: HELD_OUT_EVERY]] = True
    return held_out


def _shuffled(rows: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(rows)


def _first_of_each_class(rows: np.ndarray, y: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([rows[y[rows] == label][:count] for label in np.unique(y)])


def _as_labels(X: Any, Y: np.ndarray) -> Rows:
    rows = np.flatnonzero(np.isfinite(Y).any(axis=1))
    return Rows(X[rows], np.where(np.isnan(Y), Y, Y >= ACTIVE)[rows])


def _as_tasks(X: Any, Y: np.ndarray) -> Rows:
    """A row for each entry of Y that was measured, whose task is the entry's column."""
    rows, columns = np.nonzero(np.isfinite(Y))
    return Rows(X[rows], Y[rows, columns], columns)
