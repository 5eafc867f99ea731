"""The result of choosing among options over posterior draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import gathered
from bayescbm.decide.costs import Objective
from bayescbm.decide.policy import Policy
from bayescbm.life.base import Life
from bayescbm.support import checks, rounding
from bayescbm.support.display import html_card
from bayescbm.support.text import listed, per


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
    caveats : tuple of str
        What the fit, or the search, warns of.
    """

    best: dict[str, Any]
    objective: Objective = "cost"
    surface: xr.DataArray
    evaluate: Callable[..., xr.DataArray]  # the objective of any option, for each draw
    informed: xr.DataArray  # the best objective that each draw allows, were it known to be true
    basis: Life | None = None  # the life of a new unit in each of those draws, where it is kept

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
        return float(self.gain(self.informed, self.draws).clip(min=0).mean(skipna=False))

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
        return f"{subject} is {self.stated(self.expected)}{spread}."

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
        worth = f"{rounding.rough(self.evpi)} {per(self.time_unit)}"
        if self.objective != "cost":
            worth = f"{rounding.rough(100 * self.evpi)} percentage points"
        facts = {
            f"Expected {self.objective}": self.stated(self.expected),
            "Its 90% interval": spread if self._width else "none: the model's values are known",
        }
        return facts if np.isnan(self.evpi) else facts | {"Value of perfect information": worth}

    def to_dict(self) -> dict[str, Any]:
        """Give the main results as plain values."""
        return {
            "best": dict(self.best),
            "expected": self.expected,
            "objective": self.objective,
            "interval": list(self.interval()),
            "evpi": self.evpi,
        }
