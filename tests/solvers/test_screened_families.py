"""Coordinate descent on counts and on soft labels, against CVXPY."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.special import softmax

from tests.reference import assert_honest, make_case
from tests.solvers.test_screening import (
    ALPHA,
    PENALTIES,
    as_if_large,  # noqa: F401
    fit,
    is_by_coordinates,
)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", ["l1", "group"])
@pytest.mark.parametrize("family", ["poisson", "soft"])
def test_screening_finds_the_optimum(family, name, form):
    judged = case = make_case("poisson", n=40, d=10, weighted=True)
    if family == "soft":  # To the judge, a row is one row for each class, with its probability.
        Y = softmax(case.y - 1.0, axis=1)
        case = replace(case, loss="multinomial", y=Y)
        weight = (case.weight[:, None] * Y).ravel()
        judged = replace(case, X=case.X.repeat(3, axis=0), y=np.tile([0, 1, 2], 40), weight=weight)
    settings = {"soft_labels": True} if family == "soft" else {}
    model, (_, value, expression) = (
        fit(replace(case, X=form(case.X)), name, **settings),
        PENALTIES[name],
    )
    assert is_by_coordinates(model)
    assert_honest(
        judged, model, judged.optimum(ALPHA, expression), lambda model: value(model.coef_)
    )
