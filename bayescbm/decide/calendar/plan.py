"""What the decisions that go by the calendar have in common."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayescbm.caveats import Caveat
from bayescbm.decide.calendar.cycles import UnitCycle
from bayescbm.decide.costs import Costs, Objective, paired, require_stakes
from bayescbm.decide.search import Loss, Optimum
from bayescbm.decide.time_plan import ReplacementPlan, plan_fields
from bayescbm.decide.units import Units, require_renewed_life
from bayescbm.life.base import Life
from bayescbm.life.failure_ages import failing_share

DRAWS = 4000
_HAIR = 1e-9  # of an interval, so that rounding never moves work to the next date


class Timetable(NamedTuple):
    """Planned work is due from an `age`, and waits for one of the dates that come `every` so often.

    The first date is at the running time `first` from now. With `every` 0 no work waits. A plan
    for hidden failures has no such work, and its units are `tested` at intervals.
    """

    age: float
    every: float = 0.0
    first: float = 0.0
    tested: float = 0.0

    def date(self, ages: np.ndarray | float, clock: np.ndarray | float = 0.0) -> np.ndarray:
        """Give the date, counted from 1, for units that have these ages at the time `clock`."""
        # A unit that has just been fitted on one date is not replaced again on that date.
        due = clock + np.maximum(max(self.age, 1e3 * _HAIR * self.every) - ages, 0)
        return 1 + np.maximum(np.ceil((due - self.first) / self.every - _HAIR), 0)

    def wait(self, ages: np.ndarray | float, clock: np.ndarray | float = 0.0) -> np.ndarray:
        """Give the running time from `clock` until those units' planned replacement."""
        if not self.every:
            return np.maximum(self.age - ages, 0)
        return self.first + (self.date(ages, clock) - 1) * self.every - clock


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalendarReplacement(ReplacementPlan):
    """A plan that replaces failed units at once, and working ones on set dates."""

    first: float | None  # the running time from now until the first date, if it was stated

    @abstractmethod
    def timetable(self, oldest: float = 0.0) -> Timetable:
        """Give the plan's dates from now on, for a fleet whose `oldest` unit has this age."""

    @property
    @abstractmethod
    def rule(self) -> str:
        """What to do, in words."""

    @property
    @abstractmethod
    def _assumed_start(self) -> str:
        """Where the calendar is taken to stand, if `first` was not stated."""

    def wait(self, age: np.ndarray, clock: np.ndarray) -> np.ndarray:
        return self.timetable().wait(age, clock)

    def caveats_for(self, units: Units) -> tuple[str, ...]:
        caveats = super().caveats_for(units)
        if self.first is not None or units.all_new or math.isinf(self.best[self.option]):
            return caveats
        remedy = "If it is not, state the time until then as `first`."
        return (*caveats, Caveat("assumption", self._assumed_start, remedy))

    @property
    def advice(self) -> str:
        if math.isinf(self.best[self.option]):
            return f"Run to failure: {self.rule} {self.outlook}"
        against = f"Running to failure gives {self.figure(self.run_to_failure)}"
        return f"{self.rule} {self.outlook} {against}{self._odds}."


def checked_life(life: Life) -> Life:
    """Give as many draws as a calendar's equations can afford, of a life that can end."""
    require_renewed_life(life)
    life = life.thin(DRAWS)
    if not failing_share(life).any():
        raise ValueError("Units with this life never fail, so there is nothing to plan.")
    return life


def replaced_unit(life: Life, costs: Costs, objective: Objective) -> UnitCycle:
    """Check what a policy of planned replacement was given."""
    life, costs = paired(checked_life(life), costs, DRAWS)
    require_stakes(costs, objective)
    return UnitCycle(life, costs, objective)


def fields_of(
    unit: UnitCycle, option: str, loss: Loss, found: Optimum, reached: float
) -> dict[str, Any]:
    """Give a plan's fields. It leans on the age `reached`, or if never on the whole life."""
    reached = reached if math.isfinite(reached) else unit.median
    stakes = unit.life, unit.costs, unit.objective
    return plan_fields(*stakes, option, loss, found, unit.median, reached)
