"""Solvers by name: what each needs, checked before any pass, and what "auto" picks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dtrace._solvers.admm import OneCopyADMM, TwoCopyADMM
from dtrace._solvers.alternating import AlternatingMinimisation
from dtrace._solvers.base import AnySolver
from dtrace._solvers.bcd import BlockCoordinateDescent
from dtrace._solvers.block_r1d import BlockR1D
from dtrace._solvers.column_generation import ColumnGeneration
from dtrace._solvers.dual_prox import DualProximalGradient
from dtrace._solvers.entrywise_newton import EntrywiseNewton
from dtrace._solvers.frank_wolfe import FrankWolfe
from dtrace._solvers.irls import ReweightedLeastSquares
from dtrace._solvers.newton import KroneckerNewton, SampledNewton
from dtrace._solvers.prox import ProximalGradient
from dtrace._solvers.r1d import R1D, ContR1D
from dtrace._solvers.rescaling import IterativeRescaling
from dtrace._solvers.splitting import Splitting
from dtrace._solvers.working_set import WorkingSet
from dtrace.penalties import (
    Group,
    LatentGroup,
    Penalty,
    SparsePlusLowRank,
    SparseTrace,
    Trace,
    TraceLasso,
)
from dtrace.penalties._blocks import BlockPenalty

MANY_ATOMS = 160


@dataclass(frozen=True)
class Setting:
    """What is known of a problem before any pass.

    `gram`: the risk is a `QuadraticRisk` from a Gram matrix. `sampled`: it has a sample to build a
    model on. `wide`: d x K arrays are too large. `constrained`: Omega(W) <= radius is asked for.
    """

    penalty: Penalty
    shape: tuple[int, int]
    gram: bool
    sampled: bool
    wide: bool
    constrained: bool

    @property
    def trace(self) -> bool:
        return isinstance(self.penalty, Trace)


@dataclass(frozen=True)
class Method:
    serves: Callable[[Setting], bool]
    build: Callable[[Setting], AnySolver]
    wide: bool = False
    #: Whether it needs a radius. None if it serves both forms.
    constrained: bool | None = False
    #: Whether "auto" may pick it.
    preferred: Callable[[Setting], bool] = lambda setting: True

    def fits(self, setting: Setting) -> bool:
        form = self.constrained in (None, setting.constrained)
        return form and (self.wide or not setting.wide) and self.serves(setting)


def on_sample(setting: Setting, solver: AnySolver) -> AnySolver:
    """Run a solver on the sampled Newton model, where there is one."""
    return SampledNewton(solver) if setting.sampled else solver


def on_quadratic(setting: Setting, solver: AnySolver) -> AnySolver:
    """Let a solver that needs a `QuadraticRisk` serve any risk, through Newton models."""
    newton = EntrywiseNewton if _has_blocks(setting) else KroneckerNewton
    return solver if setting.gram else on_sample(setting, newton(solver))


def _has_prox(setting: Setting) -> bool:
    return setting.penalty._provides("prox") and setting.penalty._provides("value")


def _has_oracle(setting: Setting) -> bool:
    return setting.penalty._has_oracle


def _has_blocks(setting: Setting) -> bool:
    return isinstance(setting.penalty, BlockPenalty)


def _has_groups(setting: Setting) -> bool:
    one_column = _has_blocks(setting) and setting.shape[1] == 1
    return one_column or isinstance(setting.penalty, Group | LatentGroup)


def _splits(setting: Setting) -> bool:
    additive = isinstance(setting.penalty, SparsePlusLowRank)
    return additive or (_has_prox(setting) and _has_oracle(setting))


def _modelled(
    serves: Callable[[Setting], bool], solver: AnySolver, constrained: bool | None = False
) -> Method:
    return Method(serves, lambda s: on_quadratic(s, solver), constrained=constrained)


def _is_sparse_trace(setting: Setting) -> bool:
    return isinstance(setting.penalty, SparseTrace)


def _proximal(setting: Setting) -> type[ProximalGradient]:
    return DualProximalGradient if _is_sparse_trace(setting) else ProximalGradient


def _block_r1d(setting: Setting) -> AnySolver:
    """Where each correction is a pass and atoms are cheap to find, growing slowly wastes passes."""
    direct = not (setting.sampled or setting.wide or setting.gram)
    return BlockR1D(new_atoms=MANY_ATOMS) if direct else on_sample(setting, BlockR1D())


#: In order of preference: "auto" is the first that fits.
METHODS: dict[str, Method] = {
    "block-r1d": Method(lambda s: s.trace, _block_r1d, wide=True),
    # It leads only where its linear system has an exact inverse.
    "admm2": replace(_modelled(_is_sparse_trace, TwoCopyADMM()), preferred=lambda s: s.gram),
    "dual-prox": _modelled(_is_sparse_trace, DualProximalGradient()),
    "admm1": _modelled(_is_sparse_trace, OneCopyADMM()),
    "irls": Method(lambda s: isinstance(s.penalty, TraceLasso), lambda s: ReweightedLeastSquares()),
    "working-set": _modelled(_has_blocks, WorkingSet(), constrained=None),
    "prox-newton": _modelled(_splits, Splitting(), constrained=None),
    "column-generation": _modelled(_has_oracle, ColumnGeneration()),
    "bcd": _modelled(_has_groups, BlockCoordinateDescent()),
    "fw-corrective": _modelled(_has_oracle, ColumnGeneration(), constrained=True),
    "fw-pairwise": _modelled(_has_oracle, FrankWolfe("pairwise"), constrained=True),
    "fw-line-search": _modelled(_has_oracle, FrankWolfe("line-search"), constrained=True),
    "fw-plain": _modelled(_has_oracle, FrankWolfe("plain"), constrained=True),
    "prox": Method(_has_prox, lambda s: _proximal(s)()),
    "prox-plain": Method(_has_prox, lambda s: _proximal(s)(accelerated=False)),
    "r1d": Method(_has_oracle, lambda s: R1D()),
    "contr1d": Method(_has_oracle, lambda s: ContR1D()),
    "rescaling": Method(lambda s: s.trace, lambda s: IterativeRescaling()),
    "alternating": Method(lambda s: s.trace, lambda s: AlternatingMinimisation()),
}


def choose(name: str, setting: Setting) -> tuple[str, AnySolver]:
    """The method's own name, and the solver. Raises ValueError if the pair cannot work."""
    setting.penalty._check(setting.shape)
    fitting = [each for each, method in METHODS.items() if method.fits(setting)]
    if name == "auto" and fitting:
        name = next(each for each in fitting if METHODS[each].preferred(setting))
    if name in fitting:
        return name, METHODS[name].build(setting)

    problem = f"penalty {setting.penalty!r}" + (" with a radius" if setting.constrained else "")
    if setting.wide:
        d, K = setting.shape
        problem += f" on {d:,} features x {K:,} columns, too many to hold in memory as one array"
    if not fitting:
        remedy = "; the trace penalty can keep them in factors" if setting.wide else ""
        raise ValueError(f"no solver can fit {problem}{remedy}")
    others = ", ".join(map(repr, ["auto", *fitting]))
    raise ValueError(f"solver {name!r} cannot fit {problem}; use one of {others}")
