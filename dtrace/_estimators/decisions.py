"""From a classifier's probabilities to decisions: thresholds, abstaining and prediction sets."""

import warnings
from dataclasses import replace
from functools import lru_cache, partial
from numbers import Real
from typing import Any, Self

import numpy as np

from dtrace._data.cells.preprocessing import with_cell_names
from dtrace._estimators.base import LinearModel
from dtrace._estimators.evaluation import Batch, Reader, find_reliability
from dtrace._models.reliability import Reliability

METRICS = ("f1_micro", "f1_macro")


class Decisions(LinearModel):
    classes_: np.ndarray

    def predict(
        self,
        X: Any,
        task: Any = None,
        *,
        threshold: Any = None,
        unknown: Any = None,
        offset: Any = None,
    ) -> Any:
        """Each row's likeliest class, or 1 for each label whose probability is above a half.

        A Dask collection gives a lazy Dask array.

        Parameters
        ----------
        X, task, offset
            As for `fit`. A model that was fitted with offsets warns if it is given none, and takes
            them as zero; `offset=0` does so without a warning.
        threshold : float, or one for each label, optional
            A row gets `unknown` if its top probability is below this. With several labels a row,
            it takes the place of the half. The method `threshold` finds one.
        unknown : optional
            What a row gets in place of a class, such as "unassigned" or -1.
        """
        if threshold is None:
            if unknown is not None:
                raise ValueError("unknown is for the rows below a threshold, so pass threshold too")
            return self._apply("predict", X, task, offset=offset)
        cut = self._checked_threshold(threshold, unknown)
        if self._has_labels:
            return self._apply("labels_above", X, task, cut, offset=offset)
        columns, dataset = self._compute("sure_columns", X, task, cut, offset=offset)
        if not isinstance(columns, np.ndarray):
            name = partial(_named, self.classes_, unknown)
            return columns.map_blocks(name, meta=name(np.arange(0)))
        names = _named(self.classes_, unknown, columns)
        return names if dataset is None else with_cell_names(dataset, names)

    def predict_set(
        self, X: Any, coverage: float = 0.95, task: Any = None, *, offset: Any = None
    ) -> Any:
        """A boolean column for each of `classes_`: sets that hold the true class this often.

        It is split conformal prediction, with the classes whose probability reaches one cut. The
        guarantee is exact after `conformalize`, and approximate after a search. It holds on average
        over rows like the held-out ones, not for each class or task. A set may be empty.
        """
        cut = self._cut_for_coverage(coverage)
        return self._apply("classes_from", X, task, cut, offset=offset)

    def conformalize(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        task: Any = None,
        *,
        offset: Any = None,
    ) -> Self:
        """Learn how far the probabilities can be trusted, from rows that training never saw.

        `threshold` and `predict_set` then rest on these rows alone. The model keeps and saves
        histograms of them, and its probabilities stay as they are. The arguments are as for `fit`.
        """
        dataset = self._with_targets(X, y, sample_weight, task, offset, by_name=True)
        return self._conformalize(lambda: [Batch(dataset)])

    def threshold(self, *, error: float | None = None, metric: str | None = None) -> Any:
        """A threshold for `predict`, from the held-out rows of a search or of `conformalize`.

        Parameters
        ----------
        error : float
            For classes: give the least top probability at which at most this share of the answered
            rows is wrong. That is an estimate, so new rows fall on either side of it.
        metric : {"f1_micro", "f1_macro"}
            For labels: give the one cut that is best for the first, or an array with a cut for each
            label for the second. The rarer a label, the nearer its cut is to a common one.
        """
        if (error is None) == (metric is None):
            raise ValueError("give either error=, for classes, or metric=, for labels")
        if metric is None:
            return self._reliability().cut_for_error(_checked_share("error", error))
        if metric not in METRICS:
            raise ValueError(f"metric must be 'f1_micro' or 'f1_macro', not {metric!r}")
        return self._reliability().cut_for_metric(metric)

    @property
    def _has_labels(self) -> bool:
        return self._fit.predictor.schema.classes is None

    def _reliability(self) -> Reliability:
        fit = self._edited_fit
        if fit.reliability is None:
            since = " since its coefficients were edited" if fit.edited else ""
            raise ValueError(
                f"the model has seen no held-out rows{since}, so it cannot tell how far its "
                "probabilities can be trusted. Give it some with model.conformalize(X, y), or "
                "dtrace-learn conformalize MODEL DATA"
            )
        return fit.reliability

    def _conformalize(self, read: Reader) -> Self:
        found, cautions = find_reliability(self, read)
        for text in cautions:
            warnings.warn(text, stacklevel=3)
        self._fit = replace(self._fit, reliability=found)
        return self

    def _cut_for_coverage(self, coverage: Any) -> float:
        return self._reliability().cut_for_coverage(_checked_share("coverage", coverage))

    def _checked_threshold(self, threshold: Any, unknown: Any) -> Any:
        self._require_fit()
        width = len(self.classes_)
        if unknown is not None and self._has_labels:
            raise ValueError("unknown is for classes: a row with no label above the cut is all 0")
        if not (isinstance(threshold, float) and 0 <= threshold <= 1):
            cuts = np.asarray(threshold)
            if cuts.ndim and not (self._has_labels and cuts.shape == (width,)):
                each = f", or one for each of the {width:,} labels" if self._has_labels else ""
                raise ValueError(f"threshold must be one number{each}, not the shape {cuts.shape}")
            if cuts.dtype.kind not in "iuf" or not 0 <= cuts.min() <= cuts.max() <= 1:
                raise ValueError(f"threshold must be a probability, from 0 to 1, not {threshold!r}")
            threshold = cuts.astype(float, copy=False)
        if width == 2 and not self._has_labels and 0 < threshold < 0.5:
            warnings.warn(
                "the likelier of two classes has a probability of at least 0.5, so a threshold of "
                f"{threshold:g} changes nothing. To favour a class, compare its probability itself",
                stacklevel=3,
            )
        return threshold


def _named(classes: np.ndarray, unknown: Any, columns: np.ndarray) -> np.ndarray:
    """The class in each column, and `unknown` for -1."""
    try:
        dtype = _type_for(classes.dtype, unknown)
    except TypeError:  # It has no hash.
        raise ValueError(f"unknown must be one value, not {unknown!r}") from None
    names = classes.take(columns)
    # Cast to objects, fine dates would turn into integers.
    names = np.array(list(names) if classes.dtype.kind in "mM" else names, dtype, copy=None)
    names[columns < 0] = unknown
    return names


@lru_cache(typed=True)
def _type_for(own: np.dtype, unknown: Any) -> np.dtype:
    """A type that changes neither the classes nor `unknown`."""
    if np.ndim(unknown):
        raise TypeError
    other = np.asarray(unknown).dtype
    is_whole = own.kind + other.kind == "ui" and own.itemsize < 8
    is_alike = own.kind == other.kind or own.kind + other.kind == "fi" or is_whole
    return np.promote_types(own, other) if is_alike else np.dtype(object)


def _checked_share(name: str, share: Any) -> float:
    if not isinstance(share, (float, Real)) or not 0 < float(share) < 1:
        raise ValueError(f"{name} must be a share above 0 and below 1, not {share!r}")
    return float(share)
