"""What every fitted dtrace model can do, whatever its loss."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce, wraps
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dtrace._data import Dataset, Rows, as_dataset
from dtrace._data.location import Location
from dtrace._engine import Engine
from dtrace._engine.lazy import map_lazily
from dtrace._estimators.saving import as_saved
from dtrace._formats import model as model_file
from dtrace._formats.archive import PathOrUrl
from dtrace._linalg import dense
from dtrace._models import metrics
from dtrace._models.fit import Fit
from dtrace._models.predictor import Predictor
from dtrace._solvers import Result

T = TypeVar("T")


def _with_recipe_hint(method: Callable[..., T]) -> Callable[..., T]:
    """Say how to prepare a table for a model whose training files the command line encoded."""

    @wraps(method)
    def hinting(model: "LinearModel", *args: Any) -> T:
        try:
            return method(model, *args)
        except (ValueError, TypeError) as error:
            recipe = getattr(model, "metadata_", {}).get("recipe")
            if isinstance(recipe, dict) and (
                recipe.get("levels") or recipe.get("fill") is not None
            ):
                error.add_note(
                    "This model was trained with --one-hot or --fill, which only dtrace-learn "
                    "repeats. In Python, use pandas.get_dummies(frame, prefix_sep='='), take the "
                    "columns model.feature_names_in_, and fill with the values in "
                    "model.metadata_['recipe']['fill']."
                )
            raise

    return hinting


class LinearModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    client: Any
    _fit: Fit

    @property
    def coef_(self) -> np.ndarray:
        """The coefficients in the features' own units, built from the factors on each use."""
        coef = dense(self._predictor.W).T
        return coef[0] if self._is_vector else coef

    @property
    def intercept_(self) -> Any:
        return self._predictor.b[0] if self._is_vector else self._predictor.b

    @property
    def components_(self) -> np.ndarray:
        """The learned directions, strongest first: `transform(X)` is `X @ components_.T`."""
        return self._predictor.basis.T

    def predict(self, X: Any, task: Any = None) -> Any:
        """Predict for each row. A Dask collection gives a lazy Dask array."""
        return self._apply("predict", X, task)

    def transform(self, X: Any) -> Any:
        """The rows' coordinates in the learned subspace, one column for each unit of rank."""
        return self._apply("transform", X, None)

    def save(self, path: PathOrUrl, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write the model to one file, atomically. `dtrace.load` reads it."""
        check_is_fitted(self)
        model_file.write(Location.of(path, storage_options), as_saved(self))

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
        state = dict(super().__getstate__())
        return state if isinstance(self.client, str) else state | {"client": None}

    @property
    def _predictor(self) -> Predictor:
        check_is_fitted(self)
        return self._fit.predictor

    @property
    def _is_vector(self) -> bool:
        return self._predictor.schema.vector and self._predictor.schema.tasks is None

    @property
    def _n_features_out(self) -> int:
        return self._predictor.basis.shape[1]

    def _adopt(self, fit: Fit, feature_names: np.ndarray | None) -> Self:
        """Become the fitted model."""
        self._fit, schema = fit, fit.predictor.schema
        self.alpha_, self.alpha_max_ = fit.alpha, fit.alpha_max
        self.result_: Result = fit.result
        self.n_features_in_ = fit.predictor.W.shape[0]
        self.metadata_: dict[str, Any] = {}
        labels = np.arange(schema.width) if schema.kind == "labels" else schema.classes
        names = None if feature_names is None else np.asarray(feature_names, object)
        optional = {"classes_": labels, "tasks_": schema.tasks, "feature_names_in_": names}
        for name in ("low_rank", "sparse"):
            part = fit.summands.get(name)
            column = 0 if self._is_vector else slice(None)
            optional[f"{name}_coef_"] = None if part is None else part.T[column]
        for name, value in optional.items():
            self.__dict__.pop(name, None)
            if value is not None:
                setattr(self, name, value)
        return self

    @_with_recipe_hint
    def _apply(self, method: str, X: Any, task: Any) -> Any:
        dataset = self._checked(as_dataset(X, task=task), needs_task=method != "transform")
        trailing, dtype = self._predictor.layout(method)
        if dataset._is_lazy:
            return map_lazily(dataset, getattr(self._predictor, method), trailing, dtype)
        output = np.empty((dataset.n_rows, *trailing), dtype)
        for rows, part in self._map(dataset, method):
            output[rows.start : rows.start + rows.count] = part
        return output

    def _predict_chunks(self, dataset: Dataset, method: str) -> Iterator[tuple[Rows, np.ndarray]]:
        """Each chunk without its features, and the method's output for it, in row order."""
        return self._map(self._checked(dataset, needs_task=method != "transform"), method)

    def _map(self, dataset: Dataset, method: str) -> Iterator[tuple[Rows, np.ndarray]]:
        with self._engine(dataset) as engine:
            yield from engine.map_rows(partial(_output, self._predictor, method), name="predict")

    @_with_recipe_hint
    def _metrics(self, X: Any, y: Any, sample_weight: Any, task: Any) -> dict[str, float]:
        """All the metrics that can be summed over chunks, from one pass."""
        dataset = self._checked(as_dataset(X, y, sample_weight, task), needs_task=True)
        if dataset._target_shape is None:
            raise ValueError("scoring needs y, or a Dataset that has targets")
        with self._engine(dataset) as engine:
            chunks = engine.map_rows(partial(metrics.measure, self._predictor), name="score")
            sums = reduce(metrics.add, chunks)
        if not sums["weight"] > 0:
            raise ValueError("sample_weight is zero for every row: there is nothing to score")
        formulas = metrics.METRICS[self._predictor.schema.kind]
        return {name: formula(sums) for name, formula in formulas.items()}

    def _engine(self, dataset: Dataset) -> Engine:
        in_memory = dataset._parts[0].kind == "memory"
        return Engine(dataset, "threads" if in_memory else self.client)

    def _checked(self, dataset: Dataset, *, needs_task: bool) -> Dataset:
        has_tasks = self._predictor.schema.tasks is not None
        check_features(self, dataset, self.n_features_in_, getattr(self, "feature_names_in_", None))
        if needs_task and has_tasks != dataset._has_tasks:
            raise ValueError(
                "the model was fitted with tasks, so it needs each row's task: pass task="
                if has_tasks
                else "the data has tasks, but the model was fitted without them"
            )
        return dataset


def check_features(model: Any, dataset: Dataset, count: int, names: np.ndarray | None) -> None:
    """Compare features with those of training, in the words that scikit-learn users know."""
    given, owner = dataset.feature_names, type(model).__name__
    if names is not None and given is not None and list(names) != list(given):
        message = "The feature names should match those that were passed during fit.\n"
        unseen, missing = sorted(set(given) - set(names)), sorted(set(names) - set(given))
        if unseen:
            message += "Feature names unseen at fit time:\n" + _listed(unseen)
        if missing:
            message += "Feature names seen at fit time, yet now missing:\n" + _listed(missing)
        if not unseen and not missing:
            moved = [f"{a} where {b} was" for a, b in zip(given, names, strict=False) if a != b]
            message += "Feature names must be in the same order as they were in fit.\n"
            message += _listed(moved)
        raise ValueError(message)
    if dataset.n_features != count:
        raise ValueError(
            f"X has {dataset.n_features} features, but {owner} is expecting {count} features "
            "as input."
        )
    if names is None and given is not None:
        message = f"X has feature names, but {owner} was fitted without feature names"
        warnings.warn(message, stacklevel=6)
    elif names is not None and given is None:
        message = f"X does not have valid feature names, but {owner} was fitted with feature names"
        warnings.warn(message, stacklevel=6)


def _listed(names: list[str]) -> str:
    return "".join(f"- {name}\n" for name in names[:5]) + ("- ...\n" if len(names) > 5 else "")


def _output(predictor: Predictor, method: str, rows: Rows) -> tuple[Rows, np.ndarray]:
    return replace(rows, X=None), getattr(predictor, method)(rows)
