"""The work list for models that know only a unit's age."""

from typing import Any

import numpy as np
import pandas as pd

from bayescbm.data.readings import last_rows
from bayescbm.data.time_units import conversion
from bayescbm.decide.costs import Costs
from bayescbm.decide.lifetime.groups import as_new, unit_groups
from bayescbm.decide.lifetime.replacement_age import AgeReplacement, age_replacement
from bayescbm.decide.work_table import work_table
from bayescbm.inference.fit import Fit


def work_by_age(fit: Fit, readings: pd.DataFrame, costs: Costs, **options: Any) -> pd.DataFrame:
    """Replace each unit at the best age for its group, or as `AgeReplacement.due` says past it.

    The options are those of `age_replacement`. An infinite `at` means run to failure.
    """
    units = last_rows(readings)
    remaining = fit.thin(1000).remaining_life(units)
    due, ages = np.empty(len(units)), units["time"].to_numpy()
    for rows in unit_groups(fit, units):
        due[rows] = age_replacement(as_new(fit, units, rows), costs, **options).due(ages[rows])
    return work_table(remaining, ages, True, due)


def work_by_plan(
    fit: Fit, readings: pd.DataFrame, costs: Costs, *, plan: AgeReplacement
) -> pd.DataFrame:
    """Follow one replacement age. Under any model, a unit's readings then only set its risk."""
    if conversion(plan.time_unit, fit.time_unit) != 1:
        raise ValueError(f"The plan is in {plan.time_unit}, and the fit in {fit.time_unit}.")
    remaining = fit.thin(1000).remaining_life(readings)
    units = last_rows(readings).set_index("unit").loc[remaining.coords["unit"].to_numpy()]
    ages = units["time"].to_numpy(dtype=float)
    return work_table(remaining, ages, True, plan.due(ages))
