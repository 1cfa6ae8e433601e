"""`result_` and `verbose` name the route that the family, the penalty and the data lead to."""

import numpy as np
import pytest
import scipy.sparse

import dtrace

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 6))
Y = X @ RANDOM.normal(size=(6, 3)) + RANDOM.normal(size=(300, 3))
CLASSES = Y.argmax(axis=1)


@pytest.mark.parametrize(
    ("model", "rows", "words"),
    [
        (dtrace.LinearRegression(), (X, Y), "block-r1d on the Gram matrix"),
        (dtrace.LogisticRegression(), (X, CLASSES), "block-r1d on Newton models from a sketch"),
        (dtrace.LogisticRegression(), (X[:50], CLASSES[:50]), "block-r1d by passes"),
        (dtrace.LogisticRegression(solver="prox"), (X, CLASSES), "prox by passes"),
        (dtrace.LogisticRegression(penalty="group"), (X, CLASSES), "screened coordinate descent"),
        (dtrace.LogisticRegression(solver="dual"), (X, CLASSES), "dual sweeps, else block-r1d"),
    ],
)
def test_the_route_is_named_shown_and_stored(model, rows, words, capsys, tmp_path):
    model.set_params(verbose=True).fit(*rows).save(tmp_path / "model.dtrace")
    assert model.result_.route.startswith(words)
    assert f"route: {model.result_.route}\n" in capsys.readouterr().err
    assert dtrace.load(tmp_path / "model.dtrace").result_.route == model.result_.route


def test_many_sparse_scores_go_by_sweeps():
    sparse = scipy.sparse.random_array((4_000, 50), density=0.1, rng=0, format="csr")
    model = dtrace.LogisticRegression(0.01, penalty="l2").fit(sparse, np.arange(4_000) % 30)
    assert model.result_.route.startswith("dual sweeps")
    assert model.result_.counts["dual_sweeps"] > 0
