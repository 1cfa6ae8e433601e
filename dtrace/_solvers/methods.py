"""Solvers by name: what each needs, and how it is built."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from dtrace._risks import RowFacts
from dtrace._solvers.base import AnySolver, declared
from dtrace._solvers.blockwise.elastic import RidgeInRisk
from dtrace._solvers.blockwise.working_set import WorkingSet
from dtrace._solvers.factored.block_r1d import BlockR1D
from dtrace._solvers.free import FreeInIntercept
from dtrace._solvers.newton.secant import QuasiNewton
from dtrace._solvers.newton.sketched import SketchedNewton
from dtrace._solvers.papers.admm import OneCopyADMM, TwoCopyADMM
from dtrace._solvers.papers.alternating import AlternatingMinimisation
from dtrace._solvers.papers.bcd import BlockCoordinateDescent
from dtrace._solvers.papers.column_generation import ColumnGeneration
from dtrace._solvers.papers.frank_wolfe import FrankWolfe
from dtrace._solvers.papers.irls import ReweightedLeastSquares
from dtrace._solvers.papers.r1d import R1D, ContR1D
from dtrace._solvers.papers.rescaling import IterativeRescaling
from dtrace._solvers.proximal.dual_prox import DualProximalGradient
from dtrace._solvers.proximal.fista import Fista
from dtrace._solvers.proximal.prox import ProximalGradient
from dtrace._solvers.proximal.task_admm import TaskADMM
from dtrace._solvers.reweighted.spectral import ReweightedLBFGS
from dtrace.penalties._capabilities import Capabilities

# The atoms that a step may add where each correction is a pass, so that growing slowly wastes many.
MANY_ATOMS = 160
# The quadratic models that may be solved on one sketch before a pass renews it.
SKETCH_STEPS = 8
# Enough for a solver that converges at all on a quadratic model. The next is another anyway.
QUADRATIC_STEPS = 200


@dataclass(frozen=True)
class Setting:
    """What is known of a problem before any pass. `name` is the penalty's, for messages.

    `gram`: the risk is a `QuadraticRisk` from a Gram matrix. `sketched`: it can draw sketches.
    `wide`: d x K arrays are too large. `constrained`: Omega(W) <= radius is asked for.
    """

    name: str
    penalty: Capabilities
    shape: tuple[int, int]
    gram: bool
    sketched: bool
    wide: bool
    constrained: bool
    #: Whether the risk has `task_hessians`.
    by_task: bool = False
    #: Whether it has `duals`, and if so, what they would have to work with.
    rows: RowFacts | None = None
    #: Whether the penalty will have `free` rows. A Gram matrix eliminates them.
    free: bool = False


@dataclass(frozen=True)
class Method:
    """A solver, and what it needs."""

    #: Attributes of `Capabilities`. The penalty must have all that are joined by "+", in one of
    #: the alternatives that "|" separates.
    needs: str
    #: None for a solver that wraps another, which the route chooses.
    build: Callable[[Setting], AnySolver] | None
    #: Whether it needs a `QuadraticRisk`. Any other risk then reaches it through Newton models.
    quadratic: bool = False
    #: Whether it takes its steps on a sketch, if there is one, though it need not.
    sketches: bool = False
    #: Whether it can do without d x K arrays.
    wide: bool = False
    #: Whether it needs a radius. None if it serves both forms.
    constrained: bool | None = False
    #: Whether it can leave features free.
    free: bool = True
    #: Any further condition.
    applies: Callable[[Setting], bool] = lambda setting: True

    def fits(self, setting: Setting) -> bool:
        penalty = setting.penalty
        capable = any(
            all(getattr(penalty, need.strip()) for need in alternative.split("+"))
            for alternative in self.needs.split("|")
        )
        form = self.constrained in (None, setting.constrained)
        form = form and (penalty.gauge or not setting.constrained)
        form = form and (self.free or not setting.free)
        return capable and form and (self.wide or not setting.wide) and self.applies(setting)

    def solver(self, setting: Setting) -> AnySolver:
        solver = declared(self.build)(setting)
        if setting.gram or not self.quadratic:
            return solver
        solver = _freeing(QuasiNewton(solver, QUADRATIC_STEPS), setting)
        return SketchedNewton(solver, SKETCH_STEPS) if setting.sketched else solver

    def works_on(self, setting: Setting) -> str:
        """What its steps are taken on, in words."""
        if setting.gram:
            return "on the Gram matrix"
        if setting.sketched and (self.quadratic or self.sketches):
            return "on Newton models from a sketch"
        if self.quadratic:
            return "on Newton models"
        return "by passes, in factors" if setting.wide else "by passes"


def _freeing(solver: AnySolver, setting: Setting) -> AnySolver:
    return FreeInIntercept(solver) if setting.free else solver


def _block_r1d(setting: Setting) -> AnySolver:
    if setting.sketched:
        return SketchedNewton(_freeing(BlockR1D(MANY_ATOMS, corrections=None), setting), 1)
    return _freeing(BlockR1D() if setting.wide or setting.gram else BlockR1D(MANY_ATOMS), setting)


def _reweighted_lbfgs(setting: Setting) -> AnySolver:
    solver = _freeing(ReweightedLBFGS(), setting)
    return SketchedNewton(solver, 1) if setting.sketched else solver


def _has_duals(setting: Setting) -> bool:
    penalty = setting.penalty
    return setting.rows is not None and not (penalty.summands or penalty.sum_of_norms)


def _working_set(setting: Setting) -> AnySolver:
    return RidgeInRisk(WorkingSet()) if setting.penalty.elastic else WorkingSet()


def _proximal(setting: Setting) -> type[ProximalGradient]:
    return DualProximalGradient if setting.penalty.sum_of_norms else ProximalGradient


def _blocks_are_rows(setting: Setting) -> bool:
    return declared(setting.penalty.blocks).whole_rows or setting.shape[1] == 1


def _splits_by_task(setting: Setting) -> bool:
    penalty = setting.penalty
    return setting.by_task and not (penalty.summands or penalty.sum_of_norms)


_quadratic = partial(Method, quadratic=True)

#: In order of preference.
METHODS: dict[str, Method] = {
    "dual": Method("prox", None, applies=_has_duals),
    "task-admm": Method("prox", lambda s: TaskADMM(), applies=_splits_by_task),
    "block-r1d": Method("factors", _block_r1d, sketches=True, wide=True),
    "reweighted-lbfgs": Method("smooth_spectral", _reweighted_lbfgs, sketches=True),
    "admm2": _quadratic("sum_of_norms", lambda s: TwoCopyADMM()),
    "dual-prox": _quadratic("sum_of_norms", lambda s: DualProximalGradient()),
    "admm1": _quadratic("sum_of_norms", lambda s: OneCopyADMM()),
    "irls": Method("given_covariance", lambda s: ReweightedLeastSquares()),
    "working-set": _quadratic("blocks | elastic", _working_set, constrained=None),
    "prox-newton": _quadratic(
        "summands | prox + atoms | prox + conjugate", lambda s: Fista(), constrained=None
    ),
    "column-generation": _quadratic("atoms", lambda s: ColumnGeneration()),
    "bcd": _quadratic("blocks", lambda s: BlockCoordinateDescent(), applies=_blocks_are_rows),
    "fw-corrective": _quadratic("atoms", lambda s: ColumnGeneration(), constrained=True),
    "fw-pairwise": _quadratic("atoms", lambda s: FrankWolfe("pairwise"), constrained=True),
    "fw-line-search": _quadratic("atoms", lambda s: FrankWolfe("line-search"), constrained=True),
    "fw-plain": _quadratic("atoms", lambda s: FrankWolfe("plain"), constrained=True),
    "prox": Method("prox", lambda s: _freeing(_proximal(s)(), s)),
    "prox-plain": Method("prox", lambda s: _freeing(_proximal(s)(accelerated=False), s)),
    "r1d": Method("atoms", lambda s: R1D(), free=False),
    "contr1d": Method("atoms", lambda s: ContR1D(), free=False),
    "rescaling": Method("factors", lambda s: IterativeRescaling(), free=False),
    "alternating": Method("factors", lambda s: AlternatingMinimisation(), free=False),
}
