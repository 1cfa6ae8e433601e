"""What a fit reports about itself."""

from dataclasses import dataclass, field
from typing import Literal

Reason = Literal["converged", "max_passes", "max_time", "stalled"]
Certificate = Literal["exact", "iterative", "heuristic"]


@dataclass(frozen=True)
class Record:
    """The state of a fit at one certificate. Passes, rounds and seconds count from its start."""

    passes: int
    rounds: int
    seconds: float
    objective: float
    gap: float
    rank: int


@dataclass(frozen=True)
class Result:
    """The outcome of a fit.

    Attributes
    ----------
    objective : float
        The mean loss plus alpha times the penalty.
    gap : float
        An upper bound on (objective - optimum) / objective.
    reason : {"converged", "max_passes", "max_time", "stalled"}
        Why the solver stopped. "stalled" means that it could make no more progress.
        "max_time" means that the fit, or the search before it, ran out of time or was interrupted.
    certificate : {"exact", "iterative", "heuristic"}
        What the gap rests on: the gradient's dual norm itself, a Lanczos estimate of it (for wide
        models), or an oracle that may miss the best atom, in which case the gap is no bound.
    solver : str
        The method that ran.
    route : str
        In words, what its steps were taken on, and after "else", what finishes if it cannot.
    rank : int
    passes, rounds : int
        Sweeps over all rows, the first included, and round trips to the workers. For a point of a
        path, they count from the start of the path.
    seconds : float
    history : tuple of Record
    counts : dict
        Totals that only some solvers have, such as pivots.
    """

    objective: float
    gap: float
    reason: Reason
    certificate: Certificate
    solver: str
    rank: int
    passes: int
    rounds: int
    seconds: float
    history: tuple[Record, ...] = field(repr=False)
    counts: dict[str, int] = field(default_factory=dict, repr=False)
    route: str = ""

    @property
    def converged(self) -> bool:
        """Whether the gap reached the tolerance."""
        return self.reason == "converged"

    @property
    def certified(self) -> bool:
        """Whether it converged, and the gap is a bound."""
        return self.converged and self.certificate != "heuristic"
