"""`dtrace-learn evaluate`"""

from dtrace._cli.command import Summary
from dtrace._cli.flags import (
    Cluster,
    Columns,
    Data,
    Files,
    IgnoreUnknown,
    ModelPath,
    import_options,
)
from dtrace._cli.models import load_model


def run(
    model: ModelPath,
    data: Data,
    columns: Columns,
    cluster: Cluster,
    files: Files,
    ignore_unknown: IgnoreUnknown = False,
) -> Summary:
    """Print the usual metrics of a model, on data that has the target.

    Example: dtrace-learn evaluate model.dtrace test.csv
    """
    from dtrace._cli.metrics import add_up, summarise

    options = import_options(columns, files, ignore_unknown=ignore_unknown)
    fitted = load_model(model, files)
    with cluster.connect() as client:
        return summarise(fitted, add_up(fitted.set_params(client=client), data, options))
