"""`dtrace-learn path`"""

import json
from functools import partial
from typing import Annotated

import typer

from dtrace._cli import terminal
from dtrace._cli.command import Summary
from dtrace._cli.flags import Cluster, Columns, Data, Files, Overwrite, Preparation, import_options
from dtrace._cli.interruption import Destination
from dtrace._cli.models import describe_fit
from dtrace._cli.outputs import Folder, Output
from dtrace._cli.training import Grid, Settings, Solving, save_model

_INDEX = "path.json"
_MODELS = Folder(mark=_INDEX, names=r"path\.json|\d+\.dtrace")
_SHOWN = ("alpha", "rank", "objective", "gap", "certified", "passes")


def run(
    data: Data,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="The folder for the models.")
    ],
    columns: Columns,
    preparation: Preparation,
    settings: Settings,
    solving: Solving,
    grid: Grid,
    cluster: Cluster,
    files: Files,
    overwrite: Overwrite = False,
) -> Summary:
    """Train a model for each alpha of a decreasing sequence, each starting from the last.

    Example: dtrace-learn path train.zarr --n-alphas 10 --output models
    """
    import dtrace
    from dtrace._cli.advice import advise
    from dtrace._cli.inputs import missing_targets, training_set

    if settings.penalty == "auto":
        raise ValueError("--penalty auto is for fit; a path needs one penalty, such as trace")
    options = settings.for_import(import_options(columns, files, preparation))
    parameters = grid.parameters()
    inputs = [*data, *columns.paths, *settings.paths, *solving.paths]
    destination = Destination(
        output, overwrite, partial(Output, storage=files, inputs=inputs, kind=_MODELS)
    )
    importing = training_set(data, options, solving.store, overwrite, destination.output.folder)
    with cluster.connect() as client, importing as (dataset, regression):
        gaps = missing_targets(options, dataset)
        estimator = settings.estimator(
            dataset, regression, client, missing_targets=gaps, **solving.parameters()
        )
        advise(dataset, standardize=settings.standardize)
        with destination.training():
            models = dtrace.path(estimator, dataset, **parameters)
        with destination.output.staged() as draft:
            draft.mkdir()
            points = []
            for position, model in enumerate(models):
                name = f"{position:0{len(str(len(models) - 1))}}.dtrace"
                save_model(model, dataset, draft / name)
                fit = describe_fit(model)
                points.append({"model": name, **{key: fit[key] for key in _SHOWN}})
            index = terminal.jsonable({"version": 1, "path": points})
            (draft / _INDEX).write_text(json.dumps(index, indent=2))
    return destination.conclude({"path": points, "folder": destination.output.name})
