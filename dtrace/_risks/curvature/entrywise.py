"""A Newton model for very many sparse features, with a curvature for each coefficient.

A rare word is seen in rows where a few classes are likely, so the curvature of its coefficients for
those is many times what a Kronecker product allows. Sparse penalties select just these.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dtrace._risks.base import Evaluation, Point, Risk
from dtrace._risks.curvature.hessian import Hessian
from dtrace._risks.curvature.models import KroneckerModel, Secant


class EntrywiseModel(KroneckerModel):
    """The Kronecker model, with its diagonal raised to `diagonal` where that is larger."""

    def __init__(
        self,
        risk: Risk,
        anchor: Point,
        at_anchor: Evaluation,
        secants: Sequence[Secant],
        *,
        scale: float,
        diagonal: np.ndarray,
    ) -> None:
        # In units of the columns' curvature, so that it is scaled along with that.
        relative = diagonal / at_anchor.safe_curvature
        self._excess = np.maximum(relative - risk.covariance.diagonal[:, None], 0)
        super().__init__(risk, anchor, at_anchor, secants, scale=scale)

    @property
    def hessian(self) -> Hessian:
        return replace(super().hessian, excess=self._excess * self._h)

    def hessian_rows_product(self, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
        product = super().hessian_rows_product(rows, block)
        product[rows] += self._excess[rows] * self._h * block
        return product

    @cached_property
    def hessian_diagonal(self) -> np.ndarray:
        return super().hessian_diagonal + self._excess * self._h

    def _kronecker(self, D: np.ndarray) -> np.ndarray:
        return super()._kronecker(D) + self._excess * self._h * D

    def _stiffness(self, secant: Secant) -> float:
        # The diagonal follows the iterate already, and rescaling it by the last step oscillates.
        return 1.0
