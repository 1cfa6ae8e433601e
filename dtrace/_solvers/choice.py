"""Solvers by name: what each needs, checked before any pass, and what "auto" picks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from dtrace._risks import RowFacts
from dtrace._solvers.base import AnySolver, declared
from dtrace._solvers.blockwise.elastic import RidgeInRisk
from dtrace._solvers.blockwise.screening import Screening
from dtrace._solvers.blockwise.working_set import WorkingSet
from dtrace._solvers.dual.ascent import DualAscent
from dtrace._solvers.factored.block_r1d import BlockR1D
from dtrace._solvers.newton.entrywise import EntrywiseNewton
from dtrace._solvers.newton.proximal_newton import KroneckerNewton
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
WIDE_REMEDY = (
    "; the trace penalty can keep them in factors, and LogisticRegression can fit labels by blocks "
    "under 'l2', 'l1' or the elastic net"
)
# A sketch on more workers than this beats their sweeps, and on twice as many, those of one alone.
DUAL_PROCESSES = 4
# Beyond this side, the trace norm's W is best kept in thin factors, which sweeps cannot do.
DUAL_SIDE = 512
# With fewer dense rows for each column, block R1D needs fewer passes than they do.
ROWS_A_COLUMN = 40
# On sparse data, coordinate descent on whole rows of W was three times as quick as sweeps with 10
# columns, and they were at least three times as quick as it with 150.
SCREENED_ROW = 32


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


@dataclass(frozen=True)
class Method:
    """A solver, and what it needs."""

    #: Attributes of `Capabilities`. The penalty must have all that are joined by "+", in one of
    #: the alternatives that "|" separates.
    needs: str
    build: Callable[[Setting], AnySolver]
    #: Whether it needs a `QuadraticRisk`. Any other risk then reaches it through Newton models.
    quadratic: bool = False
    #: Whether it can do without d x K arrays.
    wide: bool = False
    #: Whether it needs a radius. None if it serves both forms.
    constrained: bool | None = False
    #: Any further condition.
    applies: Callable[[Setting], bool] = lambda setting: True
    #: Whether "auto" may pick it.
    preferred: Callable[[Setting], bool] = lambda setting: True
    #: Whether it first tries coordinate descent on the columns of a few features.
    screens: Callable[[Setting], bool] = lambda setting: False

    def fits(self, setting: Setting) -> bool:
        penalty = setting.penalty
        capable = any(
            all(getattr(penalty, need.strip()) for need in alternative.split("+"))
            for alternative in self.needs.split("|")
        )
        form = self.constrained in (None, setting.constrained)
        form = form and (penalty.gauge or not setting.constrained)
        return capable and form and (self.wide or not setting.wide) and self.applies(setting)

    def solver(self, setting: Setting) -> AnySolver:
        solver, penalty = self.build(setting), setting.penalty
        if setting.gram or not self.quadratic:
            return solver
        newton = EntrywiseNewton if penalty.blocks or penalty.elastic else KroneckerNewton
        solver = newton(solver)
        solver = SketchedNewton(solver, SKETCH_STEPS) if setting.sketched else solver
        if not self.screens(setting):
            return solver
        if (rows := setting.rows) and rows.are_sparse and _are_sweepable(rows):
            solver = DualAscent(solver, gathers=rows.fit_one)
        return Screening(solver)


def _block_r1d(setting: Setting) -> AnySolver:
    if setting.sketched:
        return SketchedNewton(BlockR1D(new_atoms=MANY_ATOMS, corrections=None))
    return BlockR1D() if setting.wide or setting.gram else BlockR1D(new_atoms=MANY_ATOMS)


def _reweighted_lbfgs(setting: Setting) -> AnySolver:
    return SketchedNewton(ReweightedLBFGS()) if setting.sketched else ReweightedLBFGS()


def _dual_ascent(setting: Setting) -> AnySolver:
    finisher = choose("auto", replace(setting, rows=None))[1]
    return DualAscent(finisher, gathers=declared(setting.rows).fit_one)


def _has_duals(setting: Setting) -> bool:
    penalty = setting.penalty
    return setting.rows is not None and not (penalty.summands or penalty.sum_of_norms)


def _are_sweepable(rows: RowFacts) -> bool:
    is_few = rows.processes <= DUAL_PROCESSES * (1 + rows.fit_one)
    return rows.are_cached and rows.repay_compiling and is_few


def _sweeps_pay(setting: Setting) -> bool:
    """Where dual coordinate ascent was the quickest on real data."""
    rows, penalty = declared(setting.rows), setting.penalty
    # Workers that each sweep their own rows need several times the sweeps, which a sketch does not.
    sketch_suits = not rows.are_sparse and (penalty.factors or rows.are_plenty or not rows.fit_one)
    if not _are_sweepable(rows) or (sketch_suits and rows.processes > 1):
        return False
    if setting.by_task:  # With many columns, a decomposition a sweep costs more than ADMM's.
        return rows.are_sparse and penalty.ridge > 0
    if penalty.factors:
        are_enough = rows.are_sparse or rows.count >= ROWS_A_COLUMN * setting.shape[1]
        return are_enough and not rows.are_plenty and min(setting.shape) <= DUAL_SIDE
    if penalty.blocks:
        are_tied = rows.couple_columns or not penalty.entrywise
        return rows.are_sparse and are_tied and setting.shape[1] > SCREENED_ROW
    return bool(penalty.ridge or penalty.spectral)


def _working_set(setting: Setting) -> AnySolver:
    return RidgeInRisk(WorkingSet()) if setting.penalty.elastic else WorkingSet()


def _screens(setting: Setting) -> bool:
    """Where dense rows are plenty, a sketch of them is quicker for all but the thinnest W."""
    blocks, rows = setting.penalty.blocks, setting.rows
    if setting.constrained or (blocks and blocks.overlaps):
        return False
    return not (rows and rows.are_plenty and not rows.are_sparse and setting.shape[1] > 2)


def _proximal(setting: Setting) -> type[ProximalGradient]:
    return DualProximalGradient if setting.penalty.sum_of_norms else ProximalGradient


def _blocks_are_rows(setting: Setting) -> bool:
    return declared(setting.penalty.blocks).whole_rows or setting.shape[1] == 1


def _splits_by_task(setting: Setting) -> bool:
    penalty = setting.penalty
    return setting.by_task and not (penalty.summands or penalty.sum_of_norms)


def _is_dense(setting: Setting) -> bool:
    return not (setting.penalty.blocks or setting.penalty.elastic)


_quadratic = partial(Method, quadratic=True)

#: In order of preference: "auto" is the first that fits.
METHODS: dict[str, Method] = {
    "dual": Method("prox", _dual_ascent, applies=_has_duals, preferred=_sweeps_pay),
    "task-admm": Method("prox", lambda s: TaskADMM(), applies=_splits_by_task, preferred=_is_dense),
    "block-r1d": Method("factors", _block_r1d, wide=True),
    "reweighted-lbfgs": Method("smooth_spectral", _reweighted_lbfgs),
    # It leads only where its linear system has an exact inverse.
    "admm2": _quadratic("sum_of_norms", lambda s: TwoCopyADMM(), preferred=lambda s: s.gram),
    "dual-prox": _quadratic("sum_of_norms", lambda s: DualProximalGradient()),
    "admm1": _quadratic("sum_of_norms", lambda s: OneCopyADMM()),
    "irls": Method("given_covariance", lambda s: ReweightedLeastSquares()),
    "working-set": _quadratic("blocks | elastic", _working_set, constrained=None, screens=_screens),
    "prox-newton": _quadratic(
        "summands | prox + atoms | prox + conjugate", lambda s: Fista(), constrained=None
    ),
    "column-generation": _quadratic("atoms", lambda s: ColumnGeneration()),
    "bcd": _quadratic("blocks", lambda s: BlockCoordinateDescent(), applies=_blocks_are_rows),
    "fw-corrective": _quadratic("atoms", lambda s: ColumnGeneration(), constrained=True),
    "fw-pairwise": _quadratic("atoms", lambda s: FrankWolfe("pairwise"), constrained=True),
    "fw-line-search": _quadratic("atoms", lambda s: FrankWolfe("line-search"), constrained=True),
    "fw-plain": _quadratic("atoms", lambda s: FrankWolfe("plain"), constrained=True),
    "prox": Method("prox", lambda s: _proximal(s)()),
    "prox-plain": Method("prox", lambda s: _proximal(s)(accelerated=False)),
    "r1d": Method("atoms", lambda s: R1D()),
    "contr1d": Method("atoms", lambda s: ContR1D()),
    "rescaling": Method("factors", lambda s: IterativeRescaling()),
    "alternating": Method("factors", lambda s: AlternatingMinimisation()),
}


def choose(name: str, setting: Setting) -> tuple[str, AnySolver]:
    """The method's own name, and the solver. Raises ValueError if the pair cannot work."""
    fitting = [each for each, method in METHODS.items() if method.fits(setting)]
    if name == "dual" and setting.rows:  # Asked for by name, it uses every worker.
        setting = replace(setting, rows=replace(setting.rows, fit_one=False))
    if name == "auto" and fitting:
        name = next(each for each in fitting if METHODS[each].preferred(setting))
    if name in fitting:
        return name, METHODS[name].solver(setting)

    problem = f"penalty {setting.name}" + (" with a radius" if setting.constrained else "")
    if setting.wide:
        d, K = setting.shape
        problem += f" on {d:,} features x {K:,} columns, too many to hold in memory as one array"
    if not fitting:
        remedy = WIDE_REMEDY if setting.wide else ""
        raise ValueError(f"no solver can fit {problem}{remedy}")
    others = ", ".join(map(repr, ["auto", *fitting]))
    raise ValueError(f"solver {name!r} cannot fit {problem}; use one of {others}")
