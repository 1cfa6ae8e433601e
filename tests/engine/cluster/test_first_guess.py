"""The first guess is the same whether the workers sweep its sample or the driver does."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse

import dtrace
from benchmarks import faults
from benchmarks.processes import DiesAtTask
from dtrace._engine import Engine
from dtrace._linalg import dense
from dtrace._solvers.newton.sketched import SketchedNewton

X, y = faults.make_problem(np.random.default_rng(1), 4_000)
X = X.astype(np.float64)
CHUNK_ROWS = 250


@pytest.fixture
def guesses(monkeypatch):
    """The intercepts and coefficients that fits start from."""
    found, guess = [], SketchedNewton.guess

    def watched(self, *arguments):
        point = guess(self, *arguments)
        found.append(np.vstack([point.b, dense(point.W)]))
        return point

    monkeypatch.setattr(SketchedNewton, "guess", watched)
    with faults.guesses_on_workers():
        yield found


@pytest.fixture
def sampled(monkeypatch):
    """After each round over a sample, how many chunks still hold their share."""
    held, map_reduce = [], Engine.map_reduce

    def count(chunks):
        return sum(bool(chunk.scratch) for chunk in chunks)

    def watched(self, *arguments, name):
        answer = map_reduce(self, *arguments, name=name)
        if name == "sample":
            held.append(map_reduce(self, count, np.add, name="probe"))
        return answer

    monkeypatch.setattr(Engine, "map_reduce", watched)
    return held


def weightless_chunks():
    return np.where(np.arange(len(y)) // CHUNK_ROWS % 4 == 1, 0.0, 1 + np.arange(len(y)) % 3)


CASES = {
    "dense": lambda: (X, y, {}),
    "sparse": lambda: (scipy.sparse.csr_array(X * (np.abs(X) > 0.5)), y, {}),
    "some chunks draw no row": lambda: (X, y, {"sample_weight": weightless_chunks()}),
    "labels": lambda: (X, X[:, :4] + X[:, 4:8] > 0, {}),
    "tasks": lambda: (X, y % 2, {"task": np.arange(len(y)) % 3}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_workers_reach_the_drivers_guess(case, client, guesses, sampled, tmp_path):
    *data, columns = CASES[case]()
    store = dtrace.write_dataset(tmp_path / "store", *data, **columns, chunk_rows=CHUNK_ROWS)
    model = partial(dtrace.LogisticRegression, random_state=0)
    model(client="threads").fit(store)
    assert not sampled
    model(client=client).fit(store)
    assert (sampled[0], sampled[-1]) == (len(y) // CHUNK_ROWS, 0)
    np.testing.assert_allclose(*guesses, atol=1e-6)


def test_each_fold_guesses_from_its_own_training_rows(client, guesses, sampled, tmp_path):
    store = dtrace.write_dataset(tmp_path / "store", X, y, chunk_rows=CHUNK_ROWS)
    for each in client, "threads":
        search = dtrace.LogisticRegressionCV(alphas=[0.01], cv=2, random_state=0, client=each)
        search.fit(store)
    remote, local = np.split(np.array(guesses), 2)
    assert sampled.count(0) == len(remote) >= 2
    assert np.abs(remote[0] - remote[1]).max() > 1e-3
    np.testing.assert_allclose(remote, local, atol=1e-6)


def test_the_guess_goes_on_when_a_worker_dies_with_its_share(cluster, guesses, tmp_path):
    store = dtrace.write_dataset(tmp_path / "store", X, y, chunk_rows=CHUNK_ROWS)
    cluster.add_worker()
    doomed = cluster.add_worker(plugins=[DiesAtTask("dtrace-sample", 3)])
    for client in cluster.client, "threads":
        dtrace.LogisticRegression(random_state=0, client=client).fit(store)
    assert not doomed.process.is_alive()
    np.testing.assert_allclose(*guesses, atol=1e-6)
