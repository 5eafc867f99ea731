"""The control limit: replace a unit when its risk, given its readings, reaches a limit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.caveats import gathered
from bayescbm.decide.age import AgeReplacement, age_replacement
from bayescbm.decide.costs import Costs, paired, require_stakes
from bayescbm.decide.decision import Decision, decision, side_by_side
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.hazards.cycles import Cycle, Cycles
from bayescbm.decide.hazards.policy import RiskLimit, RiskRule, require_same_covariates, risk_model
from bayescbm.decide.hazards.replay import against_records
from bayescbm.decide.policy import ConditionBased
from bayescbm.decide.search import Optimum, expected, search
from bayescbm.decide.time_plan import refined
from bayescbm.decide.units import draw_count
from bayescbm.inference.fit import Fit
from bayescbm.life.hazards.markov import MarkovLife
from bayescbm.support import checks
from bayescbm.support.labels import column_label
from bayescbm.support.rounding import about, between, figure, timed
from bayescbm.support.text import number, per, percent, span
from bayescbm.support.unshown import is_shown

_WORTH_CHANGING = 1e-3  # the share of the cost that age alone must save, to be the plan
_NEGLIGIBLE = 1e-6  # a saving below this share of the cost does not justify a plan
_GRID, _LEAST_DRAWS = 32, 1000
_SHARES = np.append(np.geomspace(1e-6, 0.1, 8), [*np.linspace(0.15, 0.95, 12), 0.99, 0.9999])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ControlLimit(ConditionBased, Decision):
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

    @property
    def policy(self) -> RiskLimit:
        """The rule that the work list, spares and plant follow."""
        return RiskLimit(self.rule, self.best["limit"], self.best.get("age"), self.new_unit)

    def check_suits(self, fit: Fit) -> None:
        require_same_covariates(self.fit, fit)
        self.check_time_unit(fit)

    def rivals(self) -> list[xr.DataArray]:
        return [*refined(self, "limit"), *self.by_age.rivals()]

    def option_losses(self, other: Decision) -> tuple[np.ndarray, np.ndarray]:
        """A limit is in money, so the same rule has another limit under other costs."""
        other, limits = cast(ControlLimit, other), self.surface["limit"].to_numpy()
        found, ages = [], self.by_age.surface["age"].to_numpy()
        for plan, factor in ((self, 1.0), (other, other.rule.stake / self.rule.stake)):
            best = plan.at(**self.best | {"limit": factor * self.best["limit"]})
            found.append([best, plan.at(limit=factor * limits), plan.at(age=ages)])
        return side_by_side(found)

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


@decision
def control_limit(
    fit: Fit,
    costs: Costs,
    *,
    new_unit: Mapping[str, float] | None = None,
    tail: float | None = None,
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
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    ControlLimit
        A `Decision` with ``best == {"limit": ...}``. An infinite limit means run to failure.
        Where age alone does better, `best` also has that `age`, which is then the plan.

    Notes
    -----
    - With shape above 1, a unit can cross the curve between inspections, and is replaced then. With
      shape of 1 or less it can cross only at an inspection, and a new unit is never replaced.
    - Where the records follow 20 or more lives until the rule would have ended them, the limit is
      also replayed on them. A caveat gives that cost if it is 5% and 2.5 standard errors from the
      predicted.
    - A replacement is taken to draw its fixed covariates afresh. If they belong to the site, as a
      load does, give each site its own limit with ``new_unit={"load": 3}``.
    """
    model = risk_model(fit)
    rule = RiskRule.of(model.hazard(fit.posterior), costs)
    require_stakes(costs)
    life, states = model.new_unit(fit, new_unit or {})
    life.time_unit = fit.time_unit
    if costs.uncertain:
        life, costs = paired(life, costs, max(draw_count(life), _LEAST_DRAWS))
    curve = LimitCurve(rule, life, states, costs)
    limit, near_best, limits, rates, on_average = curve.search(tail)
    means, least = expected(rates), rates.min(axis=1)
    # Where no limit bites, the draw's best is to run to failure.
    of_draws = limits[::-1][(rates <= least[:, None] * (1 + 1e-9))[:, ::-1].argmax(1)]
    by_age, best, caveats = age_replacement(life, costs, tail=tail), {"limit": limit}, fit.caveats
    informed = curve.informed(least) if is_shown() else curve.labelled(least)
    neutral = {"limit": on_average}
    if by_age.expected - by_age.cost_of_caution < means.min() * (1 - _WORTH_CHANGING):
        neutral |= by_age.neutral or {}
    to_beat = expected(rates, 0, tail).min() * (1 - _WORTH_CHANGING)
    if math.isfinite(by_age.best["age"]) and by_age.tail_mean < to_beat:
        best |= by_age.best
    elif not new_unit and math.isfinite(limit) and math.isfinite(life.interval):
        predicted = float(means[limits == limit][0])
        failing = float(curve.cycle(limit)[0].mean())
        caveats = gathered(caveats, against_records(fit, rule, limit, costs, predicted, failing))
    reached = best["age"] if "age" in best else float(curve.cycle(limit)[1].median())
    return ControlLimit(
        best=best,
        neutral=neutral if tail else None,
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
        near_best=near_best,
        best_of_draws=curve.labelled(of_draws),
    )


class LimitCurve:
    """The cost of each limit for each draw. `states` has the readings of each state of `life`."""

    def __init__(self, rule: RiskRule, life: MarkovLife, states: np.ndarray, costs: Costs) -> None:
        self.rule, self.life, self.states, self.costs = rule, life, states, costs
        self._cycles, self._shape = Cycles(life), np.array([rule.hazard.shape])
        self._known: dict[tuple[float, float], np.ndarray] = {}  # by limit and discount rate

    def __call__(self, limit: ArrayLike) -> xr.DataArray:
        """Give the long-run cost rate."""
        asked = checked_limits(limit)
        return self.labelled(self._rates(np.atleast_1d(asked)), asked)

    def cycle(self, limit: ArrayLike) -> tuple[xr.DataArray, xr.DataArray]:
        """Give the chance that a cycle ends in failure, and its mean time in service."""
        asked = checked_limits(limit)
        cycle = self._followed(np.atleast_1d(asked), 0.0)
        failed = np.maximum(1 - cycle.planned, 0)
        return self.labelled(failed, asked), self.labelled(cycle.uptime, asked)

    def search(self, tail: float | None = None) -> Optimum:
        """Find the best limit. The curve has a dip for each band and inspection."""
        grid = _grid(self.rule, self.life, self.states)
        return search(self._rates, grid, negligible=_NEGLIGIBLE, stepped=True, tail=tail)

    def informed(self, least: np.ndarray) -> xr.DataArray:
        """Give each draw's cost, were it known to be true, from its `least` under the one rule."""
        return self.labelled(_informed(self._cycles, self.costs, self.rule.stake, least))

    def labelled(self, values: np.ndarray, limits: np.ndarray | None = None) -> xr.DataArray:
        """Label values by draw, and by limit if there are several."""
        values = values.reshape(*self.life.shape, -1)
        if limits is None or not limits.ndim:
            return self.life.labelled(values[..., 0])
        return self.life.labelled(values, limit=limits)

    def _followed(self, limits: np.ndarray, discount: float) -> Cycle:
        """Follow each limit once: the advice, its plots and its costs ask for the same ones."""
        if new := [x for x in dict.fromkeys(limits) if (x, discount) not in self._known]:
            composite = self.states @ self.rule.hazard.coefficients
            margins = self.rule.delta(np.array(new))[None, :, None, None] - composite
            found = np.array(self._cycles(self._shape, margins, discount))
            self._known |= {(x, discount): found[..., at] for at, x in enumerate(new)}
        return Cycle(*np.stack([self._known[x, discount] for x in limits], axis=-1))

    def _rates(self, limits: np.ndarray) -> np.ndarray:
        cycle = self._followed(limits, self.costs.discount_rate)
        return cycle.cost_rate(self.costs, np.isfinite(limits))


def checked_limits(limit: ArrayLike) -> np.ndarray:
    """Require one or more limits above 0."""
    asked = np.asarray(limit, dtype=float)
    if asked.ndim > 1 or not np.all(asked > 0):
        raise ValueError(f"limit must be above 0, or a list of such limits, not {limit!r}.")
    return asked


def _grid(rule: RiskRule, life: MarkovLife, states: np.ndarray) -> np.ndarray:
    """Spread limits over the risks that units can have, from nearly new to very old."""
    ages = life.thin(16).inverse_values(-np.log1p(-_SHARES)).ravel()
    ages = ages[np.isfinite(ages) & (ages > 0)]
    if not ages.size:
        raise ValueError("This life is either 0 or endless, so there is no limit to choose.")
    if rule.hazard.shape <= 1 and math.isfinite(life.interval):
        ages = np.maximum(ages, life.interval)
    held = life.walk.first.any(axis=0)
    held[:, :-1] |= math.isfinite(life.interval)
    logs = rule.log_risk(ages[:, None], states[held]).ravel().clip(-300, 300)
    spread = np.quantile(logs, np.linspace(0, 1, _GRID))
    even = np.linspace(logs.min() - 0.01, logs.max() + 0.01, _GRID // 2)
    return np.exp(np.unique(np.append(spread + 1e-7, even).round(9)))


def _informed(cycles: Cycles, costs: Costs, stake: float, least: np.ndarray) -> np.ndarray:
    """Let each draw work out the risk with its own parameters, and choose its own limit.

    Where risk only rises, the best limit equals the cost rate, so the search centres on that.
    """
    walk = cycles.walk
    scores = walk.levels[:, 0, :, None] + np.column_stack([walk.bands, walk.own])[:, None]
    level = np.log(stake * walk.shape) - walk.shape * np.log(cycles.clock_age)
    for factors in (np.geomspace(0.5, 8, 9), np.geomspace(0.8, 1.25, 7)):
        limits = np.log(np.outer(least.clip(1e-300), factors)) - level[:, None]
        cycle = cycles(walk.shape, limits[..., None, None] - scores[:, None], costs.discount_rate)
        least = np.fmin(least, cycle.cost_rate(costs, np.isfinite(limits)).min(axis=1))
    return least
