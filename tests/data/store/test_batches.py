"""Writing a store from an iterator of batches."""

import numpy as np
import pytest
from scipy import sparse

import dtrace

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(50, 3)).astype("float16"), RANDOM.integers(0, 4, 50)


class Loader:
    """As PyTorch's: it has a length, gives lists, and may fill the same memory again."""

    def __len__(self):
        return 5

    def __iter__(self):
        buffer = np.empty((10, 3), "float16")
        for start in range(0, 50, 10):
            buffer[:] = X[start : start + 10]
            yield [buffer, Y[start : start + 10]]


def pairs():
    return zip(np.split(X, [7, 7, 30]), np.split(Y, [7, 7, 30]), strict=True)


@pytest.mark.parametrize(
    "batches", [Loader, pairs, lambda: [*pairs()], lambda: ({"X": X, "y": y} for X, y in pairs())]
)
def test_batches_make_the_store_that_the_whole_arrays_make(tmp_path, batches):
    whole = dtrace.write_dataset(tmp_path / "whole", X, Y)
    assert dtrace.write_dataset(tmp_path / "parts", batches())._identity() == whole._identity()


def test_bare_matrices_and_sparse_labels(tmp_path):
    assert dtrace.write_dataset(tmp_path / "a", (X for X, _ in pairs())).n_rows == 50
    labels = sparse.csr_array(X > 0)
    dataset = dtrace.write_dataset(tmp_path / "b", iter([(X, labels)] * 2))
    found = np.vstack([part.load().y for part in dataset._parts])
    np.testing.assert_array_equal(found, np.vstack([X > 0] * 2))


@pytest.mark.parametrize(
    ("last", "message"),
    [((X[:, :2], Y), "2 columns .* from row 50"), ({"x": X}, "Batch 4 has the keys"), (X, "y has")],
)
def test_a_bad_batch_leaves_no_store(tmp_path, last, message):
    with pytest.raises(ValueError, match=message):
        dtrace.write_dataset(tmp_path / "store", iter([*pairs(), last]))
    assert not list(tmp_path.iterdir())
    with pytest.raises(TypeError, match="each must bring the rest"):
        dtrace.write_dataset(tmp_path / "store", pairs(), Y)
