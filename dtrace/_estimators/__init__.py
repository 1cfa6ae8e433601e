"""scikit-learn's contract, and saving and loading."""

from dtrace._estimators.classifier import LogisticRegression
from dtrace._estimators.cv import LinearRegressionCV, LogisticRegressionCV
from dtrace._estimators.denoising import denoise
from dtrace._estimators.paths import path
from dtrace._estimators.regressor import LinearRegression
from dtrace._estimators.saved import load

__all__ = [
    "LinearRegression",
    "LinearRegressionCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "denoise",
    "load",
    "path",
]
