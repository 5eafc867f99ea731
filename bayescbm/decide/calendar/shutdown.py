"""Replacement at shutdowns: failures are mended at once, and planned work waits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescbm.decide.calendar.phases import ShutdownCurve
from bayescbm.decide.calendar.plan import CalendarReplacement, fields_of, replaced_unit
from bayescbm.decide.calendar.timetable import Timetable
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Objective
from bayescbm.decide.search import Found, search
from bayescbm.life.base import Life
from bayescbm.support import checks
from bayescbm.support.text import span

_COARSE = (
    "Shutdowns are so far apart, beside the spread of lives, that these figures are rough. "
    "Check that `every` is in the data's unit of time."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ShutdownReplacement(CalendarReplacement):
    """A `Decision` whose one option is `age`: from then on, a unit is replaced at a shutdown.

    Attributes
    ----------
    every : float
        The running time between shutdowns.
    """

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

    @property
    def _leeway(self) -> tuple[float, float]:
        # Rounding must not move the age across a whole period, which would be another plan.
        turn = float(Timetable(self.best["age"], self.every, self.every).wait(0.0))
        return max(self.near_best[0], 1.0001 * (turn - self.every)), min(self.near_best[1], turn)

    def facts(self) -> Mapping[str, str]:
        return {**super().facts(), "Shutdowns come every": span(self.every, self.time_unit)}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"every": self.every}


def shutdown_replacement(
    life: Life,
    costs: Costs,
    every: float,
    *,
    objective: Objective = "cost",
    first: float | None = None,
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

    Returns
    -------
    ShutdownReplacement
        A `Decision` with ``best == {"age": ...}``. An infinite age means run to failure.
    """
    every = checks.positive("every", every)
    first = None if first is None else checks.non_negative("first", first)
    curve = ShutdownCurve(unit := replaced_unit(life, costs, objective), every)
    ages = np.append(unit.late * np.geomspace(0.02, 5, 56), every * np.arange(curve.periods + 1))
    found = _untied(curve, search(curve, ages))
    fields = fields_of(unit, "age", curve, found, max(found.best + every / 2, every))
    if every / curve.cells > unit.spread:
        fields["caveats"] += (_COARSE,)
    return ShutdownReplacement(**fields, every=every, first=first)


def _untied(curve: ShutdownCurve, found: Found) -> Found:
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
    least, means = curve(np.array([found.best])).mean(), curve(ages).mean(axis=0)
    if not (ages := ages[means <= least * (1 + 1e-7)]).size:
        return found
    risk = 1 - unit.life.predictive().survival_values(ages + every)
    stake = unit.costs.failure_total if unit.objective == "cost" else unit.costs.failure_duration
    return found._replace(best=float(ages[stake * risk <= least * every].max(initial=ages[0])))
