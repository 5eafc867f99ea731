"""When to order the spare for each unit, just in time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.policy import PolicyLike, as_policy
from bayescbm.decide.renewals import RenewalProcess
from bayescbm.decide.units import Units
from bayescbm.fleet.spares.demand import first_jobs
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.support import checks

_SCENARIOS = 2000


def order_dates(
    fit: Fit | Life,
    units: pd.DataFrame,
    *,
    lead_time: float,
    risk: float = 0.05,
    policy: PolicyLike = None,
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
    fleet, rule, rng = Units.of(fit, units), as_policy(policy), np.random.default_rng(seed)
    caveats, (needed, late) = list(fleet.caveats), np.empty((2, len(fleet.last)))
    for cohort in fleet.cohorts():
        process = rule.renewal_process(cohort)
        caveats += process.caveats
        needed[cohort.rows], late[cohort.rows] = _needed(cohort, process, lead_time, risk, rng)
    wait, age = np.maximum(needed - lead_time, 0), fleet.last["time"].to_numpy()
    table = pd.DataFrame({"unit": fleet.last["unit"].to_numpy(), "age": age, "needed_in": needed})
    table = table.assign(order_in=wait, order_at=age + wait, risk=late)
    if fleet.all_new or "count" in fleet.last or (fleet.counts != 1).any():
        table["count"] = fleet.counts
    table = table.sort_values("needed_in", kind="stable", ignore_index=True)
    table.attrs["caveats"] = list(with_reach(caveats, (fleet.ages + needed).max(), fit))
    table.attrs["time_unit"] = fit.time_unit
    return table


def _needed(
    units: Units, process: RenewalProcess, lead_time: float, risk: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give the time by which each unit's job has come with that risk, and its spare's own risk."""
    if (planned := process.planned) is not None:
        remaining = units.remaining.predictive()
        needed = np.minimum(remaining.quantile(risk).to_numpy(), planned)
        lasts = remaining.survival(xr.DataArray(np.maximum(needed, lead_time), dims="unit"))
        return needed, np.where(planned < lead_time, 1.0, 1 - lasts.to_numpy())
    needed, late = np.empty((2, len(units.last)))
    singly = replace(units, counts=np.ones_like(units.counts))
    for rows, _, jobs in first_jobs(singly, process, _SCENARIOS, rng):
        time = jobs.time + jobs.inspections * process.downtimes[0]
        needed[rows] = np.quantile(time, risk, axis=0, method="lower")
        late[rows] = (time < np.maximum(needed[rows], lead_time)).mean(axis=0)
    return needed, late
