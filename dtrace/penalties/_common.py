"""A model common to all tasks, and each task's deviation from it."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from dtrace._linalg import Matrix, dense
from dtrace.penalties._base import Penalty
from dtrace.penalties._capabilities import Capabilities, Ray
from dtrace.penalties._inspection import capabilities_of
from dtrace.penalties._l2 import L2
from dtrace.penalties._settings import positive_number
from dtrace.penalties._sparse import Group
from dtrace.penalties._trace import Trace
from dtrace.penalties._trace_plus_ridge import TracePlusRidge

# Rotating the columns of W leaves these as they are, so their prox keeps deviations summing to 0.
_NAMED: dict[str, type[Penalty]] = {"trace": Trace, "l2": L2, "group": Group}


class CommonPlus(Penalty):
    """penalty(W - M) + common_weight * penalty(M0), where M0 is the mean of the tasks' models.

    M repeats M0 for each task. A task is thus drawn towards what all have in common, and not
    towards zero. Without `task`, each column of y is a task. With "trace" or "group", `alpha_max_`
    gives W = 0; otherwise it is that of `penalty` alone.

    Parameters
    ----------
    penalty : {"trace", "l2", "group"} or TracePlusRidge
    common_weight : float
        At 1, the common model is penalised as one more task. A small one leaves it all but free.
    """

    _classes: np.ndarray | None = None

    def __init__(self, penalty: str | Penalty = "trace", common_weight: float = 1.0) -> None:
        is_named = isinstance(penalty, str) and penalty in _NAMED
        if not is_named and type(penalty) not in (*_NAMED.values(), TracePlusRidge):
            raise ValueError(
                f"CommonPlus takes 'trace', 'l2', 'group' or a TracePlusRidge, not {penalty!r}"
            )
        self.penalty = penalty
        self.common_weight = positive_number("common_weight", common_weight)

    def value(self, W: np.ndarray) -> float:
        deviations, common = self._tasks(W).split(W)
        return self._inner.value(deviations) + self.common_weight * self._inner.value(common)

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        return self._prox(W, step)[0]

    def conjugate(self, direction: np.ndarray) -> float:
        inside = self._capabilities().dual_norm(direction) <= 1
        return self._conjugate(direction)(1.0) if inside else np.inf

    def _for_columns(self, classes: np.ndarray) -> Self:
        """The same penalty, knowing which class, label or output of its task each column is."""
        bound = copy.copy(self)
        bound._classes = classes
        return bound

    @property
    def _inner(self) -> Penalty:
        return _NAMED[self.penalty]() if isinstance(self.penalty, str) else self.penalty

    def _tasks(self, W: np.ndarray) -> "TaskColumns":
        return TaskColumns(np.zeros(W.shape[1], int) if self._classes is None else self._classes)

    def _prox(self, W: np.ndarray, step: float) -> tuple[np.ndarray, float]:
        tasks, prox = self._tasks(W), capabilities_of(self._inner).prox
        assert prox is not None
        deviations, common = tasks.split(W)
        own, own_norm = prox(deviations, step)
        # The common model stands in W once for each task, so moving it costs that much more.
        shared, shared_norm = prox(common, step * self.common_weight / tasks.count)
        return tasks.join(dense(own), dense(shared)), own_norm + self.common_weight * shared_norm

    def _dual_parts(self, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tasks = self._tasks(V)
        deviations, common = tasks.split(V)
        return deviations, common * (tasks.count / self.common_weight)

    def _conjugate(self, V: np.ndarray) -> Ray:
        conjugate = capabilities_of(self._inner).conjugate
        if conjugate is None:
            return lambda s: 0.0
        own, shared = map(conjugate, self._dual_parts(V))
        return lambda s: own(s) + self.common_weight * shared(s)

    def _capabilities(self) -> Capabilities:
        inner = capabilities_of(self._inner)
        share = (
            0.0 if self._classes is None else self.common_weight / TaskColumns(self._classes).count
        )

        def dual_bound(G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
            return max(map(inner.dual_norm, self._dual_parts(G)))

        return Capabilities(
            dual_bound=dual_bound,
            conjugate=self._conjugate,
            path_top=inner.path_top,
            value=lambda W: self.value(dense(W)),
            prox=self._prox,
            common=(share, inner.ridge * min(share, 1)),
        )


@dataclass(frozen=True)
class TaskColumns:
    """The columns of W, where column j is class, label or output `classes[j]` of some task.

    If only a share of the tasks has a class, its common column is their mean times the root of
    that share. The two parts of `split` then stay orthogonal, with |W|^2 = |D|^2 + count |M0|^2.
    """

    classes: np.ndarray

    @cached_property
    def count(self) -> int:
        return int(np.bincount(self.classes).max())

    def split(self, W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The deviations D, shaped like W, and the common model M0, with one column a class."""
        if self.count == len(self.classes):  # One column a task.
            return W - (common := W.mean(axis=1, keepdims=True)), common
        common = W @ self._spread.T / self.count
        return W - common @ self._spread, common

    def join(self, deviations: np.ndarray, common: np.ndarray) -> np.ndarray:
        return deviations + (common if self.count == len(self.classes) else common @ self._spread)

    @cached_property
    def _spread(self) -> scipy.sparse.csr_array:
        sizes = np.bincount(self.classes)[self.classes]
        places = self.classes, np.arange(len(self.classes))
        return scipy.sparse.csr_array((np.sqrt(self.count / sizes), places))
