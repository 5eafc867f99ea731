"""The control limit: replace a unit when its risk, given its readings, reaches a limit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.caveats import gathered
from bayescbm.decide.costs import Costs
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.hazards.renewals import LimitFollower
from bayescbm.decide.hazards.replay import against_records
from bayescbm.decide.hazards.risk import RiskRule, risk_model
from bayescbm.decide.hazards.search import LimitCurve, best_limit, checked_limits
from bayescbm.decide.lifetime.replacement_age import AgeReplacement, age_replacement
from bayescbm.decide.renewals import ConditionDecision, downtimes_of
from bayescbm.inference.fit import Fit
from bayescbm.life.hazards.markov import MarkovLife
from bayescbm.support import checks
from bayescbm.support.labels import column_label
from bayescbm.support.rounding import about, between, figure, timed
from bayescbm.support.text import listed, number, per, percent, span

_WORTH_CHANGING = 1e-3  # the share of the cost that age alone must save, to be the plan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ControlLimit(ConditionDecision):
    """A `Decision` whose one option is `limit`: the risk d at which to replace a unit.

    Risk is the hazard times the extra cost of a failure, so it is a cost for each unit of time.

    Where the readings do not pay, `best` also has an `age`. Replacing at that age, without
    readings, is then the plan, and `expected` is its cost. `limit` is still the best of the limits.

    Attributes
    ----------
    shape, coefficients
        The posterior means with which the rule works out a unit's risk.
    inspection_interval : float
        The time between readings that the costs assume. Infinite if readings never change.
    near_best : (float, float)
        The limits whose expected cost is within 1% of the best.
    best_of_draws : DataArray
        The limit that suits each draw best. See `limit_interval`.
    by_age : AgeReplacement
        The best plan that ignores the readings, on the same draws.
    """

    rule: RiskRule
    covariates: Sequence[str]
    costs: Costs
    life: MarkovLife
    states: np.ndarray  # the readings of each profile and state of `life`
    fit: Fit
    new_unit: Mapping[str, float]
    by_age: AgeReplacement
    cycle: Callable[[ArrayLike], tuple[xr.DataArray, xr.DataArray]]
    near_best: tuple[float, float]
    best_of_draws: xr.DataArray

    def at(self, **options: Any) -> xr.DataArray:
        """Give the cost of a `limit`, or of an `age` without readings, for each draw."""
        options = options or self.best
        for name in options:
            checks.one_of("The option", name, ("limit", "age"))
        return self.by_age.at(age=options["age"]) if "age" in options else self.evaluate(**options)

    @property
    def shape(self) -> float:
        return self.rule.hazard.shape

    @property
    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.covariates, self.rule.hazard.coefficients.tolist(), strict=True))

    @property
    def inspection_interval(self) -> float:
        return self.life.interval

    def failure_probability(self, limit: ArrayLike | None = None) -> xr.DataArray:
        """Give Q(d) for each draw: the chance that a cycle ends in failure. The default is d*."""
        return self.cycle(self._or_best(limit))[0]

    def cycle_length(self, limit: ArrayLike | None = None) -> xr.DataArray:
        """Give W(d) for each draw: the mean time in service in a cycle. The default is d*."""
        return self.cycle(self._or_best(limit))[1]

    def delta(self, limit: float | None = None) -> float:
        """Give the constant of the warning rule. The default limit is d*, which gives delta*."""
        return float(self.rule.delta(checked_limits(self._or_best(limit))))

    def warning_level(self, age: ArrayLike, limit: float | None = None) -> np.ndarray:
        """Give the composite reading at which to replace: ``delta - (shape - 1) * log(age)``."""
        return self.delta(limit) - (self.shape - 1) * np.log(np.maximum(age, 1e-300))

    def limit_interval(self, mass: float = 0.9) -> tuple[float, float]:
        """Give the credible interval of the best limit. An infinite end means run to failure."""
        low, high = np.quantile(self.best_of_draws, checks.tails(mass), method="nearest")
        return float(low), float(high)

    def follower(self, fit: Fit | None = None) -> LimitFollower:
        fit = fit or self.fit
        self.check_suits(fit)
        plan = self.rule, self.best["limit"], self.best.get("age")
        return LimitFollower(fit, self.new_unit, *plan, downtimes_of(self.costs))

    def check_suits(self, fit: Fit) -> None:
        """Refuse a fit whose readings are not those that the rule weighs."""
        if (theirs := tuple(risk_model(fit).covariates)) != tuple(self.covariates):
            raise ValueError(
                f"This limit weighs {listed(self.covariates) or 'no readings'}, and the fit has "
                f"{listed(theirs) or 'none'}. Find the limit again, with this fit."
            )
        self.check_time_unit(fit)

    @cached_property
    def run_to_failure(self) -> float:
        """The expected cost rate of replacing only at failure."""
        return float(self.at(limit=math.inf).mean())

    @property
    def advice(self) -> str:
        limit = self.best["limit"]
        if "age" in self.best:
            rival = "No limit on the risk does better than running to failure, which costs"
            if math.isfinite(limit):
                rival = f"The best limit on the risk, {self._limit}, costs"
            return (
                f"The readings do not pay: replace at age {self._age}, without taking them. "
                f"{self.outlook} {rival} {self.figure(float(self.at(limit=limit).mean()))}."
            )
        if math.isinf(limit):
            text = f"Run to failure: no limit on the risk is expected to do better. {self.outlook}"
        else:
            looks = ""
            if math.isfinite(self.inspection_interval):
                looks = f" Take readings every {span(self.inspection_interval, self.time_unit)}."
            text = (
                f"Replace a unit when its risk reaches {self._limit}, which is when "
                f"{self._condition}.{looks} {self.outlook} Running to failure costs "
                f"{self.figure(self.run_to_failure)}."
            )
        return text + self._against_age

    def facts(self) -> Mapping[str, str]:
        limit = self.best["limit"]
        facts = {
            "Best limit on the risk": "run to failure" if math.isinf(limit) else self._limit,
            "90% interval of the best limit": self._range(self.limit_interval()),
            "Limits within 1% of the best": self._range(self.near_best),
            **super().facts(),
        }
        if "age" in self.best:
            facts = {"Plan": f"replace at age {self._age}", **facts}
            facts["Following the best limit"] = self.stated(float(self.at(limit=limit).mean()))
        elif math.isfinite(limit):
            facts["Units that fail in service"] = percent(float(self.failure_probability().mean()))
            length = float(self.cycle_length().median())
            facts["Mean time in service"] = about(length, self.time_unit, math.inf)
        return facts | {
            "Replacing by age alone": self.stated(self.by_age.expected),
            "Running to failure": self.stated(self.run_to_failure),
        }

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "near_best": self.near_best,
            "shape": self.shape,
            "coefficients": self.coefficients,
            "inspection_interval": self.inspection_interval,
            "run_to_failure": self.run_to_failure,
            "limit_interval": self.limit_interval(),
            "delta": self.delta(),
            "failure_probability": self.by_age.failure_probability
            if "age" in self.best
            else float(self.failure_probability().mean()),
            "age_replacement": self.by_age.expected,
        }

    @property
    def _condition(self) -> str:
        terms = {name: value for name, value in self.coefficients.items() if value}
        if not terms and self.shape > 1:
            age = self.rule.due(self.best["limit"], np.zeros(1), np.zeros(len(self.covariates)))
            return f"its age reaches {about(age.item(), self.time_unit)}"
        if len(terms) > 3:
            reading = f"the composite of its {len(terms)} readings"
        else:
            parts = [
                f"{number(value, 4)} * {column_label(name, self.fit.notes)}"
                for name, value in terms.items()
            ]
            reading = " + ".join(parts).replace("+ -", "- ") or "0"
        sign = "-" if self.shape > 1 else "+"
        level = f"{number(self.delta(), 4)} {sign} {number(abs(self.shape - 1), 4)} * ln(age)"
        return f"{reading} reaches {level}"

    @property
    def _against_age(self) -> str:
        other, age = self.by_age, self.by_age.best["age"]
        if math.isinf(age) or not any(self.coefficients.values()):
            return ""
        plan = f"replacing at age {self._age}"
        chance = percent(min(float((self.draws < other.draws).mean()), 0.999))
        odds = f"; the chance that the limit beats that is {chance}" if self.draws.size > 1 else ""
        return f" Without readings, {plan} costs {self.figure(other.expected)}{odds}."

    def _range(self, ends: tuple[float, float]) -> str:
        if math.isinf(ends[0]):
            return "no limit"
        return between(*ends) if ends[0] < ends[1] else figure(ends[0])

    @property
    def _limit(self) -> str:
        return f"{figure(self.best['limit'])} {per(self.time_unit)}"

    @property
    def _age(self) -> str:
        return timed(self.by_age.setting("age"), self.time_unit)

    def _or_best(self, limit: ArrayLike | None) -> ArrayLike:
        return self.best["limit"] if limit is None else limit


def control_limit(
    fit: Fit, costs: Costs, *, new_unit: Mapping[str, float] | None = None
) -> ControlLimit:
    """Find the limit on a unit's risk with the best posterior mean of the long-run cost rate.

    The rule, from Makis and Jardine, replaces a unit as soon as ``(failure - preventive) *
    hazard`` reaches the limit, with the latest readings in the hazard. The limit is searched for,
    and not iterated to, so a shape below 1 and readings that improve are allowed.

    Parameters
    ----------
    fit : Fit
        The fit of a `WeibullPHM`, whose `interval` is the time between readings.
    costs : Costs
        Each reading costs `inspection`. Durations and discounting count as in `age_replacement`.
    new_unit : dict, optional
        The covariates of a new unit, as for `Fit.life`. By default they vary as in the data.

    Returns
    -------
    ControlLimit
        A `Decision` with ``best == {"limit": ...}``. An infinite limit means run to failure.
        Where age alone does better, `best` also has that `age`, which is then the plan.
    """
    model = risk_model(fit)
    rule = RiskRule.of(model.hazard(fit.posterior), costs)
    if not costs.preventive_total:
        raise ValueError("The preventive cost must be above 0, or replacing at once is free.")
    life, states = model.new_unit(fit, new_unit or {})
    life.time_unit = fit.time_unit
    curve = LimitCurve(rule, life, states, costs)
    limits, rates = curve.search()
    means, least = rates.mean(axis=0), rates.min(axis=1)
    limit = best_limit(limits, means)
    near = limits[means <= 1.01 * means.min()]
    # Where no limit bites, the draw's best is to run to failure.
    of_draws = limits[::-1][(rates <= least[:, None] * (1 + 1e-9))[:, ::-1].argmax(1)]
    by_age, best, caveats = age_replacement(life, costs), {"limit": limit}, fit.caveats
    informed = curve.informed(least)
    if math.isfinite(by_age.best["age"]) and by_age.expected < means.min() * (1 - _WORTH_CHANGING):
        best |= by_age.best
    elif not new_unit and math.isfinite(limit) and math.isfinite(life.interval):
        predicted = float(means[limits == limit][0])
        failing = float(curve.cycle(limit)[0].mean())
        caveats = gathered(caveats, against_records(fit, rule, limit, costs, predicted, failing))
    reached = best["age"] if "age" in best else float(curve.cycle(limit)[1].median())
    return ControlLimit(
        best=best,
        surface=curve.labelled(rates, limits),
        evaluate=curve,
        informed=informed.where(informed < by_age.informed, by_age.informed),
        time_unit=fit.time_unit,
        caveats=with_reach(caveats, reached, fit),
        rule=rule,
        covariates=model.covariates,
        costs=costs,
        life=life,
        states=states,
        fit=fit,
        new_unit=dict(new_unit or {}),
        by_age=by_age,
        cycle=curve.cycle,
        near_best=(float(min(near[0], limit)), float(max(near[-1], limit))),
        best_of_draws=curve.labelled(of_draws),
    )
