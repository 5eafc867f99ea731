"""Policies that inspect a wearing unit, costed by simulation over the posterior draws."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from operator import call
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.decide.age import age_replacement
from bayescbm.decide.costs import Costs, repeated
from bayescbm.decide.decision import Decision, decision, side_by_side
from bayescbm.decide.degradation import periodic, simulation
from bayescbm.decide.degradation.adaptive import AtAge, Capped, best_policy
from bayescbm.decide.degradation.caution import cautious
from bayescbm.decide.degradation.periodic import Periodic
from bayescbm.decide.degradation.policy import InspectionPolicy
from bayescbm.decide.degradation.simulation import (
    FAILED_BY,
    LEAST_WAIT,
    BeliefState,
    CostEstimate,
    Cycles,
    SimulatedUnits,
    sample,
)
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.policy import ConditionBased
from bayescbm.decide.renewals import RenewalProcess
from bayescbm.inference.fit import Fit
from bayescbm.support.cores import on_all_cores
from bayescbm.support.rounding import about, figure
from bayescbm.support.text import number, percent


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Monitoring(ConditionBased, Decision):
    """A `Decision` that was costed on simulated units, other than those it was chosen on.

    Attributes
    ----------
    error : float
        The Monte Carlo standard error of `expected`.
    failure_probability, inspections : float
        The share of units that fail, and the mean number of inspections of each.
    """

    trial: CostEstimate
    plan: str
    policy: InspectionPolicy
    fit: Fit
    costs: Costs
    usual: CostEstimate | None = None  # of the policy without caution, if no option describes it

    def option_losses(self, other: Decision) -> tuple[np.ndarray, np.ndarray]:
        """Only the grid was costed on the same units, so its nearest point stands for the best."""
        grids = xr.align(self.surface, other.surface)
        near = {
            x: np.abs(tried - min(self.best[x], tried.max())).argmin()
            for x in self.best
            for tried in [grids[0][x].to_numpy()]
        }
        return side_by_side([[x.isel(near), x] for x in grids])

    @property
    def _incautious(self) -> xr.DataArray:  # type: ignore[override]
        return self.usual.rates if self.usual else self.at(**self.neutral or {})

    def check_suits(self, fit: Fit) -> None:
        simulation.require_same_signal(self.fit, fit)
        self.check_time_unit(fit)

    def simulate(self, fit: Fit) -> RenewalProcess:
        """Give the `renewal_process` of a fit's new units. This is that method's former name."""
        return self.follower(fit)

    @property
    def error(self) -> float:
        return self.trial.error

    @property
    def failure_probability(self) -> float:
        return self.trial.failure_probability

    @property
    def inspections(self) -> float:
        return self.trial.inspections

    @property
    def advice(self) -> str:
        return (
            f"{self.plan} {self.outlook} A unit is inspected {number(self.inspections, 2)} times "
            f"on average, and {percent(self.failure_probability)} of units fail."
        )

    def facts(self) -> Mapping[str, str]:
        return dict(super().facts()) | {
            "Monte Carlo error of the cost": number(self.error, 2),
            "Inspections of each unit": number(self.inspections, 2),
            "Units that fail": percent(self.failure_probability),
        }

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "error": self.error,
            "failure_probability": self.failure_probability,
            "inspections": self.inspections,
        }


def without_caution(
    best: dict[str, float],
    trial: CostEstimate,
    surface: xr.DataArray,
    evaluate: Callable[..., xr.DataArray],
    tail: float | None,
) -> tuple[dict[str, float] | None, xr.DataArray]:
    """Give the options that are best on average, if a `tail` chose others, and their rates."""
    if tail is None:
        return None, trial.rates
    means = surface.mean(("chain", "draw"))
    neutral = {str(x): float(means[x][at]) for x, at in means.argmin(...).items()}  # type: ignore[union-attr]
    rates = evaluate(**neutral)
    return (best, trial.rates) if rates.mean() > trial.rate else (neutral, rates)


@decision
def periodic_inspection(
    fit: Fit, costs: Costs, *, units: int = periodic.UNITS, seed: int = 0, tail: float | None = None
) -> Monitoring:
    """Find how often to inspect, and the reading from which to replace.

    Every option meets the same simulated units. The best is then costed on fresh ones.

    Parameters
    ----------
    fit : Fit
        A fit of a degradation model.
    costs : Costs
        Each inspection is charged, the last one included.
    units : int
        The units to simulate, shared among the posterior draws.
    seed : int
        Sets the simulated units.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    Monitoring
        A `Decision` with ``best == {"interval": ..., "level": ...}``. An infinite interval means
        that no periodic inspection beats running to failure. ``next_action(..., plan=...)``
        gives its work list.
    """
    fit = repeated(fit, simulation.DRAWS) if costs.uncertain else fit
    policy, surface, regret = periodic.search(sample(fit, units, seed, 0), costs, tail)
    costing = _Costing(sample(fit, units, seed, 1), costs, policy)
    trial, caveats = costing.costed(policy), _caveats(costing.units)
    rate, age = periodic.best_age(costing.units.paths, costs)
    if rate < trial.rate - 2 * trial.error:
        finding = (
            f"Periodic inspection does not pay: replacing at about age "
            f"{about(age, fit.time_unit, math.inf)} with none costs {number(rate)}."
        )
        caveats += (Caveat("search", finding, "Use age_replacement or adaptive_inspection."),)
    best = {"interval": policy.interval, "level": policy.level}
    neutral, on_average = without_caution(best, trial, surface, costing.every, tail)
    return Monitoring(
        neutral=neutral,
        best=best,
        surface=surface,
        evaluate=costing.every,
        informed=on_average - regret,
        time_unit=fit.time_unit,
        caveats=caveats,
        trial=trial,
        plan=policy.words(fit),
        policy=policy,
        fit=fit,
        costs=costs,
    )


@decision
def adaptive_inspection(
    fit: Fit,
    costs: Costs,
    *,
    max_risk: float | None = None,
    units: int = 4000,
    seed: int = 0,
    tail: float | None = None,
) -> Monitoring:
    """Cost the policy behind `next_action`, which times each visit by what the last ones showed.

    Where that does no better than the best periodic inspection or the best replacement age, the
    policy is that plan, and the advice says so.

    Parameters
    ----------
    fit, costs, units, seed, tail
        As for `periodic_inspection`. A unit's reading when new is free.
    max_risk : float, optional
        The most that a unit may risk failing before its next action.

    Returns
    -------
    Monitoring
        A `Decision` with ``best == {"first_visit": ...}``, the age at which to see a new unit. Its
        `evpi` is NaN: a policy for each draw would be needed to know it.

    Notes
    -----
    At a long-run cost rate r, a unit loses r for each unit of life that is thrown away, the extra
    cost of a failure, and the cost of each inspection. The rule chooses the action and the wait
    with the least expected loss. The loss still to come after an inspection, and r, are learnt by
    fitted value iteration on units simulated from the fit. The rule plans as if an inspection costs
    at least 0.2% of a replacement. It leaves at least 1% of the unit's age between readings, and at
    least the time in which r adds up to half an inspection. Nothing caps the number of visits.

    If no unit in the fit has come near failure, a unit is read by the age at which it has a 5%
    chance of passing the furthest level seen, and then after each twentieth of its life. Replacing
    at that level may be cheaper. With `tail`, one policy that is set for the worst draws is tried,
    and kept if it does better in them.
    """
    fit = repeated(fit, simulation.DRAWS) if costs.uncertain else fit
    fresh, usual = sample(fit, units, seed, 1), best_policy(fit, costs, max_risk)
    policy = usual if tail is None else cautious(usual, fresh, costs, tail)
    (replacing,), (first,) = policy(BeliefState.of(simulation.when_new(fit)))
    when = about(first, fit.time_unit, math.inf)
    fixed = policy.plan.policy if isinstance(policy.plan, Capped) else policy.plan
    plan = f"Inspect a new unit at about age {when}, then let each reading set the next visit."
    if replacing:
        plan = "Inspection does not pay: " + (
            "run to failure." if math.isinf(first) else f"replace at about age {when}."
        )
    elif policy.seen is not None:
        plan += (
            f" No unit has been seen past {figure(policy.seen.furthest)}, so each is read as it "
            "nears that level, and often after it. The cost includes those readings."
        )
    elif isinstance(fixed, Periodic):
        sooner = "" if fixed is policy.plan else " Act sooner where max_risk calls for it."
        plan = f"{fixed.words(fit)}{sooner} Timing each visit by the readings did no better."
    costing = _Costing(fresh, costs, policy)
    trial = costing.costed(policy)
    return Monitoring(
        best={"first_visit": float(first)},
        surface=trial.rates.expand_dims(first_visit=[first], axis=-1),
        evaluate=partial(costing.beginning_at, first),
        informed=trial.rates * np.nan,
        usual=costing.costed(usual),
        time_unit=fit.time_unit,
        caveats=_caveats(fresh, float(first) if replacing else math.inf),
        trial=trial,
        plan=plan,
        policy=policy,
        fit=fit,
        costs=costs,
    )


def compare_monitoring(fit: Fit, costs: Costs, *, units: int = 4000, seed: int = 0) -> pd.DataFrame:
    """Cost the four policies of Letot and others, and our adaptive one, on the same units.

    Parameters
    ----------
    fit, costs, units, seed
        As for `periodic_inspection`. Each policy is chosen first, on other units.

    Returns
    -------
    DataFrame
        For each policy: its `setting`, the `expected` cost rate with its Monte Carlo `error`, the
        90% credible interval from `lower` to `upper`, the share of units that end in `failures`,
        and the `inspections` of each unit. `plots.policies` draws it.
    """
    fresh, unit, best = sample(fit, units, seed, 1), fit.time_unit, best_policy(fit, costs)
    paths = fresh.paths

    def by_age() -> tuple[float, CostEstimate]:
        if isinstance(best.plan, AtAge):
            age = best.plan.age
        else:
            age = age_replacement(fit.thin(400).life(), costs).best["age"]
        return age, _BeginningAt(age, _CostCriterion(costs)).costed(fresh, costs)

    def by_schedule() -> Periodic:
        if isinstance(best.plan, Periodic):
            return best.plan
        return periodic.search(sample(fit, 20_000, seed, 0), costs)[0]

    searches: list[Callable[[], Any]] = [by_age, by_schedule]
    (age, criterion), schedule = on_all_cores(call, searches, uneven=True)
    when = f"at {about(age, unit, math.inf)}" if age < math.inf else "never"
    often = f"every {about(schedule.interval, unit)}, replace from {figure(schedule.level)}"
    policies = {
        "Run to failure": ("", CostEstimate.of(Cycles.until(paths.life, math.inf), paths, costs)),
        "Age replacement": (when, CostEstimate.of(Cycles.until(paths.life, age), paths, costs)),
        "Periodic inspection": (
            often if schedule.interval < math.inf else "never",
            schedule.costed(fresh, costs),
        ),
        "Cost criterion K_C": (f"first visit {when}", criterion),
        "Adaptive inspection": ("follows the work list", best.costed(fresh, costs)),
    }
    rows = {}
    for name, (setting, trial) in policies.items():
        lower, upper = np.quantile(trial.rates, [0.05, 0.95])
        rows[name] = {
            "setting": setting,
            "expected": trial.rate,
            "error": trial.error,
            "lower": lower,
            "upper": upper,
            "failures": trial.failure_probability,
            "inspections": trial.inspections,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
    table.attrs |= {"objective": "cost", "time_unit": unit, "caveats": list(_caveats(fresh))}
    return table


@dataclass(frozen=True, eq=False)
class _Costing:
    """Costs a policy and its variants on the same units, once each."""

    units: SimulatedUnits
    costs: Costs
    policy: InspectionPolicy

    def costed(self, policy: InspectionPolicy) -> CostEstimate:
        return policy.costed(self.units, self.costs)

    def every(self, interval: float, level: float) -> xr.DataArray:
        direction = simulation.monitored(self.units.fit).direction
        return self.costed(Periodic(float(interval), float(level), direction)).rates

    def beginning_at(self, usual: float, first_visit: float) -> xr.DataArray:
        if not first_visit > 0:
            raise ValueError(f"first_visit must be above 0, not {first_visit!r}.")
        moved = _BeginningAt(float(first_visit), self.policy)
        return self.costed(self.policy if first_visit == usual else moved).rates


@dataclass(frozen=True)
class _BeginningAt(InspectionPolicy):
    first: float
    then: InspectionPolicy

    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        if known.visits:
            return self.then(known)
        wait = np.full(len(known.ages), self.first)
        return np.isinf(wait), wait


@dataclass(frozen=True)
class _CostCriterion(InspectionPolicy):
    """The paper's rule: go on only if the best later replacement is cheaper than one now.

    This is its equation 33, with the age restored to the denominator as in equation 32.
    """

    costs: Costs = field()

    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        costs, beliefs, ages, visits = self.costs, known.beliefs, known.ages, known.visits
        working = np.append(1.0, 1 - FAILED_BY)
        steps = np.diff(beliefs, axis=1, prepend=0.0)
        uptime = ages[:, None] + np.cumsum(steps * (working[1:] + working[:-1]) / 2, axis=1)
        ending = FAILED_BY * costs.failure_total + (1 - FAILED_BY) * costs.preventive_total
        later = (ending + visits * costs.inspection) / uptime
        now = (costs.preventive_total + (visits - 1) * costs.inspection) / ages
        wait = beliefs[np.arange(len(ages)), later.argmin(axis=1)]
        # With cheap inspections, the waits would shrink without end.
        replacing = (now <= later.min(axis=1)) | (wait < 0.1 * LEAST_WAIT * ages)
        return replacing, np.where(replacing, 0.0, wait)


def _caveats(units: SimulatedUnits, planned: float = math.inf) -> tuple[str, ...]:
    """Give the fit's caveats, and say if most units would grow far older than any in its data."""
    reached = min(float(np.median(units.paths.life)), planned)
    return with_reach((*units.fit.caveats, *simulation.left_alone(units.fit)), reached, units.fit)
