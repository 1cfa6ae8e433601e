"""Linear algebra that knows nothing of losses, penalties or data."""

from dtrace._linalg.covariance import (
    Covariance,
    DiagonalCovariance,
    FactorCovariance,
    SpectralCovariance,
)
from dtrace._linalg.matrices import (
    LowRank,
    Matrix,
    as_low_rank,
    dense,
    gram,
    inner,
    premultiplied,
    rank,
    svd,
    with_rows,
)
from dtrace._linalg.spectral import Operator, lanczos_pair, leading_pairs, spectral_norm

__all__ = [
    "Covariance",
    "DiagonalCovariance",
    "FactorCovariance",
    "LowRank",
    "Matrix",
    "Operator",
    "SpectralCovariance",
    "as_low_rank",
    "dense",
    "gram",
    "inner",
    "lanczos_pair",
    "leading_pairs",
    "premultiplied",
    "rank",
    "spectral_norm",
    "svd",
    "with_rows",
]
