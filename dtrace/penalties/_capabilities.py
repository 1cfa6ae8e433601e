"""What solvers know of a penalty: the things that it can do, and never its class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dtrace._linalg import LowRank, Matrix, with_rows
from dtrace.penalties._blocks import Blocks, Entries
from dtrace.penalties._design_root import DesignRoot
from dtrace.penalties._spectral import Spectral
from dtrace.penalties._sum_of_norms import SumOfNorms
from dtrace.penalties._summands import SummandSplit
from dtrace.penalties._support import Support

#: s -> Omega*(s V) for one matrix V, and any s in [0, 1] at which that is finite.
Ray = Callable[[float], float]


@dataclass(frozen=True)
class Atoms:
    """The oracle of a gauge. `parts` is whatever an iterate carries besides W."""

    #: direction -> the atom that has the largest inner product with it.
    best: Callable[[np.ndarray], Matrix]
    #: (direction, parts) -> several atoms worth adding, the best first.
    search: Callable[[np.ndarray, object], list[Matrix]] | None = None
    #: (W, parts) -> the iterate as a few atoms, of no more total weight than its norm.
    decompose: Callable[[Matrix, object], Support] | None = None

    def propose(self, direction: np.ndarray, parts: object) -> list[Matrix]:
        return self.search(direction, parts) if self.search else [self.best(direction)]


@dataclass(frozen=True)
class Elastic:
    """Omega(W) = `weight` * `gauge`(W) + `ridge` * |W|_F^2 / 2."""

    gauge: "Capabilities"
    weight: float
    ridge: float


class FreeRows(NamedTuple):
    """Omega is `penalty` of W with zeros in these `rows`."""

    rows: np.ndarray
    penalty: "Capabilities"


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """A convex penalty with Omega >= 0 and Omega(0) = 0. What it cannot do is None.

    The certificate needs only the conjugate Omega*(V), the largest <V, W> - Omega(W). That is
    finite where `dual_bound` is at most 1, and `conjugate` gives it there. For a gauge it is zero
    there, and `dual_bound` is the dual norm.
    """

    #: (G, W, parts, alpha) -> a t >= 0 with Omega*(-G / t) finite, as small as can be had. The
    #: iterate and its parts may tighten it, and any t below alpha is as good as another.
    dual_bound: Callable[[np.ndarray, Matrix, object, float], float]
    conjugate: Callable[[np.ndarray], Ray] | None = None
    #: (G, the risk's curvature along G) at W = 0 -> the top of a path. For a gauge, the dual norm.
    path_top: Callable[[np.ndarray, Callable[[], float]], float] | None = None

    value: Callable[[np.ndarray], float] | None = None
    #: (W, step) -> the prox, and its Omega.
    prox: Callable[[np.ndarray, float], tuple[Matrix, float]] | None = None
    atoms: Atoms | None = None
    blocks: Blocks | None = None
    spectral: Spectral | None = None
    #: Whether Omega(W) is the least (|A|^2 + |B|^2) / 2 over A B' = W. If so, `value` takes
    #: factors, and `dual_bound` a G that is known only by its products.
    factors: bool = False
    elastic: Elastic | None = None
    summands: SummandSplit | None = None
    #: For a penalty that treats the tasks' mean apart: its strength there, and its `ridge`.
    common: tuple[float, float] | None = None
    sum_of_norms: SumOfNorms | None = None
    #: For a penalty that is defined by the features' covariance: its capabilities, `root` among
    #: them, once that is known.
    given_covariance: Callable[[np.ndarray], "Capabilities"] | None = None
    root: DesignRoot | None = None
    #: With free rows, only `dual_bound`, `value`, `prox` and `blocks` allow for them.
    free: FreeRows | None = None

    @property
    def gauge(self) -> bool:
        return self.conjugate is None

    @property
    def ridge(self) -> float:
        """A c for which Omega - c |W|^2 / 2 is still convex."""
        if self.spectral and self.spectral.slope == np.inf:
            return self.spectral.curvature
        if self.common:
            return self.common[1]
        return self.elastic.ridge if self.elastic else 0.0

    def penalised(self, W: Matrix) -> Any:
        """W with zeros in any free rows."""
        return with_rows(W, self.free.rows) if self.free else W

    @property
    def entrywise(self) -> bool:
        """Whether Omega is a sum over W's entries, so that its columns can be fitted apart."""
        if self.elastic:
            return self.elastic.gauge.entrywise
        return isinstance(self.blocks, Entries) or (self.ridge > 0 and not self.common)

    @property
    def smooth_spectral(self) -> bool:
        return self.spectral is not None and self.spectral.smooth

    def dual_norm(self, G: np.ndarray) -> float:
        """`dual_bound` with no iterate to help."""
        return self.dual_bound(G, LowRank.zeros((G.shape[0], G.shape[1])), None, 0.0)

    def alpha_max(self, G: np.ndarray, curvature: Callable[[], float]) -> float:
        return self.path_top(G, curvature) if self.path_top else self.dual_norm(G)


def finite_everywhere(G: np.ndarray, W: Matrix, parts: object, alpha: float) -> float:
    """The `dual_bound` of a penalty that grows faster than any norm."""
    return 0.0


def parabola(V: np.ndarray, curvature: float) -> Ray:
    """The conjugate of curvature * |W|_F^2 / 2."""
    height = float(np.vdot(V, V)) / (2 * curvature)
    return lambda s: s * s * height


def with_value(
    prox: Callable[[np.ndarray, float], np.ndarray], value: Callable[[np.ndarray], float]
) -> Callable[[np.ndarray, float], tuple[Matrix, float]]:
    """The `prox` capability of a penalty that gains nothing by computing the two together."""

    def both(W: np.ndarray, step: float) -> tuple[Matrix, float]:
        shrunk = prox(W, step)
        return shrunk, value(shrunk)

    return both
