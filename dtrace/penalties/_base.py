"""What a penalty must provide, and what it may."""

import numpy as np

from dtrace._linalg import LowRank, Matrix, inner
from dtrace.penalties._capabilities import Capabilities


class Penalty:
    """A convex function Omega(W) that is never negative, and zero at W = 0.

    W has one row a feature and one column a class, label or output. Most penalties are the gauge of
    a set of atoms, the least total weight of atoms that add up to W. Such a subclass needs only
    `oracle`; with `value` and `prox` as well, faster solvers can serve it. Any other subclass needs
    `value`, `prox` and `conjugate`.
    """

    #: False if `oracle` may miss the best atom. Results then say that they are not certified.
    exact = True

    def oracle(self, direction: np.ndarray) -> Matrix:
        """The atom, an array shaped like W, that has the largest inner product with `direction`."""
        raise NotImplementedError(f"{type(self).__name__} has no closed form for its best atom")

    def dual_norm(self, direction: np.ndarray) -> float:
        """That largest inner product. It must never be underestimated."""
        return max(inner(direction, checked_atom(self, direction)), 0.0)

    def value(self, W: np.ndarray) -> float:
        """Omega(W). Without it, solvers use the total weight of the atoms that they hold."""
        raise NotImplementedError

    def prox(self, W: np.ndarray, step: float) -> np.ndarray:
        """The Z that minimises |Z - W|^2 / 2 + step * Omega(Z)."""
        raise NotImplementedError

    def conjugate(self, direction: np.ndarray) -> float:
        """The largest <direction, W> - Omega(W), which may be infinite. A gauge needs none."""
        raise NotImplementedError

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(settings)})"

    def _check(self, shape: tuple[int, int]) -> None:
        """Raise ValueError if the penalty's settings make no sense for a W of this shape."""

    def _capabilities(self) -> Capabilities | None:
        """What a built-in penalty declares. A user's is known by its public methods alone."""
        return None


def checked_atom(penalty: Penalty, direction: np.ndarray) -> Matrix:
    """The oracle's answer, checked, since the oracle may be a user's."""
    atom = penalty.oracle(direction)
    if not isinstance(atom, np.ndarray | LowRank) or atom.shape != direction.shape:
        raise ValueError(
            f"{type(penalty).__name__}.oracle must return an array of shape {direction.shape}, "
            f"not {type(atom).__name__} of shape {getattr(atom, 'shape', ())}"
        )
    return atom
