"""How often to service a wearing unit, and when to replace it instead."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.decide.costs import Cost, Costs, repeated
from bayescbm.decide.decision import Decision, decision
from bayescbm.decide.degradation.monitoring import Monitoring, without_caution
from bayescbm.decide.degradation.policy import InspectionPolicy
from bayescbm.decide.degradation.simulation import (
    DRAWS,
    STATES,
    BeliefState,
    Cycles,
    Serviceable,
    SimulatedUnits,
    draws_of,
    priced,
    rates_by_half,
    sample,
    surface_and_regret,
)
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.policy import work_table
from bayescbm.decide.renewals import RenewalProcess
from bayescbm.decide.search import expected
from bayescbm.decide.uncertain_costs import cost_of
from bayescbm.decide.units import Units, model_for
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation.paths import Paths
from bayescbm.life.degradation.servicing import HORIZON, first_service, serviced_lives
from bayescbm.support.rounding import about
from bayescbm.support.text import number, percent

_GRID, _SAME = 16, 1 - 1e-9


@dataclass(frozen=True)
class RegularService(InspectionPolicy):
    """Service an interval after the last service, and replace at an age. Visits are services."""

    interval: float
    age: float

    simulated_cycles = 20_000
    is_fixed = True

    def __post_init__(self) -> None:
        if not (self.interval > 0 and self.age > 0):
            raise ValueError(f"interval and age must be above 0, not {self.interval}, {self.age}.")

    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        raise TypeError("A plan of services does not act on inspections.")

    def work_list(self, units: Units) -> pd.DataFrame:
        last = _serviceable(units.fit).last_service(units.fit, units.table)
        due = np.maximum(last[units.last["unit"]].to_numpy() + self.interval, units.ages)
        replacing = due >= _SAME * self.age
        at = np.where(replacing, np.maximum(self.age, units.ages), due)
        action = np.where(replacing, "replace", "service")
        return work_table(units.remaining, units.ages, action, at, self.caveats)

    def renewal_process(self, units: Units) -> RenewalProcess:
        process = super().renewal_process(units)
        process.visits_are_services = True
        return process

    def cycles(
        self,
        fit: Fit,
        paths: Paths,
        costs: Costs,
        states: int = STATES,
        history: pd.DataFrame | None = None,
    ) -> Cycles:
        left = max(self.age - (0.0 if history is None else history["time"].max()), 0.0)
        return _cycles(
            paths, *serviced_lives(paths, self.interval, left), self.interval, left, costs
        )

    def words(self, time_unit: str | None) -> str:
        """Put the policy in a sentence."""
        end = f"replace at about age {about(self.age, time_unit, math.inf)}"
        end = "replace only at failure" if math.isinf(self.age) else end
        if math.isinf(self.interval):
            return f"Servicing does not pay: {end}."
        return f"Service every {about(self.interval, time_unit)}, and {end}."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Servicing(Monitoring):
    """A plan of services, whose `inspections` count those. `costs.inspection` is their price."""

    @property
    def services(self) -> float:
        """The mean number of services in a unit's life."""
        return self.inspections

    @property
    def advice(self) -> str:
        if math.isinf(self.best["age"]) and self.failure_probability < 0.9:
            return f"{self.plan} {self.outlook} Most units then last beyond all that is simulated."
        return (
            f"{self.plan} {self.outlook} A unit is serviced {number(self.services, 2)} times on "
            f"average, and {percent(self.failure_probability)} of units fail."
        )

    def option_losses(self, other: Decision) -> tuple[np.ndarray, np.ndarray]:
        """The cost steps at each service, so options near the best are costed, not the grid."""
        interval, age = self.best.values()
        intervals = np.unique(interval * np.array([1, 0.8, 0.9, 1.1, 1.25]))
        ages = np.unique(age * np.append(1, np.geomspace(0.6, 1.6, 40)))
        here, there = (cast(_Costed, x.evaluate).grid(intervals, ages) for x in (self, other))
        best = intervals.searchsorted(interval) * len(ages) + ages.searchsorted(age)
        return np.roll(here, -best, axis=1), np.roll(there, -best, axis=1)

    def facts(self) -> dict[str, str]:
        return {k.replace("Inspections", "Services"): x for k, x in super().facts().items()}

    def to_dict(self) -> dict:
        return {{"inspections": "services"}.get(k, k): x for k, x in super().to_dict().items()}


@decision
def servicing(
    fit: Fit,
    costs: Costs,
    *,
    service: Cost,
    units: int = 20_000,
    seed: int = 0,
    tail: float | None = None,
) -> Servicing:
    """Find how often to service a unit, and the age at which to replace it.

    Every option meets the same simulated units. The best is then costed on fresh ones.

    Parameters
    ----------
    fit : Fit
        A fit of a `Serviced` model.
    costs : Costs
        What a planned replacement and a failure cost.
    service : float or prior
        The cost of one service. None is charged at the age of replacement.
    units : int
        The units to simulate, shared among the posterior draws.
    seed : int
        Sets the simulated units.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    Servicing
        A `Decision` with ``best == {"interval": ..., "age": ...}``. An infinite interval means no
        service, and an infinite age no planned replacement. Its work list has the action "service".
    """
    _serviceable(fit)
    costs = replace(costs, inspection=cost_of("service", service))
    fit = repeated(fit, DRAWS) if costs.uncertain else fit
    policy, surface, regret = _search(sample(fit, units, seed, 0), costs, tail)
    evaluate = _Costed(fresh := sample(fit, units, seed, 1), costs)
    trial, best = policy.costed(fresh, costs), {"interval": policy.interval, "age": policy.age}
    neutral, on_average = without_caution(best, trial, surface, evaluate, tail)
    reached = float(np.median(policy.cycles(fit, fresh.paths, costs).age))
    caveats = with_reach(fit.caveats, reached, fit)
    if policy.interval <= float(surface["interval"].min()):
        finding = "Services are so cheap that the shortest interval tried is the best."
        caveats += (Caveat("search", finding, "Check that their cost includes the stoppage."),)
    return Servicing(
        best=best,
        neutral=neutral,
        surface=surface,
        evaluate=evaluate,
        informed=on_average - regret,
        time_unit=fit.time_unit,
        caveats=caveats,
        trial=trial,
        plan=policy.words(fit.time_unit),
        policy=policy,
        fit=fit,
        costs=costs,
    )


@dataclass(frozen=True, eq=False)
class _Costed:
    units: SimulatedUnits
    costs: Costs

    def __call__(self, interval: float, age: float) -> xr.DataArray:
        return RegularService(float(interval), float(age)).costed(self.units, self.costs).rates

    def grid(self, intervals: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """Give the cost rates as (draw, option)."""
        paths = self.units.paths
        rates = (_rates(paths, priced(paths, self.costs), x, ages)[:, 2] for x in intervals)
        return np.vstack(list(rates)).T


def _rates(paths: Paths, costs: Costs, interval: float, ages: np.ndarray) -> np.ndarray:
    """Give `rates_by_half` for each age, under one interval."""
    lives, horizon = serviced_lives(paths, interval, ages.max())
    options = [_cycles(paths, lives, horizon, interval, x, costs) for x in ages]
    return rates_by_half(options, costs, draws_of(paths))


def _serviceable(fit: Fit) -> Serviceable:
    needs = "a Serviced model, such as Serviced(Wiener(...))"
    return model_for(fit, Serviceable, needs)  # type: ignore[type-abstract]


def _cycles(
    paths: Paths, lives: np.ndarray, horizon: float, interval: float, age: float, costs: Costs
) -> Cycles:
    """End each life at an age. One that outlasts the simulation is cut there, with no charge."""
    ended, first = Cycles.until(lives, min(age, horizon)), first_service(paths, interval)
    if math.isinf(interval):
        return ended
    made = billed = np.ceil(_SAME * (ended.age - first) / interval).clip(0)
    if step := costs.discount_rate * interval:
        billed = math.exp(-costs.discount_rate * first) * np.expm1(-step * made) / math.expm1(-step)
    replaced = np.isfinite(lives) | (age <= horizon)
    return ended._replace(visits=made, billed=billed, ended=replaced)


def _search(
    units: SimulatedUnits, costs: Costs, tail: float | None
) -> tuple[RegularService, xr.DataArray, xr.DataArray]:
    """Give the best policy, the surface searched, and each draw's regret."""
    paths = units.paths
    rates = partial(_rates, paths, priced(paths, costs))
    short, usual, long = np.quantile(paths.life, [0.02, 0.5, 0.9])
    intervals = np.append(np.geomspace(min(short / 3, usual / 12), long, _GRID), math.inf)
    ages = np.append(np.geomspace(short / 3, 0.7 * HORIZON * usual, 3 * _GRID), math.inf)
    grid = np.array([rates(x, ages) for x in intervals])
    means = expected(grid[:, :, 2], -1, tail)

    def best_at(interval: float, near: float) -> tuple[float, float, float]:
        tried = np.array([near])
        if near < math.inf:
            tried = near * np.geomspace(0.75, 1.33, 25)
            # The cost steps up just after each service, so the ages of those are tried too.
            services = (
                interval * np.unique(np.rint(tried / interval).clip(1)) if interval < near else []
            )
            tried = np.append(tried, services)
        found = expected(rates(interval, tried)[:, 2], -1, tail)
        return float(found.min()), float(interval), float(tried[found.argmin()])

    best, ratio = best_at(math.inf, ages[means[-1].argmin()]), intervals[1] / intervals[0]
    rows = np.argsort(means[:-1].min(axis=1))[:2]
    found = min(
        best_at(max(x, intervals[0]), ages[means[row].argmin()])
        for row in rows
        for x in intervals[row] * ratio ** np.linspace(-0.6, 0.6, 5)
    )
    found = min(best_at(max(found[1] * ratio**x, intervals[0]), found[2]) for x in (-0.15, 0, 0.15))
    best = found if found[0] < _SAME * best[0] and found[1] < found[2] else best
    surface = surface_and_regret(grid[:-1, :-1], interval=intervals[:-1], age=ages[:-1])
    return RegularService(*best[1:]), *surface
