"""The work list for models of a signal that wears toward failure."""

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.data.readings import check_readings, last_rows
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.choice import best_policy
from bayescbm.decide.degradation.monitoring import Monitoring
from bayescbm.decide.degradation.trials import STATES, Known, monitored
from bayescbm.decide.work_table import work_table
from bayescbm.inference.fit import Fit
from bayescbm.support.text import listed


def work_by_wear(
    fit: Fit,
    readings: pd.DataFrame,
    costs: Costs,
    *,
    max_risk: float | None = None,
    plan: Monitoring | None = None,
) -> pd.DataFrame:
    """Apply the policy of `adaptive_inspection`, whose option `max_risk` is, or a given `plan`."""
    if plan is not None and (max_risk is not None or not isinstance(plan, Monitoring)):
        raise ValueError(
            "plan takes the result of periodic_inspection or adaptive_inspection, and no other "
            "options."
        )
    if plan and plan.time_unit and fit.time_unit and plan.time_unit != fit.time_unit:
        raise ValueError(f"The plan is in {plan.time_unit}, and the fit in {fit.time_unit}.")
    remaining = fit.remaining_life(readings, states=STATES).predictive()
    known, policy = Known.of(remaining), plan.policy if plan else best_policy(fit, costs, max_risk)
    replacing, wait = policy(known)
    table = work_table(remaining, known.ages, replacing, known.ages + wait)
    odd = _outlived(fit, check_readings(readings), table["unit"], known)
    table.attrs["caveats"] = [*remaining.caveats, *(plan.caveats if plan else ()), *odd]
    return table


def _outlived(fit: Fit, readings: pd.DataFrame, units: pd.Series, known: Known) -> list[str]:
    """Name the units that should have failed by now, from new or from their last reading."""
    rows = last_rows(monitored(fit).with_conditions(fit, readings))
    ages = xr.DataArray(known.ages, {"unit": units}, "unit")
    chance = fit.model.when_new(fit, rows).predictive().survival(ages).to_numpy()
    unread = (known.ages > known.read_at) & (known.read_at > 0)
    if unread.any():
        until = readings["unit"].map(pd.Series(known.read_at, units)[unread])
        then = fit.model.remaining_life(fit, readings[readings["time"] <= until], states=STATES)
        since = xr.DataArray((known.ages - known.read_at)[unread], {"unit": units[unread]}, "unit")
        lasted = then.predictive().survival(since).sel(unit=since["unit"]).to_numpy()
        chance[unread] = np.minimum(chance[unread], lasted)
    odd = chance < min(1e-3, 0.02 / len(units))
    if not odd.any():
        return []
    return [
        f"The model all but rules out that {listed(units[odd])} would still be working, so its "
        "advice for them is doubtful. Check their ages, and whether they were renewed."
    ]
