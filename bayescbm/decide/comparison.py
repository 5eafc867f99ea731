"""All the policies that apply to a fit, side by side on the same draws."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.decide.calendar.block import block_replacement
from bayescbm.decide.calendar.plan import DRAWS
from bayescbm.decide.calendar.shutdown import shutdown_replacement
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Decision, Objective
from bayescbm.decide.degradation import trials
from bayescbm.decide.degradation.monitoring import adaptive_inspection, periodic_inspection
from bayescbm.decide.hazards.limit import control_limit
from bayescbm.decide.hazards.risk import RiskModel
from bayescbm.decide.lifetime.replacement_age import age_replacement
from bayescbm.decide.repairs.overhaul import overhaul
from bayescbm.decide.stages import inspection
from bayescbm.decide.stages.policy import StageModel
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life, require_fleet_life
from bayescbm.support import checks
from bayescbm.support.text import number, span

_TIE = 1e-4  # of the loss. Within it, the simpler policy is the better.


def compare_policies(
    fit: Fit | Life,
    costs: Costs,
    *,
    every: float | None = None,
    objective: Objective = "cost",
    mass: float = 0.9,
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

    Returns
    -------
    DataFrame
        For each `policy`, simplest first: its `plan`, its `expected` objective from `lower` to
        `upper`, the `chance_best` that it does best of these plans, and its `price`: what it is
        expected to lose against the best one, from `price_lower` to `price_upper`.
        ``attrs["caveats"]`` holds the doubts.
    """
    tails = checks.tails(mass)
    plans, notes = _plans(fit, costs, every, objective)
    base = plans.get("Age replacement") or plans["Overhaul"]
    idle = "Repair only" if "Overhaul" in plans else "Run to failure"
    found = {idle: base.at(age=math.inf)} | {name: x.draws for name, x in plans.items()}
    shown = _on_shared_draws(list(found.values()))
    losses = shown if objective == "cost" else 1 - shown
    price = losses - losses[_simplest_best(losses.mean(axis=1))]
    wins = np.bincount(_simplest_best(losses), minlength=len(losses))
    table = pd.DataFrame(
        {"plan": ["", *map(_settings, plans.values())], "expected": shown.mean(axis=1)},
        pd.Index(list(found), name="policy"),
    )
    table["lower"], table["upper"] = np.quantile(shown, tails, axis=1)
    table["chance_best"], table["price"] = wins / wins.sum(), price.mean(axis=1).clip(0)
    table["price_lower"], table["price_upper"] = np.quantile(price, tails, axis=1)
    caveats = dict.fromkeys(caveat for plan in plans.values() for caveat in plan.caveats)
    table.attrs = {"objective": objective, "time_unit": fit.time_unit, "mass": mass}
    table.attrs["caveats"] = [*caveats, *notes]
    return table


def _plans(
    source: Fit | Life, costs: Costs, every: float | None, objective: Objective
) -> tuple[dict[str, Decision], list[str]]:
    inspecting: dict[str, Decision] = {}
    notes: list[str] = []
    if isinstance(source, Fit):
        if source.records.of_repairs:
            if every is not None:
                raise ValueError("Overhauls that wait for a shutdown are not costed. Drop every.")
            plan = overhaul(source, costs, objective=objective)
            ages = f"{number(plan.horizon / 2)} to {span(plan.horizon, plan.time_unit)}"
            return {"Overhaul": plan}, [f"Repair only is costed over the ages from {ages}."]
        source, inspecting, notes = _by_readings(source, costs, objective)
        source = source.life()
    require_fleet_life(source)
    life = source.thin(DRAWS)
    plans: dict[str, Decision] = {
        "Block replacement": block_replacement(life, costs, objective=objective)
    }
    if every is not None:
        plans["At shutdowns"] = shutdown_replacement(life, costs, every, objective=objective)
    plans["Age replacement"] = age_replacement(life, costs, objective=objective)
    return plans | inspecting, notes


def _by_readings(
    fit: Fit, costs: Costs, objective: Objective
) -> tuple[Fit, dict[str, Decision], list[str]]:
    """Give the draws that the policies which inspect can afford, those policies, and notes."""
    if isinstance(fit.model, StageModel):
        fit = fit.thin(inspection.DRAWS)
        plan = inspection.inspect_and_replace(fit, costs, objective=objective)
        return fit, {"Inspect and replace": plan}, []
    if not isinstance(fit.model, RiskModel | trials.Monitored):
        return fit, {}, []
    if objective != "cost":
        return fit, {}, ["Policies that use readings are left out: they are chosen by cost only."]
    if not isinstance(fit.model, trials.Monitored):
        fit = fit.thin(DRAWS // 4)
        return fit, {"Control limit": control_limit(fit, costs)}, []
    if not costs.inspection:
        return fit, {}, ["Policies that inspect are left out. State the cost of an inspection."]
    chains = fit.posterior.sizes["chain"]
    fit = fit.thin(max(trials.DRAWS // chains, 1) * chains)
    plans: dict[str, Decision] = {
        "Periodic inspection": periodic_inspection(fit, costs),
        "Adaptive inspection": adaptive_inspection(fit, costs),
    }
    note = (
        f"Inspections are simulated, so all policies are compared on at most {trials.DRAWS} draws, "
        "and the chances are rough."
    )
    return fit, plans, [note]


def _on_shared_draws(values: list[xr.DataArray]) -> np.ndarray:
    """Lay objectives out as (policy, draw). Those without labels are in the same order."""
    labelled = [x for x in values if "draw" in x.coords]
    shared = iter(xr.align(*labelled, join="inner"))
    rows = [(next(shared) if "draw" in x.coords else x).to_numpy().ravel() for x in values]
    if len({row.size for row in rows}) > 1:
        raise ValueError("The policies cannot be costed on the same draws. Use fewer chains.")
    return np.array(rows)


def _simplest_best(losses: np.ndarray) -> np.ndarray:
    return (losses <= losses.min(axis=0) * (1 + _TIE)).argmax(axis=0)


def _settings(plan: Decision) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {'never' if math.isinf(x) else plan.setting(name)}"
        for name, x in plan.best.items()
    )
