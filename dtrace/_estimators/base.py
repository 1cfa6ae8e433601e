"""What every fitted dtrace model can do, whatever its loss."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin

from dtrace._data import Dataset, Rows
from dtrace._data.as_trained import MAX_ABSENT, aligned, as_trained
from dtrace._data.cells.preprocessing import with_cell_names
from dtrace._data.containers.names import check_offset_order
from dtrace._data.storage.location import Location
from dtrace._engine import Engine
from dtrace._engine.lazy import map_lazily
from dtrace._estimators import conversion, features
from dtrace._estimators.attributes import FittedAttributes
from dtrace._estimators.evaluation import Batch, Evaluation
from dtrace._estimators.names import check_features, check_targets, match_labels
from dtrace._estimators.raw import encoded
from dtrace._estimators.saving import as_saved
from dtrace._formats import model as model_file
from dtrace._formats.archive import PathOrUrl
from dtrace._models import in_memory, metrics
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor, checked_k
from dtrace._models.scale import other_scale
from dtrace._models.targets import has_labels
from dtrace._solvers import Result

T = TypeVar("T")
#: What a search chose besides alpha, and `refit` hands on.
CHOSEN = ("penalty_", "scale_")


class LinearModel(
    FittedAttributes, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator
):
    client: Any

    def predict(self, X: Any, task: Any = None, *, offset: Any = None) -> Any:
        """Predict for each row. A Dask collection gives a lazy Dask array.

        `task` and `offset` are as for `fit`. A model that was fitted with offsets warns if it is
        given none, and takes them as zero; `offset=0` does so without a warning.
        """
        return self._apply("predict", X, task, offset=offset)

    def transform(self, X: Any) -> Any:
        """The rows' coordinates in the learned subspace, one column for each unit of rank."""
        return self._apply("transform", X, None)

    def align(self, X: Any, *, max_absent: float = MAX_ABSENT) -> Dataset:
        """X with this model's features, matched by name, to pass to `predict` and its kin.

        Other features are left out. Absent ones are zero, with a warning, or an error if they are
        more than the share `max_absent`. Counts are normalised first, over all of X's features.
        """
        self._require_fit()
        return aligned(self._preprocessing, X, getattr(self, "feature_names_in_", None), max_absent)

    def evaluate(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        top_k: int | Sequence[int] | None = None,
        offset: Any = None,
    ) -> dict[str, Any]:
        """The usual metrics by name, summed over chunks, so that the data need not fit in memory.

        The keys "per_class", "per_label", "per_output" and "per_task", where they apply, hold
        tables that are ready for `pandas.DataFrame`.

        Parameters
        ----------
        X, y, sample_weight, task, offset
            As for `fit`.
        top_k : int or list of int, optional
            Each k for the top-k accuracy of classes, by default 5, or for the precision,
            recall and nDCG at k of labels, by default 1, 3 and 5.
        """
        dataset = self._with_targets(X, y, sample_weight, task, offset, by_name=True)
        evaluation = Evaluation.of(self, lambda: [Batch(dataset)], top_k)
        for text in evaluation.cautions:
            warnings.warn(text, stacklevel=2)
        return evaluation.summary() | evaluation.tables()

    def top_features(self, k: int = 10, *, feature_names: Any = None) -> dict[str, np.ndarray]:
        """The k features that speak most for each class or label, ready for `pandas.DataFrame`.

        They are ranked by effect: the coefficient times the feature's standard deviation in
        training. Only effects above zero are listed, but for amounts, the largest of either sign.
        With two classes, each one's coefficient is its own less the other's.

        Parameters
        ----------
        k : int
        feature_names : list of str, optional
            By default `feature_names_in_`, or else "x0", "x1" and so on.
        """
        self._require_fit()
        return features.table(self, k, feature_names)

    def save(self, path: PathOrUrl, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write the model to one file, atomically. `dtrace.load` reads it."""
        model_file.write(Location.of(path, storage_options), as_saved(self))

    def to_sklearn(self, task: Any = None) -> Any:
        """A fitted scikit-learn estimator that predicts the same, and needs no dtrace.

        It is a `LogisticRegression` for classes, a `OneVsRestClassifier` of those for labels, and a
        `LinearRegression` for amounts. For counts it is a `PoissonRegressor`, or a
        `MultiOutputRegressor` of those. It has no `transform`, and its own `fit` knows nothing of
        dtrace's penalty. If the model normalises counts, it is the last step of a `Pipeline` that
        does the same. It takes no offsets, so a model fitted with them warns that they are zero.

        Parameters
        ----------
        task : one of `tasks_`, optional
            A model with tasks is converted one task at a time.
        """
        names = getattr(self, "feature_names_in_", None)
        if self._edited_fit.has_offsets:
            warnings.warn(
                "the model was fitted with offsets, which scikit-learn's estimators do not take: "
                "this one predicts as with offset=0",
                stacklevel=2,
            )
        return conversion.to_sklearn(self._predictor, names, task, self._preprocessing or {})

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """A client is a connection: clones share it."""
        bare = type(self).__new__(type(self))
        bare.__dict__ = self.__dict__ | {"client": None}
        twin = super(LinearModel, bare).__sklearn_clone__()
        twin.client = self.client
        return twin

    def __getstate__(self) -> dict[str, Any]:
        edits = {"_fit": self._edited_fit, "_loans": {}} if hasattr(self, "_fit") else {}
        state = dict(super().__getstate__()) | edits
        return state if isinstance(self.client, str) else state | {"client": None}

    @property
    def _target_names(self) -> np.ndarray | None:
        """The names of the columns of y in training, if they had any."""
        return None if self._fit.training is None else self._fit.training.target_names

    @property
    def _preprocessing(self) -> dict[str, Any] | None:
        return getattr(self, "preprocessing_", None)

    @property
    def _n_features_out(self) -> int:
        return self._predictor.basis.shape[1]

    def _adopt(self, fit: Fit, feature_names: np.ndarray | None) -> Self:
        """Become the fitted model."""
        self._fit, self._loans, schema = fit, {}, fit.predictor.schema
        self.alpha_, self.alpha_max_ = fit.alpha, fit.alpha_max
        self.result_: Result = fit.result
        self.n_features_in_ = fit.predictor.W.shape[0]
        self.metadata_: dict[str, Any] = {}
        labels = np.arange(schema.width) if has_labels(schema) else schema.classes
        names = None if feature_names is None else np.asarray(feature_names, object)
        optional = {"classes_": labels, "tasks_": schema.tasks, "feature_names_in_": names}
        for name, value in (optional | dict.fromkeys([*CHOSEN, "concerns_"])).items():
            self.__dict__.pop(name, None)
            if value is not None:
                setattr(self, name, value)
        return self

    def _apply(self, method: str, X: Any, task: Any, *arguments: Any, offset: Any = None) -> Any:
        output, dataset = self._compute(method, X, task, *arguments, offset=offset)
        if not isinstance(output, np.ndarray) or dataset is None:
            return output
        columns = None if method == "transform" else getattr(self, "classes_", None)
        return with_cell_names(dataset, output, columns)

    def _top_k(self, X: Any, k: int, task: Any, offset: Any) -> tuple[Any, Any]:
        self._require_fit()
        names: np.ndarray = self.classes_  # type: ignore[attr-defined]
        k = checked_k(k, self._fit.predictor.schema)
        ranked, dataset = self._compute("top_k", X, task, k, offset=offset)
        columns, probabilities = ranked["column"], ranked["probability"]
        if not isinstance(ranked, np.ndarray):
            meta = np.empty((0, 0), names.dtype)
            return columns.map_blocks(partial(np.take, names), meta=meta), probabilities
        best, probabilities = names[columns], probabilities.copy()
        if dataset is None:
            return best, probabilities
        return with_cell_names(dataset, best), with_cell_names(dataset, probabilities)

    def _compute(
        self, method: str, X: Any, task: Any, *arguments: Any, offset: Any = None
    ) -> tuple[Any, Dataset | None]:
        """The output of the predictor's method, and the data set that X became, if any."""
        self._require_fit()
        needs_task = method != "transform"
        if task is None and offset is None and self._needs_no_checks(X):
            predictor = self._predictor_for(X.shape[0]) if needs_task else self._predictor
            output = in_memory.apply(predictor, method, X, *arguments)
            self._warn_of_scale(X)
            return output, None

        X, _, task, offset = encoded(self, X, None, task, offset, with_target=False)
        # Coordinates do not depend on offsets, so cells need no column of them.
        settings = self._preprocessing if needs_task else _without_offset(self._preprocessing)
        dataset = as_trained(settings, X, task=task, offset=offset)
        dataset = self._checked(dataset, needs_task=needs_task)
        predictor = self._predictor_for(dataset.n_rows) if needs_task else self._predictor
        function = partial(_call, predictor, method, arguments)
        trailing, dtype = predictor.layout(method, *arguments)
        if dataset._is_lazy:
            return map_lazily(dataset, function, trailing, dtype), dataset
        if dataset.n_chunks == 1 and (part := dataset._parts[0]).kind == "memory":
            return function(part.load()), dataset
        output = np.empty((dataset.n_rows, *trailing), dtype)
        for rows, values in self._map(dataset, function):
            output[rows.start : rows.start + rows.count] = values
        return output, dataset

    def _needs_no_checks(self, X: Any) -> bool:
        """Whether X is a plain array, and the model wants nothing else."""
        wants_more = self._preprocessing or self.__dict__.keys() & {"feature_names_in_", "tasks_"}
        is_enough = not (wants_more or self._fit.has_offsets)
        return is_enough and in_memory.is_plain(X, self.n_features_in_)

    def _predict_chunks(
        self, dataset: Dataset, method: str, *arguments: Any
    ) -> Iterator[tuple[Rows, np.ndarray]]:
        """Each chunk without its features, and the method's output for it, in row order."""
        dataset = self._checked(dataset, needs_task=method != "transform")
        return self._map(dataset, partial(_call, self._predictor, method, arguments))

    def _map(self, dataset: Dataset, function: Callable[[Rows], T]) -> Iterator[tuple[Rows, T]]:
        with self._engine(dataset) as engine:
            yield from engine.map_rows(partial(_beside_rows, function), name="predict")

    def _metrics(self, *rows: Any) -> dict[str, float]:
        """All the metrics that can be summed over chunks, from one pass."""
        dataset = self._with_targets(*rows)
        sums = self._sum_over(dataset, partial(metrics.measure, self._predictor))
        metrics.require_weight(sums)
        formulas = metrics.formulas(self._predictor.schema)
        return {name: float(formula(sums)) for name, formula in formulas.items()}

    def _with_targets(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        task: Any,
        offset: Any = None,
        *,
        by_name: bool = False,
    ) -> Dataset:
        self._require_fit()
        X, y, task, offset = encoded(self, X, y, task, offset, with_target=True)
        dataset = as_trained(
            self._preprocessing, X, y, sample_weight, task, offset=offset, with_target=True
        )
        return self._checked_for_scoring(dataset, by_name=by_name)

    def _checked_for_scoring(self, dataset: Dataset, *, by_name: bool = False) -> Dataset:
        """With `by_name`, the caller will `match_labels`, so they need not be just the model's."""
        if self._fit.has_offsets and not dataset._has_offsets:
            raise ValueError(
                "the model was fitted with offsets, so it cannot be judged without these rows' "
                "own: pass offset=, or --offset in a command"
            )
        dataset = self._checked(dataset, needs_task=True)
        if dataset._target_shape is None:
            raise ValueError("scoring needs y, or a Dataset that has targets")
        if not (by_name and match_labels(self, dataset)):
            check_targets(dataset, self._target_names)
        if getattr(self, "missing_targets", "raise") == "ignore":
            return dataset._read_as(missing_targets=True)
        return dataset

    def _sum_over(self, dataset: Dataset, measure: Callable[[Rows], metrics.Sums]) -> metrics.Sums:
        with self._engine(dataset) as engine:
            return reduce(metrics.add, engine.map_rows(measure, name="score"))

    def _engine(self, dataset: Dataset) -> Engine:
        is_here = dataset._parts[0].kind == "memory"
        return Engine(dataset, "threads" if is_here else self.client)

    def _checked(self, dataset: Dataset, *, needs_task: bool) -> Dataset:
        self._require_fit()
        has_tasks = self._fit.predictor.schema.tasks is not None
        check_features(self, dataset, self.n_features_in_, getattr(self, "feature_names_in_", None))
        if needs_task and has_tasks != dataset._has_tasks:
            raise ValueError(
                "the model was fitted with tasks, so it needs each row's task: pass task="
                if has_tasks
                else "the data has tasks, but the model was fitted without them"
            )
        if needs_task:
            self._check_offsets(dataset)
        self._warn_of_scale(dataset)
        return dataset

    def _check_offsets(self, dataset: Dataset) -> None:
        if (column := dataset._columns.get("offset")) is not None:
            self._fit.predictor.schema.check_offset(column.shape, column.names)
            check_offset_order(column.names, self._target_names, "columns of y")
        elif self._fit.has_offsets:
            warnings.warn(
                "the model was fitted with offsets, and these rows have none, so they are taken as "
                "zero. Pass offset=, or in a command keep their column or name one with --offset. "
                "If you mean zero, pass offset=0, or a column of zeros",
                stacklevel=6,
            )

    def _warn_of_scale(self, X: Any) -> None:
        # Coefficients may have been edited just to suit another scale.
        if (warning := other_scale(self._fit.training, X)) and not self._edited_fit.edited:
            warnings.warn(warning, stacklevel=2)


def unpacked(rows: Any, name: str) -> list[Any]:
    """X, y, sample_weight, task and offset, from a Dataset or a tuple of the first few."""
    given = list(rows) if isinstance(rows, tuple) else [rows]
    if not 1 <= len(given) <= 5:
        raise ValueError(
            f"{name} must be a Dataset, or a tuple (X, y[, sample_weight[, task[, offset]]])"
        )
    return given + [None] * (5 - len(given))


def _without_offset(settings: dict[str, Any] | None) -> dict[str, Any]:
    return {name: value for name, value in (settings or {}).items() if name != "offset"}


def _call(predictor: Predictor, method: str, arguments: tuple[Any, ...], rows: Rows) -> np.ndarray:
    return getattr(predictor, method)(rows, *arguments)


def _beside_rows(function: Callable[[Rows], T], rows: Rows) -> tuple[Rows, T]:
    return replace(rows, X=None), function(rows)
