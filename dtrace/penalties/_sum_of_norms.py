"""The dual side of the sum of the trace norm and the l1 norm.

Chen and Ye, "Sparse trace norm regularization". The unit ball of its dual norm is the set of sums
L + S with |L|_2 <= 1 and |S|_inf <= l1_weight, so a split of a matrix bounds its dual norm.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtrace._linalg import Matrix, dense, inner, spectral_norm, svd

# The dual norm has no closed form. Its search ends at this relative error, or this many iterations.
DUAL_ERROR, DUAL_ITERATIONS = 5e-3, 200
# Its bounds take several SVDs, and an iteration one.
ITERATIONS_A_BOUND = 10
# A Gram matrix resolves singular values near 1 well enough while the largest is below this.
GRAM_RANGE = 300.0


@dataclass(frozen=True)
class DualPair:
    """L in the spectral unit ball and S within +-l1_weight. At the optimum, L + S = -G / alpha."""

    L: np.ndarray
    S: np.ndarray

    @classmethod
    def of(cls, parts: object, shape: tuple[int, ...]) -> "DualPair":
        """An iterate's pair, or zeros if it has none."""
        return parts if isinstance(parts, cls) else cls(np.zeros(shape), np.zeros(shape))


@dataclass(frozen=True)
class SumOfNorms:
    """Omega(W) = trace(W) + `l1_weight` * l1(W)."""

    l1_weight: float

    def value(self, W: np.ndarray) -> float:
        values = np.linalg.svd(W[W.any(axis=1)], compute_uv=False)
        return float(values.sum() + self.l1_weight * np.abs(W).sum())

    def alternate(self, target: np.ndarray, pair: DualPair) -> DualPair:
        """One round of the search for the L + S nearest to `target`.

        S comes last, so that target - L - S is exactly zero wherever S is inside its box.
        """
        L = clip_spectrum(target - pair.S)
        return DualPair(L, self.clip_entries(target - L))

    def clip_entries(self, M: np.ndarray) -> np.ndarray:
        return np.clip(M, -self.l1_weight, self.l1_weight)

    def dual_bound(self, G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
        if not isinstance(parts, DualPair) or alpha == 0:
            # Only W = 0 is ever certified without a pair, so elsewhere a rough bound will do.
            return self.search(-G, alpha, rough=alpha > 0 and bool(dense(W).any()))
        target = -G / alpha
        return alpha * self._split_bound(target, clip_spectrum(target - parts.S))

    def _split_bound(self, Z: np.ndarray, L: np.ndarray) -> float:
        """A bound on the dual norm of Z, which is close to 1 if Z - L nearly fits S's box."""
        S = self.clip_entries(Z - L)
        spectral = spectral_norm(Z - S)
        if self.l1_weight == 0:
            return spectral
        # What does not fit can be charged to L or to S. Sharing it out beats either.
        entries, inside = (np.abs(M).max() / self.l1_weight for M in (Z - L, S))
        level = max(1.0, inside)
        over_L, over_S = spectral - level, entries - level
        if min(over_L, over_S) <= 0:
            return float(min(max(spectral, inside), max(entries, level)))
        return float(level + over_L * over_S / (over_L + over_S))

    def search(self, Z: np.ndarray, level: float, rough: bool = False) -> float:
        """Bound the dual norm, as closely as it takes to tell whether it exceeds `level`.

        ADMM minimises Omega(W) subject to <Z, W> = 1, with one copy of W for each term. The copies
        give bounds from below and their multipliers give bounds from above.
        """
        largest = float(np.abs(Z).max())
        if not 0 < largest < np.inf:
            return largest
        Z, level, weight = Z / largest, level / largest, self.l1_weight
        spectral = spectral_norm(Z)
        # The split in proportion to Z itself.
        upper = spectral / (1 + weight * spectral)
        if rough or weight == 0:
            return largest * upper

        square = inner(Z, Z)
        A = B = Z / square
        L = S = np.zeros(Z.shape)
        lower = 0.0
        for iteration in range(DUAL_ITERATIONS):
            if iteration % ITERATIONS_A_BOUND == 0:
                size = np.linalg.norm(A + B)
                rho_L = max(float(np.linalg.norm(L)), 1.0) / size
                rho_S = max(float(np.linalg.norm(S)), weight) / size
            W = (rho_L * A - L + rho_S * B - S) / (rho_L + rho_S)
            W += (1 - inner(Z, W)) / square * Z
            L, A = split(L + rho_L * W, clip_spectrum, rho_L)
            S, B = split(S + rho_S * W, self.clip_entries, rho_S)
            if (iteration + 1) % ITERATIONS_A_BOUND == 0:
                scale = inner(Z, L + S) / square
                if scale > 0:
                    upper = min(upper, self._split_bound(scale * Z, L) / scale)
                lower = max([lower, *(inner(Z, M) / self.value(M) for M in (A, B) if M.any())])
                if upper <= max(level, (1 + DUAL_ERROR) * lower) or 0 < level < lower:
                    break
        return largest * upper


def split(
    M: np.ndarray, clip: Callable[[np.ndarray], np.ndarray], rho: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ADMM's update of one term: the multiplier is the projection of M, and the copy the rest."""
    multiplier = clip(M)
    return multiplier, (M - multiplier) / rho


def clip_spectrum(M: np.ndarray) -> np.ndarray:
    """The nearest matrix with no singular value above 1."""
    if M.shape[0] < M.shape[1]:
        return clip_spectrum(M.T).T
    squares, V = np.linalg.eigh(M.T @ M)
    if squares[-1] > GRAM_RANGE**2:
        U, values, V = svd(M)
        return (U * np.minimum(values, 1)) @ V.T
    over = squares > 1
    if not over.any():
        return M
    V = V[:, over]
    return M - (M @ V) @ (V * (1 - squares[over] ** -0.5)).T
