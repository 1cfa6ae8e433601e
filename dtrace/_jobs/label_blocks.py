"""Many labels under a penalty that separates them, fitted a block at a time.

Each block is a job of its own, with its own certificate, and the gaps add up. Only the finished W
is ever whole, in float32. Rows that fit in memory go to every worker, which then fits its own
blocks. Otherwise the blocks take turns, and each has the whole cluster.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from dtrace._data import Dataset, Rows, as_dataset
from dtrace._data.derived import with_some_targets
from dtrace._data.targets.folds import ListedFolds
from dtrace._engine import driver_memory, map_items
from dtrace._jobs import memory, route
from dtrace._jobs.objective import Objective
from dtrace._jobs.solving import certify
from dtrace._jobs.training import Training
from dtrace._linalg import dense
from dtrace._losses import Family, Prior
from dtrace._models.fit import Fit, TrainingSummary
from dtrace._models.predictor import Predictor
from dtrace._models.targets import has_labels
from dtrace._risks.passes.deadline import Deadline
from dtrace._solvers import Record, Result
from dtrace.penalties import Penalty, Weighted, _registry
from dtrace.penalties._inspection import capabilities_of
from dtrace.penalties._weighted import unweighted

T = TypeVar("T")
# A sweep of sparse rows is quickest while its W stays in the processor's cache. Dense rows need
# more labels, to share the cost of their Gram matrices.
SPARSE_WIDTH, DENSE_WIDTH = 64, 512
# A worker holds the rows as they came, and each of its threads a copy and dual variables.
ROWS_SHARE = 1 / 8


def label_blocks(training: Training, penalty: Penalty, job: dict[str, Any]) -> "LabelBlocks | None":
    """The job by blocks, if that is the way to do it. Otherwise `training` is yet to begin."""
    parameters, plan = training.parameters, training.plan
    separates = has_labels(plan.schema) and plan.schema.tasks is None
    entries = training.dataset.n_features * plan.schema.n_columns
    pays = route.blocks_pay(parameters["solver"], penalty, entries, plan.wide)
    if not (separates and pays and parameters.get("radius") is None):
        return None
    training.take_census()
    checkpoint = training.open_checkpoint(job)
    is_begun_whole = checkpoint is not None and checkpoint.has("alpha_max")  # By an old release.
    return None if is_begun_whole else LabelBlocks(training, penalty, training.measured_columns)


def with_labels(dataset: Dataset, columns: np.ndarray) -> Dataset:
    picked = with_some_targets(dataset._columns, columns)
    return Dataset(picked, dataset._name, dataset._chunk_rows, dataset._attributes, dataset._form)


@dataclass(frozen=True)
class _Job:
    """What the blocks share. `rows` is the data set, or all its rows with y by columns."""

    parameters: dict[str, Any]
    family: Family
    penalty: Penalty
    rows: Dataset | Rows
    deadline: Deadline
    folds: ListedFolds | None

    def __call__(self, work: Callable[..., T], item: tuple[Any, ...]) -> T:
        columns, *details = item
        settings = self.parameters, self.family, self._dataset(columns), [self.penalty]
        with Training(*settings, deadline=self.deadline) as training:
            training.begin({}, self.folds)
            risk = training.source.risk(None if self.folds is None else 0)
            return work(training, training.objective(self.penalty, risk), *details)

    def _dataset(self, columns: np.ndarray) -> Dataset:
        rows = self.rows
        if isinstance(rows, Dataset):
            return with_labels(rows, columns)
        y = rows.y[:, columns]
        y = y.toarray(order="C") if scipy.sparse.issparse(y) else y
        offset = rows.offset
        if offset is not None and offset.shape[1:] == rows.y.shape[1:]:
            offset = offset[:, columns]
        dataset = as_dataset(rows.X, y, rows.weight, offset=offset)
        return dataset._read_as(missing_targets=self.parameters["missing_targets"] == "ignore")


def _top(training: Training, objective: Objective) -> list[float]:
    """The block's alpha_max, and the squared length of its gradient at W = 0."""
    length = np.linalg.norm(objective.risk.null_gradient()) * objective.unit
    return [objective.alpha_max(), float(length) ** 2]


def _fit(
    training: Training, objective: Objective, alphas: Sequence[float], start: Any
) -> dict[str, Any]:
    """The block's path, as plain values that a checkpoint can keep."""
    risk, top = objective.risk, _top(training, objective)
    start = start and objective.point_of(start[0].astype(float), start[1])
    fits = certify(training, objective, alphas, top[0], stage="fit", start=start)
    path = []
    for fit in fits:
        W, result = dense(fit.predictor.W), fit.result
        narrow = W.astype(np.float32)
        b = fit.predictor.b + risk.frame.mean @ (W - narrow)  # Rounding must not move the centre.
        facts = {
            name: getattr(result, name)
            for name in ("objective", "gap", "passes", "rounds", "route")
        }
        path.append({"W": narrow, "b": b, "reason": result.reason, "solver": result.solver} | facts)
    summary = vars(training.summary(risk))
    return {"top": top, "path": path, "summary": summary, "advice": training.rounding_advice}


class LabelBlocks:
    def __init__(
        self,
        training: Training,
        penalty: Penalty,
        measured: np.ndarray,
        folds: ListedFolds | None = None,
    ) -> None:
        """Only the `measured` labels are fitted, on all rows or the first split of `folds`."""
        self._training, self._penalty, self._folds = training, penalty, folds
        dataset, engine = training.dataset, training.engine
        room = ROWS_SHARE * min(driver_memory(), engine.memory)
        self._is_shared = sum(part.nbytes for part in engine.parts) <= room
        most = memory.dense_bytes(engine, factored=False) // (8 * dataset.n_features)
        if self._is_shared:
            most = min(most / engine.threads, SPARSE_WIDTH if dataset.is_sparse else DENSE_WIDTH)
        self._blocks = np.array_split(measured, -(-len(measured) // max(int(most), 1)))

    def alpha_max(self) -> float:
        def compute() -> float:
            return self._whole_top(list(self._map(_top, [(each,) for each in self._blocks])))

        return self._training.remember("alpha_max of blocks", compute)

    def solve(self, alphas: Sequence[float], start: Predictor | None = None) -> list[Fit]:
        training, schema = self._training, self._training.plan.schema
        d, K = training.dataset.n_features, schema.n_columns
        what = f"{len(alphas):,} x " * (len(alphas) > 1) + f"{d:,} features x {K:,} labels"
        memory.require_memory(4 * d * K * len(alphas), what)
        baseline = training.family.null_intercept(Prior(np.zeros(K), np.zeros(K), schema.offsets))
        b = baseline * training.parameters["fit_intercept"]
        models = [Predictor(schema, np.zeros((d, K), np.float32), b.copy()) for _ in alphas]
        blocks: list[Any] = []
        for columns, block in self._fitted(alphas, start):
            is_run = columns[-1] - columns[0] == len(columns) - 1
            place = slice(columns[0], columns[-1] + 1) if is_run else columns
            for model, point in zip(models, block["path"], strict=True):
                model.W[:, place], model.b[place] = point.pop("W"), point.pop("b")  # type: ignore[index]
            baseline[place] = block["summary"]["baseline"]
            training.rounding_advice = training.rounding_advice or block["advice"]
            blocks.append(block if not blocks else block | {"summary": None})
            label = f"block {len(blocks):,} of {len(self._blocks):,}  "
            training.show.done(len(blocks) / len(self._blocks))
            training.show.forecast.update(training.watch.seconds, training.deadline.seconds_left)
            training.show(label, self._record([each["path"][-1] for each in blocks], 0))

        summary = TrainingSummary(**blocks[0]["summary"])
        summary = replace(summary, baseline=baseline, target_names=training.dataset._target_names)
        top = self._whole_top([block["top"] for block in blocks])
        name = _registry.fingerprint(self._penalty)
        by_alpha = zip(*(block["path"] for block in blocks), strict=True)
        results = [self._result(*each) for each in zip(models, by_alpha, strict=True)]
        return [
            Fit(model, float(alpha), top, result, penalty=name, training=summary)
            for model, alpha, result in zip(models, alphas, results, strict=True)
        ]

    def _fitted(self, alphas: Sequence[float], start: Predictor | None) -> Iterator[Any]:
        """Each block's columns and path. A checkpoint keeps a file for each."""
        checkpoint, items = self._training.checkpoint, []
        for columns in self._blocks:
            if checkpoint and (kept := checkpoint.piece(_name(columns))):
                yield columns, kept
            else:
                begin = start and (dense(start.W)[:, columns], start.b[columns])
                items.append((columns, alphas, begin))
        for (columns, *_), block in zip(items, self._fit_all(items), strict=True):
            reasons = {point["reason"] for point in block["path"]}
            if checkpoint and reasons.isdisjoint({"max_passes", "max_time"}):
                checkpoint.keep_piece(_name(columns), block)
            yield columns, block

    def _fit_all(self, items: list[tuple[Any, ...]]) -> Iterator[Any]:
        """Workers learn of an interruption only when they are sent the remaining blocks anew."""
        training, done = self._training, 0
        for done, block in enumerate(self._map(_fit, items), start=1):  # noqa: B007
            yield block
            if training.engine.is_cluster and training.deadline.is_interrupted:
                break
        yield from self._map(_fit, items[done:])

    def _map(self, work: Callable[..., T], items: list[tuple[Any, ...]]) -> Iterator[T]:
        if not (items and self._is_shared):
            return (self._job(work, item) for item in items)
        training = self._training
        training.meter.rounds += -(-len(items) // (2 * training.engine.threads))
        return map_items(partial(self._job, work), items, training.parameters["client"], "labels")

    @cached_property
    def _job(self) -> _Job:
        training = self._training
        own: dict[str, Any] = {"checkpoint": None, "verbose": False, "random_state": training.seed}
        if self._is_shared:
            own["client"] = "threads"
        rows = self._gather() if self._is_shared else training.dataset
        # Gathered rows have no feature names.
        penalty = Weighted(unweighted(self._penalty), training.factors(self._penalty))
        return _Job(
            training.parameters | own,
            training.family,
            penalty,
            rows,
            training.deadline,
            self._folds,
        )

    def _gather(self) -> Rows:
        chunks = self._training.engine.map_reduce(list, operator.add, name="rows")
        chunks.sort(key=lambda rows: rows.start)
        rows = Rows.join(chunks)
        return replace(rows, y=rows.y.tocsc()) if scipy.sparse.issparse(rows.y) else rows

    def _whole_top(self, tops: list[list[float]]) -> float:
        """Ridge's is the curvature along the gradient, of which each block has its share."""
        each, squares = np.transpose(tops)
        if capabilities_of(self._penalty).spectral and squares.any():
            return float(each @ squares / squares.sum())
        return float(each.max())

    def _record(self, points: Sequence[dict[str, Any]], rank: int) -> Record:
        """Blocks that share the rows share their passes too, as if they swept side by side."""
        objective, gap, passes, rounds = (
            np.array([point[name] for point in points])
            for name in ("objective", "gap", "passes", "rounds")
        )
        passes = passes.max() if self._is_shared else passes.sum()
        rounds = self._training.meter.rounds + rounds.sum() * (not self._is_shared)
        whole_gap = float(gap @ objective / objective.sum()) if objective.any() else 0.0
        seconds = self._training.watch.seconds
        return Record(int(passes), int(rounds), seconds, float(objective.sum()), whole_gap, rank)

    def _result(self, model: Predictor, points: Sequence[dict[str, Any]]) -> Result:
        W = dense(model.W)
        record = self._record(points, int(min(W.any(axis=0).sum(), W.any(axis=1).sum())))
        if self._training.observer is not None:
            self._training.observer(record, model)
        worst = max(points, key=lambda point: (point["reason"] == "max_time", point["gap"]))
        solvers = [point["solver"] for point in points]
        return Result(
            **vars(record),
            reason="converged"
            if record.gap <= self._training.parameters["tol"]
            else worst["reason"],
            certificate="exact",
            solver=max(solvers, key=solvers.count),
            history=(record,),
            counts={"label_blocks": len(points)},
            route=f"labels in {len(points):,} blocks, each by {points[0]['route']}",
        )


def _name(columns: np.ndarray) -> str:
    return f"labels-{columns[0]}-{columns[-1]}"
