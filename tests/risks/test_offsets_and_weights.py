"""Rows without weight, columns far from zero, and values at the edge of floating point."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, ShuffleSplit

import dtrace
from tests.reference import LOSSES, make_case

each_form = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
each_loss = pytest.mark.parametrize("loss", LOSSES)


@each_form
@each_loss
@pytest.mark.parametrize("tasks", [0, 2])
def test_rows_of_zero_weight_have_no_effect(form, loss, tasks):
    case = make_case(loss, tasks=tasks, weighted=True)
    case.weight[:20] = 0
    expected = case.fit(standardize=True, tol=1e-7)
    case.X[:20] = 1e300
    if loss == "squared":
        case.y[:20] = -1e300
    found = replace(case, X=form(case.X)).fit(standardize=True, tol=1e-7)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-5)
    assert case.X[0, 0] == 1e300


@each_form
@pytest.mark.parametrize("tasks", [0, 2])
@pytest.mark.parametrize("weight", [0, 1e-40])
def test_whole_blocks_of_little_weight_do_not_set_the_origin(form, tasks, weight):
    case = make_case("squared", n=18_000, d=2, tasks=tasks, weighted=True)
    case.weight[:17_000] = weight
    expected = case.fit(alpha=0.05, standardize=True, tol=1e-8)
    case.X[:17_000] += 1e9
    found = replace(case, X=form(case.X)).fit(alpha=0.05, standardize=True, tol=1e-8)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-3)


@each_form
@pytest.mark.parametrize("splitter", [KFold(3), ShuffleSplit(3, test_size=0.4, random_state=0)])
def test_a_fold_is_unmoved_by_the_rows_that_it_leaves_out(form, splitter):
    case = make_case("squared")
    (train, test), *others = splitter.split(case.X)
    case.X[test[0]] = 1e10
    splits, settings = [(train, test[1:]), *others], {"penalty": "l2", "standardize": True}
    search = dtrace.LinearRegressionCV([0.1], cv=splits, **settings).fit(form(case.X), case.y)
    for number, (train, test) in enumerate(splits):
        alone = dtrace.LinearRegression(0.1, **settings).fit(case.X[train], case.y[train])
        error = np.mean((alone.predict(case.X[test]) - case.y[test]) ** 2)
        assert -search.scores_[0, number] == pytest.approx(error, rel=1e-6)


@each_form
@each_loss
@pytest.mark.parametrize("tasks", [0, 2])
def test_standardize_scales_a_small_spread_on_a_large_offset(form, loss, tasks):
    case = make_case(loss, tasks=tasks)
    expected = case.fit(standardize=True, alpha_ratio=0.1)
    scale = np.array([1e3, 1e-2, 1, 1, 1])
    X = form(case.X * scale + [1.7e12, 1e6, 0, 0, 0])
    found = replace(case, X=X).fit(standardize=True, alpha_ratio=0.1)
    assert found.result_.certified
    assert found.alpha_max_ == pytest.approx(expected.alpha_max_, rel=1e-5)
    np.testing.assert_allclose(found.coef_ * scale, expected.coef_, atol=5e-3)


@each_loss
def test_a_column_that_defeats_the_arithmetic_is_named(loss):
    case = make_case(loss, tasks=2)
    case.X = pd.DataFrame(case.X + np.array([0, 0, 1e14, 0, 0]), columns=list("abcde"))
    with pytest.warns(ConvergenceWarning, match=r"column 2 \('c'\) of X.*subtract its mean"):
        assert not case.fit(max_passes=200).result_.certified


@each_form
@each_loss
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_values_that_overflow_are_named(form, loss):
    case = make_case(loss)
    case.X[5, 2] = np.finfo(float).max
    with pytest.raises(ValueError, match="column 2 of X holds values too large"):
        replace(case, X=form(case.X)).fit()


@pytest.mark.parametrize("penalty", ["trace", "l2"])
@pytest.mark.parametrize("scale", [1e20, 1e-25])
def test_float32_whose_squares_are_out_of_range(penalty, scale):
    case = make_case()
    found = replace(case, X=(case.X * scale).astype(np.float32)).fit(penalty=penalty)
    np.testing.assert_allclose(found.coef_ * scale, case.fit(penalty=penalty).coef_, atol=0.05)


@pytest.mark.parametrize("tasks", [0, 2])
@pytest.mark.parametrize("penalty", ["trace", "l1", "l2"])
@pytest.mark.parametrize("unit", [1e-19, 1e19])
def test_the_unit_of_the_targets_does_not_matter(tasks, penalty, unit):
    case = make_case("squared", tasks=tasks)
    expected = case.fit(penalty=penalty)
    passes = 2 * expected.result_.passes
    found = replace(case, y=case.y * unit).fit(penalty=penalty, max_passes=passes)
    assert found.result_.certified
    np.testing.assert_allclose(found.coef_ / unit, expected.coef_, atol=0.02)


@pytest.mark.parametrize("tasks", [0, 2])
@pytest.mark.parametrize(("unit", "extreme"), [(1e-170, "small"), (1e170, "large")])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_units_whose_squares_are_out_of_range_are_named(tasks, unit, extreme):
    case = make_case("squared", tasks=tasks)
    with pytest.raises(ValueError, match=f"y holds values too {extreme}"):
        replace(case, y=case.y * unit).fit()
    with pytest.raises(ValueError, match=f"column 1 of X holds values too {extreme}"):
        replace(case, X=case.X * [1, unit, 1, 1, 1]).fit(standardize=True)


@each_loss
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_rows_of_zero_weight_do_not_change_a_score(loss):
    case = make_case(loss, weighted=True)
    case.weight[:9] = 0
    model = case.fit(alpha=0.1)
    expected = model.score(case.X[9:], case.y[9:], case.weight[9:])
    case.X[:9] = 1e308
    if loss == "squared":
        case.y[:9] = -1e308
    assert model.score(case.X, case.y, case.weight) == pytest.approx(expected)
