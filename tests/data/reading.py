"""Read a whole data set as the engine would, for comparison with what went in."""

import pickle

import numpy as np
from scipy import sparse

from dtrace._data import Rows


def read_all(dataset):
    """Load every part, checking what `Rows` promises, and join them with X made dense."""
    chunks, start = [], 0
    for part in dataset._parts:
        rows = (part if part.kind == "lazy" else pickle.loads(pickle.dumps(part))).load()
        assert (rows.start, rows.count) == (start, part.count)
        assert rows.count > 0
        assert rows.X.shape == (rows.count, dataset.n_features)
        assert rows.X.dtype == dataset.dtype
        if dataset.is_sparse:
            assert type(rows.X) is sparse.csr_array
            fresh = sparse.csr_array((rows.X.data, rows.X.indices, rows.X.indptr), rows.X.shape)
            assert fresh.has_canonical_format
        else:
            assert type(rows.X) is np.ndarray
            assert rows.X.flags.c_contiguous
        chunks.append(rows)
        start += rows.count
    assert start == dataset.n_rows

    def joined(name):
        blocks = [getattr(rows, name) for rows in chunks]
        if blocks[0] is None:
            return None
        return np.concatenate([b.toarray() if sparse.issparse(b) else b for b in blocks])

    return Rows(0, start, *map(joined, ("X", "y", "weight", "task", "offset")))


def features(n_rows=30, n_features=4, seed=0):
    return np.random.default_rng(seed).normal(size=(n_rows, n_features))


def thin_features(n_rows=30, n_features=9, seed=0):
    """Mostly zeros, with some rows wholly so."""
    X = features(n_rows, n_features, seed)
    return np.where(X > 0.8, X, 0.0)
