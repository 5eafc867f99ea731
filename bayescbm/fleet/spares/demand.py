"""The demand for spare parts that a fleet in service will make."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.decide.decision import Advice
from bayescbm.decide.extrapolation import with_reach
from bayescbm.fleet.spares.repairs import RepairedFleet
from bayescbm.fleet.spares.replacements import Fleet, Policy, Units
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.life.repairs.process import RepairedLife
from bayescbm.support import checks, limits
from bayescbm.support.text import counted, number, span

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
    units: Units,
    *,
    period: float,
    periods: int = 12,
    policy: Policy = None,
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
        The policy in force: a replacement age, or a decision about age, shutdowns, blocks, tests
        for hidden failures, a control limit or inspections. For a pooled fit, also a dict of ages
        or decisions by group. Left out, units run to failure. Replacements take as long as the
        decision assumed.
    scenarios : int
        The number of simulated futures.
    seed : int, optional
        Makes the forecast repeatable.

    Returns
    -------
    DemandForecast
    """
    periods = checks.whole("periods", periods, most=limits.GRID_POINTS)
    steps = max(_STEPS // periods, 1) * periods
    scenarios = checks.whole("scenarios", scenarios, most=limits.SIMULATED_CELLS // steps)
    horizon = checks.positive("period", period) * periods
    repaired = isinstance(fit, RepairedLife) or (isinstance(fit, Fit) and fit.records.of_repairs)
    fleet = RepairedFleet.of(fit, units, policy) if repaired else Fleet.of(fit, units, policy)  # type: ignore[arg-type]
    caveats, reached = fleet.caveats, 0.0
    counts = np.zeros((scenarios, steps, 2), dtype=np.int64)
    for scenario, time, failed, age in fleet.jobs(scenarios, horizon, np.random.default_rng(seed)):
        reached = max(reached, age)
        # A replacement at the very end of a period belongs to it.
        step = (time * (steps / horizon) - 1e-7).clip(0, steps - 1).astype(np.intp)
        np.add.at(counts.ravel(), 2 * (scenario * steps + step) + failed, 1)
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
        time_unit=fit.time_unit,
        caveats=with_reach(caveats, reached, fit),
    )
