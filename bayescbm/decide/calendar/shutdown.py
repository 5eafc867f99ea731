"""Replacement at shutdowns: failures are mended at once, and planned work waits.

A cycle runs from one planned replacement to the next. A unit that replaces a failed one starts at
some phase between two shutdowns, which sets the age at which its own turn comes. The mean number
fitted at each phase solves a linear system.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.time_units import conversion
from bayescbm.decide.calendar.cycles import Totals, UnitCycle, cubic, every_other, extrapolated
from bayescbm.decide.calendar.plan import CalendarReplacement, Timetable, fields_of, replaced_unit
from bayescbm.decide.costs import Costs, Objective
from bayescbm.decide.decision import decision
from bayescbm.decide.search import Optimum, expected, search
from bayescbm.decide.time_plan import Chart, evaluated
from bayescbm.decide.units import Units
from bayescbm.life.base import Life
from bayescbm.numerics.compiling import compiled
from bayescbm.numerics.quadrature import gauss_legendre
from bayescbm.support import checks
from bayescbm.support.text import span

_COARSE = Caveat(
    "precision",
    "Shutdowns are so far apart, beside the spread of lives, that these figures are rough.",
    "Check that `every` is in the data's unit of time.",
)
_MOST_PERIODS = 24  # a unit that has run for so many has forgotten its phase
_ALMOST = 1 - 1e-9  # ends a cycle in which no unit ever reaches its planned replacement


class ShutdownCurve:
    """The loss of each age from which a unit is replaced at the next shutdown."""

    def __init__(self, unit: UnitCycle, every: float) -> None:
        self.unit, self.every = unit, every
        self.periods = min(math.ceil(unit.longest / every), _MOST_PERIODS)
        coarseness = every / unit.spread
        self.cells = 8 if coarseness < 0.2 else min(max(2 * math.ceil(3 * coarseness), 16), 64)

    def __call__(self, ages: np.ndarray) -> np.ndarray:
        """Give the loss as (draw, age). Ages may be 0, or infinite."""
        loss = self.unit.run_to_failure.repeat(ages.size, axis=1)
        # The loss jumps just past each whole period, where new units get one more.
        periods = np.maximum(np.ceil(ages / self.every - 1e-9), 1)
        for period in np.unique(periods[periods <= self.periods]).astype(int):
            places = (ages[periods == period] / self.every - period + 1) * self.cells / 2
            loss[:, periods == period] = cubic(self._table[:, period - 1], places)
        if (far := np.isfinite(ages) & (periods > self.periods)).any():
            loss[:, far] = self._evenly_phased(ages[far], periods[far])
        return loss

    @cached_property
    def _table(self) -> np.ndarray:
        """The loss as (draw, period, age), at ages evenly spaced over each period."""
        step = self.every / self.cells
        nodes = self.unit.kept_until(step * np.arange((self.periods + 1) * self.cells + 1))
        fine = self._on_grid(nodes, self.cells, 2)
        return extrapolated(fine, self._on_grid(every_other(nodes), self.cells // 2, 1))

    def _on_grid(self, nodes: Totals, cells: int, stride: int) -> np.ndarray:
        means = self.unit.cell_means(nodes, self.every / cells)
        onward = self.unit.delay * _ALMOST
        totals = _sweep(np.stack(nodes, axis=1), np.stack(means, axis=1), cells, stride, onward)
        return self.unit.loss(Totals(*totals))

    def _evenly_phased(self, ages: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Give the loss if failures are as likely at one phase as at another."""
        first, onward = self.unit.kept_until(periods * self.every), self.unit.delay * _ALMOST
        early, late = map(self.unit.kept_until, gauss_legendre(ages, ages + self.every, 2)[0].T)
        later = Totals(*((x + y) / 2 for x, y in zip(early, late, strict=True)))
        fitted = onward * first.failed / (1 - onward * later.failed)
        return self.unit.loss(Totals(*(x + fitted * y for x, y in zip(first, later, strict=True))))


@compiled
def _sweep(
    nodes: np.ndarray, means: np.ndarray, cells: int, stride: int, onward: float
) -> np.ndarray:
    """Give a cycle's `Totals` as (total, draw, period, age), from arrays of (draw, total, age).

    Raising the age by one step gives the units of one phase another period. That changes one column
    of the system, so its inverse is updated (Sherman and Morrison) and never solved afresh.
    """
    periods = means.shape[2] // cells - 1
    totals = np.empty((3, len(nodes), periods, cells // stride + 1))
    after, column, source = np.empty(cells), np.empty(cells), np.empty(cells)
    for draw in range(len(nodes)):
        own, mean = nodes[draw], means[draw]
        # visits[j, i]: the units fitted at phase i, in all, for each one fitted at phase j.
        visits, given = np.eye(cells), np.zeros(cells, dtype=np.int64)
        source[:] = 0.0
        for period in range(periods + 1):
            for step in range(cells + 1):
                if step:
                    phase = cells - step
                    for i in range(cells):
                        lag = period * cells + i - phase
                        before = mean[1, lag - 1] if lag > 0 else 0.0
                        column[i] = onward * (mean[1, lag] - before) if lag >= 0 else 0.0
                    _weighted_rows(visits, column, after)
                    leaving = max(1 - after[phase], 1e-12)
                    for j in range(cells):
                        share = visits[j, phase] / leaving
                        for i in range(cells):
                            visits[j, i] += share * after[i]
                    given[phase] += 1
                if period and step % stride == 0:
                    _weighted_rows(visits, source, after)
                    for kind in range(3):
                        total = own[kind, period * cells]
                        for i in range(cells):
                            total += after[i] * mean[kind, given[i] * cells - i - 1]
                        totals[kind, draw, period - 1, step // stride] = total
            for i in range(cells):
                at = period * cells + i
                source[i] += onward * (own[1, at + 1] - own[1, at])
    return totals


@compiled
def _weighted_rows(matrix: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    for j in range(len(weights)):
        weight = weights[j]
        for i in range(len(out)):
            out[i] += weight * matrix[j, i]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ShutdownReplacement(CalendarReplacement):
    """A `Decision` whose one option is `age`: from then on, a unit is replaced at a shutdown.

    Attributes
    ----------
    every : float
        The running time between shutdowns.
    """

    label = "Age from which to replace at a shutdown"

    every: float

    @property
    def rule(self) -> str:
        age, every = self.best["age"], span(self.every, self.time_unit)
        if math.isinf(age):
            return f"with shutdowns every {every}, no planned replacement is expected to do better."
        which = f"the units aged {self._chosen} or more" if age else "every unit"
        turn = Timetable(age, self.every, self.every).wait(0.0)
        return (
            f"At each shutdown, every {every}, replace {which}, so that one fitted at a shutdown "
            f"stays for {span(float(turn), self.time_unit)}. Replace failed ones at once."
        )

    def timetable(self, oldest: float = 0.0) -> Timetable:
        first = self.every if self.first is None else self.first
        return Timetable(self.best["age"], self.every, first)

    def work_list(self, units: Units) -> pd.DataFrame:
        table, ratio = super().work_list(units), conversion(self.time_unit, units.time_unit)
        dates = self.timetable().date(units.ages / ratio)
        table.insert(3, "shutdown", pd.array(np.where(np.isinf(dates), np.nan, dates), "Int64"))
        table.insert(4, "due_in", table["at"] - table["age"])
        return table

    def chart(self) -> Chart:
        usual = super().chart()
        return usual._replace(end=max(usual.end, 1.5 * self.median_life))

    @property
    def _assumed_start(self) -> str:
        return f"The next shutdown is taken to be {span(self.every, self.time_unit)} from now."

    @property
    def _leeway(self) -> tuple[float, float]:
        # Rounding must not move the age across a whole period, which would be another plan.
        turn = float(Timetable(self.best["age"], self.every, self.every).wait(0.0))
        return max(self.near_best[0], 1.0001 * (turn - self.every)), min(self.near_best[1], turn)

    def facts(self) -> Mapping[str, str]:
        return {**super().facts(), "Shutdowns come every": span(self.every, self.time_unit)}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"every": self.every}


@decision
def shutdown_replacement(
    life: Life,
    costs: Costs,
    every: float,
    *,
    objective: Objective = "cost",
    first: float | None = None,
    tail: float | None = None,
) -> ShutdownReplacement:
    """Find the age from which to replace a unit, when planned work must wait for a shutdown.

    Parameters
    ----------
    life : Life
        The life of a new unit, from `Fit.life`.
    costs : Costs
        `preventive` is a replacement at a shutdown, and `preventive_duration` is what that adds
        to the shutdown's length.
    every : float
        The running time between shutdowns. A failure does not move them.
    objective : {"cost", "availability"}
        Availability needs the two durations in `costs`, and ignores the money.
    first : float, optional
        The time from now to the next shutdown, for work lists and spares. By default, `every`.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    ShutdownReplacement
        A `Decision` with ``best == {"age": ...}``. An infinite age means run to failure.
    """
    every = checks.positive("every", every)
    first = None if first is None else checks.non_negative("first", first)
    curve = ShutdownCurve(unit := replaced_unit(life, costs, objective), every)
    ages = np.append(unit.late * np.geomspace(0.02, 5, 56), every * np.arange(curve.periods + 1))
    found = _untied(curve, search(curve, ages, tail=tail), tail)
    fields = fields_of(unit, "age", curve, found, max(found.best + every / 2, every))
    fields["evaluate"] = partial(evaluated, unit.life, objective, curve, True)  # 0 is every unit
    if every / curve.cells > unit.spread:
        fields["caveats"] += (_COARSE,)
    return ShutdownReplacement(**fields, every=every, first=first)


def _untied(curve: ShutdownCurve, found: Optimum, tail: float | None) -> Optimum:
    """Choose among ages that the long run cannot tell apart, because next to no unit fails.

    Units in service now may have any age, so it matters to them. Such a unit stays for another
    period only if the failure that it risks costs less than that period usually does.
    """
    unit, every = curve.unit, curve.every
    if math.isinf(found.best):
        return found
    periods = max(math.ceil(found.best / every - 1e-9), 1)
    if unit.kept_until(np.array([periods * every])).failed.mean() > 1e-4:
        return found
    ages = every * (periods - np.linspace(0.99, 0, 100))
    least, means = (expected(curve(x), 0, tail) for x in (np.array([found.best]), ages))
    if not (ages := ages[means <= least * (1 + 1e-7)]).size:
        return found
    risk = 1 - unit.life.predictive().survival_values(ages + every)
    stake = unit.costs.failure_total if unit.objective == "cost" else unit.costs.failure_duration
    return found._replace(best=float(ages[stake * risk <= least * every].max(initial=ages[0])))
