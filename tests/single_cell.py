"""A small atlas of generated counts. Its first cell has none."""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

GENES = [f"gene{number}" for number in range(12)]
NAMES = [f"cell-{number}" for number in range(60)]
TYPES = np.array(["B", "NK", "T"] * 20)
_rates = np.where(np.arange(12) % 3 == np.arange(60)[:, None] % 3, 4, 0.7)
COUNTS = np.random.default_rng(0).poisson(_rates).astype(np.float32)
COUNTS[0] = 0


def atlas():
    """X, the layer of counts, raw and the embedding all differ."""
    obs = pd.DataFrame({"cell_type": pd.Categorical(TYPES), "donor": [0, 1] * 30}, index=NAMES)
    var = pd.DataFrame(index=GENES)
    return anndata.AnnData(
        sparse.csr_matrix(np.sqrt(COUNTS)),
        obs=obs,
        var=var,
        layers={"counts": sparse.csr_matrix(COUNTS)},
        obsm={"X_pca": COUNTS[:, :2].copy()},
        raw={"X": sparse.csr_matrix(2 * COUNTS), "var": var},
    )
