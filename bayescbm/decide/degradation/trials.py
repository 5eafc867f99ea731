"""Trying inspection policies on simulated units, and what that asks of a model."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self, cast, runtime_checkable
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayescbm.assess.backtest import Measured
from bayescbm.decide.costs import Costs
from bayescbm.inference.fit import Fit, model_of
from bayescbm.life.base import Life
from bayescbm.life.degradation.passage import PassageLife
from bayescbm.life.degradation.paths import Paths
from bayescbm.support import checks

# A belief about a unit is its remaining life at these normal scores, each standing for its share.
SCORES = np.linspace(-4.2, 3.6, 40)
FAILED_BY = special.ndtr(SCORES)
STATES = 512  # behind each belief that is acted on
LEAST_WAIT = 0.01  # between readings that a belief has timed, as a share of the age
DRAWS, _MOST_UNITS = 40, 200_000
_TRIED: WeakKeyDictionary[Fit, dict[tuple, "Trial"]] = WeakKeyDictionary()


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

    def varies(self, fit: Fit) -> bool:
        """Tell whether the fitted units differ in their covariates or their thresholds."""

    def with_conditions(self, fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
        """Put each unit's covariates and its own threshold on all its rows."""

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


def monitored(fit: Fit) -> Monitored:
    """Give a fit's model, if it has a signal to inspect."""
    needs = "a degradation model, such as Paris or Wiener"
    return model_of(fit, Monitored, needs)  # type: ignore[type-abstract]


def simulated(
    fit: Fit, draws: int, units: int, rng: np.random.Generator, table: pd.DataFrame | None = None
) -> Paths:
    """Simulate about so many units, shared equally among at most so many posterior draws."""
    model, draws = monitored(fit), min(draws, _draw_count(fit))
    return model.paths(fit, draws, units // draws, rng, table)


@dataclass(frozen=True, eq=False)
class Sample:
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
        return Sample, (self.fit, self.draws, self.units, self.seed)


def sample(fit: Fit, units: int, seed: int, stream: int) -> Sample:
    """Give units for a policy. Stream 1 is kept for costing, and the others are for choosing."""
    units = checks.whole("units", units, 100, _MOST_UNITS)
    return Sample(fit, min(DRAWS, units // 50), units, (checks.whole("seed", seed, 0), 1 + stream))


def draws_of(paths: Paths) -> int:
    """Count the posterior draws behind simulated units."""
    return int(paths.draw[-1]) + 1


class Known(NamedTuple):
    """What a policy knows of each unit. `visits` counts the inspections of a simulated life."""

    beliefs: np.ndarray  # the remaining life at the `SCORES`, with the draws averaged out
    ages: np.ndarray
    read_at: np.ndarray
    reading: np.ndarray
    visits: int = 0

    @classmethod
    def of(cls, remaining: Life, visits: int = 0) -> Self:
        """Read it off a forecast."""
        beliefs = remaining.predictive().inverse_values(-special.log_ndtr(-SCORES))
        units = cast(PassageLife, remaining).forecast
        return cls(beliefs, units.ages, units.read_at, units.reading, visits)

    def take(self, rows: np.ndarray | slice) -> "Known":
        """Keep, or repeat, some units."""
        beliefs, ages, read_at, reading = (x[rows] for x in self[:4])
        return Known(beliefs, ages, read_at, reading, self.visits)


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

    @classmethod
    def until(cls, life: np.ndarray, age: float | np.ndarray) -> "Cycles":
        """Replace at an age, with no inspection."""
        return cls(np.minimum(life, age), life <= age, np.zeros(len(life)), np.zeros(len(life)))

    def parts(self, costs: Costs) -> tuple[np.ndarray, np.ndarray]:
        """Give each cycle's cost and its length, both discounted."""
        worth = np.exp(-costs.discount_rate * self.age) if costs.discount_rate else 1.0
        planned, forced = discounted(
            np.array([costs.preventive_duration, costs.failure_duration]), costs.discount_rate
        )
        down = worth * np.where(self.failed, forced, planned)
        spent = worth * np.where(self.failed, costs.failure, costs.preventive)
        spent += costs.downtime_cost * down + costs.inspection * self.billed
        return spent, discounted(self.age, costs.discount_rate) + down


@dataclass(frozen=True, eq=False)
class Trial:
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
    def of(cls, cycles: Cycles, paths: Paths, costs: Costs) -> "Trial":
        """Apply the renewal-reward theorem to each draw's own units."""
        draws = draws_of(paths)
        cost, length = (part.reshape(draws, -1) for part in cycles.parts(costs))
        rates = cost.sum(axis=1) / length.sum(axis=1)
        noise = (cost - rates[:, None] * length).var(axis=1) / length.mean(axis=1) ** 2
        noise /= cost.shape[1]
        # Simulation noise would pass for doubt about the fleet, so the spread is shrunk to undo it.
        real = max(1 - noise.mean() / rates.var(ddof=1), 0.0) if np.ptp(rates) > 0 else 0.0
        rates = rates.mean() + math.sqrt(real) * (rates - rates.mean())
        return cls(
            xr.DataArray(rates[None], dims=("chain", "draw")),
            math.sqrt(noise.mean() / draws),
            float(cycles.failed.mean()),
            float(cycles.visits.mean()),
        )


class Policy(ABC):
    """What to do next with a unit. The work list and the simulations both ask this."""

    simulated_cycles = 4000  # as many as a forecast of renewals can afford

    @abstractmethod
    def __call__(self, known: Known) -> tuple[np.ndarray, np.ndarray]:
        """Say for each unit whether to replace it rather than inspect it, and after how long."""

    def cycles(
        self,
        fit: Fit,
        paths: Paths,
        costs: Costs,
        states: int = STATES,
        history: pd.DataFrame | None = None,
    ) -> Cycles:
        """Run the policy on simulated units, as `follow` does."""
        return follow(fit, paths, self, costs, states, history=history)

    def tried(self, units: Sample, costs: Costs, states: int = STATES) -> Trial:
        """Cost the policy on new units. A plan and a comparison of plans share the result."""
        known = _TRIED.setdefault(units.fit, {})
        if (key := (self, units.draws, units.units, units.seed, costs, states)) not in known:
            cycles = self.cycles(units.fit, units.paths, costs, states)
            known[key] = Trial.of(cycles, units.paths, costs)
        return known[key]


def follow(
    fit: Fit,
    paths: Paths,
    policy: Policy,
    costs: Costs,
    states: int,
    *,
    history: pd.DataFrame | None = None,
    log: list | None = None,
) -> Cycles:
    """Run a policy that knows each unit only by its inspections, and by its reading when new.

    If the paths are futures of a unit in service, `history` holds its readings, and the cycles
    count from its age now. What each round knew, and the true remaining lives, are added to `log`.
    """
    model = monitored(fit)
    size, measure = len(paths.life), model.measure
    time, visits, billed, running = np.zeros(size), np.zeros(size), np.zeros(size), np.arange(size)
    name: Hashable = ""  # which no fitted unit has
    if history is None:
        values = paths.signal(running, time, noisy=not model.exact_start)
        seen = pd.DataFrame({"unit": running, "time": 0.0, measure: values})
    else:
        name, rows = history["unit"].iloc[0], history.reindex(columns=["time", measure])
        seen = pd.DataFrame({"unit": running}).merge(rows, how="cross")
    start, alike = float(seen["time"].max()), history is not None or np.ptp(values) == 0
    alike = alike and all(np.unique(x).size == 1 for x in paths.conditions.values())
    for visit in itertools.count():
        shared = alike and not visit  # one forecast serves them all
        table = seen[seen["unit"] == 0] if shared else seen
        table = table.assign(**{key: x[table["unit"]] for key, x in paths.conditions.items()})
        known = Known.of(fit.model.remaining_life(fit, table, states=states, known_as=name), visit)
        known = known.take(0 * running) if shared else known
        if log is not None:
            log.append((known, paths.life[running] - time[running]))
        replace, wait = policy(known)
        time[running] += wait
        running = running[~replace & (time[running] < paths.life[running])]
        if not running.size:
            break
        visits[running] += 1
        billed[running] += np.exp(-costs.discount_rate * time[running])
        values = paths.signal(running, time[running], noisy=True)
        new = pd.DataFrame({"unit": running, "time": start + time[running], measure: values})
        seen = pd.concat([seen[seen["unit"].isin(running)].dropna(), new], ignore_index=True)
        seen = seen.sort_values("unit", kind="stable")
    return Cycles.until(paths.life, time)._replace(visits=visits, billed=billed)


def _draw_count(fit: Fit) -> int:
    return fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
