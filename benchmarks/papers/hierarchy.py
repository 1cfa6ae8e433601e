"""Table 1 of Vinyes and Obozinski: weak hierarchical sparsity on California housing."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.datasets import fetch_california_housing
from sklearn.preprocessing import PolynomialFeatures, scale

import dtrace
from benchmarks.harness import machine, publish, table

NUISANCE, GAP, CAP_SECONDS = 20, 1e-3, 20.0
# For each lambda, the paper's seconds for column generation and for block coordinate descent.
PAPER = {
    1e-1: ("0.02", "5"),
    1e-2: ("0.06", "73"),
    1e-3: ("0.4", "585"),
    1e-4: ("1.4", "> 1,000"),
    1e-5: ("27", "> 1,000"),
}
HEADER = [
    "lambda",
    "terms in use",
    "column generation, s",
    "paper",
    "BCD, s",
    "paper",
    "auto, s",
    "pivots a call",
]


@dataclass(frozen=True)
class Run:
    """`model` is None if the time ran out."""

    seconds: float
    gap: float
    model: dtrace.LinearRegression | None

    def __str__(self) -> str:
        if self.model is None:
            return f"> {self.seconds:.0f} (gap {self.gap:.2g})"
        return f"{self.seconds:.2g}"


def load(folder: Path | None) -> tuple[np.ndarray, np.ndarray, int]:
    """All the terms and the price, standardised, and the number of main effects."""
    if folder is None:
        X, y = fetch_california_housing(return_X_y=True)
    else:
        with np.load(folder / "california_housing.npz") as file:
            X, y = file["X"].astype(float), file["y"].astype(float)
    main = np.hstack([scale(X), np.random.default_rng(0).standard_normal((len(X), NUISANCE))])
    terms = PolynomialFeatures(interaction_only=True, include_bias=False).fit_transform(main)
    return scale(terms), scale(y), main.shape[1]


def run(X: np.ndarray, y: np.ndarray, cap: float, **parameters: object) -> Run:
    """The clock starts at the first certificate, when the Gram matrix is ready."""
    records = []

    def observe(record, _):
        records.append(record)
        if record.seconds - records[0].seconds > cap and record.gap > GAP:
            raise TimeoutError

    model = dtrace.LinearRegression(tol=GAP, **parameters)
    model._observer = observe
    try:
        model.fit(X, y)
    except TimeoutError:
        return Run(cap, min(record.gap for record in records), None)
    if not model.result_.certified:
        raise RuntimeError(f"{model!r} stopped at a gap of {model.result_.gap:.2g}")
    return Run(records[-1].seconds - records[0].seconds, model.result_.gap, model)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with california_housing.npz (X, y)")
    parser.add_argument("--quick", action="store_true", help="two lambdas and a short cap")
    parser.add_argument("--write", action="store_true", help="put the table in the docs")
    arguments = parser.parse_args()

    X, y, n_main = load(arguments.data)
    penalty = dtrace.penalties.LatentGroup.weak_hierarchy(n_main)
    cap, rows = 3.0 if arguments.quick else CAP_SECONDS, []
    for alpha in [1e-1, 1e-3] if arguments.quick else PAPER:
        columns, bcd, auto = (
            run(X, y, cap, alpha=alpha, penalty=penalty, solver=solver)
            for solver in ("column-generation", "bcd", "auto")
        )
        terms = int(np.count_nonzero(auto.model.coef_)) if auto.model else "-"
        counts = columns.model.result_.counts if columns.model else None
        pivots = counts["pivots"] / counts["calls"] if counts else "-"
        rows.append(
            [f"{alpha:g}", terms, columns, PAPER[alpha][0], bcd, PAPER[alpha][1], auto, pivots]
        )
    note = f"{X.shape[0]:,} rows, {X.shape[1]} terms, {len(penalty.groups)} groups; {machine()}."
    publish("hierarchy", f"{table(HEADER, rows)}\n\n{note}", write=arguments.write)


if __name__ == "__main__":
    main()
