"""The work list: what to do next with each unit in service."""

import math
from typing import Any

import pandas as pd

from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.caveats import gathered
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.simulation import HealthyAtFirst
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.families import usual_policy
from bayescbm.decide.policy import as_policy
from bayescbm.decide.units import Units
from bayescbm.inference.fit import Fit
from bayescbm.support.text import listed


def next_action(fit: Fit, readings: pd.DataFrame, costs: Costs, **options: Any) -> pd.DataFrame:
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
    **options
        What the model's usual policy takes, or else a `plan` to follow in its place: the result of
        any decision, a policy of your own, or an age. For a pooled fit, `plan` may also be a dict
        of those by group, or a function that makes a decision from a group's Life.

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
    options = {name: value for name, value in options.items() if value is not None}
    plan = options.pop("plan", None)
    if plan is not None and options:
        raise ValueError(f"A plan takes no other options. Leave out {listed(options)}.")
    screened = fit.model.screened_units(fit, fit.model.working(readings, fit.time_unit))
    units = Units.listed(fit, screened.table)
    policy = usual_policy(fit, costs, **options) if plan is None else as_policy(plan)
    table = screened.applied(work := policy.work_list(units))
    if "shutdown" in table:  # what odd readings make urgent waits for none
        urgent = (table["at"] - table["age"] < 0.999 * table["due_in"]).to_numpy()
        table.loc[urgent, "shutdown"], table.loc[urgent, "due_in"] = pd.NA, 0.0
    for member in fit.members.values() if isinstance(fit, EnsembleFit) else [fit]:
        if isinstance(member.model, HealthyAtFirst) and "begun" not in table:
            table["begun"] = table["unit"].map(member.model.begun(member, screened.table))
    # What the forecast says of the screened readings, the flags say better.
    own = [x for x in gathered(work.attrs.get("caveats", [])) if x.kind != "odd_readings"]
    caveats = gathered(fit.caveats, screened.caveats, own)
    table.attrs["caveats"] = list(with_reach(caveats, _reached(table), fit))
    return table


def _reached(table: pd.DataFrame) -> float:
    """Give the greatest age that a list leans on: any unit's next action, or a usual forecast."""
    ends = table["age"] + table["remaining_life"]
    acted = table["at"].clip(upper=ends).where(table["at"] < math.inf, table["age"])
    watched = ends[table["at"].eq(math.inf) | table["action"].eq("inspect")]
    return max(acted.max(), watched.median() if len(watched) else 0.0)
