"""The penalties that a short name stands for."""

from dtrace.penalties._base import Penalty
from dtrace.penalties._l2 import L2
from dtrace.penalties._sparse import L1, Group
from dtrace.penalties._trace import Trace

NAMED: dict[str, type[Penalty]] = {"trace": Trace, "l1": L1, "l2": L2, "group": Group}


def resolve(penalty: object) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, str) and penalty in NAMED:
        return NAMED[penalty]()
    names = ", ".join(map(repr, NAMED))
    message = f"penalty must be {names} or a dtrace.penalties.Penalty, not {penalty!r}"
    if isinstance(penalty, str) and penalty == "ridge":
        message += "; the ridge penalty is 'l2'"
    if isinstance(penalty, str) and penalty == "auto":
        message += (
            "; 'auto' is for LogisticRegressionCV and the other CV estimators, and not in a list"
        )
    raise ValueError(message)
