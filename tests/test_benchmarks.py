"""The benchmarks use private names, so they break unseen. Their verdicts must also be fair."""

from collections import defaultdict
from importlib import import_module

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks import harness
from benchmarks.__main__ import PARTS
from benchmarks.auto import held_out, tables
from benchmarks.faults import make_problem
from benchmarks.judge import certify
from benchmarks.problems import Rows
from benchmarks.real.runs import Run

# These run in the Python of another tool.
FOREIGN = {"adelie_path", "spark_fit"}
X, y = make_problem(np.random.default_rng(0), 300)


def test_every_module_imports_and_every_part_is_a_program():
    for file in harness.HERE.rglob("*.py"):
        if file.stem not in FOREIGN:
            import_module(".".join(file.relative_to(harness.HERE.parent).with_suffix("").parts))
    for command in PARTS.values():
        module = import_module(f"benchmarks.{command.split()[0]}")
        if hasattr(module, "__path__"):
            module = import_module(f"{module.__name__}.__main__")
        assert callable(module.main)


def test_each_table_of_the_search_has_one_place():
    pages = "".join(page.read_text() for page in harness.PAGES)
    assert {pages.count(f"<!-- {name} -->") for name in tables.TABLES} == {1}


def test_a_stopped_run_gives_a_bound_and_enters_no_mean():
    results = defaultdict(lambda: defaultdict(lambda: Run("not run", 0.0, 0, [], {})))
    for name, status, seconds in [
        ("pbmc", "finished", 2.0),
        ("clinc", "finished", 8.0),
        ("bibtex", "capped", 60.0),
    ]:
        results[name]["auto"] = Run("finished", 1.0, 0, [], {})
        results[name]["release"] = Run(status, seconds, 0, [], {})
    text = tables.times(results)
    assert "| over 60 | over 60.00 |" in text
    assert "sparse problems, 4.0 (without `bibtex`, `chembl`" in text


def test_the_held_out_scores_are_scikit_learns():
    model = LogisticRegression().fit(X, y)
    expected = {"loss": log_loss(y, model.predict_proba(X)), "accuracy": model.score(X, y)}
    found = held_out.classification(model.decision_function, Rows(X, y))
    assert found == pytest.approx(expected, rel=1e-4)


def test_the_judge_of_ridge_bounds_the_error():
    alpha = 0.01
    best = LogisticRegression(C=1 / (alpha * len(y)), solver="newton-cholesky", tol=1e-10)
    best.fit(X.astype(float), y)
    optimum, gap = certify(X, y, best.coef_, best.intercept_, alpha, ridge=True)
    assert abs(gap) < 1e-6
    objective, gap = certify(X, y, 0.8 * best.coef_, best.intercept_, alpha, ridge=True)
    assert gap > 1 - optimum / objective > 1e-3
