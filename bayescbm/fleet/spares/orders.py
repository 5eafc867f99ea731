"""When to order the spare for each unit, just in time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.renewals import ConditionDecision
from bayescbm.fleet.spares.replacements import Fleet, Policy
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life, unit_ages
from bayescbm.support import checks

_SCENARIOS = 2000


def order_dates(
    fit: Fit | Life,
    units: pd.DataFrame,
    *,
    lead_time: float,
    risk: float = 0.05,
    policy: Policy = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Give the latest time to order each unit's spare, so that it is unlikely to come too late.

    Parameters
    ----------
    fit, units, policy
        As for `forecast_demand`.
    lead_time : float
        The time from order to delivery.
    risk : float
        The accepted chance that a unit is replaced, or fails, before its spare arrives.
    seed : int, optional
        For a policy that depends on readings or tests, which is simulated.

    Returns
    -------
    DataFrame
        Soonest first: the `unit`, its `age`, the time until the spare is `needed_in`, the time to
        `order_in`, the unit's age to `order_at`, and the `risk` that the spare is late. The risk is
        above the accepted one where the order is already overdue. A lot keeps its `count`, and
        its risk is that of each of its units.
    """
    checks.non_negative("lead_time", lead_time)
    checks.probability("risk", risk)
    fleet = Fleet.of(fit, units, policy)
    age = unit_ages(fleet.units)
    inspects = isinstance(fleet.policy, ConditionDecision)
    if inspects or any(rule.timetable.tested for rule in fleet.planned[1]):
        needed, late = np.empty((2, age.size))
        singly = replace(fleet, counts=np.ones_like(fleet.counts))
        for rows, (time, _, _), _ in singly.blocks(_SCENARIOS, np.random.default_rng(seed)):
            needed[rows] = np.quantile(time, risk, axis=0, method="lower")
            late[rows] = (time < np.maximum(needed[rows], lead_time)).mean(axis=0)
    else:
        few = fleet.source.thin(1000)
        remaining = few.after(age) if isinstance(few, Life) else few.remaining_life(fleet.table)
        remaining = remaining.sel(unit=age["unit"].to_numpy()).predictive()
        planned, _ = fleet.planned
        needed = np.minimum(remaining.quantile(risk).to_numpy(), planned)
        arrival = age.copy(data=np.maximum(needed, lead_time))
        late = np.where(planned < lead_time, 1.0, 1 - remaining.survival(arrival).to_numpy())
    wait = np.maximum(needed - lead_time, 0)
    table = pd.DataFrame({"unit": age["unit"], "age": age, "needed_in": needed, "order_in": wait})
    table = table.assign(order_at=table["age"] + wait, risk=late)
    if fleet.all_new or "count" in fleet.units:
        table["count"] = fleet.counts
    table = table.sort_values("needed_in", kind="stable", ignore_index=True)
    reached = (table["age"] + table["needed_in"]).max()
    table.attrs["caveats"] = list(with_reach(fleet.caveats, reached, fleet.source))
    return table
