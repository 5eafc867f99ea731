"""Decisions whose one option is a time: an age or an interval."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.caveats import Caveat
from bayescbm.decide.costs import Costs, Objective, objective_of
from bayescbm.decide.decision import Decision
from bayescbm.decide.extrapolation import beyond_the_data
from bayescbm.decide.search import Loss, Optimum, where_draws_choose
from bayescbm.decide.units import Units
from bayescbm.life.base import DRAWS, Life
from bayescbm.support import rounding
from bayescbm.support.text import percent


class Chart(NamedTuple):
    """How a plan's curve is drawn: the option's name, how far it runs, and a level to beat."""

    label: str
    end: float
    levels: Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimePlan(Decision):
    """A `Decision` whose one option is an age or an interval. An infinite one means never.

    Attributes
    ----------
    near_best : (float, float)
        The values of the option whose expected cost, or downtime, is within 1% of the best.
    """

    label: ClassVar[str]  # the option, in words
    idle: ClassVar[str] = "Run to failure"  # the policy of never acting
    renewal: ClassVar[str] = "replace"  # as for the `Units` that it was costed for

    near_best: tuple[float, float]
    median_life: float
    costs: Costs

    @property
    def option(self) -> str:
        """The name of the option."""
        return next(iter(self.best))

    @cached_property
    def never(self) -> xr.DataArray:
        """The objective of doing no planned work at all, for each draw."""
        return self.at(**{self.option: math.inf})

    def rivals(self) -> list[xr.DataArray]:
        return refined(self, self.option)

    def caveats_for(self, units: Units) -> tuple[str, ...]:
        if units.renewal == self.renewal:
            return self.caveats
        repaired = units.renewal == "overhaul"
        mismatch = Caveat(
            "assumption",
            f"These units are {'repaired' if repaired else 'replaced'} when they fail, and the "
            "plan was costed for units that are not. Its times are followed, but they are not the "
            "best, and its cost does not hold.",
            f"Use decide.{'overhaul' if repaired else 'age_replacement'} with this fit.",
        )
        return (*self.caveats, mismatch)

    def chart(self) -> Chart:
        """Say how `plots.cost_curve` is to frame the curve."""
        best, end = self.best[self.option], 3 * self.median_life
        if math.isfinite(best):
            end = max(min(2 * self.median_life, 6 * best), 1.6 * best)
        return Chart(self.label, end, {self.idle: float(self.never.mean())})

    def facts(self) -> Mapping[str, str]:
        best, near = self.best[self.option], rounding.near_best(self.near_best, self.time_unit)
        return {
            f"Best {self.option}": "never" if math.isinf(best) else self._chosen,
            f"{self.option.capitalize()}s within 1% of the best": near,
            **super().facts(),
        }

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"near_best": self.near_best}

    @property
    def _chosen(self) -> str:
        return rounding.timed(self.setting(self.option), self.time_unit)

    @property
    def _leeway(self) -> tuple[float, float]:
        return self.near_best


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReplacementPlan(TimePlan):
    """A plan that replaces failed units at once, and working ones on time."""

    @property
    def run_to_failure(self) -> float:
        """The expected objective of replacing only at failure."""
        return float(self.never.values.mean())

    @property
    def saving(self) -> float:
        """The expected gain over running to failure, in the objective's units."""
        return float(self._savings.mean())

    @property
    def chance_of_saving(self) -> float:
        """The posterior probability that the plan beats running to failure."""
        return float((self._savings > 0).mean())

    @cached_property
    def _savings(self) -> np.ndarray:
        return np.asarray(self.gain(self.draws.variable, self.never.variable))  # type: ignore[arg-type]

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

    @property
    def _odds(self) -> str:
        if self.draws.size == 1:
            return ""
        return f"; the chance that the plan does better is {percent(self.chance_of_saving)}"


def plan_fields(
    life: Life,
    costs: Costs,
    objective: Objective,
    option: str,
    loss: Loss,
    found: Optimum,
    median_life: float,
    reached: float,
    least: np.ndarray | None = None,
) -> dict[str, Any]:
    """Give a `TimePlan`'s fields from its search. It leans on how units behave at age `reached`.

    `least` is each draw's own least loss, where that is known better than from the search.
    """
    return {
        "best": {option: found.best},
        "neutral": None if found.neutral is None else {option: found.neutral},
        "objective": objective,
        "surface": labelled(life, objective, found.losses, **{option: found.values}),
        "evaluate": partial(evaluated, life, objective, loss),
        "informed": labelled(life, objective, found.losses.min(axis=1) if least is None else least),
        "basis": life,
        "time_unit": life.time_unit,
        "caveats": (*life.caveats, *beyond_the_data(reached, life.oldest, life.time_unit)),
        "near_best": found.near_best,
        "median_life": median_life,
        "costs": costs,
    }


def evaluated(
    life: Life, objective: Objective, loss: Loss, from_zero: bool = False, /, **option: ArrayLike
) -> xr.DataArray:
    """Give the objective for each draw, at one value of the option or at a list of them."""
    ((name, given),) = option.items()
    asked = np.asarray(given, dtype=float)
    if asked.ndim > 1 or not np.all(asked >= 0 if from_zero else asked > 0):
        least = "0 or more" if from_zero else "above 0"
        raise ValueError(f"{name} must be {least}, or a list of such values, not {given!r}.")
    losses = loss(np.atleast_1d(asked))
    if asked.ndim:
        return labelled(life, objective, losses, **{name: asked})
    return labelled(life, objective, losses[:, 0])


def labelled(
    life: Life, objective: Objective, loss: np.ndarray, **extra: ArrayLike
) -> xr.DataArray:
    """Turn losses, whose first axis runs over all the draws, into a labelled objective."""
    values = objective_of(loss, objective).reshape((*life.shape, *loss.shape[1:]))
    return life.labelled(values, **extra)


def refined(decision: Decision, option: str) -> list[xr.DataArray]:
    """Give the `rivals` of a continuous option, which a trial moves by less than a search steps."""
    surface = decision.surface.transpose(*DRAWS, option, missing_dims="ignore")
    losses = objective_of(surface.to_numpy(), decision.objective).reshape(-1, surface.shape[-1])
    values = where_draws_choose(surface[option].to_numpy(), losses, 80)
    return [surface, decision.draws, *([decision.at(**{option: values})] if values.size else [])]
