"""The flags that describe a model, and the estimator that they make."""

import json
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dtrace._cli import terminal

if TYPE_CHECKING:
    from dtrace._data import Dataset
    from dtrace._importer import Options

_model = partial(typer.Option, rich_help_panel="Model")
_solving = partial(typer.Option, rich_help_panel="Solving")
_grid = partial(typer.Option, rich_help_panel="Choosing alpha")

# The class in dtrace.penalties, and the flags that are its arguments.
_PENALTIES = {
    "elastic-net": ("ElasticNet", ["l1_ratio"]),
    "trace-plus-ridge": ("TracePlusRidge", ["ridge_weight"]),
    "latent-group": ("LatentGroup", ["groups"]),
    "sparse-trace": ("SparseTrace", ["l1_weight"]),
    "sparse-plus-low-rank": ("SparsePlusLowRank", ["l1_weight"]),
    "trace-lasso": ("TraceLasso", []),
    "kq-trace": ("KQTrace", ["k", "q"]),
    "sparse-pca": ("SparsePCA", ["k"]),
}
_PENALTY_NAMES = ", ".join(["auto", "trace", "l1", "l2", "group", *_PENALTIES])
_PENALTY_HELP = f"One of {_PENALTY_NAMES}. With auto, fit searches from ridge to trace."
# The flags that may be repeated, to give a search one penalty for each value.
_REPEATABLE = ("l1_weight", "l1_ratio", "ridge_weight")
_WITH_COMMON = ("trace", "l2", "group", "trace-plus-ridge")


class UnseenTasks(StrEnum):
    refuse = "raise"
    common = "common"


class TaskLabels(StrEnum):
    shared = "shared"
    own = "own"


@dataclass(frozen=True)
class Solving:
    """A setting that is None is left as the estimator has it."""

    solver: Annotated[
        str | None, _solving(metavar="NAME", help="auto (the default), r1d, prox, ...")
    ] = None
    tol: Annotated[
        float | None,
        _solving(metavar="GAP", help="The relative duality gap to reach. 1e-4 by default."),
    ] = None
    max_passes: Annotated[
        int | None, _solving(metavar="N", help="Give up after this many passes.")
    ] = None
    max_time: Annotated[
        float | None,
        _solving(metavar="SECONDS", help="Train this long at most, and keep the best so far."),
    ] = None
    seed: Annotated[
        int | None, _solving(metavar="N", help="For sampling and folds. 0 by default.")
    ] = None
    checkpoint: Annotated[
        str | None, _solving(metavar="PATH", help="Save progress here, and resume from it.")
    ] = None
    store: Annotated[
        str | None,
        _solving(metavar="PATH", help="Keep the imported files here, for workers to read."),
    ] = None

    @property
    def paths(self) -> list[str]:
        return [path for path in (self.store, self.checkpoint) if path]

    def parameters(self) -> dict[str, Any]:
        given = vars(self) | {"random_state": self.seed, "seed": None, "store": None}
        return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True)
class Settings:
    """A setting that is None is left to the estimator's own default."""

    penalty: Annotated[str, _model(metavar="NAME", help=_PENALTY_HELP)] = "trace"
    l1_weight: Annotated[
        list[float] | None,
        _model(metavar="W", help="For sparse-trace and sparse-plus-low-rank. Repeat it for --cv."),
    ] = None
    l1_ratio: Annotated[
        list[float] | None, _model(metavar="R", help="For elastic-net. Repeat it for --cv.")
    ] = None
    ridge_weight: Annotated[
        list[float] | None, _model(metavar="W", help="For trace-plus-ridge. Repeat it for --cv.")
    ] = None
    groups: Annotated[
        Path | None,
        _model(metavar="FILE", help="For latent-group: JSON lists of feature names or positions."),
    ] = None
    k: Annotated[
        int | None,
        _model("--k", metavar="N", help="For kq-trace and sparse-pca: features in a factor."),
    ] = None
    q: Annotated[
        int | None, _model("--q", metavar="N", help="For kq-trace: outputs in a factor.")
    ] = None
    common_weight: Annotated[
        float | None,
        _model(metavar="W", help="Draw tasks towards a common model, penalised with weight W."),
    ] = None
    unpenalized: Annotated[
        list[str] | None,
        _model(
            metavar="NAME", help="Columns to leave unpenalised. Repeat it, or give a,b or 'pc*'."
        ),
    ] = None
    penalty_factor: Annotated[
        list[str] | None,
        _model(metavar="NAME=F", help="Penalise these columns F times as much. May be repeated."),
    ] = None
    poisson: Annotated[
        bool, _model("--poisson", help="The targets are counts: fit a Poisson regression.")
    ] = False
    standardize: Annotated[
        bool, _model("--standardize", help="Penalise as if each feature had unit variance.")
    ] = False
    no_intercept: Annotated[bool, _model("--no-intercept", help="Fit no intercept.")] = False
    class_weight: Annotated[
        list[str] | None,
        _model(metavar="balanced|LABEL=W", help="Weigh the classes. May be repeated."),
    ] = None
    allow_singletons: Annotated[
        bool, _model("--allow-singletons", help="Fit even if each class has only one row.")
    ] = False
    soft_labels: Annotated[
        bool, _model("--soft-labels", help="The targets are the probabilities of the classes.")
    ] = False
    label_smoothing: Annotated[
        float | None, _model(metavar="SHARE", help="Spread this much of each label over all.")
    ] = None
    task_labels: Annotated[
        TaskLabels | None,
        _model(metavar="shared|own", help="Whether tasks share their labels. By default they do."),
    ] = None
    unseen_tasks: Annotated[
        UnseenTasks | None,
        _model(metavar="raise|common", help="With common, a new task gets the tasks' mean model."),
    ] = None

    def __post_init__(self) -> None:
        if self.penalty not in _PENALTY_NAMES.split(", "):
            raise ValueError(f"--penalty must be one of {_PENALTY_NAMES}, not {self.penalty!r}")
        needed = _PENALTIES.get(self.penalty, ("", []))[1]
        for name in (*_REPEATABLE, "groups", "k", "q"):
            if (getattr(self, name) not in (None, [])) != (name in needed):
                verb = "needs" if name in needed else "takes no"
                raise ValueError(f"--penalty {self.penalty} {verb} --{name.replace('_', '-')}")
        if self.common_weight is not None and self.penalty not in _WITH_COMMON:
            raise ValueError(f"--common-weight needs a --penalty among {', '.join(_WITH_COMMON)}")

    @property
    def paths(self) -> list[str]:
        return [str(self.groups)] if self.groups else []

    def for_import(self, options: "Options") -> "Options":
        """The options, with what these settings say of the target."""
        if self.poisson and options.regression is False:
            raise ValueError("--poisson is a regression, so takes no --classification")
        if self.soft_labels and (self.poisson or options.regression):
            raise ValueError("--soft-labels is for classification")
        is_decided = self.poisson or self.soft_labels
        return replace(options, regression=self.poisson) if is_decided else options

    def estimator(
        self,
        dataset: "Dataset",
        regression: bool,
        client: Any,
        cross_validated: bool = False,
        **more: Any,
    ) -> Any:
        import dtrace

        if regression and (self.class_weight or self.task_labels or self.allow_singletons):
            raise ValueError(
                "--allow-singletons, --class-weight and --task-labels are for classification"
            )
        if regression and self.label_smoothing is not None:
            raise ValueError("--label-smoothing is for classification")
        if more.get("alpha_per_target") and (self.poisson or not regression):
            raise ValueError("--alpha-per-target is for least squares")
        for name in _REPEATABLE:
            if len(getattr(self, name) or []) > 1 and not cross_validated:
                flag = name.replace("_", "-")
                raise ValueError(f"several values of --{flag} need --cv or --validation")
        parameters = {
            "penalty": self._penalty(dataset),
            "standardize": self.standardize,
            "fit_intercept": not self.no_intercept,
            "class_weight": self._class_weight(dataset),
            "soft_labels": self.soft_labels or None,
            "label_smoothing": self.label_smoothing,
            "task_labels": self.task_labels and self.task_labels.value,
            "unseen_tasks": self.unseen_tasks and self.unseen_tasks.value,
            "allow_singletons": self.allow_singletons or None,
            "client": client,
            "verbose": terminal.shows_progress,
            **more,
        }
        name = "LinearRegression" if regression else "LogisticRegression"
        name = "PoissonRegression" if self.poisson else name
        kind = getattr(dtrace, f"{name}CV" if cross_validated else name)
        return kind(**{key: value for key, value in parameters.items() if value is not None})

    def _penalty(self, dataset: "Dataset") -> Any:
        from dtrace._cli.factors import read_factors
        from dtrace.penalties import CommonPlus, Weighted

        own = self._own_penalty(dataset)
        found = own if isinstance(own, list) else [own]
        if self.common_weight is not None:
            found = [CommonPlus(each, self.common_weight) for each in found]
        if factors := read_factors(self.unpenalized or [], self.penalty_factor or [], dataset):
            found = [Weighted(each, factors) for each in found]
        return found if len(found) > 1 else found[0]

    def _own_penalty(self, dataset: "Dataset") -> Any:
        from dtrace import penalties

        if self.penalty not in _PENALTIES:
            return self.penalty
        name, flags = _PENALTIES[self.penalty]
        if self.groups is not None:
            return getattr(penalties, name)(_read_groups(self.groups, dataset.feature_names))
        if flags and flags[0] in _REPEATABLE:
            candidates = [getattr(penalties, name)(each) for each in getattr(self, flags[0])]
            return candidates if len(candidates) > 1 else candidates[0]
        return getattr(penalties, name)(*(getattr(self, flag) for flag in flags))

    def _class_weight(self, dataset: "Dataset") -> Any:
        if not self.class_weight or self.class_weight == ["balanced"]:
            return self.class_weight[0] if self.class_weight else None
        y: Any = dataset._parts[0].load(features=False).y
        parsers: dict[str, Any] = {"i": int, "u": int, "f": float, "b": _boolean}
        weights = {}
        for pair in self.class_weight:
            label, equals, weight = pair.rpartition("=")
            try:
                weights[parsers.get(y.dtype.kind, str)(label)] = float(weight)
            except ValueError:
                equals = ""
            if not equals:
                raise ValueError(f"--class-weight takes 'balanced' or LABEL=WEIGHT, not {pair!r}")
        return weights


@dataclass(frozen=True)
class Grid:
    alphas: Annotated[str | None, _grid(metavar="A,B,...", help="The alphas to try.")] = None
    n_alphas: Annotated[
        int | None,
        _grid(min=1, metavar="N", help="Or this many, down from alpha_max. 20 by default."),
    ] = None
    min_ratio: Annotated[
        float | None, _grid(metavar="R", help="The last alpha, as a share of alpha_max.")
    ] = None

    def parameters(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if self.alphas is None:
            return given
        if len(given) > 1:
            raise ValueError("--alphas takes the place of --n-alphas and --min-ratio")
        try:
            return {"alphas": [float(alpha) for alpha in self.alphas.split(",")]}
        except ValueError:
            raise ValueError(f"--alphas takes numbers and commas, not {self.alphas!r}") from None


def save_model(model: Any, dataset: "Dataset", path: Path) -> None:
    """Save the model with the recipe of its data, for `predict` to follow, and the notes on it."""
    from dtrace._cli.inputs import provenance

    model.metadata_ = model.metadata_ | provenance(dataset)
    model.save(path)


def _read_groups(path: Path, feature_names: Any) -> list[list[int]]:
    try:
        groups = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}") from None
    if not isinstance(groups, list) or not all(isinstance(group, list) for group in groups):
        raise ValueError(f"{path} must hold a list of lists of feature names or positions")
    positions = {name: at for at, name in enumerate([] if feature_names is None else feature_names)}
    for member in (member for group in groups for member in group):
        if not isinstance(member, int) and str(member) not in positions:
            raise ValueError(f"{path} names the feature {member!r}, which the data does not have")
    return [[at if isinstance(at, int) else positions[str(at)] for at in group] for group in groups]


def _boolean(text: str) -> bool:
    return bool(["false", "true"].index(text.lower()))
