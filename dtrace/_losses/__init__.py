"""Losses as pure functions of scores and targets. A new loss is one file here."""

from dtrace._losses.base import Loss, LossSums, Prior, Repair
from dtrace._losses.multilabel import MultiLabel
from dtrace._losses.multinomial import Multinomial
from dtrace._losses.squared import Squared

__all__ = ["Loss", "LossSums", "MultiLabel", "Multinomial", "Prior", "Repair", "Squared"]
