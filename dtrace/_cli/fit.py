"""`dtrace-learn fit`"""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dtrace._cli.command import Summary
from dtrace._cli.flags import Cluster, Columns, Data, Files, Overwrite, Preparation, import_options
from dtrace._cli.interruption import Destination
from dtrace._cli.models import describe_fit
from dtrace._cli.outputs import Output
from dtrace._cli.training import Grid, Settings, Solving, save_model

if TYPE_CHECKING:
    from dtrace._data import Dataset
    from dtrace._importer import Options

_alpha = partial(typer.Option, rich_help_panel="Choosing alpha")
_OF_ROWS = ("validation", "hold_out_by", "hold_out_latest")
_WAYS = ("alpha", "alpha_ratio", "radius", "cv", *_OF_ROWS)
# As many as the estimators have by default.
_FOLDS = 5
_FIXING = ("alpha", "alpha_ratio", "radius", "alphas", "n_alphas", "min_ratio")


@dataclass(frozen=True)
class Strength:
    alpha: Annotated[float | None, _alpha(metavar="A", help="The weight of the penalty.")] = None
    alpha_ratio: Annotated[
        float | None,
        _alpha(
            metavar="R",
            help="Or its share of alpha_max, the least alpha that makes every "
            "coefficient zero. 0.01 by default.",
        ),
    ] = None
    radius: Annotated[float | None, _alpha(metavar="R", help="Or a bound on the penalty.")] = None
    cv: Annotated[
        int | None, _alpha(min=2, metavar="FOLDS", help="Or choose alpha by cross-validation.")
    ] = None
    validation: Annotated[
        list[str] | None, _alpha(metavar="DATA", help="Or choose it on these held-out rows.")
    ] = None
    hold_out_by: Annotated[
        str | None,
        _alpha(metavar="NAME", help="Or on folds of whole donors, users or such, by this column."),
    ] = None
    hold_out_latest: Annotated[
        str | None,
        _alpha(metavar="NAME", help="Or on the latest fifth (with --cv, 1/FOLDS) by this column."),
    ] = None
    scoring: Annotated[
        str | None, _alpha(metavar="NAME", help="The metric for --cv, such as accuracy.")
    ] = None
    one_standard_error: Annotated[
        bool | None,
        _alpha("--one-standard-error", help="Take the largest alpha that is about as good."),
    ] = None
    alpha_per_target: Annotated[
        bool | None,
        _alpha("--alpha-per-target", help="With l2 or auto, choose an alpha for each output."),
    ] = None

    @property
    def _column(self) -> str | None:
        return self.hold_out_by or self.hold_out_latest

    def is_searched(self, penalty: str) -> bool:
        return bool(self.cv or self.validation or self._column or penalty == "auto")

    def for_import(self, options: "Options") -> "Options":
        """The options, with the column to hold out by kept, and no feature."""
        if self._column in (None, *options.keep_column):
            return options
        return replace(options, keep_column=(*options.keep_column, str(self._column)))

    def groups(self, dataset: "Dataset") -> Any:
        from dtrace._data.annotations import as_times, column_values

        if self.hold_out_latest:
            return as_times(column_values(dataset, self.hold_out_latest), self.hold_out_latest)
        return self.hold_out_by

    def parameters(self, grid: Grid, penalty: str) -> dict[str, Any]:
        given = {name: value for name, value in asdict(self).items() if value not in (None, [])}
        given |= grid.parameters()
        flags = {name: "--" + name.replace("_", "-") for name in given}
        if penalty == "auto" and (fixed := [flags[name] for name in flags if name in _FIXING]):
            raise ValueError(f"--penalty auto finds its own alpha, so takes no {fixed[0]}")
        if self._column:
            flags.pop("cv", None)  # It says how much to hold out.
        ways = [flags.pop(name) for name in _WAYS if name in flags]
        if len(ways) > 1:
            raise ValueError(f"{ways[0]} and {ways[1]} both set the strength of the penalty")
        if flags and not self.is_searched(penalty):
            also = "" if next(iter(flags)) in _FIXING else ", or --penalty auto"
            raise ValueError(f"{next(iter(flags.values()))} needs --cv or --validation" + also)
        if self.hold_out_latest:
            from dtrace._estimators.splits import Latest

            given["cv"] = Latest(self.cv or _FOLDS)
        return {name: value for name, value in given.items() if name not in _OF_ROWS}


def run(
    data: Data,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="MODEL", help="The file to save the model in.")
    ],
    columns: Columns,
    preparation: Preparation,
    settings: Settings,
    solving: Solving,
    strength: Strength,
    grid: Grid,
    cluster: Cluster,
    files: Files,
    overwrite: Overwrite = False,
) -> Summary:
    """Train a model, to a certified optimum, on stores or on files.

    Example: dtrace-learn fit train.csv --target label --penalty auto --output model.dtrace
    """
    from dtrace._cli.advice import advise
    from dtrace._cli.inputs import missing_targets, training_set, validation_set

    options = settings.for_import(import_options(columns, files, preparation))
    options = strength.for_import(options)
    parameters = strength.parameters(grid, settings.penalty) | solving.parameters()
    inputs = [*data, *(strength.validation or []), *columns.paths, *settings.paths]
    inputs += solving.paths
    destination = Destination(output, overwrite, partial(Output, storage=files, inputs=inputs))
    folder = destination.output.folder
    importing = training_set(data, options, solving.store, overwrite, folder)
    with (
        cluster.connect() as client,
        importing as (dataset, regression),
        validation_set(strength.validation, options, dataset, folder) as held_out,
    ):
        parameters["missing_targets"] = missing_targets(options, dataset)
        is_searched = strength.is_searched(settings.penalty)
        model = settings.estimator(dataset, regression, client, is_searched, **parameters)
        advise(dataset, standardize=settings.standardize or settings.penalty == "auto")
        rows = {"validation": held_out, "groups": strength.groups(dataset)} if is_searched else {}
        with destination.training():
            model.fit(dataset, **rows)
        with destination.output.staged() as draft:
            save_model(model, dataset, draft)
    size = {"rows": dataset.n_rows, "features": dataset.n_features}
    return destination.conclude({"model": destination.output.name, **size, **describe_fit(model)})
