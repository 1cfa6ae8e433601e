"""Select products of features, but only together with both of their main effects.

A latent group penalty builds the coefficients from whole groups. With one group for each feature
and one for each {a, b, a * b}, a product cannot enter without its factors.
"""

import numpy as np
from sklearn.preprocessing import PolynomialFeatures

import dtrace
from dtrace.penalties import LatentGroup

NAMES = list("abcdefghij")
rng = np.random.default_rng(0)
X = rng.normal(size=(300, len(NAMES)))
a, b, c, d = X.T[:4]
y = a + 0.1 * b - c + d + 1.5 * a * b - c * d + rng.normal(0, 0.5, len(X))

expansion = PolynomialFeatures(interaction_only=True, include_bias=False)
products = expansion.fit_transform(X)
terms = np.array([term.replace(" ", "*") for term in expansion.get_feature_names_out(NAMES)])
hierarchy = LatentGroup.strong_hierarchy(len(NAMES))

# The lasso keeps a*b but drops its weak factor b.
for name, penalty in {"lasso": "l1", "hierarchy": hierarchy}.items():
    model = dtrace.LinearRegression(alpha=0.2, penalty=penalty).fit(products, y)
    print(f"{name}:", *terms[model.coef_ != 0])
