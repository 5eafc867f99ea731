"""All the policies that apply to a fit, side by side on the same draws."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import Caveat, gathered
from bayescbm.decide.age import age_replacement
from bayescbm.decide.calendar.block import block_replacement
from bayescbm.decide.calendar.plan import DRAWS
from bayescbm.decide.calendar.shutdown import shutdown_replacement
from bayescbm.decide.costs import Costs, Objective, objective_of, paired
from bayescbm.decide.decision import Decision
from bayescbm.decide.families import family_of
from bayescbm.decide.overhauls import overhaul
from bayescbm.decide.search import NEGLIGIBLE, expected
from bayescbm.decide.time_plan import TimePlan
from bayescbm.decide.units import draw_count, is_repaired
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life, require_fleet_life
from bayescbm.support import checks
from bayescbm.support.text import number, span


def compare_policies(
    fit: Fit | Life,
    costs: Costs,
    *,
    every: float | None = None,
    objective: Objective = "cost",
    mass: float = 0.9,
    tail: float | None = None,
) -> pd.DataFrame:
    """Set the best plan of each policy side by side, and price each against the best of all.

    Parameters
    ----------
    fit : Fit or Life
        Any Life can be run to failure, or replaced in blocks, at shutdowns or by age. A Fit adds
        the policies that use its readings. That of a `Repairable` compares overhauls with none.
    costs, objective
        As for `age_replacement`.
    every : float, optional
        The running time between shutdowns, if there are any.
    mass : float
        The probability in each interval.
    tail : float, optional
        As for `age_replacement`. It adds each plan's `tail_mean`, and prices stay averages.

    Returns
    -------
    DataFrame
        For each `policy`, simplest first: its `plan`, its `expected` objective from `lower` to
        `upper`, the `chance_best` that it does best of these plans, and its `price`: what it is
        expected to lose against the best one, from `price_lower` to `price_upper`.
        ``attrs["caveats"]`` holds the caveats.

    Notes
    -----
    A tie goes to the simpler plan. An ensemble compares the policies of its weightiest member that
    uses readings, all under that member, if such members carry a quarter of the weight.
    """
    tails = checks.tails(mass)
    by_age, plans, caveats = _plans(
        fit, costs, every, objective, {"tail": tail} if tail is not None else {}
    )
    found = {by_age.idle: by_age.never} | {name: x.draws for name, x in plans.items()}
    shown = _on_shared_draws(list(found.values()))
    losses = objective_of(shown, objective)
    price = losses - losses[_simplest_best(expected(losses, 1))]
    wins = np.bincount(_simplest_best(losses), minlength=len(losses))
    table = pd.DataFrame(
        {"plan": ["", *map(_settings, plans.values())], "expected": shown.mean(axis=1)},
        pd.Index(list(found), name="policy"),
    )
    table["lower"], table["upper"] = np.quantile(shown, tails, axis=1)
    table["chance_best"], table["price"] = wins / wins.sum(), price.mean(axis=1).clip(0)
    table["price_lower"], table["price_upper"] = np.quantile(price, tails, axis=1)
    if by_age.tail:
        table["tail_mean"] = objective_of(expected(losses, 1, by_age.tail), objective)
    table.attrs = {"objective": objective, "time_unit": fit.time_unit, "mass": mass}
    table.attrs["caveats"] = list(gathered(*(plan.caveats for plan in plans.values()), caveats))
    return table


def _plans(
    source: Fit | Life,
    costs: Costs,
    every: float | None,
    objective: Objective,
    caution: dict[str, Any],
) -> tuple[TimePlan, dict[str, Decision], tuple[str, ...]]:
    """Give the plan by age, all the plans by name, and the caveats of comparing them."""
    if is_repaired(source):
        if every is not None:
            raise ValueError("Overhauls that wait for a shutdown are not costed. Drop every.")
        plan = overhaul(source, costs, objective=objective, **caution)
        ages = f"{number(plan.horizon / 2)} to {span(plan.horizon, plan.time_unit)}"
        finding = f"Repair only is costed over the ages from {ages}."
        remedy = "For other ages, use decide.expected_repairs."
        return plan, {"Overhaul": plan}, (Caveat("assumption", finding, remedy),)
    inspecting: dict[str, Decision] = {}
    caveats: tuple[str, ...] = ()
    if isinstance(source, Fit):
        source, inspecting, caveats = family_of(source).contenders(
            source, costs, objective, **caution
        )
        source = source.life()
    require_fleet_life(source)
    life, costs = paired(source, costs, draw_count(source) if inspecting else DRAWS)
    plans: dict[str, Decision] = {
        "Block replacement": block_replacement(life, costs, objective=objective, **caution)
    }
    if every is not None:
        plans["At shutdowns"] = shutdown_replacement(
            life, costs, every, objective=objective, **caution
        )
    by_age = age_replacement(life, costs, objective=objective, **caution)
    return by_age, plans | {"Age replacement": by_age} | inspecting, caveats


def _on_shared_draws(values: list[xr.DataArray]) -> np.ndarray:
    """Lay objectives out as (policy, draw). Those without labels are in the same order."""
    labelled = [x for x in values if "draw" in x.coords]
    shared = iter(xr.align(*labelled, join="inner"))
    rows = [(next(shared) if "draw" in x.coords else x).to_numpy().ravel() for x in values]
    if len({row.size for row in rows}) > 1:
        raise ValueError("The policies cannot be costed on the same draws. Use fewer chains.")
    return np.array(rows)


def _simplest_best(losses: np.ndarray) -> np.ndarray:
    return (losses <= losses.min(axis=0) * (1 + NEGLIGIBLE)).argmax(axis=0)


def _settings(plan: Decision) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {'never' if math.isinf(x) else plan.setting(name)}"
        for name, x in plan.best.items()
    )
