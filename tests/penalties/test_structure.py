"""What each penalty promises of its solutions, and what it refuses."""

import re
from itertools import combinations
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.preprocessing import PolynomialFeatures

import dtrace
from dtrace.penalties import KQTrace, LatentGroup, Penalty, SparsePCA, SparsePlusLowRank
from tests.penalties.norms import L1_WEIGHT, case_of
from tests.reference import Case, assert_honest, make_case


def test_a_chain_selects_runs_with_under_two_pivots_a_call():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 60))
    y = X[:, 20:30].sum(axis=1) + 0.1 * rng.standard_normal(150)
    penalty = LatentGroup.chain(60, 8)
    model = dtrace.LinearRegression(0.05, penalty=penalty, solver="column-generation").fit(X, y)
    assert list(np.flatnonzero(np.abs(model.coef_) > 0.1)) == list(range(20, 30))
    used = np.flatnonzero(model.coef_)
    assert len(used) < 24
    assert min(map(len, np.split(used, np.flatnonzero(np.diff(used) > 1) + 1))) >= 8
    counts = model.result_.counts
    assert counts["calls"] <= counts["pivots"] < 2 * counts["calls"]


@pytest.mark.parametrize(
    ("build", "needed"), [(LatentGroup.weak_hierarchy, any), (LatentGroup.strong_hierarchy, all)]
)
def test_hierarchies_match_polynomial_features(build, needed):
    main = np.random.default_rng(0).standard_normal((400, 6))
    expand = PolynomialFeatures(interaction_only=True, include_bias=False)
    X, y = expand.fit_transform(main), main[:, 1] * main[:, 4] + main[:, 0]
    used = dtrace.LinearRegression(0.1, penalty=build(6)).fit(X, y).coef_ != 0
    (product,) = np.flatnonzero(used[6:]) + 6
    assert list(np.flatnonzero(expand.powers_[product])) == [1, 4]
    assert used[0] and needed(used[[1, 4]]) and not used[[2, 3, 5]].any()


@pytest.mark.parametrize(
    "parameters",
    [
        {"alpha": 0.06},
        {"alpha": 0.06, "solver": "column-generation"},
        {"alpha": 0.06, "solver": "r1d", "tol": 1e-3},
        {"radius": 1.2, "solver": "fw-line-search", "tol": 1e-2},
    ],
)
def test_the_two_parts_are_in_original_units_and_are_saved(parameters, tmp_path):
    case = case_of("squared")
    model = case.fit(penalty=SparsePlusLowRank(L1_WEIGHT), standardize=True, **parameters)
    model.save(tmp_path / "model")
    loaded = dtrace.load(tmp_path / "model")
    L, S = loaded.low_rank_coef_, loaded.sparse_coef_
    np.testing.assert_allclose(L + S, model.coef_, atol=1e-12)
    assert L.any() and 0 < np.count_nonzero(S) < S.size

    scale = np.sqrt(case.shares @ (case.X - case.shares @ case.X) ** 2)
    norm = np.linalg.norm(L * scale, "nuc") + L1_WEIGHT * np.abs(S * scale).sum()
    objective = case.risk(model) + model.alpha_ * norm
    assert objective == pytest.approx(model.result_.objective, rel=model.tol)
    assert norm <= parameters.get("radius", np.inf) * (1 + 1e-9)

    loaded.set_params(penalty="l1", solver="auto").fit(case.X, case.y)
    assert not hasattr(loaded, "sparse_coef_")


def test_denoising_under_the_trace_norm_shrinks_singular_values():
    matrix = np.random.default_rng(0).standard_normal((7, 5))
    U, values, Vt = np.linalg.svd(matrix, full_matrices=False)
    found = dtrace.denoise(scipy.sparse.csr_array(matrix), "trace", 2.0, tol=1e-9)
    np.testing.assert_allclose(found.matrix, (U * np.maximum(values - 2, 0)) @ Vt, atol=1e-4)
    assert found.result.certified and found.sparse is None


def test_denoising_tells_spikes_from_a_low_rank_matrix():
    rng = np.random.default_rng(0)
    smooth = np.outer(rng.choice([-1, 1], 30), rng.choice([-1, 1], 20))
    spikes = 8.0 * (rng.random(smooth.shape) < 0.03)
    found = dtrace.denoise(smooth + spikes, SparsePlusLowRank(0.25), 0.5)
    np.testing.assert_array_equal(found.sparse != 0, spikes != 0)
    np.testing.assert_allclose(found.low_rank, smooth, atol=0.15)


def test_kq_trace_reaches_the_optimum_over_all_blocks_yet_is_not_certified():
    matrix, W, norm = np.random.default_rng(0).standard_normal((4, 3)), 0, 0
    for rows in combinations(range(4), 2):
        for columns in combinations(range(3), 2):
            Z = cp.Variable((2, 2))
            W, norm = W + np.eye(4)[:, rows] @ Z @ np.eye(3)[:, columns].T, norm + cp.normNuc(Z)
    least = cp.Problem(cp.Minimize(cp.sum_squares(W - matrix) / 2 + 0.7 * norm)).solve(cp.CLARABEL)
    result = dtrace.denoise(matrix, KQTrace(2, 2), 0.7, tol=1e-6).result
    assert result.objective == pytest.approx(least, rel=1e-5)
    assert result.converged and result.certificate == "heuristic" and not result.certified


def test_sparse_pca_reaches_the_optimum_over_all_blocks_yet_is_not_certified():
    matrix, W = np.random.default_rng(0).standard_normal((5, 5)) + np.eye(5), 0
    for rows in combinations(range(5), 3):
        W = W + np.eye(5)[:, rows] @ cp.Variable((3, 3), PSD=True) @ np.eye(5)[:, rows].T
    objective = cp.sum_squares(W - matrix) / 2 + 0.4 * cp.trace(W)
    result = dtrace.denoise(matrix, SparsePCA(3), 0.4, tol=1e-6).result
    assert result.objective == pytest.approx(
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), rel=1e-5
    )
    assert result.converged and not result.certified


@pytest.mark.parametrize("penalty", [SparsePCA(6), KQTrace(6, 6)])
def test_overlapping_blocks_are_recovered_from_noise(penalty):
    truth = np.zeros((40, 40))
    for first in (0, 4, 8):
        truth[first : first + 6, first : first + 6] += 1
    noisy = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)
    found = dtrace.denoise(noisy, penalty, 1.4).matrix
    assert not found[14:].any() and found[truth > 0].min() > 0.3
    # What is left is the bias: each of the three blocks is shrunk by about alpha.
    assert np.linalg.norm(found - truth) < 1.4 * np.sqrt(3) < np.linalg.norm(noisy - truth)


def test_sparse_pca_of_a_negative_definite_matrix_is_zero():
    assert not dtrace.denoise(-np.eye(4), SparsePCA(2), 0.1).matrix.any()


def test_the_documented_penalty_runs_and_is_optimal():
    page = next((Path(__file__).parents[2] / "docs").rglob("extending.md")).read_text()
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    model, case = names["model"], Case("multinomial", names["X"], names["y"], 3)
    assert model.result_.solver == "column-generation" and model.result_.certified
    assert list(np.flatnonzero(model.coef_.any(axis=0))) == [0, 1, 2]
    least = case.optimum(model.alpha_, lambda W: cp.sum(cp.max(cp.abs(W), axis=1)))
    assert_honest(case, model, least, lambda fitted: np.abs(fitted.coef_).max(axis=0).sum())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LatentGroup([]), "groups is empty"),
        (lambda: LatentGroup(3), "list of lists"),
        (lambda: LatentGroup([0, 1]), r"groups\[0\] must be a list"),
        (lambda: LatentGroup([[0], []]), r"groups\[1\] is empty"),
        (lambda: LatentGroup([[0.5]]), "feature positions"),
        (lambda: LatentGroup([[True, False]]), "feature positions"),
        (lambda: LatentGroup([[-1]]), "negative"),
        (lambda: LatentGroup([[1, 1]]), "twice"),
        (lambda: LatentGroup([[0], [1]], [1]), "each of the 2 groups"),
        (lambda: LatentGroup([[0], [1]], [1, 0]), "positive"),
        (lambda: LatentGroup.chain(3, 4), "exceeds"),
        (lambda: LatentGroup.weak_hierarchy(0), "n_main"),
        (lambda: SparsePlusLowRank(0), "l1_weight"),
        (lambda: SparsePlusLowRank(np.nan), "l1_weight"),
        (lambda: KQTrace(2, 1.5), "q must be an integer"),
        (lambda: SparsePCA(0), "k must be at least 1"),
        (lambda: dtrace.denoise([[1, np.nan]]), "matrix contains NaN"),
        (lambda: dtrace.denoise([1, 2]), "2D array"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"penalty": LatentGroup([[0, 1], [3]])}, r"in no group \(2, 4\)"),
        ({"penalty": LatentGroup.chain(6, 2)}, "feature 5, but X has 5"),
        ({"penalty": KQTrace(2, 4)}, "there are 5 and 3"),
        ({"penalty": SparsePCA(2)}, "square"),
        ({"solver": "bcd"}, "cannot fit.*'block-r1d'"),
        ({"penalty": LatentGroup.chain(5, 2), "solver": "prox"}, "'column-generation', 'bcd'"),
        ({"penalty": "l1", "solver": "fw-plain"}, "cannot fit.*'working-set'"),
        ({"penalty": "l1", "solver": "r1d", "radius": 1.0}, "with a radius.*'fw-pairwise'"),
    ],
)
def test_unworkable_pairs_are_refused_before_any_pass(parameters, message):
    case = make_case("multinomial")
    # A pass would trip over this first.
    case.X[0, 0] = np.nan
    with pytest.raises(ValueError, match=message):
        case.fit(**parameters)


def test_an_oracle_of_the_wrong_shape_is_named():
    class Flat(Penalty):
        def oracle(self, direction):
            return np.sign(direction).ravel()

    with pytest.raises(ValueError, match=r"Flat.oracle must return an array of shape \(5, 3\)"):
        make_case("squared").fit(penalty=Flat())
