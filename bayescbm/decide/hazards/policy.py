"""The policy that replaces a unit when its risk reaches a limit, and what it asks of a model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.data.records import Records
from bayescbm.decide.costs import Costs
from bayescbm.decide.policy import Policy, replace_or_inspect, work_table
from bayescbm.decide.renewals import Ending, RenewalProcess, Renewals
from bayescbm.decide.units import Units, model_for
from bayescbm.inference.fit import Fit
from bayescbm.life.hazards.markov import MarkovLife
from bayescbm.life.hazards.tracks import Hazard, Tracks
from bayescbm.life.hazards.walk import MOST_STEPS, Walk, age_band_at, rate_of
from bayescbm.numerics.compiling import compiled
from bayescbm.support.text import listed

_MOST_TRIES = 200  # to find a path on which a unit lived from its latest reading until now
_MOST_DRAWS = 500
_MOST_LIVES = 40_000  # draws times units


@runtime_checkable
class RiskModel(Protocol):
    """A model in which readings multiply a Weibull hazard."""

    @property
    def covariates(self) -> Sequence[str]: ...

    def hazard(self, posterior: xr.Dataset) -> Hazard: ...

    def hazards_without(self, fit: Fit, groups: Sequence[np.ndarray]) -> list[Hazard]: ...

    def tracks(self, records: Records) -> Tracks: ...

    def new_unit(
        self, fit: Fit, readings: Mapping[str, float]
    ) -> tuple[MarkovLife, np.ndarray]: ...

    def from_readings(
        self, fit: Fit, table: pd.DataFrame
    ) -> tuple[MarkovLife, np.ndarray, xr.DataArray]: ...

    def present_state(
        self, fit: Fit, table: pd.DataFrame
    ) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]: ...


def risk_model(fit: Fit) -> RiskModel:
    """Give a fit's model, which must have covariates."""
    return model_for(fit, RiskModel, "a WeibullPHM")  # type: ignore[type-abstract]


class RiskRule(NamedTuple):
    """Replace when ``stake * hazard`` reaches a limit (Vlok and Coetzee, equation 13).

    A planner has one chart, so the hazard is one estimate, whichever draw is the truth.
    """

    hazard: Hazard
    stake: float  # what a failure costs beyond a planned replacement

    @classmethod
    def of(cls, hazard: Hazard, costs: Costs) -> "RiskRule":
        """Make the rule. Where a failure costs no extra, the risk is the hazard itself."""
        if not isinstance(costs, Costs):
            raise TypeError(f"costs must be a bayescbm.Costs, not a {type(costs).__name__}.")
        stake = costs.failure_total - costs.preventive_total
        return cls(hazard, stake if stake > 0 else 1.0)

    def log_risk(self, age: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Give the log of the risk, in cost for each unit of time."""
        return np.log(self.stake) + self.hazard.log_rate(age, readings)

    def delta(self, limit: ArrayLike) -> np.ndarray:
        """Give the constant of the warning rule (equation 14)."""
        return np.log(np.divide(limit, self.stake)) - self.hazard.level

    def due(self, limit: ArrayLike, age: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Give the age at which units that keep these readings from `age` on are replaced."""
        margin = self.delta(limit) - readings @ self.hazard.coefficients
        return np.asarray(first_crossing(margin, self.hazard.shape, age))


@np.errstate(over="ignore", invalid="ignore")
def first_crossing(margin: np.ndarray, shape: float, age: np.ndarray) -> np.ndarray:
    """Give the first age from `age` on at which ``(shape - 1) * log(age)`` reaches `margin`.

    A hazard that does not rise with age can cross only when a reading is taken. It is highest
    in a new unit, which a replacement could not improve on, so age 0 is exempt.
    """
    if shape > 1:
        return np.maximum(np.exp(margin / (shape - 1)), age)
    crossed = (age > 0) & ((shape - 1) * np.log(np.maximum(age, 1e-300)) >= margin)
    return np.where(crossed, age, np.inf)


def require_same_covariates(chosen_on: Fit, fit: Fit) -> None:
    """Refuse a fit whose readings are not those that a limit weighs."""
    ours, theirs = (tuple(risk_model(x).covariates) for x in (chosen_on, fit))
    if ours != theirs:
        raise ValueError(
            f"This limit weighs {listed(ours) or 'no readings'}, and the fit has "
            f"{listed(theirs) or 'none'}. Find the limit again, with this fit."
        )


@dataclass(frozen=True, eq=False)
class RiskLimit(Policy):
    """Replace a unit whose risk reaches the limit before its next reading, and inspect the rest.

    With an `age`, replace at that age and take no readings. The work list gains each unit's
    `composite` reading, and its risk now as a `share_of_limit`.
    """

    time_based = False

    rule: RiskRule
    limit: float
    age: float | None = None
    new_unit: Mapping[str, float] = field(default_factory=dict)

    def work_list(self, units: Units) -> pd.DataFrame:
        fit, rule, limit = units.fit, self.rule, self.limit
        model = risk_model(fit)
        last, values, read_at = model.present_state(fit, units.table)
        age = last["time"].to_numpy()
        interval = model.new_unit(fit.thin(1), {})[0].interval if math.isfinite(limit) else math.inf
        due, look = rule.due(limit, age, values), np.maximum(read_at + interval, age)
        if self.age is not None:
            due, look = np.maximum(self.age, age), np.full(len(age), math.inf)
        draws = int(np.clip(_MOST_LIVES // len(last), 50, 1000))
        remaining = fit.thin(draws).remaining_life(units.table)
        with np.errstate(over="ignore"):
            share = np.exp(rule.log_risk(age, values) - math.log(limit))
        table = work_table(remaining, age, replace_or_inspect(due <= look), np.minimum(due, look))
        return table.assign(
            composite=values @ rule.hazard.coefficients,
            share_of_limit=np.where(age > 0, share, 0.0),
        )

    def renewal_process(self, units: Units) -> RenewalProcess:
        return LimitRenewals(self, units.fit)


class LimitRenewals(RenewalProcess):
    """A `RiskLimit` followed on the chain of readings."""

    life: MarkovLife

    def __init__(self, policy: RiskLimit, fit: Fit) -> None:
        self.fit = fit.thin(_MOST_DRAWS)
        self.rule, self.limit, self.age = policy.rule, policy.limit, policy.age
        self.life, self._states = risk_model(fit).new_unit(self.fit, policy.new_unit)

    def new(self, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        return self._follow(self.life, self._states[None], np.zeros(1), draw, 1, rng).map(np.ravel)

    def in_service(
        self, table: pd.DataFrame, draw: np.ndarray, each: int, rng: np.random.Generator
    ) -> Renewals:
        life, states, ages = risk_model(self.fit).from_readings(self.fit, table)
        now = ages.to_numpy().astype(float)
        found = self._follow(life, states, now, draw, each, rng)
        if self.age is None:  # the work list condemns on the latest reading, however old that is
            condemned = self.rule.due(self.limit, now, states[:, 0, -1]) <= now
            found.time[:, condemned], found.ending[:, condemned] = 0.0, Ending.CONDITION
        return found

    def _follow(
        self,
        life: MarkovLife,
        states: np.ndarray,
        now: np.ndarray,
        draw: np.ndarray,
        each: int,
        rng: np.random.Generator,
    ) -> Renewals:
        """Simulate units whose `states` hold the readings of each (unit, profile, state)."""
        rule, clock = self.rule, life.clock_age
        slope = rule.hazard.shape - 1
        margin = rule.delta(self.limit) - states @ rule.hazard.coefficients
        margin -= slope * math.log(clock)
        with np.errstate(over="ignore"):
            # With wear, the age from which a state is replaced. Without, the age until which.
            ages = np.exp(margin / slope) if slope else np.where(margin <= 0, np.inf, 0.0)
        wears, planned, reads = slope > 0, Ending.CONDITION, math.isfinite(self.limit)
        if self.age is not None:
            ages, wears, planned, reads = (
                np.full_like(ages, self.age / clock),
                True,
                Ending.AGE,
                False,
            )
        policy = np.ascontiguousarray(ages), wears, life.interval / clock
        rows = np.ascontiguousarray(draw, dtype=np.int64)
        time, failed, steps = _simulate(life.walk, rows, now / clock, policy, each, rng)
        return Renewals(time * clock, np.where(failed, Ending.FAILURE, planned), steps * reads)


@compiled
def _pick(chances: np.ndarray, rng: np.random.Generator) -> int:
    left, last = rng.random(), 0
    for at in range(len(chances)):
        if chances[at] > 0:
            left, last = left - chances[at], at
            if left < 0:
                break
    return last


@compiled
def _simulate(
    walk: Walk,
    rows: np.ndarray,
    now: np.ndarray,
    policy: tuple,
    each: int,
    rng: np.random.Generator,
) -> tuple:
    shape, first, read_at = walk.shape, walk.first, walk.age
    (ages, wears, interval), states = policy, first.shape[2]
    time = np.zeros((len(rows), len(now), each))
    failed, steps = np.ones(time.shape, dtype=np.bool_), np.zeros(time.shape, dtype=np.int64)
    for i, unit, k in np.ndindex(time.shape):
        d, u = rows[i], unit % len(read_at)
        for _ in range(_MOST_TRIES):
            profile, state = divmod(_pick(first[d].ravel(), rng), states)
            start, left, age_band = read_at[u], rng.standard_exponential(), 0
            origin, due, failure = start ** shape[d], np.inf, np.inf
            for step in range(MOST_STEPS + 1):
                end = start + interval if step < MOST_STEPS else np.inf
                rate = rate_of(walk, d, u, profile, state)
                acts, crossing = max(start, now[unit]), ages[u, profile, state]
                if wears:
                    due = max(crossing, acts)
                elif math.isfinite(interval):
                    due = acts if 0 < acts <= crossing else np.inf
                due, top = due if due < end else np.inf, end ** shape[d]
                if left < rate * (top - origin):
                    failure = (origin + left / rate) ** (1 / shape[d])
                if min(due, failure) < np.inf:
                    steps[i, unit, k] = step
                    break
                age_band = age_band_at(walk.age_edges, start, age_band)
                band = state if state < states - 1 else walk.own_band[u]
                found = _pick(walk.transitions[d, age_band, band], rng)
                state = state if found == band else found
                start, origin, left = end, top, left - rate * (top - origin)
            if failure >= now[unit]:
                time[i, unit, k], failed[i, unit, k] = min(due, failure) - now[unit], failure < due
                break
    return time, failed, steps
