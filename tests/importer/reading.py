"""Reading files the whole way, for the importer's tests."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from dtrace._importer import Options, Source
from dtrace._importer.batches import KindError


def read(paths, like=None, **options):
    paths = paths if isinstance(paths, list) else [paths]
    for name in ("target", "drop", "one_hot", "text", "missing", "keep_label", "keep_column"):
        if isinstance(options.get(name), str):
            options[name] = (options[name],)
    source = Source([str(path) for path in paths], Options(**options), like=like)
    try:
        batches = list(source.batches())
    except KindError as error:
        source.widen(error)
        batches = list(source.batches())

    def joined(name):
        arrays = [getattr(batch, name) for batch in batches]
        return None if arrays[0] is None else np.concatenate(arrays).tolist()

    is_sparse = sparse.issparse(batches[0].X)
    return SimpleNamespace(
        X=np.vstack([batch.X.toarray() if is_sparse else batch.X for batch in batches]),
        is_sparse=is_sparse,
        n_batches=len(batches),
        recipe=source.recipe,
        notes=" ".join(source.notes),
        **{name: joined(name) for name in ("y", "weight", "task", "offset", "ids", "rows")},
    )
