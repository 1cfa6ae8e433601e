"""A fitted linear model as a function of rows, small and picklable so that workers can apply it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_expit, log_softmax

from dtrace._data import Rows
from dtrace._data.schema import Examples, Schema
from dtrace._linalg import LowRank, Matrix, svd
from dtrace._losses import Loss, MultiLabel, Multinomial, Squared
from dtrace._risks.blocks import cut

LOSS_OF: dict[str, Loss] = {"classes": Multinomial(), "labels": MultiLabel(), "numbers": Squared()}


@dataclass(frozen=True)
class Predictor:
    """W and b apply to the features in their original units.

    If W is in factors, the left one maps features to coordinates in the learned subspace.
    """

    schema: Schema
    W: Matrix
    b: np.ndarray

    @cached_property
    def basis(self) -> np.ndarray:
        return self.W.left if isinstance(self.W, LowRank) else principal(self.W).left

    def scores(self, rows: Rows) -> np.ndarray:
        """One column a class, label or output; -inf for a class that the row's task lacks."""
        schema, W = self.schema, self.W
        if schema.tasks is None:
            return (rows.X @ W.left @ W.right.T if isinstance(W, LowRank) else rows.X @ W) + self.b

        order, blank = np.arange(rows.count), np.zeros((rows.count, 0))
        examples = Examples(rows.X, blank, schema.task_codes(rows), blank, order, blank, False)
        scores = np.full((rows.count, schema.width), -np.inf)
        for block in cut(examples, schema.offsets):
            if schema.pairs is None:
                scores[block.rows.index] = block.scores(W, self.b)
            else:
                classes = schema.pairs[block.columns.index] % schema.width
                scores[block.rows.index[:, None], classes] = block.scores(W, self.b)
        return scores

    def decision_function(self, rows: Rows) -> np.ndarray:
        scores = self.scores(rows)
        binary = self.schema.kind == "classes" and self.schema.width == 2
        return scores[:, 1] - scores[:, 0] if binary else scores

    def predict_proba(self, rows: Rows) -> np.ndarray:
        return LOSS_OF[self.schema.kind].predict(self.scores(rows))

    def predict_log_proba(self, rows: Rows) -> np.ndarray:
        scores = self.scores(rows)
        return log_softmax(scores, axis=1) if self.schema.kind == "classes" else log_expit(scores)

    def predict(self, rows: Rows) -> np.ndarray:
        # Only the winner of each row is kept, so a model of many classes needs little memory.
        pieces = [self._decide(self.scores(piece)) for piece in self.pieces(rows)]
        return np.concatenate(pieces)

    def transform(self, rows: Rows) -> np.ndarray:
        return rows.X @ self.basis

    def pieces(self, rows: Rows) -> list[Rows]:
        """The rows in runs whose scores take a few megabytes."""
        size = max(2**20 // self.schema.width, 16)
        return [rows.select(slice(start, start + size)) for start in range(0, rows.count, size)]

    def layout(self, method: str) -> tuple[tuple[int, ...], np.dtype]:
        """The shape and type of what a method gives for each row."""
        schema, real = self.schema, np.dtype(float)
        if method == "transform":
            return self.basis.shape[1:], real
        if method == "predict" and schema.classes is not None:
            return (), schema.classes.dtype
        binary = method == "decision_function" and schema.classes is not None and schema.width == 2
        flags = method == "predict" and schema.kind == "labels"
        return () if binary or schema.vector else (schema.width,), np.dtype(int) if flags else real

    def _decide(self, scores: np.ndarray) -> np.ndarray:
        if self.schema.classes is not None:
            return self.schema.classes[scores.argmax(axis=1)]
        if self.schema.kind == "labels":
            return (scores > 0).astype(int)
        return scores[:, 0] if self.schema.vector else scores


def principal(W: Matrix) -> LowRank:
    """W with orthonormal left factor, strongest direction first, and signs that do not vary."""
    U, values, V = svd(W)
    signs = np.sign(U[np.abs(U).argmax(axis=0), np.arange(len(values))])
    return LowRank(U * signs, V * (values * signs))
