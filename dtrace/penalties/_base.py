"""What a penalty must provide, and what it may."""

from abc import ABC, abstractmethod

import numpy as np

from dtrace._linalg import LowRank, Matrix, inner
from dtrace.penalties._support import Support


class Penalty(ABC):
    """The gauge Omega of a set of atoms: the least total weight of atoms that add up to W.

    W has one row a feature and one column a class, label or output. A subclass needs only
    `oracle`. With `value` and `prox` as well, faster solvers can serve it.
    """

    #: False if `oracle` may miss the best atom. Results then say that they are not certified.
    exact = True
    #: Whether it is defined only for the squared loss, by way of the features' covariance.
    _needs_gram = False
    #: Whether `oracle` works, so that solvers may add atoms.
    _has_oracle = True

    @abstractmethod
    def oracle(self, direction: np.ndarray) -> Matrix:
        """The atom, an array shaped like W, that has the largest inner product with `direction`."""

    def dual_norm(self, direction: np.ndarray) -> float:
        """That largest inner product. It must never be underestimated."""
        return max(inner(direction, self._atom(direction)), 0.0)

    def value(self, W: np.ndarray) -> float:
        """Omega(W). Without it, solvers use the total weight of the atoms that they hold."""
        raise NotImplementedError

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        """The Z that minimises |Z - W|^2 / 2 + step * Omega(Z)."""
        raise NotImplementedError

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(settings)})"

    def _provides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Penalty, method)

    def _check(self, shape: tuple[int, int]) -> None:  # noqa: B027
        """Raise ValueError if the penalty's settings make no sense for a W of this shape."""

    def _atom(self, direction: np.ndarray) -> Matrix:
        """The oracle's answer, checked, since the oracle may be a user's."""
        atom = self.oracle(direction)
        if not isinstance(atom, np.ndarray | LowRank) or atom.shape != direction.shape:
            raise ValueError(
                f"{type(self).__name__}.oracle must return an array of shape {direction.shape}, "
                f"not {type(atom).__name__} of shape {getattr(atom, 'shape', ())}"
            )
        return atom

    def _propose(self, direction: np.ndarray, parts: object) -> list[Matrix]:
        """Atoms worth adding to the iterate that has these parts, the best first."""
        return [self._atom(direction)]

    def _decompose(self, W: Matrix, parts: object) -> Support | None:
        """An iterate as a few atoms of no more total weight than its norm, if that can be done."""
        return None

    def _summands(self, W: Matrix, parts: object) -> dict[str, np.ndarray]:
        """Named matrices that add up to W, for the fitted model to give back."""
        return {}

    def _with_covariance(self, covariance: np.ndarray) -> "Penalty":
        """The penalty as it applies to features with this covariance."""
        return self

    def _dual_bound(self, G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
        """An upper bound on the dual norm of -G, which the iterate and its parts may tighten."""
        return self.dual_norm(-G)

    def _shrink(self, W: np.ndarray, step: float) -> tuple[Matrix, float]:
        """The prox together with its Omega, for penalties that get both from one computation."""
        shrunk = self.prox(W, step)
        return shrunk, self.value(shrunk)
