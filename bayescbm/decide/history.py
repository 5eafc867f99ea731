"""What the plant did, beside what each policy would cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import Caveat, gathered
from bayescbm.data.lives import bounds
from bayescbm.data.readings import label_keys
from bayescbm.decide.age import AgeReplacement, age_replacement
from bayescbm.decide.costs import Costs, cycle_loss
from bayescbm.decide.hazards.control_limit import ControlLimit, control_limit
from bayescbm.decide.hazards.policy import RiskModel
from bayescbm.decide.hazards.replay import Replay, replay_limits
from bayescbm.decide.units import grouping, is_repaired, pooled_by, unit_groups
from bayescbm.inference.fit import Fit
from bayescbm.support import checks
from bayescbm.support.rounding import rough, timed
from bayescbm.support.text import listed

_RESAMPLES = 400
_RUNNING = ("in service", "running", "still running")


def compare_with_history(
    fit: Fit, costs: Costs, *, running: Sequence[object] | None = None, mass: float = 0.9
) -> pd.DataFrame:
    """Compare what the plant did with running to failure, age replacement and a control limit.

    Parameters
    ----------
    fit : Fit
        A fit to lives. The rows for a control limit need a `WeibullPHM`.
    costs : Costs
        As for `control_limit`.
    running : list, optional
        The units that are still in service, and so have cost nothing yet. By default they are
        those whose `ending` column says "in service" or "running". Every other life that did
        not fail counts as a planned replacement.
    mass : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A row for each policy: its `expected` cost rate, the interval from `lower` to `upper`,
        its `setting`, and its `basis`. Rows from the model have credible intervals. Those from
        the records have a Bayesian bootstrap over lives, with the rule held fixed.
    """
    if is_repaired(fit):
        raise ValueError(
            "These assets are repaired, and this compares ways of replacing units. Use "
            "decide.overhaul, or decide.compare_policies."
        )
    if not len(fit.records.lives):
        raise ValueError("A comparison with history needs a fit to lives, and this has none.")
    checks.probability("mass", mass)
    if not isinstance(fit.model, RiskModel):
        return comparison(fit, costs, None, None, running, mass)
    several = len(np.unique(fit.model.tracks(fit.records).life)) > 1
    replay = replay_limits(fit, costs) if several else None
    return comparison(fit, costs, control_limit(fit, costs), replay, running, mass)


def comparison(
    fit: Fit,
    costs: Costs,
    plan: ControlLimit | None,
    replay: Replay | None,
    running: Sequence[object] | None = None,
    mass: float = 0.9,
) -> pd.DataFrame:
    """Lay out `compare_with_history` from decisions that are already made."""
    table, lives, rows = fit.records.lives, bounds(fit.records.lives), {}
    ended = np.arange(len(table))
    if isinstance(fit.model, RiskModel):
        tracks = fit.model.tracks(fit.records)
        lives, ended = tracks.lives, tracks.last_rows
    served = lives.time - lives.entry
    in_service, caveats = _in_service(table, running)
    planned = ~lives.failed & ~in_service[ended]
    rng, tails = np.random.default_rng(fit.seed), checks.tails(mass)
    undiscounted = replace(costs, discount_rate=0.0)

    def recorded(name: str, setting: str, rate: Callable[[np.ndarray], float]) -> None:
        resampled = [rate(rng.standard_gamma(lives.weight)) for _ in range(_RESAMPLES)]
        edges = np.quantile(resampled, tails, method="nearest")
        rows[name] = (rate(lives.weight), *edges, setting, "records")

    def modelled(name: str, setting: str, rates: xr.DataArray | int) -> None:
        draws = np.asarray(rates)
        rows[name] = (float(draws.mean()), *np.quantile(draws, tails), setting, "model")

    def as_run(weight: np.ndarray) -> float:
        totals = (weight @ column for column in (planned, lives.failed, served))
        return float(cycle_loss(undiscounted, "cost", *totals))

    counts = f"{lives.weight @ lives.failed:,.0f} failed, {lives.weight @ planned:,.0f} planned"
    recorded("What the plant did", counts, as_run)
    plans = [(1.0, plan.by_age)] if plan else _age_plans(fit, costs, lives.weight * served)
    modelled("Run to failure", "", sum(share * x.at(age=math.inf) for share, x in plans))
    age = plans[0][1].best["age"]
    setting = (
        "never" if math.isinf(age) else f"age {timed(plans[0][1].setting('age'), fit.time_unit)}"
    )
    setting = setting if len(plans) == 1 else f"an age for each {pooled_by(fit) or 'stress'}"
    modelled("Age replacement", setting, sum(share * x.draws for share, x in plans))
    if plan:
        modelled("Control limit", _limit(plan.best["limit"]), plan.at(limit=plan.best["limit"]))
    if replay:
        seen, unseen = replay.endings
        limit = _limit(replay.best["limit"])
        recorded("Replay, in sample", limit, lambda w: seen.cost_rate(lives, costs, w))
        recorded("Replay, each life left out", "", lambda w: unseen.cost_rate(lives, costs, w))
    columns = ["expected", "lower", "upper", "setting", "basis"]
    result = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("policy")
    caveats = list(
        gathered((replay or fit).caveats, (plan or fit).caveats, caveats if planned.any() else ())
    )
    result.attrs = {"objective": "cost", "time_unit": fit.time_unit, "caveats": caveats}
    return result


def _age_plans(fit: Fit, costs: Costs, served: np.ndarray) -> list[tuple[float, AgeReplacement]]:
    """Give each group's share of the recorded service, and its own best age."""
    lives = fit.records.lives
    if not (columns := grouping(fit, lives)):
        return [(1.0, age_replacement(fit.life(), costs))]
    few, plans = fit.thin(400), []
    for rows in unit_groups(fit, lives):
        own = {"group" if x == pooled_by(fit) else x: lives[x].iloc[rows[0]] for x in columns}
        plans.append((served[rows].sum() / served.sum(), age_replacement(few.life(**own), costs)))
    return plans


def _limit(limit: float) -> str:
    return "no limit" if math.isinf(limit) else f"limit {rough(limit)}"


def _in_service(
    lives: pd.DataFrame, running: Sequence[object] | None
) -> tuple[np.ndarray, list[str]]:
    if running is not None:
        keys = label_keys(lives.get("unit", lives.index))
        named = label_keys([running] if isinstance(running, str) else list(running))
        if unknown := sorted(set(named) - set(keys)):
            raise ValueError(f"running names units that the lives lack: {listed(unknown)}.")
        return pd.Index(keys).isin(named), []
    if "ending" in lives:
        return lives["ending"].astype(str).str.strip().str.lower().isin(_RUNNING).to_numpy(), []
    finding = "Every life that did not fail is costed as a planned replacement."
    caveat = Caveat("assumption", finding, "Name any that are still `running`.")
    return np.zeros(len(lives), dtype=bool), [caveat]
