"""What people run instead: a swept linear probe in PyTorch, and scikit-learn's `RidgeCV`."""

from functools import partial
from itertools import product

import numpy as np
from sklearn.linear_model import RidgeCV

from benchmarks.auto import held_out
from benchmarks.problems import Problem
from benchmarks.real.meter import Meter

EPOCHS, BATCH_ROWS, VALIDATION_SHARE = 10, 256, 0.1
# A decay is the share by which a step shrinks the weights: the rate times `weight_decay`.
LEARNING_RATES, DECAYS = (1e-3, 1e-2), (3e-4, 1e-3, 3e-3, 1e-2)
RIDGE_ALPHAS = np.logspace(0, 6, 13)


def probe(problem: Problem, meter: Meter) -> None:
    """Eight AdamW fits on standardised features, and the best one again on all the rows."""
    import torch
    from torch.nn.functional import cross_entropy

    def fit(X: torch.Tensor, y: torch.Tensor, rate: float, decay: float) -> torch.nn.Module:
        layer = torch.nn.Linear(X.shape[1], classes)
        optimiser = torch.optim.AdamW(
            layer.parameters(), rate, weight_decay=decay / rate, fused=True
        )
        steps = EPOCHS * -(-len(y) // BATCH_ROWS)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for _ in range(EPOCHS):
            for batch in torch.randperm(len(y)).split(BATCH_ROWS):
                optimiser.zero_grad()
                cross_entropy(layer(X.index_select(0, batch)), y[batch]).backward()
                optimiser.step()
                schedule.step()
        return layer.requires_grad_(False)

    torch.set_num_threads(1)
    torch.manual_seed(0)
    X, y = torch.from_numpy(problem.train.X), torch.from_numpy(problem.train.y).long()
    classes = int(y.max()) + 1
    mean, spread = X.mean(dim=0), X.var(dim=0).mean().sqrt()
    X = (X - mean) / spread
    fit(X[:10], y[:10], 1, 1)  # The optimiser imports much at its first step.
    with meter.running():
        order, cut = torch.randperm(len(y)), round(VALIDATION_SHARE * len(y))
        held, fit_rest = order[:cut], partial(fit, X[order[cut:]], y[order[cut:]])
        best = min(
            product(LEARNING_RATES, DECAYS),
            key=lambda settings: cross_entropy(fit_rest(*settings)(X[held]), y[held]).item(),
        )
        layer = fit(X, y, *best)
    quality = held_out.classification(
        lambda rows: layer((torch.from_numpy(rows) - mean) / spread).numpy(), problem.test
    )
    meter.end("finished", chosen=best, torch=torch.__version__, **quality)


def ridge_cv(problem: Problem, meter: Meter) -> None:
    with meter.running():
        model = RidgeCV(RIDGE_ALPHAS, alpha_per_target=True).fit(*problem.train[:2])
    meter.end("finished", **held_out.regression(model.predict(problem.test.X), problem.test.y))
