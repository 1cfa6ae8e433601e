"""The one interface through which solvers see the risk phi(W, b).

Solvers work in a frame where the features are centred if there is an intercept, and scaled if the
user asked for that. W is d x K and b has K entries; without an intercept b and its gradient are 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dtrace._linalg import Covariance, DiagonalCovariance, LowRank, Matrix
from dtrace._losses import LossSums
from dtrace._risks.curvature.hessian import Hessian

# Beyond this many columns, a K x K eigendecomposition a step costs more than it saves.
COUPLED_COLUMNS = 512


class OutOfPasses(Exception):
    """A risk was asked for a pass beyond the user's limit."""


@dataclass(frozen=True)
class Point:
    """An iterate. `norm` is Omega(W), or an upper bound from the decomposition in `parts`."""

    W: Matrix
    b: np.ndarray
    norm: float = 0.0
    parts: Any = None


@dataclass(frozen=True)
class Evaluation:
    """phi at a point, and its gradients G in W and g in b.

    G is an array unless the risk is wide, when it is an `Operator` whose products are passes.
    `alignment` is <G, W>, and the Hessian is roughly covariance (x) diag(`curvature`).
    """

    value: float
    G: Any
    g: np.ndarray
    alignment: float
    curvature: np.ndarray
    loss_sums: LossSums

    @classmethod
    def of_value(cls, value: float) -> "Evaluation":
        """For a state that brings its own dual point, and so needs no gradient."""
        return cls(value, None, np.zeros(0), 0.0, np.zeros(0), LossSums(value, 0.0, 0.0, 0.0))

    @property
    def safe_curvature(self) -> np.ndarray:
        """Raised so that no Newton step in b exceeds 1 where a class is all but certain.

        A quadratic loss, which reports no `squares`, needs no such cap, and its b has y's unit.
        """
        g = self.g[: len(self.curvature)]
        return self.curvature + np.abs(g) * (self.loss_sums.squares > 0) + 1e-14

    @property
    def intercept_curvature(self) -> np.ndarray:
        """`safe_curvature` for each entry of b, which free features lengthen by K each."""
        return np.resize(self.safe_curvature, len(self.g))


@dataclass(frozen=True)
class DualPoint:
    """Means for each row that need not be any model's, by their residuals' G and g.

    `loss_sums` are those of the means as predictions, and `value` is minus the mean of the loss's
    conjugate at the residuals: for a logistic loss, the means' entropy.
    """

    G: np.ndarray
    g: np.ndarray
    loss_sums: LossSums
    value: float


class Gradient(NamedTuple):
    """phi(W, b), and its gradients in W and b."""

    value: float
    G: np.ndarray
    g: np.ndarray


class FactorGradient(NamedTuple):
    """phi(A B', b), and its gradients in A, B and b."""

    value: float
    A: np.ndarray
    B: np.ndarray
    b: np.ndarray


class Dual(NamedTuple):
    """The gradient of a dual point that is feasible for the intercept, and what that cost.

    If it is that of another intercept, `moved` has its own <G, W> and sums.
    """

    G: Any
    shrink: float = 1.0
    cost: float = 0.0
    moved: tuple[float, LossSums] | None = None


#: (theta, b) -> phi(U diag(theta) V', b) and its gradients in theta and b.
Restricted = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]


class Risk(ABC):
    shape: tuple[int, int]
    #: Whether b is a variable. If not, solvers pass it along unchanged.
    free_intercept = False
    #: Whether d x K arrays are too large to form.
    wide = False
    #: Whether phi can grow exponentially along a step.
    steep = False
    #: The `FreeBlock` that makes the certificate's dual points, if `dual` cannot.
    free_block: Any = None
    #: The precision of the arithmetic in use.
    dtype: type = np.float64

    @property
    def gradients_a_pass(self) -> float:
        """On a model, how many of its gradients cost as much as the pass that renews it."""
        return 1.0

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    @abstractmethod
    def covariance(self) -> Covariance:
        """The features' covariance, or an approximation that is good enough to precondition."""

    @abstractmethod
    def evaluate(self, point: Point) -> Evaluation: ...

    def evaluate_many(
        self, points: Sequence[Point], probes: Sequence[Point] = ()
    ) -> tuple[list[Evaluation], list[float]]:
        """Evaluations of `points` and bare values of `probes`, in one pass where that matters."""
        return [self.evaluate(p) for p in points], [self.evaluate(p).value for p in probes]

    def gradient(self, W: Matrix, b: np.ndarray) -> Gradient:
        """The part of `evaluate` that a descent needs, in any precision and memory order."""
        found = self.evaluate(Point(W, b))
        return Gradient(found.value, found.G, found.g)

    def evaluate_factors(self, A: np.ndarray, B: np.ndarray, b: np.ndarray) -> FactorGradient:
        value, G, g = self.gradient(LowRank(A, B), b)
        return FactorGradient(value, G @ B, G.T @ A, g)

    def restrict(self, U: np.ndarray, V: np.ndarray) -> Restricted:
        """The risk as a function of the weights of fixed rank-one atoms."""

        def restricted(theta: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            found = self.evaluate_factors(U * theta, V, b)
            return found.value, np.einsum("ij,ij->j", found.A, U), found.b

        return restricted

    def dual(self, point: Point, evaluation: Evaluation) -> Dual:
        return Dual(evaluation.G)

    def repaired(self, dual: DualPoint) -> Dual:
        """`dual`, for means that are not the model's own."""
        return Dual(dual.G)

    def column_hessian(self, evaluation: Evaluation) -> Covariance:
        """The K x K side of the Kronecker approximation of the Hessian, to precondition with."""
        return DiagonalCovariance(evaluation.safe_curvature)

    def mix_columns(self, curvature: np.ndarray, D: np.ndarray) -> np.ndarray:
        """D times the K x K side of the Kronecker approximation of the Hessian."""
        return D * curvature

    def without_shift(self, W: np.ndarray) -> np.ndarray:
        """The least W that has the same risk: a softmax ignores what its columns have in common."""
        return W

    def rough_diagonal(self, evaluation: Evaluation, reach: float) -> np.ndarray | None:
        """The Hessian's diagonal, if it is known better than the Kronecker approximation has it.

        It is a mean along a step that would remove the share `reach` of the gradient.
        """
        return None

    @property
    def gradient_error(self) -> float:
        """A generous estimate of the rounding error in the norm of G."""
        return 0.0

    def rounding(self, point: Point, value: float, size: float) -> float:
        """An estimate of a duality gap's rounding error, where phi is `value` and |W| is `size`."""
        return self.gradient_error * size

    def use_double(self) -> bool:
        """Compute in float64 from now on, and say whether that is a change."""
        return False

    def noise(self, value: float) -> float:
        """How far apart two values of about this size must be for their order to be believed."""
        return 2 * self.epsilon * abs(value)


class QuadraticRisk(Risk):
    """phi(W) = phi(W0) + <G0, W - W0> + <W - W0, H (W - W0)> / 2, with the intercept eliminated.

    Products with H read no data, so solvers may use many.
    """

    @property
    @abstractmethod
    def hessian(self) -> Hessian:
        """H by its structure, from which sparse solvers cut small pieces."""

    @abstractmethod
    def hessian_product(self, D: np.ndarray) -> np.ndarray: ...

    def hessian_rows_product(self, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
        """H D for the D that is `block` in these distinct rows and zero in all others."""
        D = np.zeros(self.shape)
        D[rows] = block
        return self.hessian_product(D)

    @property
    @abstractmethod
    def hessian_diagonal(self) -> np.ndarray:
        """The diagonal of H, shaped like W."""
