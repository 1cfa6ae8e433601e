"""What a family adds to its loss: the link, and which targets it takes."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from dtrace._losses.base import Loss


class Fault(NamedTuple):
    """The first target that a family cannot take: the rule, what broke it, and in which row."""

    rule: str
    found: Any
    row: int


class Family(Loss):
    #: How saved models and checkpoints know it.
    name: ClassVar[str]
    #: The form of its answers, which decides how they are scored and shown: see `Schema.kind`.
    kind: ClassVar[Any]
    #: The metric that goes with its loss.
    scoring: ClassVar[str]
    #: The type of what `decide` gives.
    decision_type: ClassVar[type] = float
    #: The class of sklearn.linear_model that has the same link.
    in_sklearn: ClassVar[str]
    #: What a score is, for a reader.
    score_words: ClassVar[str]
    #: If it has `deviances`, the word for them in the names of metrics.
    deviance: ClassVar[str] = ""
    #: Whether its classes come as a matrix, with a distribution in each row.
    soft: ClassVar[bool] = False

    def __str__(self) -> str:
        """What tells its loss from any other."""
        return self.name

    @abstractmethod
    def fault(self, y: Any) -> Fault | None:
        """y is dense or CSR. It has NaN only for a reader that asked for missing targets."""

    @abstractmethod
    def to_means(self, scores: np.ndarray) -> np.ndarray:
        """The inverse link. It may overwrite the scores."""

    @abstractmethod
    def to_scores(self, means: np.ndarray) -> np.ndarray:
        """The link, kept finite."""

    def predict(self, scores: np.ndarray) -> np.ndarray:
        return self.to_means(scores.copy())

    def decide(self, scores: np.ndarray) -> np.ndarray:
        """What an estimator's `predict` gives for each column. It may overwrite the scores."""
        return self.to_means(scores)

    def means_at(self, scores: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The means of some columns of each row. It may overwrite the scores."""
        return self.to_means(np.take_along_axis(scores, columns, axis=1))

    def column_means(self, scores: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The means of one row's scores in all tasks, each of which starts at its offset."""
        return self.predict(scores)

    def log_means(self, scores: np.ndarray) -> np.ndarray:
        """If it is `bounded`: the logarithms of the probabilities."""
        raise NotImplementedError

    def along_scale(
        self, fixed: np.ndarray, moving: np.ndarray, y: np.ndarray, scale: float
    ) -> tuple[np.ndarray, ...]:
        """If `bounded`: each row's loss at fixed + scale * moving, and its two derivatives."""
        raise NotImplementedError

    def doubt_offsets(self, baseline: np.ndarray) -> str | None:
        """A warning, if the null model's intercept shows the offsets to be a mistake."""
        return None

    def deviances(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Twice each entry's loss, for amounts that squared errors would judge badly."""
        raise NotImplementedError

    def compact(self, y: Any) -> Any:
        """Encoded targets, in the type in which the cache keeps them."""
        return y.astype(float, copy=False)

    def absorb(self, y: Any, offset: np.ndarray) -> tuple[Any, np.ndarray | None]:
        """Targets and offsets that give the same loss, with as little as can be in the offsets."""
        return y, offset


def first_fault(y: Any, rule: str, is_bad: Callable[[np.ndarray], np.ndarray]) -> Fault | None:
    """The first value that is no number, or `is_bad`. What a sparse y leaves out is allowed."""
    is_sparse = scipy.sparse.issparse(y)
    values = y.data if is_sparse else y.ravel()
    try:
        values = values.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must hold numbers: {error}") from None
    if not (bad := is_bad(values)).any():
        return None
    at = int(bad.argmax())
    row = np.searchsorted(y.indptr, at, "right") - 1 if is_sparse else at // (y.size // len(y))
    return Fault(rule, values[at], int(row))
