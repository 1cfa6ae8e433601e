"""The search that a checkpoint of version 2 holds, which kept each round under its candidates."""

from ast import literal_eval
from dataclasses import dataclass, fields
from typing import Any

from dtrace._estimators.auto.candidates import Candidate
from dtrace._estimators.auto.trials import Trial
from dtrace._formats.checkpoint import Checkpoint
from dtrace._jobs.rough import Model


@dataclass(frozen=True)
class Earlier:
    """Its final fit had begun if there is a `chosen`."""

    tried: dict[Candidate, Trial]
    models: dict[Candidate, list[Model]]
    chosen: Candidate | None

    @property
    def first(self) -> Candidate:
        return next(iter(self.tried))


def final_stage(candidate: Candidate, score: float) -> str:
    """The name under which a checkpoint of any version keeps the final fit."""
    return f"refit of {candidate.unweighted} at alpha {candidate.alpha:g}, score {score:.4g}"


def read(checkpoint: Checkpoint | None, n_splits: int) -> Earlier | None:
    if checkpoint is None or not (rounds := checkpoint.starting_with("trials ")):
        return None
    tried: dict[Candidate, Trial] = {}
    for name, found in rounds.items():
        keys = literal_eval(name.removeprefix("trials ").replace("inf", "1e999"))
        tried |= {Candidate(*key): _trial(each) for key, each in zip(keys, found, strict=True)}
    if any(len(each.scores) != n_splits for each in tried.values()):
        return None  # It had too few folds for the rare classes, so its scores cannot be trusted.
    kept: dict[Any, list[Model]] = checkpoint.remember("models", dict)
    models = {Candidate(*key): each for key, each in kept.items() if len(each) == n_splits}
    begun = (c for c in tried if checkpoint.is_at(final_stage(c, tried[c].merit[0])))
    return Earlier(tried, models, next(begun, None))


def _trial(old: dict[str, Any]) -> Trial:
    old = old | {"results": [each for each in old["results"] if each.reason == "max_passes"]}
    return Trial(**{each.name: old[each.name] for each in fields(Trial)})
