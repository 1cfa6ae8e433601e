"""phi and its derivatives behind one interface: over the data, a sample, or a Gram matrix."""

from dtrace._losses import LossSums
from dtrace._risks.base import Dual, DualPoint, Evaluation, OutOfPasses, Point, QuadraticRisk, Risk
from dtrace._risks.curvature.hessian import Hessian
from dtrace._risks.curvature.models import KroneckerModel, Secant
from dtrace._risks.empirical import EmpiricalRisk
from dtrace._risks.gram import GramRisk
from dtrace._risks.passes.sweeps import Encoding, Meter
from dtrace._risks.source import RiskSource, RowFacts

__all__ = [
    "Dual",
    "DualPoint",
    "EmpiricalRisk",
    "Encoding",
    "Evaluation",
    "GramRisk",
    "Hessian",
    "KroneckerModel",
    "LossSums",
    "Meter",
    "OutOfPasses",
    "Point",
    "QuadraticRisk",
    "Risk",
    "RiskSource",
    "RowFacts",
    "Secant",
]
