"""From a saved model to an estimator."""

from typing import Any

from dtrace._data.storage.location import Location
from dtrace._estimators.classifier import LogisticRegression
from dtrace._estimators.cv import LinearRegressionCV, LogisticRegressionCV, PoissonRegressionCV
from dtrace._estimators.names import name_labels
from dtrace._estimators.regressor import LinearRegression, PoissonRegression
from dtrace._formats import model as model_file
from dtrace._formats.archive import PathOrUrl

ESTIMATORS = {
    kind.__name__: kind
    for kind in (
        LogisticRegression,
        LinearRegression,
        LogisticRegressionCV,
        LinearRegressionCV,
        PoissonRegression,
        PoissonRegressionCV,
    )
}


def load(path: PathOrUrl, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Read a model that `save` wrote. The file holds no code, so it is safe to open."""
    saved = model_file.read(Location.of(path, storage_options))
    model = ESTIMATORS[saved.estimator](**saved.parameters)
    model._adopt(saved.fit, saved.feature_names)
    model.__dict__.update(saved.attributes)
    name_labels(model, model.metadata_)
    return model
