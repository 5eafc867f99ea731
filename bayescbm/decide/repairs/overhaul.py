"""When to overhaul an asset that is repaired as it fails."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize

from bayescbm.data.repairs import Runs
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import OBJECTIVES, Decision, Objective
from bayescbm.decide.extrapolation import beyond_the_data
from bayescbm.decide.repairs.cycles import OverhaulCurve
from bayescbm.inference.fit import Fit
from bayescbm.life.repairs.process import SIMULATED_DRAWS, RepairedLife
from bayescbm.support import checks, rounding
from bayescbm.support.text import number, percent

_DRAWS = 4000
_WIDENINGS = 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Overhaul(Decision):
    """A `Decision` whose one option is `age`: the running time from one overhaul to the next.

    Attributes
    ----------
    near_best : (float, float)
        The ages whose expected cost, or downtime, is within 1% of the best.
    repairs : float
        The mean number of repairs between overhauls.
    chance_of_wear : float
        The posterior probability that the shape is above 1. Only then can an overhaul help.
    horizon : float
        The end of the search. An infinite age is costed at the rate of repairs over its later half.
    """

    near_best: tuple[float, float]
    repairs: float
    chance_of_wear: float
    horizon: float
    costs: Costs

    @property
    def advice(self) -> str:
        age, wear = self.best["age"], ""
        if 0 < self.chance_of_wear < 0.99:
            wear = f" The chance that the asset wears out at all is {percent(self.chance_of_wear)}."
        if math.isinf(age):
            ages = rounding.between(self.horizon / 2, self.horizon)
            return (
                f"Do not overhaul: repair as needed, since no overhaul age is expected to do "
                f"better. {self.outlook} That is at the rate of repairs from age "
                f"{rounding.timed(ages, self.time_unit)}.{wear}"
            )
        return (
            f"Overhaul at age {self._age}, and repair as needed until then: "
            f"{number(self.repairs, 2)} times on average. {self.outlook}{wear}"
        )

    @property
    def _age(self) -> str:
        return rounding.timed(self.setting("age"), self.time_unit)

    @property
    def _leeway(self) -> tuple[float, float]:
        return self.near_best

    def facts(self) -> Mapping[str, str]:
        age = self.best["age"]
        facts = {"Best age to overhaul": "never" if math.isinf(age) else self._age}
        if math.isfinite(age):
            facts["Ages within 1% of the best"] = rounding.near_best(self.near_best, self.time_unit)
            facts["Repairs between overhauls"] = number(self.repairs, 2)
        wear = {"Chance that the asset wears out": percent(self.chance_of_wear)}
        return facts | dict(super().facts()) | wear

    def to_dict(self) -> dict[str, Any]:
        names = ("near_best", "repairs", "chance_of_wear", "horizon")
        return super().to_dict() | {name: vars(self)[name] for name in names}


def repaired_life(fit: Fit, draws: int) -> RepairedLife:
    """Give about so many draws of a fit's repair process."""
    life = fit.life() if isinstance(fit, Fit) and fit.records.of_repairs else None
    if not isinstance(life, RepairedLife):
        given = fit.model if isinstance(fit, Fit) else fit
        raise TypeError(f"This needs the fit of a Repairable, not a {type(given).__name__}.")
    return life.thin(draws)


def overhaul(fit: Fit, costs: Costs, *, objective: Objective = "cost") -> Overhaul:
    """Find the overhaul age with the best posterior mean of the long-run rate.

    An overhaul leaves the asset as good as new. Between overhauls it is repaired as it fails.

    Parameters
    ----------
    fit : Fit
        A fit of `Repairable`.
    costs : Costs
        `preventive` is an overhaul, and `failure` a repair. The asset does not age during either.
    objective : {"cost", "availability"}
        Availability needs the two durations in `costs`, and ignores the money.

    Returns
    -------
    Overhaul
        A `Decision` with ``best == {"age": ...}``. An infinite age means never to overhaul.
    """
    life = repaired_life(fit, _DRAWS)
    life = life if life.is_minimal else life.thin(SIMULATED_DRAWS)
    oldest, wear = Runs.of(fit.records.lives).oldest, float((life.draws.shape > 1).mean())
    curve = _wide_enough(life, costs, objective, oldest, wear)
    best, searched = _best_age(curve), curve.ages <= curve.horizon
    at_best = curve(np.array([best]))
    open_to = curve.at_ages if math.isfinite(best) else curve.at_ages[:, searched]
    reached = best if math.isfinite(best) else float(np.median(life.quantile(0.5)))
    return Overhaul(
        best={"age": best},
        objective=objective,
        surface=_labelled(curve, curve.at_ages[:, searched], age=curve.ages[searched]),
        evaluate=partial(_evaluate, curve),
        informed=_labelled(curve, np.minimum(open_to.min(axis=1), at_best[:, 0])),
        time_unit=fit.time_unit,
        caveats=(*fit.caveats, *beyond_the_data(reached, oldest, fit.time_unit)),
        near_best=_near_best(curve, best, 1.01 * at_best.mean()),
        repairs=float(curve.repairs(np.array([best])).mean()) if math.isfinite(best) else math.inf,
        chance_of_wear=wear,
        horizon=curve.horizon,
        costs=costs,
    )


def _repairs_per_overhaul(costs: Costs, objective: Objective) -> float:
    """Give the number of repairs that lose as much as one overhaul."""
    checks.one_of("objective", objective, OBJECTIVES)
    if objective == "availability":
        if not (costs.preventive_duration and costs.failure_duration):
            raise ValueError("Availability needs preventive_duration and failure_duration above 0.")
        return costs.preventive_duration / costs.failure_duration
    if not costs.preventive_total:
        raise ValueError("The preventive cost must be above 0, or overhauling at once is free.")
    return costs.preventive_total / costs.failure_total if costs.failure_total else 1.0


def _wide_enough(
    life: RepairedLife, costs: Costs, objective: Objective, oldest: float | None, wear: float
) -> OverhaulCurve:
    """Double the horizon until the best age lies in its first half, or nothing more can change."""
    ratio, draws = _repairs_per_overhaul(costs, objective), life.draws
    horizon = float(np.median(draws.scale * (4 * ratio) ** (1 / draws.shape.clip(1))))
    if wear < 0.5:  # a far search would find only what a few draws do at absurd ages
        return OverhaulCurve(life, costs, objective, max(horizon, 2 * (oldest or 0.0)))
    for doubling in range(_WIDENINGS):
        curve = OverhaulCurve(life, costs, objective, horizon * 2**doubling)
        repairs = np.median(curve.repairs(np.array([curve.horizon])))
        # A virtual age that settles can make a dip that never overhauling still beats.
        if _lowest(curve)[1] and (life.is_minimal or repairs > 8):
            break
        steady = curve.repair_rate().mean() < 1.005 * curve.repair_rate(0.5).mean()
        if (steady and repairs > 20) or repairs > 400 + 200 * ratio:
            break
    return curve


def _lowest(curve: OverhaulCurve) -> tuple[int, bool]:
    """Give the position of the least mean loss, and whether it is clear of the horizon."""
    at = int(curve.at_ages[:, curve.ages <= curve.horizon].mean(axis=0).argmin())
    return at, bool(curve.ages[at] <= curve.horizon / 2)


def _best_age(curve: OverhaulCurve) -> float:
    at, inside = _lowest(curve)
    least, never = curve.at_ages[:, at].mean(), curve.never.mean()
    negligible = 1e-6 if curve.life.is_minimal else 3e-3  # which is the noise of the simulation
    if not inside or least >= never * (1 - negligible):
        return math.inf
    if at == 0:
        raise ValueError(
            "With these costs it is cheapest to keep the asset out of service, because time spent "
            "overhauling it costs less than time spent running it. State a downtime_cost."
        )
    found = optimize.minimize_scalar(
        lambda x: curve(np.array([curve.ages[at] * math.exp(x)])).mean(),
        bounds=np.log(curve.ages[[at - 1, at + 1]] / curve.ages[at]),
        options={"xatol": 1e-7},
    )
    return float(curve.ages[at] * math.exp(found.x))


def _near_best(curve: OverhaulCurve, best: float, limit: float) -> tuple[float, float]:
    if math.isinf(best):
        return math.inf, math.inf
    worse = curve.ages[curve.at_ages.mean(axis=0) > limit]

    def crossing(outside: float) -> float:
        return float(optimize.brentq(lambda x: curve(np.array([x])).mean() - limit, outside, best))

    before, after = worse[worse < best], worse[worse > best]
    early = crossing(before[-1]) if before.size else float(curve.ages[0])
    return early, crossing(after[0]) if after.size else math.inf


def _labelled(curve: OverhaulCurve, loss: np.ndarray, **extra: ArrayLike) -> xr.DataArray:
    shown = loss if curve.objective == "cost" else 1 - loss
    return curve.life.labelled(shown.reshape(*curve.life.shape, *loss.shape[1:]), **extra)


def _evaluate(curve: OverhaulCurve, age: ArrayLike) -> xr.DataArray:
    asked = np.asarray(age, dtype=float)
    if asked.ndim > 1 or not np.all(asked > 0):
        raise ValueError(f"age must be above 0, or a list of such ages, not {age!r}.")
    ages = np.atleast_1d(asked)
    loss = curve(ages)
    if (far := np.isfinite(ages) & (ages > curve.horizon)).any():
        wider = OverhaulCurve(curve.life, curve.costs, curve.objective, ages[far].max())
        loss[:, far] = wider(ages[far])
    return _labelled(curve, loss, age=asked) if asked.ndim else _labelled(curve, loss[:, 0])
