"""Putting dates on a work list."""

import numpy as np
import pandas as pd

from bayescbm.data.read.dates import Date, stated_date
from bayescbm.data.register import Register
from bayescbm.data.time_units import DAYS_IN, standard
from bayescbm.errors import DataError
from bayescbm.support import checks
from bayescbm.support.text import listed, number

_FURTHEST = 200 * 365  # days


def with_dates(
    work: pd.DataFrame,
    today: Date,
    *,
    per_day: float | None = None,
    register: Register | None = None,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Add to a work list the `date` of each job, or to order dates that of each order.

    Parameters
    ----------
    work : DataFrame
        From `next_action`, a machine's `work_list`, or `fleet.order_dates`.
    today : date
        The day on which the units have their `age`.
    per_day : float, optional
        How many hours, cycles or the like a unit runs in a day. Ages in days, weeks, months or
        years need none. Hours are never taken to be 24 a day unless you say so.
    register : Register, optional
        Gives each asset its own use, in place of `per_day`, and its last day of service. A unit is
        of the asset in its `asset` or `machine` column, or else the one that begins its name.
    time_unit : str, optional
        The unit of the ages, if the list does not know it.

    Returns
    -------
    DataFrame
        The `date` is missing for a job that never comes, or comes after its asset has left service.
        ``attrs["dates"]`` says how ages were turned into dates.
    """
    day, unit = stated_date(today, "today").normalize(), time_unit or work.attrs.get("time_unit")
    unit = standard(unit) if unit else "units of time"
    names = work[next(x for x in ("asset", "machine", "unit") if x in work)]
    pace = np.full(len(work), np.nan if per_day is None else checks.positive("per_day", per_day))
    leaves = pd.Series(pd.NaT, work.index, dtype="datetime64[us]")
    own = np.zeros(len(work), dtype=bool)
    if register is not None:
        assets = register.assets.reindex([register.find(x) for x in names]).set_axis(work.index)
        own, leaves = assets["per_day"].notna().to_numpy(), assets["out_of_service"]
        pace = np.where(own, assets["per_day"], pace)
    if DAYS_IN.get(unit, 0) >= 1:
        if per_day is not None:
            raise ValueError(f"The ages are in {unit} already. Leave out the use in a day.")
        pace, how = np.full(len(work), 1 / DAYS_IN[unit]), f"The ages are calendar {unit}."
    elif np.isnan(pace).any():
        raise DataError(
            f"The ages are in {unit}, and nothing says how many a day "
            f"{listed(names[np.isnan(pace)], 5)} run. State per_day= (--per-day), or give each "
            "asset's in a register (--register)."
        )
    else:
        low, high = (number(x) for x in np.quantile(pace, [0, 1])) if len(work) else ("0", "0")
        source = "by the register" if own.all() else "as stated"
        how = f"Units run {low if low == high else f'{low} to {high}'} {unit} a day, {source}."
    wait = (work["order_in"] if "order_in" in work else work["at"] - work["age"]).clip(lower=0)
    days = np.floor((wait / pace).mask(wait == 0, 0.0) + 1e-9)
    dates = day + pd.to_timedelta(days.where(days < _FURTHEST).to_numpy(), "D").as_unit("s")
    dated = work.assign(date=pd.Series(dates, work.index).mask(dates > leaves))
    dated.attrs = work.attrs | {"dates": f"Dates count from {day:%Y-%m-%d}. {how}"}
    return dated
