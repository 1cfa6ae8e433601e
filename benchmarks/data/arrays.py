"""The layout of a data file."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

Arrays = dict[str, Any]


def sparse(X: Any) -> Arrays:
    """As `scipy.sparse.save_npz` lays out a CSR matrix."""
    X = scipy.sparse.csr_array(X, dtype=np.float32).sorted_indices()
    indices, indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return {"data": X.data, "indices": indices, "indptr": indptr, "shape": X.shape, "format": "csr"}


def coded(labels: Any) -> np.ndarray:
    """Classes numbered from 0, in the order of their names."""
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def second_is_test(train: Sequence[Any], test: Sequence[Any]) -> np.ndarray:
    return np.repeat([False, True], [len(train), len(test)])
