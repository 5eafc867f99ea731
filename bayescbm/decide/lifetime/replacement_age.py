"""Age replacement: replace at failure or at a set age, whichever comes first."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize

from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Decision, Objective
from bayescbm.decide.extrapolation import beyond_the_data
from bayescbm.decide.lifetime.renewal import AgeCurve
from bayescbm.life.base import Life, require_fleet_life
from bayescbm.support import checks, limits, rounding
from bayescbm.support.text import percent

_NEGLIGIBLE = 1e-6  # a saving below this share of the loss does not justify a plan
_RARE = 1e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AgeReplacement(Decision):
    """A `Decision` whose one option is `age`.

    Attributes
    ----------
    near_best : (float, float)
        The ages whose expected cost, or downtime, is within 1% of the best.
    failure_probability : float
        The chance that a unit fails before the best age.
    capped : bool
        Whether the cap on that chance set the age.
    """

    near_best: tuple[float, float]
    failure_probability: float
    capped: bool
    median_life: float
    costs: Costs
    curve: AgeCurve
    latest: float  # the age that a cap on failures allows

    def due(self, ages: ArrayLike) -> np.ndarray:
        """Give the age at which to replace units that are working at these ages.

        A unit past the best age is due now, unless its hazard falls so far that running on pays.
        """
        now, best = np.atleast_1d(np.asarray(ages, dtype=float)), self.best["age"]
        due = np.maximum(now, best)
        if math.isinf(self.latest) and (late := now > best).any():
            few = AgeCurve(self.curve.life.thin(200), self.curve.costs, self.objective)
            due[late] = few.next_stop(best, now[late])
        return due

    @cached_property
    def _unplanned(self) -> xr.DataArray:
        return self.at(age=math.inf)

    @cached_property
    def _gains(self) -> np.ndarray:
        return self.gain(self.draws, self._unplanned).to_numpy()

    @property
    def run_to_failure(self) -> float:
        """The expected objective of replacing only at failure."""
        return float(self._unplanned.mean())

    @property
    def saving(self) -> float:
        """The expected gain over running to failure, in the objective's units."""
        return float(self._gains.mean())

    @property
    def chance_of_saving(self) -> float:
        """The posterior probability that the plan beats running to failure."""
        return float((self._gains > 0).mean())

    @property
    def advice(self) -> str:
        age = self.best["age"]
        if math.isinf(age):
            return f"Run to failure: no replacement age is expected to do better. {self.outlook}"
        reason = ", the latest that your cap on failures allows" if self.capped else ""
        if self.objective == "availability":
            against = f"Running to failure gives {self.figure(self.run_to_failure)}"
        elif self.run_to_failure > 0:
            change = percent(abs(self.saving) / self.run_to_failure)
            direction = "less" if self.saving >= 0 else "more"
            against = f"That is {change} {direction} than running to failure"
            against += f" ({self.figure(self.run_to_failure)})"
        else:
            against = "Running to failure costs next to nothing"
        if self.draws.size > 1:
            against += f"; the chance that the plan does better is {percent(self.chance_of_saving)}"
        return f"Replace at age {self._age}{reason}. {self.outlook} {against}."

    @property
    def _age(self) -> str:
        return rounding.timed(self.setting("age"), self.time_unit)

    @property
    def _leeway(self) -> tuple[float, float]:
        return self.near_best[0], min(self.near_best[1], self.latest)

    def facts(self) -> Mapping[str, str]:
        age = self.best["age"]
        facts = {
            "Best age": "run to failure" if math.isinf(age) else self._age,
            "Ages within 1% of the best": rounding.near_best(self.near_best, self.time_unit),
            **super().facts(),
        }
        if math.isfinite(age):
            facts["Running to failure"] = self.stated(self.run_to_failure)
            facts["Chance that the plan beats it"] = percent(self.chance_of_saving)
            facts["Units that fail before the best age"] = percent(self.failure_probability)
        return facts

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "near_best": self.near_best,
            "failure_probability": self.failure_probability,
            "run_to_failure": self.run_to_failure,
            "saving": self.saving,
            "chance_of_saving": self.chance_of_saving,
        }


def age_replacement(
    life: Life,
    costs: Costs,
    *,
    objective: Objective = "cost",
    max_failure_probability: float | None = None,
) -> AgeReplacement:
    """Find the replacement age with the best posterior mean of the long-run rate.

    Parameters
    ----------
    life : Life
        The life of a new unit, from `Fit.life`.
    costs : Costs
        With a discount rate, the cost rate is the constant one of equal present value.
    objective : {"cost", "availability"}
        Availability needs the two durations in `costs`, and ignores the money.
    max_failure_probability : float, optional
        Allow only ages by which a unit fails with at most this chance.

    Returns
    -------
    AgeReplacement
        A `Decision` with ``best == {"age": ...}``. An infinite age means run to failure.
    """
    require_fleet_life(life)
    _check_costs(costs, objective)
    life = life.thin(limits.DECISION_DRAWS)
    curve = AgeCurve(life, costs, objective)
    latest = math.inf
    if max_failure_probability is not None:
        share = checks.probability("max_failure_probability", max_failure_probability)
        latest = float(life.predictive().quantile(share))
    ages = np.append(curve.knots[curve.knots < latest], latest)
    losses, survival = (x[..., : ages.size - 1] for x in curve.at_knots)
    losses = np.concatenate([losses, curve(ages[-1:])], axis=-1)
    means = losses.reshape(-1, ages.size).mean(axis=0)

    @cache
    def mean_loss(age: float) -> float:
        return float(curve(np.array([age])).mean())

    best = _best_age(ages, means, mean_loss)
    # An age that hardly a unit reaches, and that saves next to nothing, is no plan.
    planned = float(life.survival_values(np.array([best])).mean()) if math.isfinite(best) else 0.0
    if math.isinf(latest) and planned < _RARE and mean_loss(best) > means[-1] * (1 - _RARE):
        best, planned = math.inf, 0.0
    median = float(ages[min(int(np.sum(survival > 0.5)), max(ages.size - 2, 0))])
    reached = best if math.isfinite(best) or not survival.size or survival[-1] > 0.5 else median
    return AgeReplacement(
        best={"age": best},
        objective=objective,
        surface=life.labelled(_shown(curve, losses), age=ages),
        evaluate=partial(_evaluate, curve),
        curve=curve,
        latest=latest,
        basis=life,
        informed=life.labelled(_shown(curve, _least_of_each_draw(curve, ages, losses))),
        time_unit=life.time_unit,
        caveats=(*life.caveats, *beyond_the_data(reached, life.oldest, life.time_unit)),
        near_best=_near_best(best, ages, means, mean_loss),
        failure_probability=1 - planned,
        costs=costs,
        capped=math.isfinite(latest) and best == latest,
        median_life=median,
    )


def _shown(curve: AgeCurve, loss: np.ndarray) -> np.ndarray:
    return loss if curve.objective == "cost" else 1 - loss


def _evaluate(curve: AgeCurve, age: ArrayLike) -> xr.DataArray:
    asked, life = np.asarray(age, dtype=float), curve.life
    if asked.ndim > 1 or not np.all(asked > 0):
        raise ValueError(f"age must be above 0, or a list of such ages, not {age!r}.")
    values = _shown(curve, curve(np.atleast_1d(asked)))
    return life.labelled(values, age=asked) if asked.ndim else life.labelled(values[..., 0])


def _check_costs(costs: Costs, objective: Objective) -> None:
    if objective == "availability" and not (costs.preventive_duration and costs.failure_duration):
        raise ValueError("Availability needs preventive_duration and failure_duration above 0.")
    if objective == "cost" and not costs.preventive_total:
        raise ValueError("The preventive cost must be above 0, or replacing at once is free.")


def _best_age(ages: np.ndarray, means: np.ndarray, mean_loss: Callable[[float], float]) -> float:
    at = int(np.argmin(means))
    last = ages.size - 1
    if math.isinf(ages[-1]) and means[at] >= means[-1] * (1 - _NEGLIGIBLE):
        return math.inf
    if at == 0 and last > 0 and mean_loss(ages[0] * 1e-6) <= means[0]:
        raise ValueError(
            "With these costs it is cheapest to keep the unit out of service, because time spent "
            "replacing it costs less than time spent running it. State a downtime_cost."
        )
    # Two modes can give two dips, and the grid may not tell which is the lower.
    dips = (means <= np.append(np.inf, means[:-1])) & (means < np.append(means[1:], np.inf))
    dips &= np.isfinite(ages) & (means < 1.02 * means[at])
    rivals = sorted({at, *np.flatnonzero(dips)}, key=means.__getitem__)[:3]
    return min(_polished(ages, means, mean_loss, k) for k in rivals)[1]


def _polished(
    ages: np.ndarray, means: np.ndarray, mean_loss: Callable[[float], float], at: int
) -> tuple[float, float]:
    """Give the least loss between a knot's neighbours, and its age."""
    low = ages[at - 1] if at else ages[0] * 1e-6
    high = min(ages[min(at + 1, ages.size - 1)], 10 * ages[at])
    found = optimize.minimize_scalar(
        lambda x: mean_loss(ages[at] * math.exp(x)),
        bounds=np.log([low / ages[at], high / ages[at]]),
        options={"xatol": 1e-6},
    )
    return min((means[at], float(ages[at])), (found.fun, float(ages[at] * math.exp(found.x))))


def _near_best(
    best: float, ages: np.ndarray, means: np.ndarray, mean_loss: Callable[[float], float]
) -> tuple[float, float]:
    limit = 1.01 * mean_loss(best)
    worse = ages[means > limit]

    def crossing(outside: float, inside: float) -> float:
        if math.isinf(outside) or math.isinf(inside):
            return inside
        return float(optimize.brentq(lambda x: mean_loss(x) - limit, outside, inside, rtol=1e-5))

    early, late = float(min(ages[0], best)), float(ages[-1])
    if (before := worse[worse < best]).size:
        early = crossing(before[-1], min(best, ages[ages > before[-1]][0]))
    if (after := worse[worse > best]).size:
        late = crossing(after[0], max(best, ages[ages < after[0]][-1]))
    return float(early), float(late)


def _least_of_each_draw(curve: AgeCurve, ages: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Polish each draw's best knot with the vertex of a parabola through its neighbours."""
    at = losses.argmin(axis=-1)[..., None]
    least = np.take_along_axis(losses, at, -1)[..., 0]
    if ages.size < 4:
        return least
    at = at.clip(1, ages.size - 3)
    (x0, x1, x2), (y0, y1, y2) = zip(
        *((np.log(ages[at + k]), np.take_along_axis(losses, at + k, -1)) for k in (-1, 0, 1)),
        strict=True,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        left, right = (x1 - x0) * (y1 - y2), (x1 - x2) * (y1 - y0)
        vertex = x1 - ((x1 - x0) * left - (x1 - x2) * right) / (2 * (left - right))
    vertex = np.where(np.isfinite(vertex), vertex.clip(x0, x2), x1)
    return np.minimum(least, curve(np.exp(vertex))[..., 0])
