"""The work list: what to do next with each unit in service."""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.decide.costs import Costs
from bayescbm.life.base import Life

if TYPE_CHECKING:
    from bayescbm.inference.fit import Fit


def next_action(fit: "Fit", readings: pd.DataFrame, costs: Costs, **options: Any) -> pd.DataFrame:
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
        What the model's rule takes.

    Returns
    -------
    DataFrame
        One row for each `unit`: the `action` ("inspect" or "replace"), the age to do it `at`,
        the unit's `age` now, the `risk` that it fails before then, and its median
        `remaining_life` with a 90% interval from `remaining_lower` to `remaining_upper`.
        ``attrs["caveats"]`` holds what the fit warns of.
    """
    rule = importlib.import_module(f"bayescbm.decide.{fit.model.action_rule}")
    table = rule.work_list(fit, readings, costs, **options)
    table.attrs["caveats"] = list(dict.fromkeys([*fit.caveats, *table.attrs.get("caveats", [])]))
    return table


def work_table(remaining: Life, age: ArrayLike, replace: ArrayLike, at: ArrayLike) -> pd.DataFrame:
    """Lay out a rule's choices for the units of `remaining`, with the risks behind them."""
    units = remaining.coords["unit"].to_numpy()
    age, at = np.asarray(age, dtype=float), np.asarray(at, dtype=float)
    predictive = remaining.predictive()
    wait = xr.DataArray(np.where(np.isinf(at), 0.0, at - age), dims="unit")
    lower, median, upper = predictive.quantile([0.05, 0.5, 0.95]).to_numpy().T
    return pd.DataFrame(
        {
            "unit": units,
            "action": np.where(np.broadcast_to(replace, units.shape), "replace", "inspect"),
            "at": at,
            "age": age,
            "risk": np.where(np.isinf(at), 1.0, 1 - predictive.survival(wait).to_numpy()),
            "remaining_life": median,
            "remaining_lower": lower,
            "remaining_upper": upper,
        }
    )
