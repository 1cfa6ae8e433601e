"""The features' covariance, from the rows that the driver keeps."""

from typing import Any

import numpy as np
import scipy.sparse

from dtrace._data.targets.schema import Examples
from dtrace._engine import local_map, local_threads
from dtrace._linalg import Covariance, DiagonalCovariance, SpectralCovariance
from dtrace._risks.frame import Frame

# The eigendecomposition of a covariance this wide takes about a second.
FULL_COVARIANCE = 1280
LEADING_EIGENVALUES = 256


def estimate_covariance(
    rows: Examples, frame: Frame, variance: np.ndarray, dtype: type
) -> Covariance:
    """The features' covariance in the frame, from some rows and the exact `variance` of each."""
    d, sparse = len(variance), scipy.sparse.issparse(rows.X)
    scale = np.ones(d) if frame.scale is None else frame.scale
    variance = variance / scale**2
    if len(rows) < 2 or (sparse and d > FULL_COVARIANCE):
        return DiagonalCovariance(variance)
    roots = np.sqrt(rows.weight / rows.weight.sum())

    def centred(piece: slice) -> np.ndarray:
        X = rows.X[piece].toarray() if sparse else rows.X[piece]
        X = X.astype(dtype, copy=False)
        Z = X - frame.mean.astype(X.dtype)
        Z *= roots[piece, None].astype(X.dtype)
        return Z if frame.scale is None else Z / scale.astype(X.dtype)

    if d > FULL_COVARIANCE:
        # Workers import this module, and scikit-learn would cost each of them 100 MB.
        from sklearn.utils.extmath import randomized_svd

        count = min(LEADING_EIGENVALUES, len(rows) - 1)
        _, values, vectors = randomized_svd(centred(slice(None)), count, n_iter=1, random_state=0)
        values = values.astype(float) ** 2
        floor = max(variance.sum() - values.sum(), 1e-6 * values[-1]) / (d - count)
        return SpectralCovariance(np.linalg.qr(vectors.T.astype(float))[0], values, floor)

    def share(first: int) -> Any:
        starts = range(first * 2048, len(rows), 2048 * local_threads())
        pieces = (centred(slice(start, start + 2048)) for start in starts)
        return sum(((Z.T @ Z).astype(float) for Z in pieces), np.zeros((d, d)))

    matrix = np.sum(local_map(share, range(local_threads())), axis=0)
    # A feature that the sample happens to miss must not look flat.
    matrix[np.diag_indices(d)] += np.maximum(0.5 * variance - matrix.diagonal(), 1e-6 * variance)
    return SpectralCovariance.of(matrix)
