"""Least squares with tasks, whose Hessian has a block for each task and can be inverted exactly.

With Z a task's rows, centred and times the roots of their weights, its block is Z'Z. For a task
with fewer rows than features, Woodbury's identity leaves a smaller matrix to factorise:

    (Z'Z + shift)^-1 q  =  (q - Z' (Z Z' + shift)^-1 Z q) / shift.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from dtrace._risks.frame import Frame, usual_total
from dtrace._risks.passes.blocks import BLOCK_ENTRIES, Block
from dtrace._risks.passes.sweeps import EngineSweep
from dtrace._risks.statistics.origin import origin_of, shifted

# Up to this side, matrices are inverted by the stack, since a call for each would cost more.
SMALL_SIDE = 32
# A column that this share of the rows has is quicker to multiply as a dense one.
DENSE_SHARE = 0.05
# Beyond this side a factorisation costs more than the passes that it saves, and beyond this many
# bytes of rows, so does leaving the workers idle.
LARGEST_SIDE, LARGEST_BYTES = 2_048, 2**28
# The factors may take twice what the solver's d x K arrays and the rows do, or a few megabytes.
MODEL_COPIES, DATA_COPIES, FEW_BYTES = 64, 2, 2**24
# One shift cannot suit features whose variances are further apart than this.
UNEVEN = 3e4

_is_sparse = scipy.sparse.issparse


def pay(sizes: np.ndarray, shape: tuple[int, int], data_bytes: float, memory: float) -> bool:
    """Whether the driver should hold tasks with these numbers of rows, in this much memory."""
    d, K = shape
    sides = np.minimum(sizes, d).astype(float)
    needed = 8 * sides @ sides
    in_proportion = needed <= max(8 * d * K * MODEL_COPIES + DATA_COPIES * data_bytes, FEW_BYTES)
    is_small = sides.max() <= LARGEST_SIDE and data_bytes <= LARGEST_BYTES
    return bool(in_proportion and is_small and needed + data_bytes <= memory)


def are_even(variances: np.ndarray) -> bool:
    varying = variances[variances > 0]
    return len(varying) > 0 and bool(
        varying.max() < UNEVEN * np.percentile(varying, 25, method="lower")
    )


class Eigenvalues(NamedTuple):
    """Rough sizes of H's eigenvalues. Only `bound` counts features on a far larger scale."""

    typical: float
    steep: float
    bound: float


@dataclass(frozen=True)
class _Systems:
    """Matrices of one size, one for each row of `places`: inverses, or a lone Cholesky factor."""

    places: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, matrices: np.ndarray, shift: float) -> "_Systems":
        diagonal = np.arange(matrices.shape[1])
        matrices[:, diagonal, diagonal] += shift
        if len(diagonal) <= SMALL_SIDE:
            return cls(places, np.linalg.inv(matrices))
        factor, _ = scipy.linalg.cho_factor(matrices[0].T, overwrite_a=True, check_finite=False)
        return cls(places, factor)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """For the right-hand sides `values[places]`."""
        if self.factors.ndim == 3:
            return self.factors @ values[self.places]
        given = values[self.places[0]]
        if given.shape[1] > 1:
            return scipy.linalg.lapack.dpotrs(self.factors, given)[0][None]
        # LAPACK would repack the whole factor for the one vector.
        half = scipy.linalg.blas.dtrsv(self.factors, given[:, 0], trans=1)
        return scipy.linalg.blas.dtrsv(self.factors, half)[None, :, None]


class TaskHessians:
    """The rows come to the driver on first use. Each use of them there counts as a pass."""

    def __init__(
        self, sweep: EngineSweep, frame: Frame, variances: np.ndarray, n_tasks: int, centred: bool
    ) -> None:
        """`variances` are the features' mean squares in the frame."""
        self._sweep, self._frame, self._variances = sweep, frame, variances
        self._n_tasks, self._centred = n_tasks, centred
        self._shift = np.nan
        self._by_rows: list[_Systems] = []
        self._by_features: list[_Systems] = []

    @cached_property
    def eigenvalues(self) -> Eigenvalues:
        trace = usual_total(self._variances)
        return Eigenvalues(
            typical=trace / int(np.minimum(self._sizes, len(self._variances)).sum()),
            steep=trace * float(np.bincount(self._task, self._roots**2).max()),
            bound=float(self._variances.sum()),
        )

    def solve(self, Q: np.ndarray, shift: float) -> np.ndarray:
        """(H + shift)^-1 Q. Each change of the shift takes a new factorisation."""
        if shift != self._shift:
            self._factorise(shift)
        solved = (Q - self._through_rows(Q) if self._by_rows else Q) / shift
        if not self._by_features:
            return solved
        # The tasks' parts, one below the other.
        d, width = len(Q), Q.shape[1] // self._n_tasks
        given, found = (
            x.reshape(d, -1, width).swapaxes(0, 1).reshape(-1, width) for x in (Q, solved)
        )
        for systems in self._by_features:
            found[systems.places] = systems.solve(given)
        return found.reshape(-1, d, width).swapaxes(0, 1).reshape(Q.shape)

    def _through_rows(self, Q: np.ndarray) -> np.ndarray:
        """Z' (Z Z' + shift)^-1 Z Q, for the tasks that have few rows."""
        self._sweep.meter.count_pass()
        raw = np.asfortranarray(self._frame.unscale(Q))
        scores = np.concatenate([block.products(raw) for block in self._blocks])
        scores = self._centre(scores * self._roots[:, None])
        duals = np.zeros_like(scores)
        for systems in self._by_rows:
            duals[systems.places] = systems.solve(scores)
        duals = self._centre(duals) * self._roots[:, None]
        total, ends = np.zeros_like(raw), np.cumsum([len(block.rows) for block in self._blocks])
        for block, part in zip(self._blocks, np.split(duals, ends[:-1]), strict=True):
            block.add_gradient(total, part)
        return self._frame.unscale(total)

    def _centre(self, values: np.ndarray) -> np.ndarray:
        """Without the part that each task's intercept can match."""
        return values - self._units.T @ (self._units @ values) if self._centred else values

    def _factorise(self, shift: float) -> None:
        self._shift, self._by_rows, self._by_features = np.nan, [], []
        X, row = _stacked(self._blocks, d := len(self._frame.mean))
        self._sweep.meter.count_pass()
        for members in self._groups():
            by_rows, roots = members.shape[1] < d, self._roots[members]
            rows = X[row[members.ravel()]]
            if _is_sparse(rows) and members.shape[1] > SMALL_SIDE and len(members) == 1:
                matrices = self._sparse_matrix(rows, roots[0], by_rows)[None]
            else:
                matrices = self._dense_matrices(rows, roots, by_rows)
            if by_rows:
                self._by_rows.append(_Systems.of(members, matrices, shift))
            else:
                places = self._task[members[:, :1]] * d + np.arange(d)
                self._by_features.append(_Systems.of(places, matrices, shift))
        self._shift = shift

    def _groups(self) -> Iterator[np.ndarray]:
        """Tables of examples, with a row for each of some tasks of one size."""
        sizes, d = self._sizes, len(self._frame.mean)
        used = np.flatnonzero(self._roots)
        used = used[np.lexsort((self._task[used], sizes[self._task[used]]))]
        for run in np.split(used, np.flatnonzero(np.diff(sizes[self._task[used]])) + 1):
            size = sizes[self._task[run[0]]]
            most = max(BLOCK_ENTRIES // (size * d), 1) if min(size, d) <= SMALL_SIDE else 1
            table = run.reshape(-1, size)
            yield from (table[start : start + most] for start in range(0, len(table), most))

    def _dense_matrices(self, rows: Any, roots: np.ndarray, by_rows: bool) -> np.ndarray:
        Z = (rows.toarray() if _is_sparse(rows) else rows).astype(float).reshape(*roots.shape, -1)
        if self._centred:
            Z -= (roots**2 / (roots**2).sum(axis=1, keepdims=True))[:, None] @ Z
        Z *= roots[:, :, None]
        if self._frame.scale is not None:
            Z /= self._frame.scale
        return Z @ Z.transpose(0, 2, 1) if by_rows else Z.transpose(0, 2, 1) @ Z

    def _sparse_matrix(self, rows: Any, roots: np.ndarray, by_rows: bool) -> np.ndarray:
        features = np.arange(rows.shape[1])
        origin = origin_of(rows, roots**2, features, len(features)) * self._centred
        Z, _ = shifted(rows, features, origin)
        Z.data *= np.repeat(roots, np.diff(Z.indptr))
        if self._frame.scale is not None:
            Z.data /= self._frame.scale[Z.indices]
        matrix, unit = _gram(Z if by_rows else Z.T.tocsr()), roots / np.linalg.norm(roots)
        if self._centred and by_rows:
            means = matrix @ unit
            means -= unit * (unit @ means) / 2
            matrix -= np.column_stack([means, unit]) @ np.vstack([unit, means])
        elif self._centred:
            matrix -= np.outer(unit @ Z, unit @ Z)
        return matrix

    @cached_property
    def _blocks(self) -> tuple[Block, ...]:
        return self._sweep(tuple, "rows")

    @cached_property
    def _task(self) -> np.ndarray:
        return np.concatenate([block.rows.task for block in self._blocks]).astype(np.intp)

    @cached_property
    def _roots(self) -> np.ndarray:
        weight = np.concatenate([block.rows.weight for block in self._blocks]).astype(float)
        return np.sqrt(weight / weight.sum())

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self._task[self._roots > 0], minlength=self._n_tasks)

    @cached_property
    def _units(self) -> scipy.sparse.csc_array:
        """Each task's roots, as a row of unit length."""
        lengths = np.sqrt(np.bincount(self._task, self._roots**2))[self._task]
        values = self._roots / np.where(lengths > 0, lengths, 1)
        return scipy.sparse.csc_array((values, self._task, np.arange(len(values) + 1)))


def _stacked(blocks: Iterable[Block], n_features: int) -> tuple[Any, np.ndarray]:
    """The blocks' X as one matrix, and each example's row in it."""
    pieces, rows, start = [], [], 0
    for block in blocks:
        X = block.rows.X
        if _is_sparse(X):
            arrays = X.data, block.features[X.indices], X.indptr
            X = scipy.sparse.csr_array(arrays, (X.shape[0], n_features))
        pieces.append(X)
        rows.append(start + block.feature_rows)
        start += X.shape[0]
    stack = scipy.sparse.vstack if _is_sparse(pieces[0]) else np.vstack
    return stack(pieces), np.concatenate(rows)


def _gram(A: scipy.sparse.csr_array) -> np.ndarray:
    """A A' as an array."""
    is_common = np.bincount(A.indices, minlength=A.shape[1]) > DENSE_SHARE * A.shape[0]
    common, rare = A[:, is_common].toarray(), A[:, ~is_common]
    gram = (rare @ rare.T).toarray()
    gram += common @ common.T
    return gram
