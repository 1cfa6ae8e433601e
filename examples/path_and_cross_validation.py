"""Watch the rank grow as alpha falls, let cross-validation choose, and write a report.

The 20 outputs depend on the 30 features through only 3 hidden factors. Needs the `plot` extra.
"""

import tempfile
from pathlib import Path

import numpy as np

import dtrace
from dtrace import plots

rng = np.random.default_rng(0)
X = rng.normal(size=(1_150, 30))
Y = X @ rng.normal(size=(30, 3)) @ rng.normal(size=(3, 20)) + rng.normal(0, 8, (1_150, 20))
train, test = (X[:150], Y[:150]), (X[150:], Y[150:])

print("   alpha  rank  test R2")
for model in dtrace.path(dtrace.LinearRegression(), *train, n_alphas=8):
    print(f"{model.alpha_:8.2f}  {model.result_.rank:4}  {model.score(*test):7.3f}")

best = dtrace.LinearRegressionCV(n_alphas=15, min_ratio=0.01).fit(*train)
print(f"chosen alpha: {best.alpha_:.2f}")
print(f"its test R2: {best.score(*test):.3f}")

page = Path(tempfile.mkdtemp()) / "report.html"
page.write_text(plots.report(best, metrics={"test R2": best.score(*test)}), encoding="utf-8")
print(f"open {page.as_uri()}")
