"""The work list: what to do next with each unit in service."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.decide.calendar.actions import work_by_calendar
from bayescbm.decide.calendar.plan import CalendarPlan
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.actions import work_by_wear
from bayescbm.decide.degradation.trials import HealthyAtFirst, Monitored
from bayescbm.decide.ensemble import work_by_weight
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.hazards.actions import work_by_risk
from bayescbm.decide.hazards.risk import RiskModel
from bayescbm.decide.lifetime.actions import work_by_age, work_by_plan
from bayescbm.decide.lifetime.replacement_age import AgeReplacement
from bayescbm.decide.repairs.actions import work_by_overhaul
from bayescbm.decide.stages.actions import work_by_stage
from bayescbm.decide.stages.policy import StageModel
from bayescbm.inference.fit import Fit
from bayescbm.inference.screened import ODD


def next_action(fit: Fit, readings: pd.DataFrame, costs: Costs, **options: Any) -> pd.DataFrame:
    """Say for each unit in service whether to inspect or replace it, and at what age.

    The rule suits the model: see "The work list" in the manual.

    Parameters
    ----------
    fit : Fit
        A fit of any model.
    readings : DataFrame
        `unit`, `time` and the model's readings. A unit's last `time` is its age now.
    costs : Costs
        What inspections, replacements and failures cost.
    **options
        What the model's rule takes. For any model, `plan` may be a decision from
        `age_replacement`, `shutdown_replacement`, `block_replacement` or `failure_finding`, or a
        function that makes one of the last three from a Life, which gives each group its own.

    Returns
    -------
    DataFrame
        One row for each `unit`: the `action` ("inspect", "replace" or "overhaul"), its age `at`,
        the unit's `age` now, the `risk` that it fails before then, and its median
        `remaining_life` with a 90% interval from `remaining_lower` to `remaining_upper`. The
        `flag` says what is odd about a unit's readings, and is empty if nothing is. With an
        `Onset`, `begun` is the chance that the unit has begun to wear.
        A plan for shutdowns adds the `shutdown`, where 1 is the next, and the time it is `due_in`.
        ``attrs["caveats"]`` holds what the fit warns of.
    """
    units = fit.model.screened_units(fit, fit.model.working(readings, fit.time_unit))
    plan = options.get("plan")
    rule = work_by_calendar if isinstance(plan, CalendarPlan) or callable(plan) else _rule(fit)
    rule = work_by_plan if isinstance(plan, AgeReplacement) else rule
    table = units.applied(work := rule(fit, units.table, costs, **options))
    if "shutdown" in table:  # what odd readings make urgent waits for none
        urgent = (table["at"] - table["age"] < 0.999 * table["due_in"]).to_numpy()
        table.loc[urgent, "shutdown"], table.loc[urgent, "due_in"] = pd.NA, 0.0
    for member in fit.members.values() if isinstance(fit, EnsembleFit) else [fit]:
        if isinstance(member.model, HealthyAtFirst) and "begun" not in table:
            table["begun"] = table["unit"].map(member.model.begun(member, units.table))
    # What the forecast says of the screened readings, the flags say better.
    own = [x for x in work.attrs.get("caveats", []) if not x.startswith(ODD)]
    caveats = dict.fromkeys([*fit.caveats, *units.caveats, *own])
    table.attrs["caveats"] = list(with_reach(caveats, _reached(table), fit))
    return table


def _reached(table: pd.DataFrame) -> float:
    """Give the greatest age that a list leans on: any unit's next action, or a usual forecast."""
    ends = table["age"] + table["remaining_life"]
    acted = table["at"].clip(upper=ends).where(table["at"] < math.inf, table["age"])
    watched = ends[table["at"].eq(math.inf) | table["action"].eq("inspect")]
    return max(acted.max(), watched.median() if len(watched) else 0.0)


def _rule(fit: Fit) -> Callable[..., pd.DataFrame]:
    if isinstance(fit, EnsembleFit):
        return partial(work_by_weight, _rule)
    if fit.records.of_repairs:
        return work_by_overhaul
    if isinstance(fit.model, Monitored):
        return work_by_wear
    if isinstance(fit.model, RiskModel):
        return work_by_risk
    return work_by_stage if isinstance(fit.model, StageModel) else work_by_age
