"""Keep a block of near copies together, with the trace lasso.

Among features that are nearly the same, the lasso picks a few by chance. The trace lasso acts like
a ridge penalty within such a block, and like the lasso between blocks.
"""

import numpy as np

import dtrace
from dtrace.penalties import TraceLasso

rng = np.random.default_rng(0)
# Six quantities, each read by four sensors. Only the first quantity matters.
X = rng.normal(size=(80, 6)).repeat(4, axis=1) + rng.normal(0, 0.05, (80, 24))
truth = np.repeat([1.0, 0, 0, 0, 0, 0], 4)
y = X @ truth + rng.normal(size=80)

for name, penalty in {"lasso": "l1", "trace lasso": TraceLasso()}.items():
    coef = dtrace.LinearRegression(alpha_ratio=0.1, penalty=penalty).fit(X, y).coef_
    print(f"{name}, the four useful sensors: {coef[:4].round(2)}")
    print(f"{name}, largest of the others: {np.abs(coef[4:]).max():.2f}")
    print(f"{name}, distance from the truth: {np.linalg.norm(coef - truth):.2f}")
