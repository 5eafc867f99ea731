"""The work list: what to do next with each unit in service."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.caveats import Caveat, gathered
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.levels_seen import left_unread
from bayescbm.decide.degradation.simulation import HealthyAtFirst, monitored
from bayescbm.decide.extrapolation import oldest_behind, with_reach
from bayescbm.decide.families import usual_policy
from bayescbm.decide.policy import as_policy
from bayescbm.decide.units import Units
from bayescbm.inference.fit import Fit
from bayescbm.support import checks
from bayescbm.support.text import listed

RUN_TO_FAILURE = "run to failure"
_ALL_BUT_SURE = 0.9


def next_action(
    fit: Fit,
    readings: pd.DataFrame,
    costs: Costs,
    *,
    within: float | None = None,
    ahead: Mapping[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Say for each unit in service whether to inspect or replace it, and at what age.

    The policy suits the model: see "The work list" in the manual.

    Parameters
    ----------
    fit : Fit
        A fit of any model.
    readings : DataFrame
        `unit`, `time` and the model's readings. A unit's last `time` is its age now.
    costs : Costs
        What inspections, replacements and failures cost.
    within : float, optional
        The time ahead over which to give the risk of a unit that is run to failure. By default it
        is a round figure near a fifth of such units' usual remaining life.
    ahead : dict, optional
        For a degradation model: the covariates from now on, as for `Fit.remaining_life`.
    **options
        What the model's usual policy takes, or else a `plan` to follow in its place: the result of
        any decision, a policy of your own, or an age. For a pooled fit, `plan` may also be a dict
        of those by group, or a function that makes a decision from a group's Life.

    Returns
    -------
    DataFrame
        One row for each `unit`: the `action` ("inspect", "service", "replace" or "overhaul"),
        its age `at`, the unit's `age` now, the `risk` that it fails before then, and its median
        `remaining_life` with a 90% interval from `remaining_lower` to `remaining_upper`. Where the
        action is "run to failure", `at` is infinite and the risk is over the time `risk_within`.
        The `flag` says what is odd about a unit's readings, and is empty if nothing is. With an
        `Onset`, `begun` is the chance that the unit has begun to wear.
        A plan for shutdowns adds the `shutdown`, where 1 is the next, and the time it is `due_in`.
        ``attrs["caveats"]`` holds what the fit warns of.

    Notes
    -----
    Tests for a hidden failure fall at whole intervals of a unit's age, and an old unit gets a
    shorter interval of its own. A periodic plan inspects one interval after a unit's last reading,
    or now if that is overdue. Under an age plan, a unit that has been read anyway is replaced at
    the age that its readings call for. A unit whose threshold or covariates lie outside the fleet's
    goes by the adaptive rule alone, since age knows nothing of them.
    """
    options = {name: value for name, value in options.items() if value is not None}
    plan = options.pop("plan", None)
    if plan is not None and options:
        raise ValueError(f"A plan takes no other options. Leave out {listed(options)}.")
    readings = fit.model.working(readings, fit.time_unit)
    signal = fit.signal if isinstance(fit, EnsembleFit) else fit
    if ahead:
        readings = monitored(signal or fit).with_ahead(signal or fit, readings, ahead)
    screened = fit.model.screened_units(fit, readings)
    units = Units.listed(fit, screened.table)
    policy = usual_policy(fit, costs, **options) if plan is None else as_policy(plan)
    work = _left_to_fail(policy.work_list(units), units, within)
    table = screened.applied(work)
    if "risk_within" in table:
        table["risk_within"] = table["risk_within"].where(table["action"] == RUN_TO_FAILURE)
    if "shutdown" in table:  # what odd readings make urgent waits for none
        urgent = (table["at"] - table["age"] < 0.999 * table["due_in"]).to_numpy()
        table.loc[urgent, "shutdown"], table.loc[urgent, "due_in"] = pd.NA, 0.0
    for member in fit.members.values() if isinstance(fit, EnsembleFit) else [fit]:
        if isinstance(member.model, HealthyAtFirst) and "begun" not in table:
            table["begun"] = table["unit"].map(member.model.begun(member, screened.table))
    # What the forecast says of the screened readings, the flags say better.
    own = [x for x in gathered(work.attrs.get("caveats", [])) if x.kind != "odd_readings"]
    if plan is not None and signal:
        own += left_unread(signal, screened.table, table)
    caveats = gathered(fit.caveats, screened.caveats, own, _too_late(table))
    table.attrs["caveats"] = list(with_reach(caveats, _reached(table), fit))
    table.attrs |= {"repaired": fit.records.of_repairs, "time_unit": fit.time_unit}
    return table


def _left_to_fail(work: pd.DataFrame, units: Units, within: float | None) -> pd.DataFrame:
    """Name the jobs that never come, and give those units' risk over a stated time."""
    if within is not None:
        checks.positive("within", within)
    if not (never := np.isinf(work["at"])).any():
        return work
    if within is None:
        usual = float(work["remaining_life"][never].median())
        usual = usual if 0 < usual < math.inf else oldest_behind(units.source) or 5.0
        within = float(f"{usual / 5:.1g}")
    risk = 1 - units.remaining.predictive().survival(within).to_numpy()
    work["action"], work["risk"] = (
        work["action"].mask(never, RUN_TO_FAILURE),
        work["risk"].mask(never, risk),
    )
    work["risk_within"] = within
    return work


def _too_late(table: pd.DataFrame) -> list[Caveat]:
    """Name the units that a plan made for others leaves until they have all but surely failed."""
    late = table["unit"][
        (table["risk"] > _ALL_BUT_SURE) & table["action"].isin(["replace", "service"])
    ]
    finding = (
        f"{listed(late, 5)} will most likely fail before the planned job, so for them the "
        "plan is no better than running to failure."
    )
    remedy = "If their readings or conditions differ from the fleet's, leave `plan` out."
    return [Caveat("assumption", finding, remedy)] if len(late) else []


def _reached(table: pd.DataFrame) -> float:
    """Give the greatest age that a list leans on: any unit's next action, or a usual forecast."""
    ends = table["age"] + table["remaining_life"]
    acted = table["at"].clip(upper=ends).where(table["at"] < math.inf, table["age"])
    watched = ends[table["at"].eq(math.inf) | table["action"].eq("inspect")]
    return max(acted.max(), watched.median() if len(watched) else 0.0)
