"""Solvers by name: what each needs, checked before any pass, and what "auto" picks."""

from collections.abc import Callable
from dataclasses import dataclass

from dtrace._solvers.base import AnySolver
from dtrace._solvers.block_r1d import BlockR1D
from dtrace._solvers.newton import KroneckerNewton, SampledNewton
from dtrace._solvers.prox import ProximalGradient
from dtrace._solvers.r1d import R1D, ContR1D
from dtrace.penalties import Penalty, Trace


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
    constrained: bool = False

    def fits(self, setting: Setting) -> bool:
        form = self.constrained == setting.constrained
        return form and (self.wide or not setting.wide) and self.serves(setting)


def on_sample(setting: Setting, solver: AnySolver) -> AnySolver:
    """Run a solver on the sampled Newton model, where there is one."""
    return SampledNewton(solver) if setting.sampled else solver


def on_quadratic(setting: Setting, solver: AnySolver) -> AnySolver:
    """Let a solver that needs a `QuadraticRisk` serve any risk, through Newton models."""
    return solver if setting.gram else on_sample(setting, KroneckerNewton(solver))


def _has_prox(setting: Setting) -> bool:
    return setting.penalty._provides("prox") and setting.penalty._provides("value")


def _has_oracle(setting: Setting) -> bool:
    return True


#: In order of preference: "auto" is the first that fits.
METHODS: dict[str, Method] = {
    "block-r1d": Method(lambda s: s.trace, lambda s: on_sample(s, BlockR1D()), wide=True),
    "prox": Method(_has_prox, lambda s: ProximalGradient()),
    "prox-plain": Method(_has_prox, lambda s: ProximalGradient(accelerated=False)),
    "r1d": Method(_has_oracle, lambda s: R1D()),
    "contr1d": Method(_has_oracle, lambda s: ContR1D()),
}


def choose(name: str, setting: Setting) -> tuple[str, AnySolver]:
    """The method's own name, and the solver. Raises ValueError if the pair cannot work."""
    setting.penalty._check(setting.shape)
    fitting = [each for each, method in METHODS.items() if method.fits(setting)]
    if name == "auto" and fitting:
        name = fitting[0]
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
