"""Seeded synthetic data sets, for examples, tests and benchmarks.

Rows come in random order and are independent, so any of them may be held out.
"""

from numbers import Integral, Real

import numpy as np

__all__ = ["make_conjoint", "make_correlated_classes", "make_embeddings"]

_Seed = int | np.random.Generator | None
# Embeddings are made this many numbers at a time, so that no scratch array is as large as X.
_BLOCK = 2**20


def make_correlated_classes(
    n_classes: int = 500,
    n_features: int = 250,
    rows_per_class: int = 10,
    *,
    correlation: float = 0.9,
    separation: float = 3.0,
    random_state: _Seed = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian classes whose means differ in only the first fifth of the features.

    The protocol, and the defaults, are those of section 4.1 of Dudik, Harchaoui and Malick, "Lifted
    coordinate descent for learning with trace-norm regularization". In those features a mean is -1
    or 1 at random. Within a class, features i and j have covariance sigma^2 correlation^|i - j|.

    Parameters
    ----------
    n_classes, n_features, rows_per_class : int
    correlation : float
        Between neighbouring features, strictly between -1 and 1.
    separation : float
        The average distance between two class means, in units of sigma.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    X : float64 array of shape (n_classes * rows_per_class, n_features)
    y : int array of labels from 0 to n_classes - 1
    """
    _check_counts(2, n_classes=n_classes)
    _check_counts(1, n_features=n_features, rows_per_class=rows_per_class)
    _check_between(-1, 1, correlation=correlation)
    _check_between(0, np.inf, separation=separation)
    rng = np.random.default_rng(random_state)

    informative = max(n_features // 5, 1)
    means = rng.choice([-1.0, 1.0], (n_classes, informative))
    while (means == means[0]).all():  # With very few features, all means may coincide.
        means = rng.choice([-1.0, 1.0], means.shape)
    distances = sum(np.sqrt(2 * (informative - means @ mean)).sum() for mean in means)
    sigma = distances / (n_classes * (n_classes - 1)) / separation

    y = rng.permutation(n_classes * rows_per_class) % n_classes
    # An autoregression along the features has that covariance, and needs no d x d matrix.
    noise = rng.standard_normal((n_features, len(y)))
    for j in range(1, n_features):
        noise[j] = correlation * noise[j - 1] + np.sqrt(1 - correlation**2) * noise[j]
    X = np.multiply(noise.T, sigma, order="C")
    X[:, :informative] += means[y]
    return X, y


def make_conjoint(
    n_people: int = 1187,
    n_features: int = 22,
    pairs_per_person: int = 10,
    *,
    rank: int = 3,
    noise: float = 0.3,
    random_state: _Seed = 0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choices between pairs of products, by people whose tastes mix a few shared ones.

    A product has or lacks each feature at random. A person prefers the one of two with the larger
    sum of that person's worths for its features, up to logistic noise. Fit with `task=task` and,
    since the order within a pair means nothing, `fit_intercept=False`.

    Parameters
    ----------
    n_people, n_features, pairs_per_person : int
    rank : int
        The number of shared tastes, which bounds the rank of the features x people worths.
    noise : float
        The scale of the noise. Differences in worth have a variance of about 1.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    X : float64 array of shape (n_people * pairs_per_person, n_features)
        The first product's features less the second's.
    y : int array
        1 where the first was preferred, and 0 otherwise.
    task : int array
        Who chose, from 0 to n_people - 1.
    """
    _check_counts(
        1, n_people=n_people, n_features=n_features, pairs_per_person=pairs_per_person, rank=rank
    )
    _check_between(0, np.inf, noise=noise)
    rng = np.random.default_rng(random_state)

    worths = rng.standard_normal((n_people, rank)) @ rng.standard_normal((rank, n_features))
    worths *= np.sqrt(2 / (rank * n_features))
    task = rng.permutation(n_people * pairs_per_person) % n_people
    first, second = rng.integers(2, size=(2, len(task), n_features), dtype=np.int8)
    X = (first - second).astype(float)
    margins = np.einsum("ij,ij->i", X, worths[task]) + rng.logistic(0, noise, len(task))
    return X, (margins > 0).astype(int), task


def make_embeddings(
    n_rows: int = 20_000,
    n_features: int = 256,
    n_classes: int = 100,
    *,
    rank: int = 24,
    separation: float = 1.0,
    random_state: _Seed = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Features like those of a network's last layer, with a long tail of rare classes.

    Rows are Gaussian with a power-law spectrum, mixed across the features and then rectified, so
    the features are non-negative, far from centred and badly conditioned. Class c has a share of
    the rows proportional to 1 / (c + 10), and at least one.

    Parameters
    ----------
    n_rows, n_features, n_classes : int
    rank : int
        The class means differ in this many directions before rectifying, or in all if fewer.
    separation : float
        The spread of the class means in those directions, relative to that within a class.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    X : float32 array of shape (n_rows, n_features)
    y : int array of labels from 0 to n_classes - 1
    """
    _check_counts(2, n_classes=n_classes)
    _check_counts(1, n_features=n_features, rank=rank)
    _check_counts(n_classes, n_rows=n_rows)
    _check_between(0, np.inf, separation=separation)
    rng = np.random.default_rng(random_state)

    variances = 1 / np.arange(1, n_features + 1)
    rotation = np.linalg.qr(rng.standard_normal((n_features, n_features)))[0]
    mixing = np.sqrt(variances / variances.mean())[:, None] * rotation
    # Weak directions tell classes apart too, or a solver could ignore the bad conditioning.
    telling = mixing[rng.permutation(min(4 * rank, n_features))[:rank]]
    means = separation * rng.standard_normal((n_classes, len(telling))) @ telling + 0.5
    mixing, means = mixing.astype(np.float32), means.astype(np.float32)

    shares = 1 / (np.arange(n_classes) + 10)
    counts = 1 + rng.multinomial(n_rows - n_classes, shares / shares.sum())
    y = rng.permutation(np.repeat(np.arange(n_classes), counts))

    X = np.empty((n_rows, n_features), np.float32)
    step = max(_BLOCK // n_features, 1)
    for start in range(0, n_rows, step):
        block = X[start : start + step]
        np.matmul(rng.standard_normal(block.shape, np.float32), mixing, out=block)
        block += means[y[start : start + step]]
        np.maximum(block, 0, out=block)
    return X, y


def _check_counts(least: int, **counts: object) -> None:
    for name, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, Integral):
            raise TypeError(f"{name} must be an integer, not {count!r}")
        if int(count) < least:
            raise ValueError(f"{name} must be at least {least}, not {count}")


def _check_between(low: float, high: float, **values: object) -> None:
    for name, value in values.items():
        if not isinstance(value, Real):
            raise TypeError(f"{name} must be a number, not {value!r}")
        if not low < float(value) < high:
            raise ValueError(f"{name} must be strictly between {low} and {high}, not {value}")
