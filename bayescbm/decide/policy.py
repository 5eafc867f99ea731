"""Policies: rules that say what to do next with a unit, and that play out its future."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.caveats import gathered
from bayescbm.data.readings import label_keys
from bayescbm.data.time_units import conversion
from bayescbm.decide.costs import Costs
from bayescbm.decide.renewals import (
    RenewalProcess,
    Wait,
    downtimes_of,
    evenly,
    time_based_process,
)
from bayescbm.decide.units import Units, pooled_by
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.support import checks
from bayescbm.support.text import number, suggestion

_SAME_LIFE = 0.1  # the relative gap between quantiles, within which two lives are taken for one
_HAIR = 1e-12  # of the running time, so that rounding never brings one date round twice


class Policy:
    """A rule for maintaining units. The result of every decision is one.

    The work list, spares, order dates and plant follow any policy. For one of your own that goes
    by age or by the calendar, subclass this and define `wait`. See "Extending" in the manual.

    Attributes
    ----------
    time_unit : str or None
        The unit of the policy's times. Left out, they are in the unit of the fit.
    costs : Costs or None
        Its durations say how long each job takes in a forecast of spares.
    caveats : tuple of str
        They follow the policy into every result.
    time_based : bool
        Whether `wait` says all that there is to the policy.
    """

    time_based = True
    if TYPE_CHECKING:  # so that a subclass may have each as a field or as a property

        @property
        def time_unit(self) -> str | None: ...
        @property
        def costs(self) -> Costs | None: ...
        @property
        def caveats(self) -> tuple[str, ...]: ...

    else:
        time_unit, costs, caveats = None, None, ()

    def wait(self, age: np.ndarray, clock: np.ndarray) -> ArrayLike:
        """Give the running time until the planned replacement, or overhaul, of working units.

        Parameters
        ----------
        age : ndarray
            Each unit's running time since it was new, or last overhauled.
        clock : ndarray
            The running time from today until the moment at which each unit has that age.

        Returns
        -------
        array
            A time for each unit. Infinity runs it to failure, and 0 or less means at once.
        """
        raise TypeError(
            f"A {type(self).__name__} does not say when to replace a unit. Subclass "
            "bayescbm.extend.Policy, and define wait(age, clock)."
        )

    def timing(self, units: Units) -> Wait:
        """Give `wait` for these units, in their unit of time and with its answers checked."""
        ratio = conversion(self.time_unit, units.time_unit)

        def wait(age: np.ndarray, clock: np.ndarray) -> np.ndarray:
            given = np.asarray(self.wait(age / ratio, clock * ((1 + _HAIR) / ratio)), dtype=float)
            if given.shape not in ((), age.shape) or np.isnan(given).any():
                raise ValueError(f"{type(self).__name__}.wait must give a time for each unit.")
            return np.broadcast_to(ratio * np.maximum(given, 0), age.shape)

        return wait

    def work_list(self, units: Units) -> pd.DataFrame:
        """Say what to do next with each unit, in the columns of `work_table`."""
        now = units.last["time"].to_numpy(dtype=float)
        wait = self.timing(units)(units.ages, np.zeros(now.size))
        return work_table(units.remaining, now, units.renewal, now + wait, self.caveats_for(units))

    def renewal_process(self, units: Units) -> RenewalProcess:
        """Play out the future of units that are alike, and of their successors."""
        process = time_based_process(units, self.timing(units))
        process.downtimes = self.downtimes * conversion(self.time_unit, units.time_unit)
        process.caveats = self.caveats_for(units)
        return process

    def caveats_for(self, units: Units) -> tuple[str, ...]:
        """Give `caveats`, and any that come of applying the policy to these units."""
        return tuple(self.caveats)

    @property
    def downtimes(self) -> np.ndarray:
        """The time out of service for an inspection, then for each kind of job."""
        return downtimes_of(self.costs)


def work_table(
    remaining: Life,
    age: ArrayLike,
    action: ArrayLike,
    at: ArrayLike,
    caveats: tuple[str, ...] = (),
) -> pd.DataFrame:
    """Lay out the next action on each unit of `remaining`, with the risks behind it."""
    age, at = np.asarray(age, dtype=float), np.asarray(at, dtype=float)
    predictive = remaining.predictive()
    wait = xr.DataArray(np.where(np.isinf(at), 0.0, at - age), dims="unit")
    lower, median, upper = predictive.quantile([0.05, 0.5, 0.95]).to_numpy().T
    table = pd.DataFrame(
        {
            "unit": remaining.coords["unit"].to_numpy(),
            "action": np.broadcast_to(action, age.shape),
            "at": at,
            "age": age,
            "risk": np.where(np.isinf(at), 1.0, 1 - predictive.survival(wait).to_numpy()),
            "remaining_life": median,
            "remaining_lower": lower,
            "remaining_upper": upper,
        }
    )
    table.attrs["caveats"] = list(gathered(remaining.caveats, caveats))
    return table


def replace_or_inspect(replacing: np.ndarray) -> np.ndarray:
    """Name the action on each unit."""
    return np.where(replacing, "replace", "inspect")


@dataclass(frozen=True)
class ReplaceAtAge(Policy):
    """Replace at an age, or at once if past it."""

    age: float

    def wait(self, age: np.ndarray, clock: np.ndarray) -> np.ndarray:
        return self.age - age


class ByGroup(Policy):
    """Each group of a pooled fit has its own policy: one that is listed, or made from its Life."""

    def __init__(
        self, policies: Mapping[Any, object] | Callable[[Any], object], *, from_fit: bool = False
    ) -> None:
        self._make, self._listed, self._from_fit = policies, {}, from_fit
        if isinstance(policies, Mapping):
            keys = label_keys(list(policies))
            self._listed = dict(zip(keys, map(as_policy, policies.values()), strict=True))

    def work_list(self, units: Units) -> pd.DataFrame:
        groups = [replace(x, own_calendar=True) if x.whole else x for x in units.groups()]
        parts = [self._policy_of(group).work_list(group) for group in groups]
        rows = np.concatenate([np.arange(len(units.last))[group.rows] for group in groups])
        table = pd.concat(parts).iloc[np.argsort(rows)].reset_index(drop=True)
        table.attrs["caveats"] = list(gathered(*(part.attrs["caveats"] for part in parts)))
        return table

    def renewal_process(self, units: Units) -> RenewalProcess:
        return self._policy_of(units).renewal_process(replace(units, own_calendar=True))

    def timing(self, units: Units) -> Wait:
        return self._policy_of(units).timing(units)

    def _policy_of(self, units: Units) -> Policy:
        if callable(self._make):
            made = self._make(units.successors if self._from_fit else units.new_life())
            if not isinstance(made, Policy):
                raise TypeError(f"plan must make a decision from a Life, and it gave {made!r}.")
            return made
        if units.group is None:
            raise ValueError("A policy for each group needs a pooled fit, and each unit's group.")
        if (label := label_keys([units.group])[0]) not in self._listed:
            raise ValueError(
                f"policy lacks the {pooled_by(units.source)} {label!r}. "
                f"{suggestion(label, self._listed)}"
            )
        return self._listed[label]


type PolicyLike = Policy | float | Mapping[Any, Policy | float | None] | Callable | None


def as_policy(given: object) -> Policy:
    """Read a policy, an age, one of those for each group, or None for run to failure."""
    if isinstance(given, Policy):
        return given
    if isinstance(given, type) and issubclass(given, Policy):
        raise TypeError(f"{given.__name__} is a class. Pass one of them: {given.__name__}(...).")
    if isinstance(given, Mapping) or callable(given):
        return ByGroup(given)
    age: Any = math.inf if given is None else given
    if not checks.is_number(age) or not age > 0:
        raise ValueError(
            "A policy must be a replacement age above 0, the result of a decision, or None for "
            f"run to failure, not {given!r}."
        )
    return ReplaceAtAge(float(age))


class ConditionBased(Policy):
    """A result whose `policy` acts on what inspections find, and was chosen on a `fit`."""

    time_based = False
    if TYPE_CHECKING:

        @property
        def policy(self) -> Policy: ...
        @property
        def fit(self) -> Fit: ...

    def check_suits(self, fit: Fit) -> None:
        """Refuse a fit whose readings are not those that the policy acts on."""
        self.check_time_unit(fit)

    def check_time_unit(self, fit: Fit) -> None:
        """Refuse a fit whose ages are in another unit than the policy's."""
        if self.time_unit and fit.time_unit and self.time_unit != fit.time_unit:
            raise ValueError(
                f"This policy is in {self.time_unit}, and the fit is in {fit.time_unit}. Make the "
                "decision again, with this fit."
            )

    def work_list(self, units: Units) -> pd.DataFrame:
        self.check_suits(units.fit)
        table = self.policy.work_list(units)
        table.attrs["caveats"] = list(gathered(table.attrs["caveats"], self.caveats))
        return table

    def renewal_process(self, units: Units) -> RenewalProcess:
        life = units.source if isinstance(units.source, Life) else None
        units = units if life is None else replace(units, source=self.fit)
        self.check_suits(units.fit)
        process = self.policy.renewal_process(units)
        process.downtimes, process.caveats = self.downtimes, self.caveats
        if life is not None:
            _require_same_life(life, process.life)
        return process

    def renewals(
        self, units: pd.DataFrame | int, draws: int, each: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simulate the time until each unit is replaced, and whether that is a failure.

        Parameters
        ----------
        units : DataFrame or int
            The readings of units in service, or a number of new units.
        draws, each : int
            How many rows to give, each of one posterior draw, and how many futures in each.
        rng : Generator
            The source of randomness.

        Returns
        -------
        tuple of arrays
            Both have the axes (draws, units, each).
        """
        process = self.renewal_process(fleet := Units.of(self.fit, units))
        draw = evenly(draws, process.draws)
        if fleet.all_new:
            found = process.new(draw.repeat(fleet.counts[0] * each), rng)
        else:
            found = process.in_service(fleet.table, draw, each, rng)
        return found.time.reshape(draws, -1, each), found.failed.reshape(draws, -1, each)

    def follower(self, fit: Fit | None = None) -> RenewalProcess:
        """Give the `renewal_process` of a fit's new units. This is that method's former name."""
        return self.renewal_process(Units.of(fit or self.fit, 1))


def _require_same_life(given: Life, own: Life) -> None:
    """A Life has no readings, so it can stand only for the fit that a policy was chosen on."""
    theirs, ours = (x.thin(200).predictive().quantile([0.5, 0.2]).to_numpy() for x in (given, own))
    if not np.allclose(theirs, ours, rtol=_SAME_LIFE, atol=0):
        raise ValueError(
            "This policy depends on readings, which a Life does not describe, and it was chosen "
            f"for another life (a median of {number(ours[0])}, against {number(theirs[0])} here). "
            "Pass the Fit in place of its Life."
        )
