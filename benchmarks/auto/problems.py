"""The problems of the race: real ones, whole, and two that are generated."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import problems, surveys
from benchmarks.problems import Problem, Rows

SURVEYS = {"school": surveys.exam_scores, "lenk190": surveys.computer_ratings}
OUTPUTS, OUTPUTS_TEST_ROWS = (1_200, 300, 10_000), 600
#: Rows, features, classes, and the directions in which the classes differ.
STORE, QUICK_STORE = (128_000, 2_048, 1_000, 400), (4_000, 64, 20, 8)
STORE_TEST_ROWS, BATCH_ROWS = 5_000, 4_000


def load(name: str, folder: Path) -> Problem:
    if name in SURVEYS:
        return Problem(*(Rows(*rows) for rows in SURVEYS[name](folder)), np.nan, ridge=100)
    return many_outputs() if name == "outputs" else problems.load(name, folder)


def many_outputs() -> Problem:
    """Four outputs in five are noise. In the rest the signal has 0.03 to 3 times its variance."""
    rng, (rows, features, outputs) = np.random.default_rng(0), OUTPUTS
    X = rng.standard_normal((rows + OUTPUTS_TEST_ROWS, features))
    signal = (rng.random(outputs) < 0.2) * 10 ** rng.uniform(-1.5, 0.5, outputs)
    W = rng.standard_normal((features, outputs)) * np.sqrt(signal / features)
    Y = X @ W + rng.standard_normal((len(X), outputs))
    return Problem(Rows(X[:rows], Y[:rows]), Rows(X[rows:], Y[rows:]), np.nan, np.nan)


def embeddings(rows: int, features: int, classes: int, latent: int) -> Iterator[Rows]:
    """Batches like a network's last layer, in float16. The last one is extra, to be held out.

    Features are rectified Gaussians whose variances fall as 1 / i, and class c has a share of the
    rows proportional to c ** -0.7.
    """
    rng = np.random.default_rng(0)

    def decay(count: int, power: float) -> np.ndarray:
        return np.arange(1, count + 1) ** -power

    def draw_classes(count: int) -> np.ndarray:
        return rng.choice(classes, count, p=decay(classes, 0.7) / decay(classes, 0.7).sum())

    def batch(y: np.ndarray) -> Rows:
        hidden = means[y] + rng.standard_normal((len(y), features), np.float32)
        return Rows((hidden @ mixing + np.float32(0.05)).clip(0).astype(np.float16), y)

    y = draw_classes(rows)
    basis, _ = np.linalg.qr(rng.standard_normal((features, features)))
    mixing = np.float32(basis * decay(features, 0.5)[:, None])
    places = rng.standard_normal((classes, latent)) * decay(latent, 0.3)
    means = np.float32(places @ rng.standard_normal((latent, features)) * 1.3 / np.sqrt(features))
    for start in range(0, rows, BATCH_ROWS):
        yield batch(y[start : start + BATCH_ROWS])
    yield batch(draw_classes(STORE_TEST_ROWS))
