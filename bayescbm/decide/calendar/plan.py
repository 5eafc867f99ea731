"""What the decisions that go by the calendar have in common."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.decide.calendar.cells import Unit
from bayescbm.decide.calendar.timetable import Timetable
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Decision, Objective
from bayescbm.decide.extrapolation import beyond_the_data
from bayescbm.decide.search import Found, Loss
from bayescbm.life.base import Life, require_fleet_life
from bayescbm.life.failure_ages import failing_share
from bayescbm.support import rounding
from bayescbm.support.text import percent

DRAWS = 4000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalendarPlan(Decision):
    """A `Decision` with one option, whose work is done on set dates.

    Attributes
    ----------
    near_best : (float, float)
        The values of the option whose expected cost, or downtime, is within 1% of the best.
    """

    near_best: tuple[float, float]
    median_life: float
    costs: Costs

    @abstractmethod
    def timetable(self, oldest: float = 0.0) -> Timetable:
        """Give the plan's dates from now on, for a fleet whose `oldest` unit has this age."""

    @property
    def option(self) -> str:
        """The name of the option."""
        return next(iter(self.best))

    @cached_property
    def never(self) -> xr.DataArray:
        """The objective of doing no planned work at all, for each draw."""
        return self.at(**{self.option: math.inf})

    def facts(self) -> Mapping[str, str]:
        best, near = self.best[self.option], rounding.near_best(self.near_best, self.time_unit)
        return {
            f"Best {self.option}": "never" if math.isinf(best) else self._chosen,
            f"{self.option.capitalize()}s within 1% of the best": near,
            **super().facts(),
        }

    @property
    def _chosen(self) -> str:
        return rounding.timed(self.setting(self.option), self.time_unit)

    @property
    def _leeway(self) -> tuple[float, float]:
        return self.near_best

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"near_best": self.near_best}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalendarReplacement(CalendarPlan):
    """A plan that replaces failed units at once, and working ones on set dates."""

    first: float | None  # the running time from now until the first date, if it was stated

    @property
    @abstractmethod
    def rule(self) -> str:
        """What to do, in words."""

    @property
    def run_to_failure(self) -> float:
        """The expected objective of replacing only at failure."""
        return float(self.never.mean())

    @property
    def saving(self) -> float:
        """The expected gain over running to failure, in the objective's units."""
        return float(self.gain(self.draws, self.never).mean())

    @property
    def chance_of_saving(self) -> float:
        """The posterior probability that the plan beats running to failure."""
        return float((self.gain(self.draws, self.never) > 0).mean())

    @property
    def advice(self) -> str:
        if math.isinf(self.best[self.option]):
            return f"Run to failure: {self.rule} {self.outlook}"
        against = f"Running to failure gives {self.figure(self.run_to_failure)}"
        if self.draws.size > 1:
            against += f"; the chance that the plan does better is {percent(self.chance_of_saving)}"
        return f"{self.rule} {self.outlook} {against}."

    def facts(self) -> Mapping[str, str]:
        if math.isinf(self.best[self.option]):
            return super().facts()
        return dict(super().facts()) | {
            "Running to failure": self.stated(self.run_to_failure),
            "Chance that the plan beats it": percent(self.chance_of_saving),
        }

    def to_dict(self) -> dict[str, Any]:
        gains = {"saving": self.saving, "chance_of_saving": self.chance_of_saving}
        return super().to_dict() | {"run_to_failure": self.run_to_failure} | gains


def checked_life(life: Life) -> Life:
    """Give as many draws as a calendar's equations can afford, of a life that can end."""
    require_fleet_life(life)
    life = life.thin(DRAWS)
    if not failing_share(life).any():
        raise ValueError("Units with this life never fail, so there is nothing to plan.")
    return life


def replaced_unit(life: Life, costs: Costs, objective: Objective) -> Unit:
    """Check what a policy of planned replacement was given."""
    life = checked_life(life)
    if objective == "availability" and not (costs.preventive_duration and costs.failure_duration):
        raise ValueError("Availability needs preventive_duration and failure_duration above 0.")
    if objective == "cost" and not costs.preventive_total:
        raise ValueError("The preventive cost must be above 0, or replacing at once is free.")
    return Unit(life, costs, objective)


def fields_of(unit: Unit, option: str, loss: Loss, found: Found, reached: float) -> dict[str, Any]:
    """Give a `CalendarPlan`'s fields. It leans on how units behave at the age `reached`."""
    life, objective = unit.life, unit.objective
    reached = reached if math.isfinite(reached) else unit.median
    return {
        "best": {option: found.best},
        "objective": objective,
        "surface": _labelled(life, objective, found.losses, **{option: found.values}),
        "evaluate": partial(evaluated, life, objective, loss),
        "informed": _labelled(life, objective, found.losses.min(axis=1)),
        "basis": life,
        "time_unit": life.time_unit,
        "caveats": (*life.caveats, *beyond_the_data(reached, life.oldest, life.time_unit)),
        "near_best": found.near_best,
        "median_life": unit.median,
        "costs": unit.costs,
    }


def evaluated(life: Life, objective: Objective, loss: Loss, **option: ArrayLike) -> xr.DataArray:
    """Give the objective for each draw, at one value of the option or at a list of them."""
    ((name, given),) = option.items()
    asked = np.asarray(given, dtype=float)
    if asked.ndim > 1 or not np.all(asked >= 0 if name == "age" else asked > 0):
        least = "0 or more" if name == "age" else "above 0"
        raise ValueError(f"{name} must be {least}, or a list of such values, not {given!r}.")
    losses = loss(np.atleast_1d(asked))
    if asked.ndim:
        return _labelled(life, objective, losses, **{name: asked})
    return _labelled(life, objective, losses[:, 0])


def _labelled(
    life: Life, objective: Objective, loss: np.ndarray, **extra: ArrayLike
) -> xr.DataArray:
    shown = loss if objective == "cost" else 1 - loss
    return life.labelled(shown.reshape((*life.shape, *loss.shape[1:])), **extra)
