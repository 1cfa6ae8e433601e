"""`dtrace-learn refit`"""

from functools import partial
from typing import Annotated

import typer

from dtrace._cli import terminal
from dtrace._cli.command import Summary
from dtrace._cli.flags import (
    Cluster,
    Columns,
    Data,
    Files,
    ModelPath,
    Overwrite,
    Query,
    import_options,
)
from dtrace._cli.interruption import Destination
from dtrace._cli.models import describe_fit, load_model
from dtrace._cli.outputs import Output
from dtrace._cli.training import Solving, save_model


def run(
    model: ModelPath,
    data: Data,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="MODEL", help="The file to save the model in.")
    ],
    columns: Columns,
    query: Query,
    solving: Solving,
    cluster: Cluster,
    files: Files,
    overwrite: Overwrite = False,
) -> Summary:
    """Train a model's successor, with its penalty, alpha and calibration, starting from it.

    Give all the rows, old and new. Classes and tasks may be new. Files are encoded as they were
    in training.

    Example: dtrace-learn refit model.dtrace january.zarr february.zarr --output next.dtrace
    """
    from dtrace._cli.scoring import training_set_for

    options = import_options(columns, files, query=query)
    inputs = [model, *data, *columns.paths, *solving.paths]
    destination = Destination(output, overwrite, partial(Output, storage=files, inputs=inputs))
    old = load_model(model, files)
    given = {"max_time": None} | solving.parameters()
    checkpoint = given.pop("checkpoint", None)
    rows = training_set_for(old, data, options, solving.store, overwrite, destination.output.folder)
    with cluster.connect() as client, rows as dataset:
        old.set_params(**given, client=client, verbose=terminal.shows_progress)
        with destination.training():
            new = old.refit(dataset, checkpoint=checkpoint)
        with destination.output.staged() as draft:
            save_model(new, dataset, draft)
    if old._fit.reliability is not None:
        terminal.say("note", "for thresholds and prediction sets, conformalize the new model")
    size = {"rows": dataset.n_rows, "features": dataset.n_features}
    return destination.conclude({"model": destination.output.name, **size, **describe_fit(new)})
