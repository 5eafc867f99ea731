"""The demand for spare parts that a fleet in service will make."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Advice
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.policy import PolicyLike, as_policy
from bayescbm.decide.renewals import RenewalProcess, Renewals, evenly
from bayescbm.decide.units import Units
from bayescbm.fleet.spares.spend import SpendForecast
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.support import checks, limits
from bayescbm.support.text import counted, number, span

_BLOCK = 1_000_000  # units times scenarios, held at once
_STEPS = 720  # over the horizon, so that a lead time need not be a whole number of periods


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DemandForecast(Advice):
    """Simulated replacements in each coming period. Printing it gives the total.

    Attributes
    ----------
    planned, failures : DataArray
        The replacements of each kind, over `scenario` and `period` (from 1).
    period : float
        The length of a period.
    """

    planned: xr.DataArray
    failures: xr.DataArray
    period: float
    units: int
    so_far: np.ndarray  # cumulative demand, as (scenario, step)
    visits: np.ndarray | float = 0.0  # inspections or services, as (scenario, period)
    visits_are_services: bool = False

    @property
    def demand(self) -> xr.DataArray:
        """All replacements, over `scenario` and `period`."""
        return self.planned + self.failures

    @property
    def horizon(self) -> float:
        """The end of the last period."""
        return self.period * self.planned.sizes["period"]

    def within(self, lead_time: float) -> np.ndarray:
        """Give the demand from now until `lead_time`, in each scenario."""
        if checks.positive("lead_time", lead_time) > self.horizon * (1 + 1e-9):
            raise ValueError(
                f"The lead time of {number(lead_time)} is past the forecast, which ends at "
                f"{number(self.horizon)}. Forecast more periods."
            )
        steps = math.ceil(lead_time / self.horizon * self.so_far.shape[1] - 1e-6)
        return self.so_far[:, max(steps, 1) - 1]

    def cost(self, costs: Costs, *, service: float | None = None) -> SpendForecast:
        """Price the forecast, from the units' ages today.

        Parameters
        ----------
        costs : Costs
            Each job costs its own sum and its downtime, and is not discounted. A cost that is a
            prior takes one value in each scenario.
        service : float, optional
            The cost of one service, under a policy that makes them.

        Returns
        -------
        SpendForecast
            The spend in each period, with `expected` and `interval(mass)` for the total.
        """
        if not isinstance(costs, Costs):
            raise TypeError(f"Expected Costs, not a {type(costs).__name__}.")
        if self.visits_are_services != (service is not None):
            raise ValueError("State service=, the cost of one, if and only if the policy services.")
        order = np.random.default_rng(0).permutation(self.planned.sizes["scenario"])
        money = costs.ranked(order).drawn((order.size, 1))
        visit = money.inspection if service is None else checks.non_negative("service", service)
        spend = (
            self.planned * (money.preventive + money.downtime_cost * costs.preventive_duration)
            + self.failures * (money.failure + money.downtime_cost * costs.failure_duration)
            + self.visits * visit
        )
        cash = Caveat("assumption", "This is cash as it is spent: the discount rate is left out.")
        caveats = (*self.caveats, *[cash] * bool(costs.discount_rate))
        return SpendForecast(
            spend=spend, period=self.period, time_unit=self.time_unit, caveats=caveats
        )

    def table(self, mass: float = 0.9, *, cumulative: bool = False) -> pd.DataFrame:
        """Summarise each period.

        Parameters
        ----------
        mass : float
            The least probability in the interval. Counts are whole, so it often holds more.
        cumulative : bool
            Count from now to each period's end.

        Returns
        -------
        DataFrame
            Each period's `end`, its mean `planned` replacements and `failures`, their sum as
            `expected`, and the interval of the sum from `lower` to `upper`.
        """
        planned, failures = (
            x.to_numpy().cumsum(axis=1) if cumulative else x.to_numpy()
            for x in (self.planned, self.failures)
        )
        total, index = planned + failures, self.planned.indexes["period"]
        lower, upper = np.quantile(total, checks.tails(mass), axis=0, method="inverted_cdf")
        columns = {"end": self.period * index, "planned": planned.mean(axis=0)}
        columns |= {"failures": failures.mean(axis=0), "expected": total.mean(axis=0)}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index)

    @property
    def advice(self) -> str:
        total = self.to_dict()
        return (
            f"Over the next {span(self.horizon, self.time_unit)}, expect "
            f"{counted(self.units, 'unit')} to need {number(total['expected'])} spares (90% "
            f"interval {total['lower']:,.0f} to {total['upper']:,.0f}): {number(total['planned'])} "
            f"for planned replacements and {number(total['failures'])} for failures."
        )

    def facts(self) -> Mapping[str, str]:
        return {
            f"Until {span(end, self.time_unit)}": f"{number(mean)} ({lower:,.0f} to {upper:,.0f})"
            for end, _, _, mean, lower, upper in self.table().head(24).to_numpy()
        }

    def to_dict(self) -> dict[str, Any]:
        return {str(name): x for name, x in self.table(cumulative=True).iloc[-1].items()}


def forecast_demand(
    fit: Fit | Life,
    units: pd.DataFrame | int,
    *,
    period: float,
    periods: int = 12,
    policy: PolicyLike = None,
    scenarios: int = 2000,
    seed: int | None = None,
) -> DemandForecast:
    """Forecast the spares that a fleet will need, counting replacements of replacements.

    In each scenario all units share one posterior draw, so doubt about the fleet's parameters
    widens the total, and does not average away. For a `Repairable`, the failures are repairs, and
    the planned replacements are overhauls.

    Parameters
    ----------
    fit : Fit or Life
        How the units behave, whichever fit the policy was chosen on. A Fit uses each unit's
        readings. A Life, that of a new unit, uses only its age.
    units : DataFrame or int
        The units in service, as for `Fit.remaining_life`, or a number of new ones. A row with a
        `count` stands for so many alike.
    period : float
        The length of a period, in the data's unit of time.
    periods : int
        How many to forecast.
    policy : Decision, float or dict, optional
        The policy in force: the result of any decision, a policy of your own, or a replacement
        age. For a pooled fit, also a dict of those by group. Left out, units run to failure.
        Replacements take as long as the decision assumed.
    scenarios : int
        The number of simulated futures.
    seed : int, optional
        Makes the forecast repeatable.

    Returns
    -------
    DemandForecast

    Notes
    -----
    - The policy gives the rule, and the fit says how units behave. So last year's limit can be set
      against this year's fit. The fit must be of the same family and readings. A `Life` has no
      readings, so a policy that inspects refuses one that is not its own.
    - A unit is next inspected an interval after its last reading, or now if that is overdue.
    - Replacements and inspections take as long as the decision assumed, and no time under a plain
      age. A spare is always at hand.
    - A row with a `count` stands for so many units. Removed units are left out, and ages are
      converted to the fit's unit of time.
    - In a pooled model, a successor belongs to its predecessor's group, and each group that the fit
      has not seen has its own draw, and a caveat. Otherwise a successor is a new unit of the fleet.
    - The policies of a degrading signal are followed on 50,000 simulated units, or 4,000 if
      adaptive, over about 100 draws. Each new unit takes its life from its draw, and the fate of a
      simulated unit of about that life. The total's spread is then right for a large fleet, and its
      mean keeps the Monte Carlo error of those units.
    """
    periods = checks.whole("periods", periods, most=limits.GRID_POINTS)
    steps = max(_STEPS // periods, 1) * periods
    scenarios = checks.whole("scenarios", scenarios, most=limits.SIMULATED_CELLS // steps)
    horizon = checks.positive("period", period) * periods
    fleet, rule, rng = Units.of(fit, units), as_policy(policy), np.random.default_rng(seed)
    caveats, reached = list(fleet.caveats), 0.0
    counts = np.zeros((scenarios, steps, 2), dtype=np.int64)
    pace, services = np.zeros((scenarios, steps + 1)), False  # the changes in the rate of visits
    for cohort in fleet.cohorts():
        process = rule.renewal_process(cohort)
        caveats += process.caveats
        services |= process.visits_are_services
        for rows, draw, first in first_jobs(cohort, process, scenarios, rng):
            stay = process.usual_stay(rows, first).clip(max=horizon)
            reached = max(reached, (cohort.ages[rows] + stay).max())
            futures = process.play(first.map(np.ravel), draw.repeat(rows.size), horizon, rng)
            for future, start, end, jobs, due in futures:
                if jobs.inspections.any():
                    run = np.array([start, end]) * (steps / horizon)
                    _spread(pace, future // rows.size, run, jobs.inspections)
                # A replacement at the very end of a period belongs to it.
                step = (end[due] * (steps / horizon) - 1e-7).clip(0, steps - 1).astype(np.intp)
                cell = future[due] // rows.size * steps + step
                np.add.at(counts.ravel(), 2 * cell + jobs.failed[due], 1)
    by_period = counts.reshape(scenarios, periods, -1, 2).sum(axis=2)
    planned, failures = (
        xr.DataArray(
            by_period[..., kind], {"period": np.arange(periods) + 1}, ("scenario", "period")
        )
        for kind in (0, 1)
    )
    return DemandForecast(
        planned=planned,
        failures=failures,
        period=float(period),
        units=int(fleet.counts.sum()),
        so_far=counts.sum(axis=2).cumsum(axis=1),
        visits=pace.cumsum(axis=1)[:, :-1].reshape(scenarios, periods, -1).sum(axis=2).clip(0),
        visits_are_services=services,
        time_unit=fit.time_unit,
        caveats=with_reach(caveats, reached, fit),
    )


def _spread(pace: np.ndarray, scenario: np.ndarray, run: np.ndarray, visits: np.ndarray) -> None:
    """Spread each life's visits evenly over the steps in which it runs."""
    first, last = np.floor(run[0]), np.maximum(np.ceil(run[1]), np.floor(run[0]) + 1)
    for step, sign in ((first, 1), (last, -1)):
        at = step.clip(max=pace.shape[1] - 1).astype(np.intp)
        np.add.at(pace, (scenario, at), sign * visits / (last - first))


def first_jobs(
    units: Units, process: RenewalProcess, scenarios: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, Renewals]]:
    """Simulate the next job on every unit, some units at a time.

    Gives their rows, which the units of a lot share; each scenario's posterior draw; and the jobs
    as (scenario, unit).
    """
    draws = evenly(min(scenarios, process.draws), process.draws)
    each = math.ceil(scenarios / draws.size)
    slot = evenly(scenarios, draws.size * each)
    draw = draws[slot // each]
    for part, copies in _parts(units.counts, draws.size * each):
        if units.all_new:
            jobs = process.new(draw.repeat(copies), rng)
            arranged = jobs.map(partial(np.reshape, shape=(scenarios, copies)))
        else:
            jobs = process.in_service(units.readings(part), draws, copies * each, rng)
            arranged = jobs.map(partial(_by_scenario, copies=copies, slot=slot))
        yield part.repeat(copies), draw, arranged


def _parts(sizes: np.ndarray, scenarios: int) -> Iterator[tuple[np.ndarray, int]]:
    """Cut lots into blocks: the positions of some lots, and how many units to take of each."""
    room = max(_BLOCK // scenarios, 1)
    for size in np.unique(sizes).tolist():
        lots = np.flatnonzero(sizes == size)
        for taken in range(0, size, room):
            copies = min(room, size - taken)
            for part in np.array_split(lots, math.ceil(len(lots) / (room // copies))):
                yield part, copies


def _by_scenario(values: np.ndarray, copies: int, slot: np.ndarray) -> np.ndarray:
    """Turn (draws..., lot, copies * repeats) into (scenario, unit)."""
    lots, futures = values.shape[-2:]
    values = values.reshape(-1, lots * copies, futures // copies)
    return np.swapaxes(values, 1, 2).reshape(-1, lots * copies)[slot]
