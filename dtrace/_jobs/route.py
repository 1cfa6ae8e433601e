"""The route of a fit, chosen from what the family, the penalty and the data declare.

In order: whether W is held whole and a Gram matrix stands for the rows (`form`), whether labels go
by blocks, which model of the curvature the risks get (`equip`), and the solver (`choose`). Each
threshold marks where one way overtook another on real data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from dtrace._data import Dataset
from dtrace._engine import Engine
from dtrace._jobs.memory import DRIVER_COPIES, dense_bytes, require_memory
from dtrace._losses import Family
from dtrace._risks import RiskSource, RowFacts
from dtrace._risks.curvature import tasks
from dtrace._risks.passes.measured import MeasuredEncoding
from dtrace._solvers import METHODS, AnySolver, Setting
from dtrace._solvers.base import declared
from dtrace._solvers.blockwise.screening import Screening
from dtrace._solvers.dual.ascent import DualAscent
from dtrace.penalties import Penalty
from dtrace.penalties._inspection import capabilities_of

# Beyond this, factorising the Gram matrix costs more than the passes that it saves.
GRAM_FEATURES = 2_048
# The least rank that a model kept in factors must have room for.
LEAST_RANK = 8
# Labels whose W has fewer entries are quicker to fit whole.
BLOCKED_ENTRIES = 2**23
# Fewer rows are not worth sampling. Their fit then involves no chance at all.
SKETCHED_ROWS = 100
# A sketch on more workers than this beats their sweeps, and on twice as many, those of one alone.
DUAL_PROCESSES = 4
# Beyond this side, the trace norm's W is best kept in thin factors, which sweeps cannot do.
DUAL_SIDE = 512
# With fewer dense rows for each column, block R1D needs fewer passes than they do.
ROWS_A_COLUMN = 40
# On sparse data, coordinate descent on whole rows of W was three times as quick as sweeps with 10
# columns, and they were at least three times as quick as it with 150.
SCREENED_ROW = 32
# Sweeps beat ADMM while the common model is penalised at most this many times less than the rest.
UNEVEN_COMMON = 100


class Form(NamedTuple):
    """`gram`: a Gram matrix stands for the rows. `wide`: d x K arrays are too large."""

    gram: bool
    wide: bool


@dataclass(frozen=True)
class Route:
    """`name` is that of the method in `METHODS`, and `words` describe the whole route to users."""

    name: str
    solver: AnySolver
    words: str


def form(
    solver: str,
    family: Family,
    penalties: Sequence[Penalty],
    dataset: Dataset,
    n_columns: int,
    engine: Engine,
) -> Form:
    d, K = dataset.n_features, n_columns
    factored = solver in ("auto", "block-r1d")
    factored = factored and all(capabilities_of(penalty).factors for penalty in penalties)
    wide = 8 * d * K > dense_bytes(engine, factored, K)
    if wide:
        require_memory(8 * (d + K) * LEAST_RANK * DRIVER_COPIES, f"{d:,} features x {K:,} columns")
    has_gram = family.quadratic and not dataset._has_tasks
    if needy := [penalty for penalty in penalties if capabilities_of(penalty).given_covariance]:
        if not has_gram:
            raise ValueError(
                f"{needy[0]!r} needs LinearRegression without tasks; every other penalty, such as "
                "'trace', 'l1' or 'group', works with every loss"
            )
        require_memory(8 * d * d * DRIVER_COPIES, f"{needy[0]!r} on {d:,} features")
        return Form(True, wide)
    return Form(has_gram and d <= GRAM_FEATURES and not wide and solver != "dual", wide)


def blocks_pay(solver: str, penalty: Penalty, n_entries: int, wide: bool) -> bool:
    """Whether labels without tasks or a radius are fitted a block at a time."""
    is_large = wide or n_entries >= BLOCKED_ENTRIES
    return solver in ("auto", "dual") and is_large and bool(capabilities_of(penalty).entrywise)


def equip(source: RiskSource) -> None:
    """Say which models of their curvature the source's risks will have."""
    if source.gram or source.wide:
        return
    quadratic, sizes = source.loss.quadratic, source.task_sizes
    # A quadratic loss has its curvature in all rows alike, so its sketch needs rows to spare.
    has_rows = source.has_plenty if quadratic else source.n_examples >= SKETCHED_ROWS
    source.sketched = has_rows and not isinstance(source.encoding, MeasuredEncoding)
    if quadratic and len(sizes) > 1:
        source.by_task = tasks.pay(sizes, source.shape, source.data_bytes, source.sample_memory)


def choose(name: str, setting: Setting) -> Route:
    """Raises ValueError if the named solver cannot fit the setting."""
    fitting = [each for each, method in METHODS.items() if method.fits(setting)]
    is_named = name != "auto"
    if not is_named and fitting:
        name = next(each for each in fitting if _PREFERRED.get(each, lambda _: True)(setting))
    if name not in fitting:
        raise ValueError(_refusal(name, fitting, setting))
    if name == "dual":  # Asked for by name, it uses every worker.
        finisher = choose("auto", replace(setting, rows=None))
        return _with_sweeps(finisher, gathers=declared(setting.rows).fit_one and not is_named)

    method = METHODS[name]
    route = Route(name, method.solver(setting), f"{name} {method.works_on(setting)}")
    if name != "working-set" or setting.gram or not _screening_pays(setting):
        return route
    if (rows := setting.rows) and rows.are_sparse and _are_sweepable(rows):
        route = _with_sweeps(route, gathers=rows.fit_one)
    return Route(name, Screening(route.solver), f"screened coordinate descent, else {route.words}")


def _with_sweeps(finisher: Route, gathers: bool) -> Route:
    solver = DualAscent(finisher.solver, gathers)
    return Route("dual", solver, f"dual sweeps, else {finisher.words}")


def _are_sweepable(rows: RowFacts) -> bool:
    is_few = rows.processes <= DUAL_PROCESSES * (1 + rows.fit_one)
    return rows.are_cached and rows.repay_compiling and is_few


def _sweeps_pay(setting: Setting) -> bool:
    rows, penalty = declared(setting.rows), setting.penalty
    # Workers that each sweep their own rows need several times the sweeps, which a sketch does not.
    sketch_suits = not rows.are_sparse and (penalty.factors or rows.are_plenty or not rows.fit_one)
    if not _are_sweepable(rows) or (sketch_suits and rows.processes > 1):
        return False
    if penalty.common:
        is_even = penalty.common[0] * UNEVEN_COMMON >= 1
        return rows.are_sparse and (is_even or not setting.by_task)
    if setting.by_task:  # Under the trace norm itself, ADMM needs far fewer decompositions.
        return rows.are_sparse and (penalty.ridge > 0 or penalty.smooth_spectral)
    if penalty.factors:
        are_enough = rows.are_sparse or rows.count >= ROWS_A_COLUMN * setting.shape[1]
        return are_enough and not rows.are_plenty and min(setting.shape) <= DUAL_SIDE
    if penalty.blocks:
        are_tied = rows.couple_columns or not penalty.entrywise
        return rows.are_sparse and are_tied and setting.shape[1] > SCREENED_ROW
    return bool(penalty.ridge or penalty.spectral)


def _screening_pays(setting: Setting) -> bool:
    """Where dense rows are plenty, a sketch of them is quicker for all but the thinnest W."""
    blocks, rows = setting.penalty.blocks, setting.rows
    if setting.constrained or (blocks and blocks.overlaps):
        return False
    return not (rows and rows.are_plenty and not rows.are_sparse and setting.shape[1] > 2)


#: "auto" takes the first of `METHODS` that fits, unless it fails its test here.
_PREFERRED: dict[str, Callable[[Setting], bool]] = {
    "dual": _sweeps_pay,
    "task-admm": lambda setting: not (setting.penalty.blocks or setting.penalty.elastic),
    "admm2": lambda setting: setting.gram,  # It leads where its linear system has an exact inverse.
}


def _refusal(name: str, fitting: list[str], setting: Setting) -> str:
    problem = f"penalty {setting.name}" + (" with a radius" if setting.constrained else "")
    if setting.wide:
        d, K = setting.shape
        problem += f" on {d:,} features x {K:,} columns, too many to hold in memory as one array"
    if fitting:
        others = ", ".join(map(repr, ["auto", *fitting]))
        return f"solver {name!r} cannot fit {problem}; use one of {others}"
    remedy = (
        "; the trace penalty can keep them in factors, and LogisticRegression can fit labels by "
        "blocks under 'l2', 'l1' or the elastic net"
    )
    return f"no solver can fit {problem}{remedy if setting.wide else ''}"
