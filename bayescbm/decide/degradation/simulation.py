"""Simulated wearing units, what a policy knows of them, and what their cycles cost."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, cast, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayescbm.assess.backtest import Measured
from bayescbm.caveats import Caveat
from bayescbm.data.records import Records
from bayescbm.decide.costs import Costs, Money
from bayescbm.decide.units import model_for
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.life.degradation.passage import PassageLife
from bayescbm.life.degradation.paths import Paths
from bayescbm.life.degradation.servicing import LEFT_ALONE
from bayescbm.support import checks

# A belief about a unit is its remaining life at these normal scores, each standing for its share.
SCORES = np.linspace(-4.2, 3.6, 40)
FAILED_BY = special.ndtr(SCORES)
STATES = 512  # behind each belief that is acted on
LEAST_WAIT = 0.01  # between readings that a belief has timed, as a share of the age
DRAWS, _MOST_UNITS = 40, 200_000


@runtime_checkable
class Monitored(Measured, Protocol):
    """A model of a signal that wears toward failure."""

    @property
    def limit(self) -> float | None:
        """The reading at which every unit fails, if that is known."""

    @property
    def direction(self) -> float:
        """1 if the signal rises with wear, and -1 if it falls."""

    @property
    def exact_start(self) -> bool | None:
        """Whether the reading of a new unit is free of noise."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the readings that it uses, but for `unit`."""

    def furthest_seen(self, records: Records, posterior: xr.Dataset) -> float | None:
        """Give the furthest reading, if no unit has failed and all stop well short of failure."""

    def varies(self, fit: Fit) -> bool:
        """Tell whether the fitted units differ in their covariates or their thresholds."""

    def with_conditions(self, fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
        """Put each unit's covariates and its own threshold on all its rows."""

    def with_ahead(self, fit: Fit, table: pd.DataFrame, ahead: Mapping[str, Any]) -> pd.DataFrame:
        """Let the units in a table run under other covariates, from their ages now."""

    def paths(
        self,
        fit: Fit,
        draws: int,
        each: int,
        rng: np.random.Generator,
        table: pd.DataFrame | None = None,
    ) -> Paths:
        """Simulate `each` units for each of some draws: new ones, or futures of one in service."""


@runtime_checkable
class HealthyAtFirst(Protocol):
    """A model whose units may not have begun to wear."""

    def begun(self, fit: Fit, table: pd.DataFrame) -> pd.Series:
        """Give the chance that each unit in service has."""


@runtime_checkable
class Serviceable(Protocol):
    """A model that knows what a service does."""

    def last_service(self, fit: Fit, table: pd.DataFrame) -> pd.Series:
        """Give the age of each unit in service at its last service, or 0."""


def left_alone(fit: Fit) -> tuple[Caveat, ...]:
    """Say that a policy has no services, if these units could have some."""
    return (LEFT_ALONE,) * isinstance(fit.model, Serviceable)


def monitored(fit: Fit) -> Monitored:
    """Give a fit's model, if it has a signal to inspect."""
    needs = "a degradation model, such as Paris or Wiener"
    return model_for(fit, Monitored, needs)  # type: ignore[type-abstract]


def require_same_signal(chosen_on: Fit, fit: Fit) -> None:
    """Refuse a fit of another signal than the one that a policy watches."""
    ours, theirs = monitored(chosen_on), monitored(fit)
    if (ours.measure, ours.direction) != (theirs.measure, theirs.direction):
        raise ValueError(
            f"This policy watches {ours.measure!r}, and the fit is of another signal, "
            f"{theirs.measure!r}. Make the decision again, with this fit."
        )


def simulated(
    fit: Fit, draws: int, units: int, rng: np.random.Generator, table: pd.DataFrame | None = None
) -> Paths:
    """Simulate about so many units, shared equally among at most so many posterior draws."""
    model, draws = monitored(fit), min(draws, _draw_count(fit))
    return model.paths(fit, draws, units // draws, rng, table)


@dataclass(frozen=True, eq=False)
class SimulatedUnits:
    """New units that are simulated when first needed. A pickle holds only how to do so again."""

    fit: Fit
    draws: int
    units: int
    seed: tuple[int, ...]

    @cached_property
    def paths(self) -> Paths:
        """The units."""
        return simulated(self.fit, self.draws, self.units, np.random.default_rng(self.seed))

    def __reduce__(self) -> tuple:
        return SimulatedUnits, (self.fit, self.draws, self.units, self.seed)


def sample(fit: Fit, units: int, seed: int, stream: int) -> SimulatedUnits:
    """Give units for a policy. Stream 1 is kept for costing, and the others are for choosing."""
    units = checks.whole("units", units, 100, _MOST_UNITS)
    return SimulatedUnits(
        fit, min(DRAWS, units // 50), units, (checks.whole("seed", seed, 0), 1 + stream)
    )


def draws_of(paths: Paths) -> int:
    """Count the posterior draws behind simulated units."""
    return int(paths.draw[-1]) + 1


def priced(paths: Paths, costs: Costs) -> Costs:
    """Give each draw behind simulated units its own uncertain costs."""
    return costs.ranked(-paths.life.reshape(draws_of(paths), -1).mean(axis=1))


class BeliefState(NamedTuple):
    """What a policy knows of each unit.

    Attributes
    ----------
    beliefs : ndarray
        As (unit, point): the remaining life at the chances `FAILED_BY`, over all the draws.
    ages, read_at, reading : ndarray
        The age now, the age at the last reading, and that reading.
    visits : int
        The inspections so far in a simulated life.
    beyond : ndarray
        How far each unit's own threshold lies above the fleet's. It is taken off the `reading`.
    atypical : ndarray
        Whether its threshold or its covariates lie outside those of the fleet's new units.
    """

    beliefs: np.ndarray
    ages: np.ndarray
    read_at: np.ndarray
    reading: np.ndarray
    visits: int = 0
    beyond: np.ndarray | float = 0.0
    atypical: np.ndarray | bool = False

    @classmethod
    def of(cls, remaining: Life, visits: int = 0) -> Self:
        """Read it off a forecast."""
        beliefs = remaining.predictive().inverse_values(-special.log_ndtr(-SCORES))
        units = cast(PassageLife, remaining).forecast
        return cls(
            beliefs, units.ages, units.read_at, units.reading, visits, units.beyond, units.atypical
        )

    def take(self, rows: np.ndarray | slice) -> "BeliefState":
        """Keep, or repeat, some units."""
        beliefs, ages, read_at, reading = (x[rows] for x in self[:4])
        beyond, atypical = (np.broadcast_to(x, self.ages.shape)[rows] for x in self[5:])
        return BeliefState(beliefs, ages, read_at, reading, self.visits, beyond, atypical)


def when_new(fit: Fit, states: int = STATES) -> Life:
    """Forecast one new unit, under typical conditions, as the work list does."""
    new = pd.DataFrame({"unit": [0], "time": 0.0})
    return fit.model.remaining_life(fit, new, states=states, known_as="")


def discounted(time: np.ndarray, rate: float) -> np.ndarray:
    """Give the present value of a unit flow that lasts for a time."""
    return -np.expm1(-rate * time) / rate if rate else time


class Cycles(NamedTuple):
    """How each simulated unit ended: its age, whether it failed, and its inspections.

    `billed` is the number of inspections with each one discounted to the cycle's start.
    """

    age: np.ndarray
    failed: np.ndarray
    visits: np.ndarray
    billed: np.ndarray
    ended: np.ndarray | bool = (
        True  # if not, the simulation stopped first, and nothing was replaced
    )

    @classmethod
    def until(cls, life: np.ndarray, age: float | np.ndarray) -> "Cycles":
        """Replace at an age, with no inspection."""
        return cls(np.minimum(life, age), life <= age, np.zeros(len(life)), np.zeros(len(life)))

    def parts(self, costs: Costs, draws: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Give each cycle's cost and length, discounted. So many `draws` have their own costs."""
        each = len(self.age) // max(draws, 1)
        money = Money(*(np.repeat(x, each) if np.ndim(x) else x for x in costs.drawn((draws,))))
        worth = np.exp(-costs.discount_rate * self.age) if costs.discount_rate else 1.0
        planned, forced = discounted(
            np.array([costs.preventive_duration, costs.failure_duration]), costs.discount_rate
        )
        down = worth * np.where(self.failed, forced, planned * self.ended)
        spent = worth * np.where(self.failed, money.failure, money.preventive * self.ended)
        spent += money.downtime_cost * down + money.inspection * self.billed
        return spent, discounted(self.age, costs.discount_rate) + down


@dataclass(frozen=True, eq=False)
class CostEstimate:
    """A policy's cost rate for each draw, and the Monte Carlo error of their mean."""

    rates: xr.DataArray
    error: float
    failure_probability: float
    inspections: float

    @property
    def rate(self) -> float:
        """The posterior mean cost rate."""
        return float(self.rates.mean())

    @classmethod
    def of(cls, cycles: Cycles, paths: Paths, costs: Costs) -> "CostEstimate":
        """Apply the renewal-reward theorem to each draw's own units."""
        draws = draws_of(paths)
        cost, length = (part.reshape(draws, -1) for part in cycles.parts(costs))
        rates = cost.sum(axis=1) / length.sum(axis=1)
        noise = (cost - rates[:, None] * length).var(axis=1) / length.mean(axis=1) ** 2
        noise /= cost.shape[1]
        # Simulation noise would pass for doubt about the fleet, so the spread is shrunk to undo it.
        real = max(1 - noise.mean() / rates.var(ddof=1), 0.0) if np.ptp(rates) > 0 else 0.0
        rates = rates.mean() + math.sqrt(real) * (rates - rates.mean())
        if costs.uncertain:  # so few draws would let their costs move the mean, which is known
            own = cycles.parts(priced(paths, costs), draws)[0].reshape(draws, -1)
            extra = (own - cost).sum(axis=1) / length.sum(axis=1)
            rates += extra - extra.mean()
        return cls(
            xr.DataArray(rates[None], dims=("chain", "draw")),
            math.sqrt(noise.mean() / draws),
            float(cycles.failed.mean()),
            float(cycles.visits.mean()),
        )


def rates_by_half(options: Sequence[Cycles], costs: Costs, draws: int) -> np.ndarray:
    """Give the cost rates by (option, one half of the units or the other or both, draw)."""
    sums = np.reshape([x.parts(costs, draws) for x in options], (len(options), 2, draws, -1))
    halves = np.stack([sums[..., ::2].sum(-1), sums[..., 1::2].sum(-1), sums.sum(-1)], axis=2)
    return halves[:, 0] / halves[:, 1]


def surface_and_regret(
    grid: np.ndarray, **options: np.ndarray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Label `rates_by_half` on a grid of two options, and give what knowing the draw would save."""
    draws = grid.shape[-1]
    # Each draw chooses on one half of its units and is judged on the other, so noise is no gain.
    flat, each = grid.reshape(-1, 3, draws), np.arange(draws)
    own = [flat[flat[:, half].argmin(axis=0), 1 - half, each] for half in (0, 1)]
    regret = float((flat[flat[:, 2].mean(axis=1).argmin(), :2] - own).mean())
    surface = np.moveaxis(grid[:, :, 2], -1, 0)[None]
    labelled = xr.DataArray(surface, options, ("chain", "draw", *options))
    return labelled, xr.DataArray(max(regret, 0.0) * (draws > 1))


def _draw_count(fit: Fit) -> int:
    return fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
