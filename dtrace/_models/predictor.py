"""A fitted linear model as a function of rows, small and picklable so that workers can apply it."""

import operator
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import expit, logit

from dtrace._data import Rows
from dtrace._data.targets.schema import Examples, Schema
from dtrace._linalg import LowRank, Matrix, dense, svd
from dtrace._losses import Family
from dtrace._models.targets import family_of
from dtrace._risks.passes.blocks import cut

#: The type of what `top_k` gives for each row and place.
RANKED = np.dtype([("column", np.intp), ("probability", float)])
# Two thin products run slower than one square one, so factors must save a fifth of the work.
_FACTORS_PAY = 0.8
# A few megabytes.
_WIDENED_ENTRIES = 2**20
_SCORES_A_PIECE, _FEWEST_ROWS = 2**20, 16


@dataclass(frozen=True)
class Predictor:
    """W and b apply to the features in their original units.

    If W is in factors, the left one maps features to coordinates in the learned subspace.
    `fallback`, a model without tasks, scores the rows of any task that training never saw.
    """

    schema: Schema
    W: Matrix
    b: np.ndarray
    fallback: "Predictor | None" = None

    def __getstate__(self) -> dict[str, Any]:
        """What is cached is quicker to compute again than to send."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            name: value for name, value in vars(self).items() if name == "basis"
        }

    @cached_property
    def basis(self) -> np.ndarray:
        return self.W.left if isinstance(self.W, LowRank) else principal(self.W).left

    @cached_property
    def factors(self) -> tuple[np.ndarray, ...]:
        """The matrices whose product is W, in the form that is cheapest to multiply rows by."""
        W, (d, K) = self.W, self.W.shape
        if isinstance(W, LowRank) and W.width * (d + K) < _FACTORS_PAY * d * K:
            return np.ascontiguousarray(W.left), np.ascontiguousarray(W.right.T)
        return (np.ascontiguousarray(dense(W)),)

    @cached_property
    def in_float32(self) -> "Predictor":
        """The same with W rounded, to multiply float32 rows twice as fast. Scores are float64."""
        with np.errstate(over="ignore"):
            left, *right = (each.astype(np.float32, copy=False) for each in self.factors)
        return replace(self, W=LowRank(left, right[0].T) if right else left)

    @cached_property
    def gains(self) -> np.ndarray:
        """The length of each column of W, as it would be if nothing in the factors cancelled."""
        first, *others = self.factors
        squares = np.einsum("ij,ij->j", first, first).astype(float)
        return np.sqrt(reduce(np.matmul, (each**2 for each in others), squares))

    @property
    def family(self) -> Family:
        return family_of(self.schema)

    @property
    def is_binary(self) -> bool:
        return self.schema.classes is not None and self.schema.width == 2

    @property
    def piece_rows(self) -> int:
        """The number of rows whose scores take a few megabytes."""
        return max(_SCORES_A_PIECE // self.schema.width, _FEWEST_ROWS)

    def pieces(self, rows: Rows) -> list[Rows]:
        size = self.piece_rows
        if 0 < rows.count <= size:
            return [rows]
        return [rows.select(slice(start, start + size)) for start in range(0, rows.count, size)]

    def scores(self, rows: Rows) -> np.ndarray:
        """One column a class, label or output; -inf for a class that the row's task lacks."""
        scores = self.own_scores(rows)
        if rows.offset is not None:
            scores += self.schema.score_offset(rows)
        return scores

    def own_scores(self, rows: Rows) -> np.ndarray:
        """`scores` without the rows' offsets."""
        if self.fallback is not None and not (is_known := of_known_tasks(self.schema, rows)).all():
            scores = self.fallback.own_scores(rows)
            if len(known := np.flatnonzero(is_known)):
                scores[known] = self._scores_by_task(rows.select(known))
            return scores
        if self.schema.tasks is not None:
            return self._scores_by_task(rows)
        scores = self._product(rows)
        return np.add(scores, self.b, out=scores if scores.dtype == float else None)

    def decision_function(self, rows: Rows) -> np.ndarray:
        if not self.is_binary:
            return self.scores(rows)
        if self.schema.tasks is None and rows.offset is None:
            return rows.X @ self._contrast + (self.b[1:] - self.b[:1])
        scores = self.scores(rows)
        return scores[:, 1] - scores[:, 0]

    def predict_proba(self, rows: Rows) -> np.ndarray:
        scores = self.decision_function(rows)
        if self.is_binary:
            return expit(scores[:, None] * (-1.0, 1.0))
        return self.family.to_means(scores)

    def predict_log_proba(self, rows: Rows) -> np.ndarray:
        return self.family.log_means(self.scores(rows))

    def predict(self, rows: Rows) -> np.ndarray:
        # Only the winner of each row is kept, so a model of many classes needs little memory.
        return _joined([self._decide(piece) for piece in self.pieces(rows)])

    def top_k(self, rows: Rows, k: int) -> np.ndarray:
        """The columns of each row's k highest scores and their probabilities, as `RANKED`."""
        return _joined([self._rank(piece, k) for piece in self.pieces(rows)])

    def sure_columns(self, rows: Rows, cut: float) -> np.ndarray:
        """The column of each row's likeliest class, or -1 if its probability is below the cut."""
        if rows.count <= _FEWEST_ROWS:
            return self._sure_columns(rows, cut)
        return _joined([self._sure_columns(piece, cut) for piece in self.pieces(rows)])

    def classes_from(self, rows: Rows, cut: float) -> np.ndarray:
        """Whether each class's probability reaches the cut."""
        if rows.count <= _FEWEST_ROWS:
            return self.predict_proba(rows) >= cut
        return _joined([self.predict_proba(piece) >= cut for piece in self.pieces(rows)])

    def labels_above(self, rows: Rows, cuts: Any) -> np.ndarray:
        return (self.scores(rows) > logit(cuts)).astype(int)

    def transform(self, rows: Rows) -> np.ndarray:
        return rows.X @ self.basis

    def layout(self, method: str, *arguments: Any) -> tuple[tuple[int, ...], np.dtype]:
        """The shape and type of what a method gives for each row."""
        schema, real = self.schema, np.dtype(float)
        if method == "top_k":
            return arguments, RANKED
        if method == "transform":
            return self.basis.shape[1:], real
        if method == "sure_columns":
            return (), np.dtype(np.intp)
        if method in ("classes_from", "labels_above"):
            return (schema.width,), np.dtype(bool if method == "classes_from" else int)
        if method == "predict" and schema.classes is not None:
            return (), schema.classes.dtype
        binary = method == "decision_function" and self.is_binary
        dtype = np.dtype(self.family.decision_type) if method == "predict" else real
        return () if binary or schema.vector else (schema.width,), dtype

    @cached_property
    def _contrast(self) -> np.ndarray:
        """Of two classes, the second's coefficients less the first's."""
        W = dense(self.W)
        return W[:, 1] - W[:, 0]

    def _product(self, rows: Rows) -> np.ndarray:
        X, W = rows.X, self.factors[0]
        if W.size > _WIDENED_ENTRIES and np.result_type(X.dtype, W.dtype) != W.dtype:
            return _widening_product(X, W)
        return reduce(operator.matmul, self.factors, X)

    def _scores_by_task(self, rows: Rows) -> np.ndarray:
        schema = self.schema
        order, blank = np.arange(rows.count), np.zeros((rows.count, 0))
        try:
            codes = schema.task_codes(rows)
        except ValueError as error:
            remedy = 'To predict it by the mean of their models, set unseen_tasks="common"'
            raise ValueError(f"{str(error).rstrip('. ')}. {remedy}.") from None
        examples = Examples(rows.X, blank, codes, blank, order, blank, False)
        scores = np.full((rows.count, schema.width), -np.inf)
        for block in cut(examples, schema.offsets):
            if schema.pairs is None:
                scores[block.rows.index] = block.scores(self.W, self.b)
            else:
                classes = schema.pairs[block.columns.index] % schema.width
                scores[block.rows.index[:, None], classes] = block.scores(self.W, self.b)
        return scores

    def _decide(self, rows: Rows) -> np.ndarray:
        schema = self.schema
        is_plain = schema.tasks is None and rows.offset is None
        if schema.classes is not None and is_plain and not self.is_binary:
            scores = self._product(rows)  # To find the best, float32 scores need not be widened.
            scores += self.b.astype(scores.dtype, copy=False)
        else:
            scores = self.decision_function(rows)
        if schema.classes is not None:
            return schema.classes.take(scores > 0 if self.is_binary else scores.argmax(axis=1))
        answers = self.family.decide(scores)
        return answers[:, 0] if schema.vector else answers

    def _sure_columns(self, rows: Rows, cut: float) -> np.ndarray:
        """To the last bit, the top probability is that of `predict_proba`."""
        scores = self.decision_function(rows)
        if self.is_binary:
            return np.where(expit(np.abs(scores)) >= cut, scores > 0, -1)
        best = scores.argmax(axis=1)
        scores -= scores[np.arange(len(best)), best, None]
        best[1 / np.exp(scores, out=scores).sum(axis=1) < cut] = -1
        return best

    def _rank(self, rows: Rows, k: int) -> np.ndarray:
        # Probabilities that round to 0 or 1 would tie, so the order is that of the scores.
        scores = self.scores(rows)
        ranked = np.empty((rows.count, k), RANKED)
        ranked["column"] = columns = top_columns(scores, k)
        ranked["probability"] = self.family.means_at(scores, columns)
        return ranked


def checked_k(k: Any, schema: Schema) -> int:
    """The user's number of best classes or labels."""
    if isinstance(k, bool) or not isinstance(k, Integral):
        raise TypeError(f"k must be a whole number, not {k!r}")
    if not 1 <= int(k) <= schema.width:
        raise ValueError(
            f"k must be from 1 to the number of {schema.kind}, {schema.width}, not {k}"
        )
    return int(k)


def of_known_tasks(schema: Schema, rows: Rows) -> np.ndarray:
    """Which rows have a task of training."""
    assert schema.tasks is not None and rows.task is not None
    if rows.count and isinstance(schema.tasks[0], str) != isinstance(rows.task[0], str):
        raise ValueError(
            f"task holds values such as {rows.task[:1].tolist()[0]!r}, but the model's tasks are "
            f"such as {schema.tasks[:1].tolist()[0]!r}"
        )
    return schema.tasks[schema.task_codes(rows, ignored=np.ones(rows.count, bool))] == rows.task


def top_columns(scores: np.ndarray, k: int) -> np.ndarray:
    """The columns of each row's k highest scores, best first. Of equals, the first comes first."""
    if k == 1:
        return scores.argmax(axis=1)[:, None]
    lowest = np.partition(scores, -k, axis=1)[:, [-k]]
    chosen = scores >= lowest
    crowded = np.flatnonzero(np.count_nonzero(chosen, axis=1) > k)
    if crowded.size:
        above, level = scores[crowded] > lowest[crowded], scores[crowded] == lowest[crowded]
        room = k - np.count_nonzero(above, axis=1, keepdims=True)
        chosen[crowded] = above | (level & (level.cumsum(axis=1) <= room))
    columns = (np.flatnonzero(chosen) % scores.shape[1]).reshape(-1, k)
    order = np.argsort(-np.take_along_axis(scores, columns, axis=1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, axis=1)


def principal(W: Matrix) -> LowRank:
    """W with orthonormal left factor, strongest direction first, and signs that do not vary."""
    U, values, V = svd(W)
    signs = np.sign(U[np.abs(U).argmax(axis=0), np.arange(len(values))])
    return LowRank(U * signs, V * (values * signs))


def _widening_product(X: Any, W: np.ndarray) -> np.ndarray:
    """X W in float64. A plain product would first copy the whole of a float32 W."""
    features: Any = slice(None)
    if not isinstance(X, np.ndarray):
        features = np.unique(X.indices)
        X = X[:, features]
    width = max(_WIDENED_ENTRIES // max(X.shape[1], 1), 1)
    slabs = (W[features, start : start + width] for start in range(0, W.shape[1], width))
    return np.hstack([X @ slab.astype(float) for slab in slabs])


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
