"""Saying which column of X keeps the arithmetic from supporting a certificate."""

from collections.abc import Callable

import numpy as np

from dtrace._risks import EmpiricalRisk, GramRisk

# A column that costs fewer digits than this leaves enough of the sixteen for any usual tolerance.
HARMLESS = 1e4


def blame(risk: EmpiricalRisk | GramRisk, name: Callable[[int], str]) -> str | None:
    """A sentence on the column that costs the most digits, by its offset or by its scale."""
    columns = risk.columns
    deviations = np.sqrt(columns.variance) * columns.varies
    means, scaled = (
        risk.frame.unscale(each[:, None])[:, 0] for each in (np.abs(columns.mean), deviations)
    )
    varying = np.sort(scaled[scaled > 0])
    usual = varying[(len(varying) - 1) // 2] if len(varying) else 1.0
    by_offset, by_scale = (
        means / np.where(scaled > 0, np.minimum(scaled, usual), usual),
        scaled / usual,
    )
    worst = int(np.maximum(by_offset, by_scale).argmax())
    if max(by_offset[worst], by_scale[worst]) < HARMLESS:
        return None
    remedies = []
    if means[worst] > HARMLESS * scaled[worst] or by_scale[worst] < HARMLESS:
        remedies.append("subtract its mean")
    if by_scale[worst] >= HARMLESS:
        remedies.append("rescale it, or set standardize=True")
    return (
        f"Too many digits are lost to {name(worst)}, which has the mean {columns.mean[worst]:.6g} "
        f"and the standard deviation {deviations[worst]:.3g}: {' and '.join(remedies)}"
    )
