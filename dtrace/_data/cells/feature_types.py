"""Cell Ranger lists antibodies, peaks and guides among the genes, and tells them by a column."""

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

_GENES = ("gene expression", "gex", "rna", "gene")


def other_than_genes(cells: Any, names: np.ndarray | None) -> Counter[str]:
    """Return how many of these features are of each other type, if they are of several."""
    types: dict[str, str] = {}
    for member in getattr(cells, "members", [cells]):
        for table in ("raw/var", "var"):
            with suppress(LookupError, ValueError, AttributeError):
                columns = member.index(table), member.column(f"{table}/feature_types", "id")
                if columns[0].shape == columns[1].shape:
                    genes, kinds = (each.piece(0, each.shape[0]).read() for each in columns)
                    types |= dict(zip(map(str, genes), map(str, kinds), strict=True))
    counts = Counter(types[name] for name in ([] if names is None else names) if name in types)
    others = Counter({kind: n for kind, n in counts.items() if kind.lower() not in _GENES})
    return others if len(counts) > 1 else Counter()
