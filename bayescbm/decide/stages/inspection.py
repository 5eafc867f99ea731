"""Joint inspection and age replacement of a unit that passes through graded stages."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.caveats import Caveat
from bayescbm.decide.costs import Costs, Objective, paired
from bayescbm.decide.decision import Decision, decision
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.policy import ConditionBased
from bayescbm.decide.stages.cycles import AGE, UPTIME
from bayescbm.decide.stages.policy import GradePolicy
from bayescbm.decide.stages.search import (
    EVENTS,
    Downtimes,
    EventLosses,
    OnMinor,
    PolicySpace,
    StageCosts,
    checked_intervals,
    checked_periods,
    stage_model,
)
from bayescbm.decide.units import Units, draw_count
from bayescbm.inference.fit import Fit
from bayescbm.support import checks
from bayescbm.support.rounding import about
from bayescbm.support.text import listed, number, percent
from bayescbm.support.unshown import unshown

DRAWS = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InspectAndReplace(ConditionBased, Decision):
    """A `Decision` whose options are `interval` and `periods`.

    The unit is inspected every `interval`, and replaced at the age ``interval * periods``, with
    no inspection then. So 1 period means never inspecting, infinite periods mean never replacing
    by age, and an infinite interval means run to failure.
    """

    policies: PolicySpace

    @property
    def replacement_age(self) -> float:
        """The age at which the plan replaces a unit that is still working."""
        return self.best["interval"] * self.best["periods"]

    @property
    def on_minor(self) -> OnMinor:
        """What the plan does on a minor finding: "halve" or "replace"."""
        return "halve" if self.policies.shortening else "replace"

    @property
    def inspects(self) -> bool:
        """Whether the plan has any inspections."""
        return self.best["periods"] > 1 and math.isfinite(self.best["interval"])

    def renewal_probabilities(self, **options: float) -> xr.DataArray:
        """Give the chance of each `renewal` for each draw: age, minor, severe and failure.

        The options are as for `at`.
        """
        found = self._cycle(options).isel(quantity=slice(AGE, UPTIME))
        return found.rename(quantity="renewal").assign_coords(renewal=list(EVENTS[AGE:]))

    def inspections(self, **options: float) -> xr.DataArray:
        """Give the mean number of inspections in a cycle, for each draw."""
        return self._cycle(options).isel(quantity=0, drop=True)

    def cycle_length(self, **options: float) -> xr.DataArray:
        """Give the mean time in service in a cycle, for each draw."""
        return self._cycle(options).isel(quantity=UPTIME, drop=True)

    @property
    def policy(self) -> GradePolicy:
        """The rule that the work list, spares and plant follow."""
        space, (interval, periods) = self.policies, self.best.values()
        draws = max(draw_count(space.life), DRAWS)
        return GradePolicy(interval, periods, space.shortening, space.detection, draws)

    schedule = policy  # its former name

    @property
    def fit(self) -> Fit:
        """The draws that the plan was chosen on."""
        return self.policies.fit

    @property
    def downtimes(self) -> np.ndarray:
        return self.policies.events.downtime

    def work_list(self, units: Units) -> pd.DataFrame:
        table, other = super().work_list(units), self.alternative if self.inspects else None
        if other and other.beats(self):
            finding = (
                "This list follows the best of the plans that you allowed, but inspection does "
                "not pay."
            )
            table.attrs["caveats"].append(
                Caveat("search", finding, f"It is better to {other.plan}.")
            )
        return table

    def beats(self, other: Decision) -> bool:
        """Tell whether this plan does better than another, by the measure that chose it."""
        return bool(self.gain(xr.DataArray(self.tail_mean), xr.DataArray(other.tail_mean)) > 0)

    def check_suits(self, fit: Fit) -> None:
        """Refuse a fit whose stages are not those that the plan responds to."""
        if (theirs := tuple(stage_model(fit).stages)) != self.policies.stages:
            raise ValueError(
                f"This plan is for the stages {listed(self.policies.stages)}, and the fit has "
                f"{listed(theirs)}. Find the plan again, with this fit."
            )
        self.check_time_unit(fit)

    @cached_property
    def run_to_failure(self) -> float:
        """The expected objective of neither inspecting nor replacing by age."""
        return float(self.at(interval=math.inf).mean())

    @cached_property
    def alternative(self) -> "InspectAndReplace | None":
        """The best plan without inspections if this one has them, and otherwise the best with."""
        if self.inspects:
            return decided(self.policies, None, [1], self.time_unit, ())
        rest = self.surface.isel(
            interval=np.isfinite(self.surface["interval"]), periods=self.surface["periods"] > 1
        )
        if not rest.size:
            return None
        # Inspections that come too late to happen are no plan, so each must reach most units.
        usual = float(np.median(self.policies.life.mean_values()))
        rest = rest.isel(interval=rest["interval"] <= max(usual, float(rest["interval"].min())))
        means = self.gain(rest.mean(("chain", "draw")), xr.DataArray(0.0))
        at = np.unravel_index(int(means.to_numpy().argmax()), means.shape)
        count = float(rest["periods"][at[1]])
        best = float(rest["interval"][at[0]]), int(count) if count < math.inf else count
        return replace(self, best=dict(zip(self.best, best, strict=True)))

    @property
    def plan(self) -> str:
        """The policy in words."""
        interval, age = self.best["interval"], self.replacement_age
        by_age = f"at age {self._time(age)}"
        if not self.inspects:
            return "run to failure" if math.isinf(age) else f"replace {by_age}"
        when = "every" if self.best["periods"] > 2 else "at age"
        rest = "never replace by age" if math.isinf(age) else f"replace {by_age}"
        return f"inspect {when} {self._time(interval)}, and {rest}"

    @property
    def advice(self) -> str:
        other = self.alternative
        if not self.inspects:
            if other is None:
                return f"{self.plan.capitalize()}, without inspecting. {self.outlook}"
            return (
                f"Inspection does not pay: {self.plan}, without inspecting. {self.outlook} The "
                f"best plan with inspections ({other.plan}) gives {self._against(other)}."
            )
        response = "Replace on any defect that is found."
        if self.policies.shortening:
            gap = self._time(self.policies.shortening * self.best["interval"])
            response = f"Replace on a severe defect. After a minor one, inspect every {gap}."
        text = f"{self.plan[0].upper()}{self.plan[1:]}. {response} {self.outlook}"
        if other is None:
            return text
        pays = self.beats(other)
        lead = (
            "Without inspections, the best plan"
            if pays
            else "But inspection does not pay: the best plan without it"
        )
        return f"{text} {lead} ({other.plan}) gives {self._against(other)}."

    def facts(self) -> Mapping[str, str]:
        facts = {"Plan": self.plan, **super().facts()}
        chances = self.renewal_probabilities().mean(("chain", "draw")).to_series()
        names = "by age", "for a minor defect", "for a severe defect", "after a failure"
        for name, chance in zip(names, chances, strict=True):
            if chance > 1e-9:
                facts[f"Renewals {name}"] = percent(min(chance, 1.0))
        if self.inspects:
            facts["Inspections in a cycle"] = number(float(self.inspections().mean()), 2)
        if self.alternative:
            kind = "without" if self.inspects else "with"
            facts[f"Best plan {kind} inspections"] = self.stated(self.alternative.expected)
        return facts | {"Running to failure": self.stated(self.run_to_failure)}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "replacement_age": self.replacement_age,
            "inspects": self.inspects,
            "on_minor": self.on_minor,
            "renewals": self.renewal_probabilities().mean(("chain", "draw")).to_series().to_dict(),
            "run_to_failure": self.run_to_failure,
        }

    def _time(self, value: float) -> str:
        """Write a time of the plan: to two digits, unless the model's values are known."""
        return about(value, self.time_unit, math.inf if self.surface.sizes["draw"] > 1 else 0.0)

    def _against(self, other: "InspectAndReplace") -> str:
        if self.draws.size == 1:
            return self.figure(other.expected)
        chance = np.clip(float((self.gain(other.draws, self.draws) > 0).mean()), 0.005, 0.999)
        odds = "under 1%" if chance < 0.01 else percent(chance)
        return f"{self.figure(other.expected)}; the chance that this does better is {odds}"

    def _cycle(self, options: dict[str, float]) -> xr.DataArray:
        for name in options:
            checks.one_of("The option", name, self.best)
        return _labelled(self.policies, self.policies.cycles, **self.best | options)


@decision
def inspect_and_replace(
    fit: Fit,
    downtimes: Downtimes | Costs | None = None,
    on_minor: OnMinor = "halve",
    *,
    shortening: float = 0.5,
    costs: StageCosts | None = None,
    objective: Objective | None = None,
    intervals: ArrayLike | None = None,
    periods: ArrayLike | None = None,
    detection: float | None = None,
    draws: int = DRAWS,
    tail: float | None = None,
) -> InspectAndReplace:
    """Find the inspection interval and the replacement age with the best long-run result.

    The policy is that of Yang, Kang and Wang. A severe defect is always replaced when found.

    Parameters
    ----------
    fit : Fit
        The fit of a `ThreeStage`.
    downtimes : Downtimes
        How long each event stops the unit. `Costs` in its place is taken as `costs`. If `costs`
        has durations too, they must be these ones.
    on_minor : {"halve", "replace", "best"}
        On the first minor finding, shorten the interval, replace the unit, or do whichever is
        expected to be better. A model of two stages always replaces.
    shortening : float
        With "halve", the factor on the interval. 1 ignores a minor finding.
    costs : Costs or dict, optional
        A dict gives a cost for each field of `Downtimes`, and may add a `downtime_cost`.
    objective : {"availability", "cost"}, optional
        The default is the cost rate if there are costs.
    intervals, periods : list, optional
        The values to search. By default the search includes never inspecting (1 period) and never
        replacing by age (infinite periods), and closes in on the best interval.
    detection : float, optional
        The chance of finding a minor defect, in place of the fitted one: 1 is perfect inspection.
    draws : int
        About how many of the fit's draws to use.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    InspectAndReplace
        A `Decision` with ``best == {"interval": ..., "periods": ...}``.

    Notes
    -----
    The search widens if the best lies at an edge. Within 0.01% of the least downtime or cost, the
    simpler plan wins.
    """
    policies = policy_space(fit, EventLosses.of(downtimes, costs, objective), detection, draws)
    policies = replace(policies, tail=tail)
    chosen = policies.responding(on_minor, shortening)
    plan = decided(chosen, intervals, periods, fit.time_unit, fit.caveats)
    if on_minor == "best" and chosen.shortening:
        plan = _better(plan, decided(policies, intervals, periods, fit.time_unit, fit.caveats))
    return replace(plan, caveats=with_reach(plan.caveats, float(plan.cycle_length().median()), fit))


def _better(plan: InspectAndReplace, other: InspectAndReplace) -> InspectAndReplace:
    # If neither inspects, they are one plan, and it should be set against its strongest rival.
    ours, theirs = plan, other
    if not plan.inspects and not other.inspects:
        ours, theirs = plan.alternative or plan, other.alternative or other
    chosen_plan = other if theirs.beats(ours) else plan
    informed = plan.informed.where(plan.gain(plan.informed, other.informed) > 0, other.informed)
    return replace(chosen_plan, informed=informed)


def policy_space(fit: Fit, events: EventLosses, detection: float | None, draws: int) -> PolicySpace:
    """Set up the policies on some of a fit's draws."""
    model = stage_model(fit)
    if detection is not None and not 0 <= checks.finite("detection", detection) <= 1:
        raise ValueError(f"detection must lie from 0 to 1, not {detection!r}.")
    few = fit.thin(draws)
    if events.costs is not None:
        few, costs = paired(few, events.costs, draws)
        events = events._replace(costs=costs)
    return PolicySpace(few, model.life(few), tuple(model.stages), events, 0.0, detection)


def decided(
    policies: PolicySpace,
    intervals: ArrayLike | None,
    periods: ArrayLike | None,
    time_unit: str | None,
    caveats: tuple[str, ...],
) -> InspectAndReplace:
    """Search the policies, and wrap the result."""
    found, events, life = policies.search(intervals, periods), policies.events, policies.life
    interval, count = found.best()
    edges = found.intervals[[0, -1]] if len(found.intervals) > 1 else np.empty(0)
    if interval in edges and math.isfinite(interval):
        finding = "The best interval is at the edge of those searched: one beyond may do better."
        caveats += (Caveat("search", finding, "Try a wider range of intervals."),)

    least = found.least_of_each_draw() if intervals is None else found.losses.min(axis=(1, 2))
    shape = (*life.shape, *found.losses.shape[1:])
    surface = events.shown(found.losses).reshape(shape)
    return InspectAndReplace(
        best={"interval": interval, "periods": count},
        tail=policies.tail,
        neutral=dict(zip(("interval", "periods"), found._replace(tail=None).best(), strict=True)),
        objective=events.objective,
        surface=life.labelled(surface, interval=found.intervals, periods=found.periods),
        evaluate=partial(_labelled, policies, policies.objective),
        informed=life.labelled(events.shown(least).reshape(life.shape)),
        time_unit=time_unit,
        caveats=(*caveats, *events.caveats),
        policies=policies,
    )


def _labelled(
    policies: PolicySpace,
    work: Callable[[np.ndarray, np.ndarray], np.ndarray],
    interval: ArrayLike,
    periods: ArrayLike,
) -> xr.DataArray:
    asked = {"interval": checked_intervals(interval), "periods": checked_periods(periods)}
    axes: dict[str, Any] = {name: np.atleast_1d(x) for name, x in asked.items()}
    values = work(*axes.values())
    axes |= {"quantity": np.arange(values.shape[3])} if values.ndim == 4 else {}
    life = policies.life
    labelled = life.labelled(values.reshape(*life.shape, *values.shape[1:]), **axes)
    return labelled.isel({name: 0 for name, x in asked.items() if not x.ndim}, drop=True)


def compare_stage_policies(
    fit: Fit,
    downtimes: Downtimes | Costs | None = None,
    *,
    shortening: float = 0.5,
    costs: StageCosts | None = None,
    objective: Objective | None = None,
    draws: int = DRAWS,
    mass: float = 0.9,
) -> pd.DataFrame:
    """Set the best plan of each kind side by side, on the same draws.

    The kinds are the paper's four (shorten or replace, with the fitted and with perfect
    detection), age replacement alone, and running to failure.

    Parameters
    ----------
    fit, downtimes, shortening, costs, objective, draws
        As for `inspect_and_replace`.
    mass : float
        The probability in each interval.

    Returns
    -------
    DataFrame
        A row for each policy: its `expected` objective from `lower` to `upper`, its `interval`
        and `periods`, and the chance that a cycle ends in `failure`.
    """
    checks.probability("mass", mass)
    base = policy_space(fit, EventLosses.of(downtimes, costs, objective), None, draws)
    shorten = (
        "Halve the interval" if shortening == 0.5 else f"Shorten the interval to {shortening:g}"
    )
    kinds: dict[str, PolicySpace] = {"Replace on a defect": base.responding("replace", shortening)}
    if len(base.stages) == 3:
        kinds = {
            f"{shorten} on a minor defect": base.responding("halve", shortening),
            "Replace on a minor defect": base.responding("replace", shortening),
        }
    if (base.life.detection < 1).any():
        kinds |= {f"{name}, never missed": replace(x, detection=1.0) for name, x in kinds.items()}
    inspecting = [2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, math.inf]
    with unshown():
        plans = {name: decided(x, None, inspecting, None, ()) for name, x in kinds.items()}
        plans["Age replacement alone"] = decided(base, None, [1], None, ())
    plans["Run to failure"] = decided(base, [math.inf], [1], None, ())
    rows = {
        name: (
            plan.expected,
            *plan.interval(mass),
            *plan.best.values(),
            plan.renewal_probabilities()[..., -1].mean().item(),
        )
        for name, plan in plans.items()
    }
    columns = ["expected", "lower", "upper", "interval", "periods", "failure"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("policy")
    reached = max(float(plan.cycle_length().median()) for plan in plans.values())
    caveats = list(with_reach([*fit.caveats, *base.events.caveats], reached, fit))
    table.attrs = {
        "objective": base.events.objective,
        "time_unit": fit.time_unit,
        "caveats": caveats,
    }
    return table
