"""The result of choosing among options over posterior draws."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import gathered
from bayescbm.decide import cost_sensitivity
from bayescbm.decide.costs import Costs, Objective, objective_of
from bayescbm.decide.policy import Policy
from bayescbm.decide.search import checked_tail, expected
from bayescbm.life.base import DRAWS, Life
from bayescbm.support import checks, rounding
from bayescbm.support.display import html_card
from bayescbm.support.text import listed, per, percent

_AROUND = np.geomspace(1 / 8, 8, 121)  # factors on a lone option, to try it under other costs


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Advice(ABC):
    """A result that can be put in plain words, which is what printing it gives."""

    time_unit: str | None = None
    caveats: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "caveats", gathered(self.caveats))

    @property
    @abstractmethod
    def advice(self) -> str:
        """The advice in plain words."""

    @abstractmethod
    def facts(self) -> Mapping[str, str]:
        """List the figures behind the advice, for a table."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Give the main results as plain values."""

    def __repr__(self) -> str:
        return "\n".join([self.advice, *(f"Caution: {caveat}" for caveat in self.caveats)])

    def _repr_html_(self) -> str:
        facts = pd.Series(self.facts()).to_frame("")
        return html_card(self.advice, [facts], [], self.caveats)


class Recipe(NamedTuple):
    """The call that made a decision, and the argument that held its `Costs`."""

    function: Callable[..., "Decision"]
    arguments: dict[str, Any]
    holder: str

    @property
    def costs(self) -> Costs:
        """The costs as they were given."""
        return self.arguments[self.holder]

    def again(self, costs: Costs, tail: float | None) -> "Decision":
        """Make the decision under other costs, or with other caution."""
        return self.function(**self.arguments | {self.holder: costs, "tail": tail})


def decision[**P, D: Decision](function: Callable[P, D]) -> Callable[P, D]:
    """Mark a function that takes `tail`. Its result keeps that, and how to decide again."""
    signature = inspect.signature(function)

    @wraps(function)
    def decide(*args: P.args, **kwargs: P.kwargs) -> D:
        tail = checked_tail(kwargs.get("tail"))  # type: ignore[arg-type]
        kwargs["tail"] = tail
        plan, given = function(*args, **kwargs), signature.bind(*args, **kwargs).arguments
        holder = next((name for name, x in given.items() if isinstance(x, Costs)), None)
        recipe = Recipe(decide, dict(given), holder) if holder else None
        return replace(plan, tail=tail, recipe=recipe)

    return decide


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decision(Advice, Policy):
    """The option with the best posterior mean objective, and how sure that is.

    Printing it gives the advice. It is also a policy, which the work list, spares and plant follow.

    Attributes
    ----------
    best : dict
        The chosen value of each option. An infinite age means run to failure.
    objective : {"cost", "availability"}
        The long-run cost rate, to be lowered, or the availability, to be raised.
    surface : DataArray
        The objective of every option that was searched, for each draw.
    tail : float or None
        If given, the options were ranked by the mean of this worst share of the draws.
    caveats : tuple of str
        What the fit, or the search, warns of.
    """

    best: dict[str, Any]
    objective: Objective = "cost"
    surface: xr.DataArray
    evaluate: Callable[..., xr.DataArray]  # the objective of any option, for each draw
    informed: xr.DataArray  # the best objective that each draw allows, were it known to be true
    basis: Life | None = None  # the life of a new unit in each of those draws, where it is kept
    tail: float | None = None
    neutral: dict[str, Any] | None = None  # under a tail, the options that are best on average
    recipe: Recipe | None = None

    def at(self, **options: Any) -> xr.DataArray:
        """Give the objective for each draw. Options that are left out keep their best value."""
        if unknown := options.keys() - self.best.keys():
            raise ValueError(f"There is no option {listed(unknown)}, only {listed(self.best)}.")
        return self.evaluate(**self.best | options)

    def wait(self, age: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """Give the running time until units of some ages reach the best `age`."""
        if "age" not in self.best:
            raise ValueError(
                f"This decision chose {listed(self.best)}, which does not say when to replace a "
                "unit. Name its option `age`, or put your rule in a bayescbm.extend.Policy."
            )
        return self.best["age"] - age

    def rivals(self) -> list[xr.DataArray]:
        """Give the objective, for each draw, of the options that more data could make the best."""
        return [self.surface]

    @cached_property
    def draws(self) -> xr.DataArray:
        """The objective of the best option, for each draw."""
        return self.at()

    @property
    def expected(self) -> float:
        """The posterior mean objective of the best option."""
        return float(self.draws.mean())

    def interval(self, mass: float = 0.9) -> tuple[float, float]:
        """Give the equal-tailed credible interval of the best option's objective."""
        low, high = np.quantile(self.draws, checks.tails(mass))
        return float(low), float(high)

    def band(self, mass: float = 0.9) -> pd.DataFrame:
        """Give the `mean`, `lower` and `upper` of the objective for every option searched."""
        over = [dim for dim in ("chain", "draw") if dim in self.surface.dims]
        surface = self.surface if over else self.surface.expand_dims("draw")
        over = over or ["draw"]
        edges = surface.quantile(checks.tails(mass), over, skipna=False)
        lower, upper = (edges.isel(quantile=i, drop=True) for i in (0, 1))
        mean = surface.mean(over)
        return xr.Dataset({"mean": mean, "lower": lower, "upper": upper}).to_dataframe()

    @property
    def evpi(self) -> float:
        """The expected value of perfect information: the most that any further data could gain.

        It is NaN where it cannot be priced, as under a cap or a target.
        """
        return float(self.gain(self.informed, self._incautious).clip(min=0).mean(skipna=False))

    @property
    def tail_mean(self) -> float:
        """The mean objective of the best option over the worst `tail` of the draws."""
        return self.score(self.draws)

    @property
    def cost_of_caution(self) -> float:
        """What the choice by `tail` loses on average, against the best plan on average."""
        return max(float(self.gain(self._incautious, self.draws).mean()), 0.0)

    def failure_cost_range(self) -> tuple[float, float]:
        """Give the costs of a failure between which this plan stays within 1% of the best one.

        Other uncertain costs are at their means. Both ends are NaN if there is no such range, or
        if the decision prices no other option.
        """
        if not self._is_repriced or not (plain := self._at_mean_costs).recipe:
            return math.nan, math.nan
        advised = plain if plain is self else replace(plain, best=self.best)
        cost = plain.recipe.costs.failure or plain.recipe.costs.preventive_total
        losses, slopes = advised.cost_slope("failure")
        losses = losses + (cost - plain.recipe.costs.failure) * slopes
        return cost_sensitivity.failure_cost_range(losses, slopes, cost, self.tail)

    def value_of_knowing(self) -> dict[str, float]:
        """Give the expected gain from knowing for certain the `life`, the `costs`, or `both`."""
        if not self._is_repriced or not self.recipe or not self.recipe.costs.uncertain:
            return {"life": self.evpi, "costs": 0.0 * self.evpi, "both": self.evpi}
        plain = self._at_mean_costs
        if math.isnan(plain.evpi):
            return dict.fromkeys(("life", "costs", "both"), math.nan)
        of_costs = cost_sensitivity.value_of_knowing_costs(plain, self.recipe.costs)
        return {"life": plain.evpi, "costs": of_costs, "both": self.evpi}

    def cost_slope(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Give the losses of `option_losses`, and their rise for each unit of one exact cost."""
        return cost_sensitivity.cost_slope(self, name)

    def option_losses(self, other: "Decision") -> tuple[np.ndarray, np.ndarray]:
        """Cost the same options here and under another's costs, as (draw, option), best first."""
        grid = {str(x): self.surface[x].to_numpy() for x in self.surface.dims if x not in DRAWS}
        if len(grid) == 1:
            ((name, tried),) = grid.items()
            near = self.best[name] * _AROUND
            near = near[(near > 0) & (near < tried.max())]
            if near.size:
                tried = tried[(tried < near[0]) | (tried > near[-1])]
            grid = {name: np.union1d(tried[tried > 0], near)}
        return side_by_side([[x.at(**self.best), x.at(**grid)] for x in (self, other)])

    @property
    def _is_repriced(self) -> bool:
        """Whether other costs could make another of its options the best."""
        return self.objective == "cost" and self.surface.size > self.draws.size

    @cached_property
    def _at_mean_costs(self) -> "Decision":
        """The decision on average, were each cost known to be its mean."""
        if self.recipe is None or not (self.tail or self.recipe.costs.uncertain):
            return self
        return self.recipe.again(self.recipe.costs.at_means(), None)

    @cached_property
    def _incautious(self) -> xr.DataArray:
        """The objective of the plan that is best on average, for each draw."""
        if self.tail is None:
            return self.draws
        return self.at(**self.neutral or self._at_mean_costs.best)

    def score(self, values: xr.DataArray) -> float:
        """Give the figure by which an option is ranked, from its objective in each draw."""
        losses = objective_of(np.ravel(values), self.objective)
        return float(objective_of(expected(losses, 0, self.tail), self.objective))

    @property
    def caution(self) -> str:
        """What choosing by the tail gains and costs, as a sentence to go before another."""
        if self.tail is None:
            return ""
        worst = f"the worst {percent(self.tail)} of cases"
        ours, theirs = self.tail_mean, self.score(self._incautious)
        if math.isclose(ours, theirs, rel_tol=1e-6):
            return f"Guarding against {worst} changes nothing, so the caution costs nothing. "
        return (
            f"This guards against {worst}, where the {self.objective} averages "
            f"{self.figure(ours)} and would otherwise average {self.figure(theirs)}. On average "
            f"the caution costs {self._amount(self.cost_of_caution)}. "
        )

    def _amount(self, gain: float) -> str:
        if self.objective == "cost":
            return f"{rounding.rough(gain)} {per(self.time_unit)}"
        return f"{rounding.rough(100 * gain)} percentage points"

    def gain(self, option: xr.DataArray, baseline: xr.DataArray) -> xr.DataArray:
        """Give how much better one objective is than another."""
        return baseline - option if self.objective == "cost" else option - baseline

    @property
    def advice(self) -> str:
        """The advice in plain words."""
        options = ", ".join(f"{name} {value:.4g}" for name, value in self.best.items())
        return f"Choose {options}. {self.outlook}"

    @property
    def outlook(self) -> str:
        """The expected objective and its interval, as a sentence."""
        low, high = map(self.figure, self.interval())
        subject = "The expected cost" if self.objective == "cost" else "The expected availability"
        spread = f" (90% interval {low} to {high})" if low != high else ""
        return f"{self.caution}{subject} is {self.stated(self.expected)}{spread}."

    def figure(self, value: float) -> str:
        """Write a value of the objective, to the digits that its 90% interval supports."""
        if self.objective == "cost":
            return rounding.figure(value, self._width)
        return f"{rounding.availability(value, self._width)}%"

    def stated(self, value: float) -> str:
        """Write a value of the objective with its unit."""
        unit = f" {per(self.time_unit)}" if self.objective == "cost" else ""
        return self.figure(value) + unit

    def setting(self, option: str) -> str:
        """Write an option's best value, rounded only so far that it still does as well."""
        best = self.best[option]
        low, high = self._leeway or (best, best)
        return rounding.exact(rounding.within(best, low, high, 2 if self._width else 3))

    @property
    def _leeway(self) -> tuple[float, float] | None:
        """The values of a lone option that may stand for the best one."""
        return None

    @cached_property
    def _width(self) -> float:
        low, high = self.interval()
        return high - low

    def facts(self) -> Mapping[str, str]:
        """List the figures behind the advice, for a table."""
        spread = " to ".join(self.figure(edge) for edge in self.interval())
        facts = {
            f"Expected {self.objective}": self.stated(self.expected),
            "Its 90% interval": spread if self._width else "none: the model's values are known",
        }
        if self.tail is not None:
            facts[f"Mean of the worst {percent(self.tail)} of cases"] = self.stated(self.tail_mean)
            facts["What the caution costs on average"] = self._amount(self.cost_of_caution)
        if not np.isnan(self.evpi):
            facts["Value of perfect information"] = self._amount(self.evpi)
        return facts

    def to_dict(self) -> dict[str, Any]:
        """Give the main results as plain values."""
        cautious = ("tail", "tail_mean", "cost_of_caution") if self.tail else ()
        return {
            "best": dict(self.best),
            "expected": self.expected,
            "objective": self.objective,
            "interval": list(self.interval()),
            "evpi": self.evpi,
        } | {name: getattr(self, name) for name in cautious}


def side_by_side(objectives: list[list[xr.DataArray]]) -> tuple[np.ndarray, np.ndarray]:
    """Lay two lists of objectives out as (draw, option), without the options that have no end."""
    draws = objectives[0][0].size
    here, there = (
        np.hstack(
            [x.transpose(*DRAWS, ..., missing_dims="ignore").values.reshape(draws, -1) for x in xs]
        )
        for xs in objectives
    )
    kept = np.isfinite(here + there).all(axis=0)
    kept[0] = True
    return here[:, kept], there[:, kept]
