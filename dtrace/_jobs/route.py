"""Which solver a problem gets."""

from typing import Any

from dtrace._jobs.objective import DataRisk
from dtrace._jobs.planning import Plan
from dtrace._risks import RiskSource
from dtrace._solvers import Setting
from dtrace.penalties import Penalty
from dtrace.penalties._inspection import capabilities_of


def setting_of(
    parameters: dict[str, Any],
    plan: Plan,
    source: RiskSource,
    penalty: Penalty,
    risk: DataRisk | None = None,
) -> Setting:
    by_task = source.by_task if risk is None else getattr(risk, "task_hessians", None)
    return Setting(
        repr(penalty),
        capabilities_of(penalty),
        (source.dataset.n_features, plan.schema.n_columns),
        gram=plan.gram,
        sketched=source.sketched,
        wide=plan.wide,
        by_task=bool(by_task),
        rows=source.rows,
        constrained=parameters.get("radius") is not None,
    )
