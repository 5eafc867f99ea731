"""Assets that are repaired as they fail: when to overhaul them, and how many repairs to expect."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from bayescbm.caveats import gathered
from bayescbm.data.repairs import Runs
from bayescbm.decide.costs import Costs, Objective, cycle_loss, paired, require_stakes
from bayescbm.decide.decision import Decision, decision
from bayescbm.decide.extrapolation import beyond_the_data
from bayescbm.decide.policy import ReplaceAtAge
from bayescbm.decide.search import Optimum, expected, search
from bayescbm.decide.time_plan import Chart, TimePlan, labelled, plan_fields
from bayescbm.decide.units import RepairedUnits, repaired_life
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.life.repairs.process import SIMULATED_DRAWS, RepairedLife, mean_repairs
from bayescbm.support import checks, rounding
from bayescbm.support.text import number, percent

_DRAWS = 4000
_WIDENINGS = 40
_FUTURES = 4000  # of each asset
_BLOCK = 250  # assets simulated at once
# In shares of the horizon: where the repairs are counted, and where the loss is.
_KNOTS = np.append(np.geomspace(1e-9, 2**-8, 9)[:-1], 2 ** np.linspace(-8, 0, 65))
_AGES = np.concatenate(
    [np.geomspace(1e-9, 2**-9, 40)[:-1], 2 ** np.linspace(-9, 0, 289), np.geomspace(1, 100, 61)[1:]]
)


class OverhaulCurve:
    """The loss of each overhaul age: its cost rate, or its unavailability. Arrays are (draw, age).

    The repairs are counted up to a `horizon`. Past it they go on as the power of age that they
    have reached, which is exact for minimal repair.
    """

    def __init__(self, life: RepairedLife, costs: Costs, objective: Objective, horizon: float):
        self.life, self.costs, self.objective, self.horizon = life, costs, objective, horizon
        self.ages = horizon * _AGES
        self._rate = costs.discount_rate if objective == "cost" else 0.0
        self._logs = np.log(mean_repairs(life, horizon * _KNOTS).clip(1e-300, 1e100))
        self._between = PchipInterpolator(np.log(_KNOTS), self._logs, axis=1)

    def repairs(self, ages: np.ndarray) -> np.ndarray:
        """Give the mean number of repairs by each age."""
        at = np.log(ages / self.horizon)
        within = at.clip(np.log(_KNOTS[0]), 0.0)
        late = (self._logs[:, -1] - self._logs[:, -9]) / np.log(2)
        power = np.where(at > 0, late[:, None], self.life.draws.shape[:, None])
        return np.exp(np.minimum(self._between(within) + power * (at - within), 250))

    def repair_rate(self, share: float = 1.0) -> np.ndarray:
        """Give the rate of repairs over the later half of a share of the horizon."""
        end = share * self.horizon
        return np.diff(self.repairs(np.array([end / 2, end])))[:, 0] / (end / 2)

    @cached_property
    def at_ages(self) -> np.ndarray:
        """The loss at each of `ages`."""
        return self(self.ages)

    @cached_property
    def never(self) -> np.ndarray:
        """The loss without overhauls, if the rate of repairs stays as it is near the horizon."""
        rate = self.repair_rate()
        if not self._rate:
            return cycle_loss(self.costs, self.objective, np.zeros(()), rate, np.ones(()))
        worth, failed, uptime = (x[:, 0] for x in self._cycle(np.array([self.horizon])))
        rest = worth / (self._rate * (1 + rate * self.costs.failure_duration))
        return cycle_loss(
            self.costs, self.objective, np.zeros(()), failed + rate * rest, uptime + rest
        )

    def __call__(self, ages: np.ndarray) -> np.ndarray:
        """Give the loss at some ages, which may be infinite."""
        finite = np.where(np.isinf(ages), self.horizon, ages)
        loss = cycle_loss(self.costs, self.objective, *self._cycle(finite))
        return np.where(np.isinf(ages), self.never[:, None], loss)

    def _cycle(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give a cycle's overhaul, repairs and time in service, discounted to its start."""
        repairs = self.repairs(ages)
        if not self._rate:
            return np.ones(()), repairs, ages
        at = np.searchsorted(self.ages, ages)
        starts, counted, failed, uptime = (x[..., at] for x in self._discounted)
        worth = self._mean_worth(starts, counted, ages, repairs)
        return (
            np.exp(-self._exponent(ages, repairs)),
            failed + worth * (repairs - counted),
            uptime + worth * (ages - starts),
        )

    @cached_property
    def _discounted(self) -> tuple[np.ndarray, ...]:
        ages, repairs = np.append(0.0, self.ages), np.pad(self.repairs(self.ages), ((0, 0), (1, 0)))
        worth = self._mean_worth(ages[:-1], repairs[:, :-1], ages[1:], repairs[:, 1:])
        sums = (np.pad(np.cumsum(worth * np.diff(x), 1), ((0, 0), (1, 0))) for x in (repairs, ages))
        return ages, repairs, *sums

    def _exponent(self, ages: np.ndarray, repairs: np.ndarray) -> np.ndarray:
        """The calendar runs on during repairs, whose number is taken at its mean."""
        return self._rate * (ages + repairs * self.costs.failure_duration)

    def _mean_worth(
        self, start: np.ndarray, before: np.ndarray, end: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        first = self._exponent(start, before)
        rise = (self._exponent(end, after) - first).clip(1e-14)
        return np.exp(-first) * -np.expm1(-rise) / rise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Overhaul(TimePlan):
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

    label, idle, renewal = "Overhaul age", "Repair only", "overhaul"

    repairs: float
    chance_of_wear: float
    horizon: float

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
            f"Overhaul at age {self._chosen}, and repair as needed until then: "
            f"{number(self.repairs, 2)} times on average. {self.outlook}{wear}"
        )

    def chart(self) -> Chart:
        age = self.best["age"]
        levels = {"Never overhaul": self.expected} if math.isinf(age) else {}
        return Chart(self.label, min(2.5 * age, self.horizon), levels)

    def facts(self) -> Mapping[str, str]:
        age = self.best["age"]
        facts = {"Best age to overhaul": "never" if math.isinf(age) else self._chosen}
        if math.isfinite(age):
            facts["Ages within 1% of the best"] = rounding.near_best(self.near_best, self.time_unit)
            facts["Repairs between overhauls"] = number(self.repairs, 2)
        wear = {"Chance that the asset wears out": percent(self.chance_of_wear)}
        return facts | dict(Decision.facts(self)) | wear

    def to_dict(self) -> dict[str, Any]:
        names = ("repairs", "chance_of_wear", "horizon")
        return super().to_dict() | {name: vars(self)[name] for name in names}


@decision
def overhaul(
    fit: Fit | Life, costs: Costs, *, objective: Objective = "cost", tail: float | None = None
) -> Overhaul:
    """Find the overhaul age with the best posterior mean of the long-run rate.

    An overhaul leaves the asset as good as new. Between overhauls it is repaired as it fails.

    Parameters
    ----------
    fit : Fit or Life
        A fit of `Repairable`, or its life.
    costs : Costs
        `preventive` is an overhaul, and `failure` a repair. The asset does not age during either.
    objective : {"cost", "availability"}
        Availability needs the two durations in `costs`, and ignores the money.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    Overhaul
        A `Decision` with ``best == {"age": ...}``. An infinite age means never to overhaul.

    Notes
    -----
    Never overhauling is costed at the rate of repairs over the later half of the search, and the
    advice names those ages. If the asset probably does not wear out, the search is not widened.
    """
    life = repaired_life(fit).thin(_DRAWS)
    life, costs = paired(life, costs, _DRAWS if life.is_minimal else SIMULATED_DRAWS)
    if isinstance(fit, Fit):
        life.oldest = Runs.of(fit.records.lives).oldest
    wear, median = float((life.draws.shape > 1).mean()), float(np.median(life.quantile(0.5)))
    curve = _wide_enough(life, costs, objective, wear, tail)
    found = _best_age(curve, tail)
    best, plans = found.best, math.isfinite(found.best)
    loss = partial(_loss_at_any_age, curve)
    fields = plan_fields(
        life, costs, objective, "age", loss, found, median, best if plans else median
    )
    open_to = curve.at_ages if plans else found.losses
    least = np.minimum(open_to.min(axis=1), curve(np.array([best]))[:, 0])
    fields["informed"] = labelled(life, objective, least)
    return Overhaul(
        **fields,
        repairs=float(curve.repairs(np.array([best])).mean()) if plans else math.inf,
        chance_of_wear=wear,
        horizon=curve.horizon,
    )


def _repairs_per_overhaul(costs: Costs, objective: Objective) -> float:
    """Give the number of repairs that lose as much as one overhaul."""
    require_stakes(costs, objective)
    if objective == "availability":
        return costs.preventive_duration / costs.failure_duration
    return costs.preventive_total / costs.failure_total if costs.failure_total else 1.0


def _wide_enough(
    life: RepairedLife, costs: Costs, objective: Objective, wear: float, tail: float | None
) -> OverhaulCurve:
    """Double the horizon until the best age lies in its first half, or nothing more can change."""
    ratio, draws = _repairs_per_overhaul(costs, objective), life.draws
    horizon = float(np.median(draws.scale * (4 * ratio) ** (1 / draws.shape.clip(1))))
    if wear < 0.5:  # a far search would find only what a few draws do at absurd ages
        return OverhaulCurve(life, costs, objective, max(horizon, 2 * (life.oldest or 0.0)))
    for doubling in range(_WIDENINGS):
        curve = OverhaulCurve(life, costs, objective, horizon * 2**doubling)
        repairs = np.median(curve.repairs(np.array([curve.horizon])))
        # A virtual age that settles can make a dip that never overhauling still beats.
        clear = all(_is_clear_of_the_horizon(curve, x) for x in {tail, None})
        if clear and (life.is_minimal or repairs > 8):
            break
        steady = curve.repair_rate().mean() < 1.005 * curve.repair_rate(0.5).mean()
        if (steady and repairs > 20) or repairs > 400 + 200 * ratio:
            break
    return curve


def _is_clear_of_the_horizon(curve: OverhaulCurve, tail: float | None) -> bool:
    at = expected(curve.at_ages[:, curve.ages <= curve.horizon], 0, tail).argmin()
    return bool(curve.ages[at] <= curve.horizon / 2)


def _best_age(curve: OverhaulCurve, tail: float | None) -> Optimum:
    within = curve.ages <= curve.horizon
    never = Optimum(math.inf, (math.inf, math.inf), curve.ages[within], curve.at_ages[:, within])
    if not _is_clear_of_the_horizon(curve, tail):
        return never
    noise = 1e-6 if curve.life.is_minimal else 3e-3  # of the simulation
    found = search(curve, never.values, known=never.losses, negligible=noise, tail=tail)
    if math.isinf(found.best):
        return never
    neutral = found.neutral if _is_clear_of_the_horizon(curve, None) else math.inf
    return never._replace(best=found.best, near_best=found.near_best, neutral=neutral)


def _loss_at_any_age(curve: OverhaulCurve, ages: np.ndarray) -> np.ndarray:
    loss = curve(ages)
    if (far := np.isfinite(ages) & (ages > curve.horizon)).any():
        wider = OverhaulCurve(curve.life, curve.costs, curve.objective, ages[far].max())
        loss[:, far] = wider(ages[far])
    return loss


def expected_repairs(
    fit: Fit, table: pd.DataFrame | None = None, *, within: float, mass: float = 0.9, seed: int = 0
) -> pd.DataFrame:
    """Forecast each asset's repairs over some further running time, without an overhaul.

    Parameters
    ----------
    fit : Fit
        A fit of `Repairable`.
    table : DataFrame, optional
        The assets in service, with their repairs so far. Left out, the fitted assets.
    within : float
        The running time ahead.
    mass : float
        The least probability in the interval. Counts are whole, so it often holds more.
    seed : int
        The seed of the simulated futures.

    Returns
    -------
    DataFrame
        For each `unit`, its `age`, the `expected` repairs, and the interval of their number from
        `lower` to `upper`. ``attrs["caveats"]`` holds what the fit warns of.
    """
    within, tails = checks.positive("within", within), checks.tails(mass)
    repaired_life(fit)
    units = RepairedUnits.read(fit, fit.records.lives if table is None else table, _FUTURES)
    rng, values = np.random.default_rng(seed), np.empty((len(units.ages), 3))
    for part in units.cohorts():
        values[part.rows] = _repairs_within(cast(RepairedUnits, part), within, tails, rng)
    found = pd.DataFrame(values, columns=["expected", "lower", "upper"])
    found.insert(0, "age", units.assets.age)
    found.insert(0, "unit", units.assets.names)
    oldest = Runs.of(fit.records.lives).oldest
    far = beyond_the_data(float(units.ages.max() + within), oldest, fit.time_unit)
    found.attrs["caveats"] = list(gathered(units.caveats, far))
    return found


def _repairs_within(
    units: RepairedUnits, within: float, tails: list[float], rng: np.random.Generator
) -> np.ndarray:
    """Give the mean and the interval of the repairs of each of some assets that are alike."""
    process, life = ReplaceAtAge(math.inf).renewal_process(units), units.assets.life
    draw, size = (
        np.tile(np.arange(process.draws), math.ceil(_FUTURES / process.draws)),
        len(units.ages),
    )
    parts = []
    for block in np.array_split(np.arange(size), math.ceil(size / _BLOCK)):
        if life.is_minimal:
            now, each = units.ages[block, None], life.draws.take(draw)
            means = each.level(now + within) - each.level(now)
            counts = rng.poisson(means.clip(max=1e15))
        else:
            means = counts = np.zeros((block.size, draw.size))
            first = process.in_service(units.readings(block), draw, 1, rng)
            first = first.map(lambda x: x.T.ravel())
            for generation in process.play(first, np.tile(draw, block.size), within, rng):
                counts.ravel()[generation.future[generation.due]] += 1
        edges = np.quantile(counts, tails, axis=1, method="inverted_cdf")
        parts.append(np.column_stack([means.mean(axis=1), *edges]))
    return np.concatenate(parts)
