"""`dtrace-learn report`"""

from pathlib import PurePath
from typing import Annotated

import typer

from dtrace._cli.command import Summary
from dtrace._cli.flags import (
    Cluster,
    Columns,
    Files,
    IgnoreUnknown,
    ModelPath,
    Overwrite,
    import_options,
)
from dtrace._cli.models import load_model
from dtrace._cli.outputs import Output
from dtrace._redaction import redact


def run(
    model: ModelPath,
    columns: Columns,
    cluster: Cluster,
    files: Files,
    data: Annotated[
        list[str] | None,
        typer.Argument(metavar="DATA", help="A store or files to show the metrics on."),
    ] = None,
    more_data: Annotated[
        list[str] | None, typer.Option("--data", metavar="DATA", help="The same, as a flag.")
    ] = None,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default, MODEL's name with .html."),
    ] = None,
    ignore_unknown: IgnoreUnknown = False,
    overwrite: Overwrite = False,
) -> Summary:
    """Write one self-contained HTML page: plots, the certificate, the settings and metrics.

    Example: dtrace-learn report model.dtrace test.csv
    """
    from dtrace import plots
    from dtrace._cli.inputs import stored_recipe
    from dtrace._cli.metrics import add_up, lowest_recalls, summarise

    data = [*(data or []), *(more_data or [])]
    options = import_options(columns, files, ignore_unknown=ignore_unknown)
    if output is None:
        name = PurePath(redact(model))
        output = str((PurePath(name.name) if "://" in model else name).with_suffix(".html"))
    destination = Output(output, overwrite, files, inputs=[model, *data])
    fitted = load_model(model, files)
    metrics: Summary = {}
    shown: Summary = {}
    if data:
        with cluster.connect() as client:
            sums = add_up(fitted.set_params(client=client), data, options)
        fitted.set_params(client=None)
        metrics = {k: value for k, value in summarise(fitted, sums).items() if value is not None}
        shown = {"data": ", ".join(PurePath(redact(each)).name for each in data)}
        if recipe := stored_recipe(fitted.metadata_):
            shown["target"] = ", ".join(options.target or recipe.target)
        shown |= metrics | lowest_recalls(fitted, sums)
    with destination.staged() as draft:
        draft.write_text(plots.report(fitted, metrics=shown), encoding="utf-8")
    return {"report": destination.name, **metrics}
