"""Small pieces of a quadratic risk's Hessian, for solvers that work on a sparse support."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtrace._linalg import Covariance, DiagonalCovariance, LowRank, SpectralCovariance


@dataclass(frozen=True)
class Hessian:
    """H D = `covariance` @ `mix`(D), plus U' `core` U acting on the flattened D.

    `mix` multiplies by a K x K matrix whose diagonal is about `curvature`. If it is None, the
    columns are independent problems that share the covariance. Entries are flat indices into W.
    `excess`, shaped like W, is added to the diagonal.
    """

    covariance: Covariance | np.ndarray
    curvature: np.ndarray
    U: np.ndarray
    core: np.ndarray
    mix: Callable[[np.ndarray], np.ndarray] | None = None
    excess: np.ndarray | None = None

    @property
    def shared(self) -> bool:
        return self.mix is None

    def diagonal(self, entries: np.ndarray) -> np.ndarray:
        """The diagonal at these entries, roughly, and never zero."""
        C, U = self.covariance, self.U[:, entries]
        rows, columns = np.divmod(entries, len(self.curvature))
        kronecker = (C.diagonal() if isinstance(C, np.ndarray) else C.diagonal)[rows]
        kronecker = kronecker * self.curvature[columns] + self._excess(entries)
        whole = kronecker + np.einsum("ij,ij->j", U, self.core @ U)
        return np.maximum(whole, 0.01 * kronecker + 1e-100)

    def on(
        self, entries: np.ndarray, dtype: type = np.float64
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The product with H restricted to these entries, which may repeat."""
        K = len(self.curvature)
        rows, place = np.unique(entries // K, return_inverse=True)
        local, size = place * K + entries % K, len(rows) * K
        whole_rows = np.array_equal(local, np.arange(size))
        U: np.ndarray = self.U.take(entries, axis=1).astype(dtype, copy=False)
        C = self._restrict(rows)
        C = C.astype(dtype, copy=False) if isinstance(C, np.ndarray) else C
        excess = None if self.excess is None else self._excess(entries)

        def product(z: np.ndarray) -> np.ndarray:
            D = (z if whole_rows else np.bincount(local, z, size)).reshape(-1, K)
            image = (C @ self._mixed(D).astype(dtype, copy=False)).ravel()
            image = image if whole_rows else image[local]
            if excess is not None:
                image += excess * D.ravel()[local]
            if len(U):
                image += (self.core @ (U @ z.astype(dtype, copy=False))).astype(dtype) @ U
            return image.astype(float, copy=False)

        return product

    def among(self, entries: np.ndarray) -> np.ndarray:
        """H[entries][:, entries]."""
        rows, columns = np.divmod(entries, len(self.curvature))
        distinct, place = np.unique(rows, return_inverse=True)
        block = self._restrict(distinct)
        if not isinstance(block, np.ndarray):
            block = block.rows(np.arange(len(distinct)))
        if self.shared and (columns == columns[0]).all() and np.array_equal(distinct, rows):
            return block
        units = (columns[:, None] == np.arange(len(self.curvature))).astype(float)
        U = self.U[:, entries]
        kronecker = block[place][:, place] * self._mixed(units)[:, columns]
        excess = (entries[:, None] == entries) * self._excess(entries)
        return kronecker + excess + U.T @ self.core @ U

    def between(self, a: LowRank, b: LowRank) -> np.ndarray:
        """<x, H y> for each rank-one term x of `a` and y of `b`."""
        products = (a.left.T @ (self.covariance @ b.left)) * (self._mixed(b.right.T) @ a.right).T
        if len(self.U):
            products += self._project(a).T @ self.core @ self._project(b)
        if self.excess is not None:
            for j, (left, right) in enumerate(zip(b.left.T, b.right.T, strict=True)):
                rows = np.flatnonzero(left)
                image = self.excess[rows] * np.outer(left[rows], right)
                products[:, j] += np.einsum("ij,ij->j", a.left[rows], image @ a.right)
        return products

    def _excess(self, entries: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.excess is None else self.excess.ravel()[entries]

    def _mixed(self, D: np.ndarray) -> np.ndarray:
        return D if self.mix is None else self.mix(D)

    def _project(self, terms: LowRank) -> np.ndarray:
        updates = self.U.reshape(-1, *terms.shape)
        return np.array([np.einsum("ij,ij->j", terms.left, each @ terms.right) for each in updates])

    def _restrict(self, rows: np.ndarray) -> Covariance | np.ndarray:
        C = self.covariance
        if isinstance(C, DiagonalCovariance):
            return DiagonalCovariance(C.diagonal[rows])
        if isinstance(C, SpectralCovariance):
            if not C.complete:
                return SpectralCovariance(C.vectors[rows], C.values, C.floor)
            C = C._matrix
        return (C[rows] if isinstance(C, np.ndarray) else C.rows(rows)).take(rows, axis=1)
