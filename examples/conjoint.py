"""Conjoint analysis: learn each person's tastes from a few choices between two products.

Each person is a task with coefficients of their own. Their choices are too few to learn from alone,
but tastes have much in common, and the trace norm finds that common part.
"""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import dtrace
from dtrace.datasets import make_conjoint

X, y, person = make_conjoint(n_people=150, n_features=12, pairs_per_person=25, rank=2)
train, test = train_test_split(np.arange(len(y)), test_size=0.2, stratify=person, random_state=0)

# The order within a pair means nothing, so there is no intercept.
together = dtrace.LogisticRegression(alpha_ratio=0.55, fit_intercept=False)
together.fit(X[train], y[train], task=person[train])

hits = []
for someone in np.unique(person):
    known, held_out = train[person[train] == someone], test[person[test] == someone]
    alone = LogisticRegression(fit_intercept=False).fit(X[known], y[known])
    hits.extend(alone.predict(X[held_out]) == y[held_out])

print(f"accuracy of a model for each person: {np.mean(hits):.3f}")
print(f"accuracy when learned together: {together.score(X[test], y[test], task=person[test]):.3f}")
print(f"shared tastes: {together.result_.rank}")
