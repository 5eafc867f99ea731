"""The work list under a plan that goes by the calendar."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayescbm.data.readings import last_rows
from bayescbm.data.time_units import conversion
from bayescbm.decide.calendar.block import BlockReplacement
from bayescbm.decide.calendar.plan import CalendarPlan
from bayescbm.decide.calendar.shutdown import ShutdownReplacement
from bayescbm.decide.costs import Costs
from bayescbm.decide.lifetime.groups import as_new, pooled_by, unit_groups
from bayescbm.decide.work_table import work_table
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.support.text import span


def work_by_calendar(
    fit: Fit,
    readings: pd.DataFrame,
    costs: Costs,
    *,
    plan: CalendarPlan | Callable[[Life], CalendarPlan],
) -> pd.DataFrame:
    """Give each unit its next date under a plan, or under one made from its group's Life."""
    if fit.records.of_repairs:
        raise ValueError("This plan replaces units, and these assets are repaired. Use overhaul.")
    remaining = fit.thin(1000).remaining_life(readings)
    units = last_rows(readings).set_index("unit").loc[remaining.coords["unit"].to_numpy()]
    units, ages = units.reset_index(), units["time"].to_numpy(dtype=float)
    wait, dates = np.full((2, len(units)), np.inf)
    replacing, at_shutdowns = np.ones(len(units), dtype=bool), False
    notes: list[str] = []
    for rows in unit_groups(fit, units):
        own = plan
        if not isinstance(own, CalendarPlan):
            own = own(as_new(fit, units, rows) if pooled_by(fit) else fit.life())
        if not isinstance(own, CalendarPlan):
            raise TypeError("plan must give a shutdown, block or failure-finding decision.")
        ratio = conversion(own.time_unit, fit.time_unit)
        timetable = own.timetable(ages[rows].max() / ratio).scaled(ratio)
        wait[rows] = timetable.wait(ages[rows])
        if 0 < timetable.tested < math.inf:
            wait[rows], replacing[rows] = timetable.found(ages[rows], 0.0), False
        if isinstance(own, ShutdownReplacement):
            dates[rows], at_shutdowns = timetable.date(ages[rows]), True
        notes += [*own.caveats, *_assumed(own)]
    table = work_table(remaining, ages, replacing, ages + wait)
    if at_shutdowns:
        table.insert(3, "shutdown", pd.array(np.where(np.isinf(dates), np.nan, dates), "Int64"))
        table.insert(4, "due_in", wait)
    table.attrs["caveats"] += notes
    return table


def _assumed(plan: CalendarPlan) -> list[str]:
    """Say where the calendar was taken to stand, if the plan was not told."""
    if not isinstance(plan, ShutdownReplacement | BlockReplacement) or plan.first is not None:
        return []
    if math.isinf(plan.best[plan.option]):
        return []
    taken = "The next block replacement is taken to come when the oldest unit is one interval old"
    if isinstance(plan, ShutdownReplacement):
        taken = f"The next shutdown is taken to be {span(plan.every, plan.time_unit)} from now"
    return [f"{taken}. If it is not, state the time until then as `first`."]
