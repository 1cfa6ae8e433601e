"""A job's decompositions, one for each split or one for all, and the models that they give."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtrace._data import Rows
from dtrace._data.targets.folds import TEST, TRAIN, Folds
from dtrace._engine import driver_memory
from dtrace._jobs.objective import Objective
from dtrace._jobs.ridge.decomposition import Decomposition
from dtrace._jobs.ridge.errors import Models, Targets, error_sums, without_rows
from dtrace._jobs.ridge.kernel import Kernel, RowBasis, Unresolved, columns_of
from dtrace._jobs.ridge.span import solve_in_span
from dtrace._jobs.training import Training
from dtrace._linalg import Matrix
from dtrace._models import metrics
from dtrace._risks import Encoding, GramRisk, Point
from dtrace._solvers import Solution
from dtrace.penalties import Penalty
from dtrace.penalties._inspection import capabilities_of
from dtrace.penalties._weighted import unweighted

# The passes that iterating takes for a search, and for one fit.
SEARCH_PASSES, FIT_PASSES = 1_500, 100
# Costs are in operations at the speed of a large product. An eigendecomposition takes this many
# times its side cubed, and up to this side it takes no time worth weighing.
EIGEN_COST, SMALL_SIDE = 15, 1_000
# A pass over sparse rows is this many times slower. Any pass costs as much as this many outputs.
SPARSE_COST, FEWEST_OUTPUTS = 10, 8
# The calls for one split's own decomposition cost about this, however small it is.
SPLIT_COST = 1e7
# Decompositions are kept for this many splits, under this many sets of penalty factors.
KEPT_SPLITS, KEPT_FACTORS = 10, 2
# So few splits' own kernels take about as long as that of all rows, and serve every penalty.
FEW_SPLITS = 3
# Leaving rows out subtracts leverages from 1. At an alpha below this share of the largest
# eigenvalue, too few digits would remain.
LEAST_ALPHA = 1e-9


@dataclass
class _View:
    """What is known under one set of penalty factors. `latest` is each split's last solution."""

    penalty: Penalty
    factors: np.ndarray
    kernel: Kernel | None = None
    decompositions: dict[int | None, Decomposition] = field(default_factory=dict)
    latest: dict[int | None, Matrix] = field(default_factory=dict)


def least_squares(training: Training, passes: float = SEARCH_PASSES) -> "LeastSquares | None":
    """None unless decompositions apply, fit in memory, and cost less than so many passes."""
    plan, dataset, parameters = training.plan, training.dataset, training.parameters
    is_plain = plan.family.quadratic and not (dataset._has_tasks or training.has_gaps or plan.wide)
    if not is_plain or parameters["solver"] != "auto" or parameters.get("radius") is not None:
        return None
    n, (d, K), stored = dataset.n_rows, training.source.shape, training.source.data_bytes
    room, side = driver_memory() / 2, min(n, d)
    # Each kept decomposition has a square and a slice of X'Y, and its making takes a few more.
    matrices = 8 * side * (side + K) * (KEPT_SPLITS + 5)
    copies = 2 + KEPT_FACTORS * (KEPT_SPLITS / 2 if parameters["standardize"] else 1)
    rows_fit = matrices + 2 * copies * stored < room
    gram_fits = 8 * d * (d + K) * (KEPT_SPLITS + 5) * (1 + training.engine.threads) < room

    entries = stored / 8 if dataset.is_sparse else n * d
    a_pass = 4 * entries * max(K * (SPARSE_COST if dataset.is_sparse else 1), FEWEST_OUTPUTS)
    pays = side <= SMALL_SIDE or EIGEN_COST * side**3 + side * entries < passes * a_pass
    by_kernel = n < d and rows_fit and (pays or plan.gram)
    by_gram = plan.gram or (gram_fits and (pays if n >= d else passes == np.inf))
    return LeastSquares(training, by_kernel, by_gram, rows_fit) if by_kernel or by_gram else None


def direct_start(training: Training, objective: Objective, alpha: float) -> Point | None:
    """The solution for all rows, where that is quicker to get in the span than by iterating."""
    found = least_squares(training, FIT_PASSES)
    return found.start(objective, alpha) if found and found.narrows(objective.penalty) else None


class LeastSquares:
    """It must be given only penalties that it `serves`. A split of None is all rows."""

    def __init__(self, training: Training, by_kernel: bool, by_gram: bool, rows_fit: bool) -> None:
        encoding = training.source.encoding
        assert isinstance(encoding, Encoding)
        self._training, self._folds = training, encoding.folds
        self._by_kernel, self._by_gram, self._rows_fit = by_kernel, by_gram, rows_fit
        self._intercept = training.parameters["fit_intercept"]
        self._views: dict[bytes, _View] = {}
        self._source = training.source
        if not self._source.gram:
            self._source = copy(self._source)
            self._source.gram = True
        # The first split's latest models, which a search asks for again to describe them.
        self._first: tuple[Any, Models] | None = None
        self.deadline = training.deadline
        #: The solutions that fell short of their tolerance.
        self.short: list[Solution] = []

    def serves(self, penalty: Penalty) -> bool:
        """Whether the penalty is spectral, and leaves no feature free."""
        is_spectral = capabilities_of(unweighted(penalty)).spectral is not None
        return is_spectral and bool(self._training.factors(penalty).all())

    def narrows(self, penalty: Penalty) -> bool:
        """Whether it serves the penalty, whose problem in the span is the smaller one."""
        d, K = self._source.shape
        if self.is_ridge(penalty) and self._training.plan.gram:  # Its first step is exact.
            return False
        return self.serves(penalty) and (self._by_kernel or 2 * d < K)

    @staticmethod
    def is_ridge(penalty: Penalty) -> bool:
        spectral = capabilities_of(unweighted(penalty)).spectral
        return spectral is not None and spectral.curvature == 1 and spectral.slope == np.inf

    def errors(
        self,
        rows: Any,
        folds: Folds | None,
        penalty: Penalty,
        alphas: Sequence[float],
        splits: Iterable[int] | None = None,
        absolute: bool = False,
    ) -> Iterator[metrics.Sums]:
        """For each split, the `error_sums` of its test rows. It may raise `Unresolved`.

        `rows` has `map_rows`. `folds` pick its test rows, and without them all are.
        """
        splits = list(range(folds.count if folds else 1) if splits is None else splits)
        if self.is_ridge(penalty) and self._leaving_out_pays(penalty, alphas, splits):
            yield from (self._left_out(split, penalty, alphas, absolute) for split in splits)
            return
        for start in range(0, len(splits), KEPT_SPLITS):
            models = {
                split: self.models(split if self._folds else None, penalty, alphas)
                for split in splits[start : start + KEPT_SPLITS]
            }
            if self._folds and self._by_kernel:
                yield from (self._measure_held(*each, absolute) for each in models.items())
                continue
            totals: list[metrics.Sums] = [{}] * len(models)
            for sums in rows.map_rows(partial(_measure, folds, models, absolute), name="score"):
                totals = list(map(metrics.add, totals, sums))
            if hasattr(rows, "passes"):
                self._training.meter.passes += rows is self._training.engine
                self._training.meter.rounds += 1
            yield from map(_with_weight, totals)

    def models(self, split: int | None, penalty: Penalty, alphas: Sequence[float]) -> Models:
        """It may raise `Unresolved`. A path should begin at its largest alpha."""
        found, view = self.decomposition(split, penalty), self._view(penalty)
        if self.is_ridge(penalty) or not len(found.values):
            return Models(found, [1 / (found.values + alpha) for alpha in alphas], found.cross)
        key = (
            split,
            view.factors.tobytes(),
            capabilities_of(unweighted(penalty)).spectral,
            tuple(alphas),
        )
        if self._first is not None and self._first[0] == key:
            return self._first[1]
        training, capabilities = self._training, capabilities_of(unweighted(penalty))
        settings = training.parameters["tol"], self.deadline, view.latest.get(split)
        solutions = solve_in_span(found, capabilities, alphas, *settings)
        self.short += [each for each in solutions if each.reason != "converged"]
        if split in view.decompositions:
            view.latest[split] = solutions[-1].point.W
        Q = found.narrowed[1]
        models = Models(found, [each.point.W for each in solutions], None if Q is None else Q.T)
        if not split:
            self._first = key, models
        return models

    def start(self, objective: Objective, alpha: float | np.ndarray) -> Point | None:
        """The solution for all rows, for `certify`. A vector has a ridge alpha for each output."""
        penalty = objective.penalty
        if not self.serves(penalty):
            return None
        try:
            found = self.decomposition(None, penalty)
        except Unresolved:
            return None
        if np.ndim(alpha) or self.is_ridge(penalty) or not len(found.values):
            return objective.point_of(*found.raw(found.ridge(alpha)))
        return objective.point_of(*self.models(None, penalty, [float(alpha)]).raw(0))

    def forget_solutions(self) -> None:
        """What is solved next starts from nothing, as it would in a resumed job."""
        self._first = None
        for view in self._views.values():
            view.latest.clear()

    def decomposition(self, split: int | None, penalty: Penalty) -> Decomposition:
        view = self._view(penalty)
        if (found := view.decompositions.get(split)) is None:
            found = self._decompose(split, view)
            if split is None or split < KEPT_SPLITS:
                view.decompositions[split] = found
        return found

    def _decompose(self, split: int | None, view: _View) -> Decomposition:
        if self._by_kernel:
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    return self._from_kernel(split, view)
            except Unresolved:
                if not self._by_gram:
                    raise
        risk = self._training.objective(view.penalty, self._source.risk(split)).risk
        assert isinstance(risk, GramRisk)
        return Decomposition.of_gram(risk)

    def _from_kernel(self, split: int | None, view: _View) -> Decomposition:
        rows, roles = self._held
        weight = rows.weight * (True if split is None else roles[:, split] == TRAIN)
        if not weight.any():
            raise ValueError("a split has no training rows with a positive weight")
        if self._training.parameters["standardize"]:
            scale = view.factors * columns_of(rows.X, weight).spread
            kernel = Kernel.of(rows.X, weight, scale, centred=self._intercept)
        else:
            kernel = view.kernel = view.kernel or Kernel.of(
                rows.X, metrics.weights(rows), view.factors, centred=self._intercept
            )
        return kernel.decompose(Targets.of(rows).Y, weight, centred=self._intercept)

    def _view(self, penalty: Penalty) -> _View:
        factors = self._training.factors(penalty)
        view = self._views.pop(key := factors.tobytes(), None) or _View(penalty, factors)
        self._views = dict([*self._views.items(), (key, view)][-KEPT_FACTORS:])
        return view

    @cached_property
    def _held(self) -> tuple[Any, np.ndarray]:
        """The rows that have weight, with it as shares, and their roles."""
        training = self._training
        chunks = training.engine.map_rows(partial(_weighed, self._folds), name="rows")
        pieces, roles = zip(*chunks, strict=True)
        training.meter.passes += 1
        training.meter.rounds += 1
        rows = Rows.join(pieces)
        weight = metrics.weights(rows) / training.plan.unit
        shares = weight / weight.sum()
        return Rows(0, rows.count, rows.X, rows.y, shares, None, rows.offset), np.vstack(roles)

    def _leaving_out_pays(
        self, penalty: Penalty, alphas: Sequence[float], splits: list[int]
    ) -> bool:
        """Whether to take each split's rows out of the one decomposition of all rows."""
        if not (self._folds and self._rows_fit) or self._training.parameters["standardize"]:
            return False
        count, (d, K) = len(splits), self._source.shape
        if count <= (FEW_SPLITS if self._by_kernel else KEPT_SPLITS):
            return False
        rows, roles = self._held[0], self._held[1][:, splits]
        side, out = min(rows.count, d), (roles != TRAIN).sum(axis=0).astype(float)
        cost = len(alphas) * np.sum(out**2 * (side + 2 * out + 2 * K))
        sides = np.minimum(rows.count - out, d)
        own = np.sum(EIGEN_COST * sides**3 + 2 * sides**2 * K + SPLIT_COST)
        # A split that trains on little of the weight would be a small difference of large sums.
        if cost + EIGEN_COST * side**3 > own or (rows.weight @ (roles == TRAIN)).min() < 1 / 3:
            return False
        return min(alphas) > LEAST_ALPHA * self.decomposition(None, penalty).values.max(initial=0)

    def _left_out(
        self, split: int, penalty: Penalty, alphas: Sequence[float], absolute: bool
    ) -> metrics.Sums:
        (rows, roles), whole = self._held, self.decomposition(None, penalty)
        out = np.flatnonzero(roles[:, split] != TRAIN)
        rows, tested = rows.select(out), np.flatnonzero(roles[out, split] == TEST)
        _with_weight({"weight": len(tested)})
        A, shares = _coordinates(whole, rows, out), rows.weight
        factors = without_rows(whole, A, shares, tested, alphas, self._intercept)
        baseline = whole.baseline - shares @ (Targets.of(rows).Y - whole.baseline) / (
            1 - shares.sum()
        )
        return error_sums(factors, whole.cross, whole, rows, absolute, tested, baseline)

    def _measure_held(self, split: int, models: Models, absolute: bool) -> metrics.Sums:
        rows, roles = self._held
        tested = np.flatnonzero(roles[:, split] == TEST)
        _with_weight({"weight": len(tested)})
        rows = rows.select(tested)
        return models.measure_at(_coordinates(models.decomposition, rows, tested), rows, absolute)


def _coordinates(found: Decomposition, rows: Rows, places: np.ndarray) -> np.ndarray:
    """Of held rows, which have these places among all."""
    basis = found.basis
    is_own = isinstance(basis, RowBasis)
    return basis.own_coordinates(places) if is_own else basis.coordinates(rows.X)  # type: ignore[attr-defined]


def _weighed(folds: Folds | None, rows: Rows) -> tuple[Rows, np.ndarray]:
    roles = np.zeros((rows.count, 0), np.int8) if folds is None else folds.roles(rows)
    kept = np.flatnonzero(metrics.weights(rows))
    return (rows, roles) if len(kept) == rows.count else (rows.select(kept), roles[kept])


def _measure(
    folds: Folds | None, models: dict[int, Models], absolute: bool, rows: Rows
) -> list[metrics.Sums]:
    rows, roles = _weighed(folds, rows)
    tests = (
        rows if folds is None else rows.select(np.flatnonzero(roles[:, split] == TEST))
        for split in models
    )
    return [
        each.measure(test, absolute) if test.count else {}
        for each, test in zip(models.values(), tests, strict=True)
    ]


def _with_weight(sums: metrics.Sums) -> metrics.Sums:
    if not sums.get("weight", 0) > 0:
        raise ValueError("a split has no test rows with a positive weight")
    return sums
