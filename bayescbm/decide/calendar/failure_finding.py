"""Failure finding: how often to test a unit whose failure nobody would otherwise see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import integrate, optimize

from bayescbm.caveats import Caveat
from bayescbm.data.time_units import conversion
from bayescbm.decide.calendar.cycles import UnitCycle
from bayescbm.decide.calendar.plan import DRAWS, Timetable, checked_life, fields_of
from bayescbm.decide.costs import Costs, Objective, paired
from bayescbm.decide.decision import decision
from bayescbm.decide.policy import work_table
from bayescbm.decide.renewals import RenewalProcess, Renewals, TimedReplacements
from bayescbm.decide.search import Optimum, search
from bayescbm.decide.time_plan import Chart, TimePlan, evaluated
from bayescbm.decide.units import Units
from bayescbm.life.base import Life
from bayescbm.life.failure_ages import Failing, failing_share
from bayescbm.support import checks, rounding
from bayescbm.support.text import listed, number, percent

_TESTS = 32  # that are summed one by one. Euler and Maclaurin's formula gives the rest.
_SHORTER = np.geomspace(1e-3, 1, 200)  # shares of the fleet's wait, for a unit's own
_CLEARLY = 1.05  # the factor by which the fleet's wait must miss, for a unit to get its own
_HAIR = 1e-9  # of an interval, so that a test that has just been made is not due again


class HiddenCurve:
    """The cost rate, or the unavailability, of each interval between tests."""

    def __init__(self, life: Life, costs: Costs, objective: Objective) -> None:
        self.unit = UnitCycle(life, costs, objective)
        self._uptime = self.unit.whole_uptime()

    def __call__(self, intervals: np.ndarray) -> np.ndarray:
        """Give the loss as (draw, interval). Intervals may be infinite."""
        return np.hstack([self._loss(interval) for interval in intervals])

    def _loss(self, interval: float) -> np.ndarray:
        unit, costs, rate = self.unit, self.unit.costs.drawn(self._uptime.shape), self.unit.rate
        if math.isinf(interval):
            down = 1 - rate * self._uptime if rate else np.ones_like(self._uptime)
            return costs.downtime_cost * down if unit.objective == "cost" else down
        begun = self._uptime / interval + (excess := self._excess(interval))  # intervals in a cycle
        worth, repair, hidden = (
            math.exp(-rate * interval),
            unit.costs.failure_duration,
            interval * excess,
        )
        found: np.ndarray | float = 1.0
        if rate:
            length = begun * -math.expm1(-rate * interval) / rate
            hidden, found = np.maximum(length - self._uptime, 0), np.maximum(1 - rate * length, 0)
            repair = -math.expm1(-rate * repair) / rate
        down = hidden + found * repair
        spent = (
            costs.inspection * worth * begun + costs.failure * found + costs.downtime_cost * down
        )
        return (spent if unit.objective == "cost" else down) / (self._uptime + down)

    def _excess(self, interval: float) -> np.ndarray:
        """Give the sum of survival over all tests from age 0, less its integral in intervals."""
        alive = self.unit.survival(interval * np.arange(1.0, _TESTS + 2))
        rest = alive[:, -2] / 2 + (alive[:, -3] - alive[:, -1]) / 24
        summed = 1 + alive[:, :-2].sum(axis=1) + rest
        return (summed[:, None] - self.unit.uptime(np.array([_TESTS * interval])) / interval).clip(
            0, 1
        )


class _Tested(TimedReplacements):
    """Units are tested at whole intervals of their age, and replaced if found failed."""

    def __init__(self, units: Units, interval: float) -> None:
        super().__init__(units, lambda age, _: np.full(age.shape, np.inf))
        self.interval, self.planned = interval, None

    def _ended(
        self, ages: np.ndarray, lives: np.ndarray, waits: np.ndarray, clock: np.ndarray | float
    ) -> Renewals:
        jobs = super()._ended(ages, lives, waits, clock)
        lives = np.minimum(lives, 1e300)
        time = lives + _until_test(ages + lives, self.interval)
        tests = np.ceil(time / self.interval - _HAIR) if self.interval < np.inf else 0 * lives
        tests = tests.clip(max=1e15).astype(np.int64)
        return jobs._replace(time=time, inspections=tests, hidden_from=lives)


def _until_test(ages: np.ndarray, interval: float) -> np.ndarray:
    return (np.floor(ages / interval + _HAIR) + 1) * interval - ages


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FailureFinding(TimePlan):
    """A `Decision` whose one option is `interval`: the time between tests for a hidden failure.

    Attributes
    ----------
    target : float or None
        The unavailability that was asked for.
    capped : bool
        Whether that target set the interval.
    """

    label, idle, time_based = "Time between tests", "Never test", False

    target: float | None
    capped: bool
    downtime: HiddenCurve

    def unavailability(self, interval: ArrayLike | None = None) -> xr.DataArray:
        """Give the share of time spent failed, for each draw, at the best interval or another."""
        asked = self.best["interval"] if interval is None else interval
        return evaluated(self.downtime.unit.life, "cost", self.downtime, interval=asked)

    @property
    def chance_of_meeting(self) -> float | None:
        """The posterior probability that the unavailability is within the target, if one is set."""
        if self.target is None:
            return None
        return float((self.unavailability() <= self.target * (1 + 1e-6)).mean())

    def timetable(self, oldest: float = 0.0) -> Timetable:
        """Give the plan's dates: no planned replacement, and tests at the best interval."""
        return Timetable(math.inf, tested=self.best["interval"])

    def wait(self, age: np.ndarray, clock: np.ndarray) -> np.ndarray:
        return np.full(age.shape, np.inf)

    def work_list(self, units: Units) -> pd.DataFrame:
        wait, caveats = _until_test(units.ages, self._interval_for(units)), self.caveats
        if math.isfinite(self.best["interval"]):
            wait, usual = self._own_waits(units, wait), wait
            caveats += _tested_sooner(units.last["unit"][wait < usual])
        return work_table(units.remaining, units.ages, "inspect", units.ages + wait, caveats)

    def _own_waits(self, units: Units, usual: np.ndarray) -> np.ndarray:
        """Shorten the wait of each unit that fails so readily that the fleet's is too long."""
        waits = usual[:, None] * _SHORTER
        failed = 1 - units.remaining.predictive().survival_values(waits)
        hidden = integrate.cumulative_trapezoid(failed, waits, initial=0)
        hidden += failed[:, :1] * waits[:, :1] / 2
        own, ratio = usual, conversion(self.time_unit, units.time_unit)
        if self.objective == "cost":
            # Time spent failed also puts off all that a position would otherwise cost.
            lost = max(self.costs.downtime_cost - self.expected, 0.0) * hidden / ratio
            rates = (self.costs.inspection + lost) / waits
            cheapest = usual * _SHORTER[rates.argmin(axis=1)]
            frailer = hidden[:, -1] / usual > _CLEARLY * float(self.unavailability().mean())
            own = np.where(frailer & (rates[:, -1] > _CLEARLY * rates.min(axis=1)), cheapest, usual)
        if self.target is None:
            return own
        shares = np.maximum.accumulate(hidden / waits, axis=1)
        within = usual * _SHORTER[np.maximum((shares <= self.target).sum(axis=1) - 1, 0)]
        return np.where(shares[:, -1] > _CLEARLY * self.target, np.minimum(own, within), own)

    def renewal_process(self, units: Units) -> RenewalProcess:
        process = _Tested(units, self._interval_for(units))
        process.downtimes = self.downtimes * conversion(self.time_unit, units.time_unit)
        process.caveats = self.caveats
        return process

    def _interval_for(self, units: Units) -> float:
        if units.renewal != self.renewal:
            raise ValueError(
                "Failure finding renews a unit that is found failed, and these assets are "
                "repaired. Use decide.overhaul, or fit a Weibull to the times between failures."
            )
        return self.best["interval"] * conversion(self.time_unit, units.time_unit)

    def chart(self) -> Chart:
        best, levels = self.best["interval"], {}
        if self.target is not None and self.objective == "availability":
            levels = {"Target": 1 - self.target}
        return Chart(self.label, 3 * (best if math.isfinite(best) else self.median_life), levels)

    @property
    def advice(self) -> str:
        if math.isinf(self.best["interval"]):
            return (
                f"Do not test: leaving a unit failed costs less than any interval. {self.outlook}"
            )
        reason = ", the longest that your target allows" if self.capped else ""
        text = f"Test every {self._chosen}{reason}, and renew a unit that is "
        text += f"found failed. The expected unavailability is {self._unavailable}."
        if self.target is not None and self.draws.size > 1:
            chance = percent(self.chance_of_meeting or 0.0)
            text += f" The chance that it is within {_share(self.target)} is {chance}."
        return f"{text} {self.outlook}" if self.objective == "cost" else text

    @property
    def _unavailable(self) -> str:
        shares = self.unavailability()
        low, high = np.quantile(shares, [0.05, 0.95])
        said = rounding.estimate(100 * float(shares.mean()), 100 * low, 100 * high, "%")
        return said.replace("(", "(90% interval ")

    @property
    def _leeway(self) -> tuple[float, float]:
        best, (early, late) = self.best["interval"], self.near_best
        if self.capped:  # a longer interval would miss the target
            return 0.8 * best, best
        return early, late if self.target is None else best

    def facts(self) -> Mapping[str, str]:
        facts = dict(super().facts())
        if self.objective != "cost":
            facts = {"Longest interval": facts["Best interval"]}
        facts["Expected unavailability"] = self._unavailable
        if self.target is not None:
            facts["Target"] = _share(self.target)
            facts["Chance that it is met"] = percent(self.chance_of_meeting or 0.0)
        return facts

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "unavailability": float(self.unavailability().mean()),
            "target": self.target,
            "chance_of_meeting": self.chance_of_meeting,
        }


@decision
def failure_finding(
    life: Life,
    costs: Costs | None = None,
    unavailability: float | None = None,
    *,
    confidence: float | None = None,
    tail: float | None = None,
) -> FailureFinding:
    """Find how often to test for a hidden failure: the cheapest interval, or one for a target.

    A test takes no time and misses nothing. A unit is renewed only if the test finds it failed.

    Parameters
    ----------
    life : Life
        The life of a new unit, from `Fit.life`.
    costs : Costs, optional
        `inspection` is a test, `failure` a renewal, and `downtime_cost` is for each unit of time
        spent failed or in repair. No working unit is replaced, so `preventive` plays no part.
    unavailability : float, optional
        The greatest share of time that a unit may spend failed or in repair, such as 0.05. With a
        cost of `inspection`, the cheapest interval that meets it is chosen, and else the longest.
    confidence : float, optional
        The chance with which to meet that target. Left out, the posterior mean meets it.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    FailureFinding
        A `Decision` with ``best == {"interval": ...}``. An infinite one means never to test.
        Without a cost of `inspection`, its objective is availability.

    Notes
    -----
    A target that repairs alone exceed is refused. If a share of units never fails, the figures are
    for those that can.
    """
    life, costs, target = checked_life(life), costs or Costs(0, 0), unavailability
    _check(costs, target, confidence)
    if tail is not None and not costs.inspection:
        raise ValueError(
            "tail chooses among costs, and here the target alone sets the interval. For caution "
            "about the target, state a confidence."
        )
    life, costs = paired(life, costs, DRAWS)
    if (never := 1 - failing_share(life)).max() > 1e-9:
        life = Failing(life)
        if never.mean() > 1e-3:
            life.caveats = (*life.caveats, _some_never_fail(never.mean()))
    curve = downtime = HiddenCurve(life, costs, "availability")
    median, latest = downtime.unit.median, math.inf
    if target is not None:
        latest = _longest(downtime, target, confidence)
    if costs.inspection:
        curve = HiddenCurve(life, costs, "cost")
        found = search(
            curve, min(3 * median, latest) * np.geomspace(1e-3, 1, 30), latest, tail=tail
        )
    else:
        tried = latest * np.linspace(0.1, 2, 20)
        found = Optimum(latest, (latest, latest), tried, curve(tried))
    # A unit stays until it fails, so every interval leans on the whole life.
    fields = fields_of(curve.unit, "interval", curve, found, median)
    capped = target is not None and found.best == latest
    plan = FailureFinding(**fields, target=target, capped=capped, downtime=downtime)
    # A target moves with the data, and can force a dearer plan, so information has no price then.
    free = target is None or (
        costs.inspection and not capped and (plan.chance_of_meeting or 0) > 0.98
    )
    return plan if free else replace(plan, informed=plan.informed * np.nan)


def _check(costs: Costs, target: float | None, confidence: float | None) -> None:
    if confidence is not None:
        checks.probability("confidence", confidence)
    if target is None:
        if confidence is not None:
            raise ValueError("confidence is the chance of meeting a target. State unavailability.")
        if not (costs.inspection and costs.downtime_cost):
            raise ValueError(
                "State the unavailability to meet, such as 0.05, or costs with inspection (a test) "
                "and downtime_cost (each unit of time spent failed) above 0."
            )
    elif not 0 < checks.finite("unavailability", target) < 1:
        raise ValueError(f"unavailability must lie between 0 and 1, such as 0.05, not {target!r}.")
    elif not costs.inspection and (costs.downtime_cost or costs.discount_rate):
        name = "downtime_cost" if costs.downtime_cost else "discount_rate"
        raise ValueError(
            f"A {name} counts only beside the cost of a test. State inspection, or leave it out."
        )


def _longest(downtime: HiddenCurve, target: float, confidence: float | None) -> float:
    """Give the interval at which the unavailability first reaches the target."""

    def reached(interval: float) -> float:
        shares = downtime(np.array([interval]))
        return float(shares.mean() if confidence is None else np.quantile(shares, confidence))

    interval = target * downtime.unit.median
    if (floor := reached(1e-9 * interval)) >= target:
        raise ValueError(
            f"An unavailability of {_share(target)} cannot be met by any interval: even with "
            f"constant testing it is {_share(floor)}, as each repair takes its failure_duration."
        )
    while reached(interval) > target:
        interval /= 4
    while reached(1.5 * interval) < target:
        interval *= 1.5
    ends = interval, 1.5 * interval
    return float(optimize.brentq(lambda x: reached(x) - target, *ends, xtol=1e-10 * interval))


def _share(value: float) -> str:
    return f"{number(100 * value)}%"


def _some_never_fail(share: float) -> Caveat:
    return Caveat(
        "assumption",
        f"About {percent(share)} of units never fail under this model, so in the long run every "
        "position would hold one and no test would seem needed. These figures are for the units "
        "that can fail, which errs on the safe side.",
        "If every unit can fail in the end, fit a model without a `share`.",
    )


def _tested_sooner(names: pd.Series) -> tuple[Caveat, ...]:
    finding = (
        f"The plan's interval suits a fleet of all ages, and is too long for {listed(names, 5)}, "
        "so the list tests them sooner. The plan's cost, the spares and the plant leave out such "
        "further tests."
    )
    remedy = "Make the list again after each test, or replace old units by age."
    return (Caveat("assumption", finding, remedy),) if len(names) else ()
