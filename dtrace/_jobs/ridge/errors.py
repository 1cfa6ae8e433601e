"""Many models' errors on held-out rows, for each output, in the form that `metrics` takes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from dtrace._data import Rows
from dtrace._jobs.ridge.decomposition import EPSILON, Decomposition, centred_product
from dtrace._linalg import LowRank, Matrix, dense, gram
from dtrace._models import metrics
from dtrace._models.profiles import outline

# Residuals are made in tiles of about this size, which stay in the processor's cache.
TILE_ROWS, TILE_COLUMNS = 1_024, 256
# Rows are put in coordinates this many at a time.
PIECE_ROWS = 4_096
#: A model's residuals are Y - left @ right, times `mix` unless that is None.
Factors = tuple[np.ndarray, np.ndarray | None]


@dataclass(frozen=True)
class Targets:
    """Held-out targets, less their offsets. `weight` is positive."""

    Y: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> "Targets":
        Y = rows.y.reshape(rows.count, -1).astype(float, copy=False)
        Y = Y if rows.offset is None else Y - rows.offset.reshape(rows.count, -1)
        return cls(Y, metrics.weights(rows))


@dataclass(frozen=True)
class Models:
    """Models with the coordinates left @ `right`, where a vector stands for a diagonal matrix."""

    decomposition: Decomposition
    lefts: Sequence[Matrix]
    right: np.ndarray | None

    def coefficients(self, place: int) -> np.ndarray:
        left = self.lefts[place]
        if isinstance(left, np.ndarray) and left.ndim == 1:
            assert self.right is not None
            return left[:, None] * self.right
        return dense(left) if self.right is None else dense(left) @ self.right

    def raw(self, place: int) -> tuple[Matrix, np.ndarray]:
        """W and b for the features as they are stored. A W in factors stays so."""
        found, left = self.decomposition, self.lefts[place]
        if not isinstance(left, LowRank):
            return found.raw(self.coefficients(place))
        right = left.right if self.right is None else self.right.T @ left.right
        W = LowRank(found.basis.expand(left.left), right)
        return W, found.b - right @ (found.centre @ W.left)

    def rotated(self, place: int) -> np.ndarray:
        """Coordinates with the same singular values and lengths of rows, in fewer columns."""
        left = dense(self.lefts[place])
        return left[:, None] * self.decomposition.narrowed[0] if left.ndim == 1 else left

    def outline(self) -> dict[str, Any]:
        """What `profiles.summarise_path` would say of the models."""
        spectra, strengths = [], []
        for place in range(len(self.lefts)):
            W = self.decomposition.basis.expand(self.rotated(place))
            squares = np.linalg.eigvalsh(gram(W if len(W) > W.shape[1] else W.T))[::-1]
            spectra.append(np.sqrt(squares[squares > len(squares) * EPSILON * squares[0]]))
            strengths.append(W[:, 0] if W.shape[1] == 1 else np.linalg.norm(W, axis=1))
        return outline(spectra, strengths)

    def measure(self, rows: Rows, absolute: bool) -> metrics.Sums:
        total: metrics.Sums = {}
        found, count = self.decomposition, len(self.lefts)
        if count * len(found.b) < min(rows.count, len(found.values)):
            # With few outputs, all the models together are narrower than the basis.
            W = found.basis.expand(np.hstack([self.coefficients(i) for i in range(count)]))
            scores = np.hsplit(centred_product(rows.X, found.centre, W), count)
            return error_sums(((each, None) for each in scores), None, found, rows, absolute)
        for start in range(0, rows.count, PIECE_ROWS):
            piece = rows.select(slice(start, start + PIECE_ROWS))
            sums = self.measure_at(found.basis.coordinates(piece.X), piece, absolute)
            total = metrics.add(total, sums)
        return total

    def measure_at(self, A: np.ndarray, rows: Rows, absolute: bool) -> metrics.Sums:
        """`measure`, for rows whose coordinates are A."""
        factors = ((_times(A, left), None) for left in self.lefts)
        return error_sums(factors, self.right, self.decomposition, rows, absolute)


def without_rows(
    whole: Decomposition,
    A: np.ndarray,
    shares: np.ndarray,
    tested: np.ndarray,
    alphas: Sequence[float],
    intercept: bool,
) -> Iterator[Factors]:
    """Ridge residuals of the `tested` among some rows, had training left out all of those.

    They have the coordinates A and these `shares` of the weight. For their block H of the hat
    matrix, the residuals are those of the whole fit times the inverse of I - H.
    """
    roots = np.sqrt(shares)
    for alpha in alphas:
        filters = 1 / (whole.values + alpha * (1 - shares.sum()))
        B = A * roots[:, None] * np.sqrt(filters)
        rest = np.eye(len(A)) - B @ B.T - intercept * np.outer(roots, roots)
        yield A * filters, np.linalg.inv(rest)[tested] * roots / roots[tested, None]


def error_sums(
    factors: Iterable[Factors],
    right: np.ndarray | None,
    decomposition: Decomposition,
    rows: Rows,
    absolute: bool,
    tested: np.ndarray | slice = slice(None),
    baseline: np.ndarray | None = None,
) -> metrics.Sums:
    """The sums over the `tested` rows. "squares" has a row for each model, and last the baseline.

    So has "distances", if they are asked for by `absolute`.
    """
    targets = Targets.of(rows)
    Y, weight, K = targets.Y, targets.weight[tested], targets.Y.shape[1]
    centred, parts, factors = Y - decomposition.b, [], iter(factors)
    while group := list(islice(factors, max(TILE_ROWS // len(Y), 1))):
        lefts, mixes = zip(*group, strict=True)
        stacked, mix = np.concatenate(lefts), None if mixes[0] is None else np.array(mixes)
        part = np.zeros((2, len(group), K))
        for start in range(0, K, TILE_COLUMNS):
            tile = slice(start, start + TILE_COLUMNS)
            scores = stacked[:, tile] if right is None else stacked @ right[:, tile]
            R = scores.reshape(len(group), len(Y), -1)
            R -= centred[:, tile]
            part[:, :, tile] = _sizes(R if mix is None else mix @ R, weight, absolute)
        parts.append(part)
    baseline = decomposition.baseline if baseline is None else baseline
    parts.append(_sizes((Y[tested] - baseline)[None], weight, absolute))
    squares, distances = np.concatenate(parts, axis=1)

    y = rows.y.reshape(rows.count, -1)[tested].astype(float, copy=False)
    whole, moved = float(weight.sum()), y - y[0]  # So a constant has no spread at all.
    moved -= weight @ moved / whole
    sums = {"squares": squares, "weight": whole, "total": weight @ y, "measured": np.full(K, whole)}
    sums |= {"spread": weight @ np.square(moved, out=moved), "entries": np.full(K, len(y))}
    return sums | {"distances": distances} if absolute else sums


def _sizes(R: np.ndarray, weight: np.ndarray, absolute: bool) -> np.ndarray:
    """The weighted sums of squares and of magnitudes, by model and output. R is overwritten."""
    distances = weight @ np.abs(R, out=R) if absolute else np.zeros((len(R), R.shape[2]))
    return np.array([weight @ np.square(R, out=R), distances])


def _times(A: np.ndarray, left: Matrix) -> np.ndarray:
    if isinstance(left, LowRank):
        return A @ left.left @ left.right.T
    return A * left if left.ndim == 1 else A @ left
