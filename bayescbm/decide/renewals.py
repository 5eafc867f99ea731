"""Renewal processes: the jobs that units will need under a policy, simulated one after another."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate

from bayescbm.decide.costs import Costs
from bayescbm.decide.units import RepairedUnits, Units, draw_count
from bayescbm.life.base import DRAWS, Life
from bayescbm.support import limits

# From units' ages, and the running time from now: the running time until their planned renewal.
type Wait = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Nodes in the log of the cumulative hazard, against which a Weibull's log age is a straight line.
_LEAST, _MOST, _NODES, _STRIDE = -14.0, 3.2, 345, 43
_STEP = (_MOST - _LEAST) / (_NODES - 1)
_LOG_LONGEST = 200.0


class Ending(IntEnum):
    """Why a job is done. Each is a position in a list of downtimes, after an inspection's."""

    AGE = 1
    MINOR = 2
    CONDITION = 3
    FAILURE = 4


def downtimes_of(costs: Costs | None) -> np.ndarray:
    """List the time out of service for an inspection, then for each `Ending`."""
    costs = costs or Costs(0, 0)
    return np.array([0.0, *[costs.preventive_duration] * 3, costs.failure_duration])


class Renewals(NamedTuple):
    """The next job on some units: the running time until it, its `Ending`, and the inspections."""

    time: np.ndarray
    ending: np.ndarray
    inspections: np.ndarray
    state: tuple[np.ndarray, ...] = ()  # all that the job after it depends on, but for the draw
    hidden_from: np.ndarray | None = None  # the time of the failure, if only a test finds it

    @property
    def failed(self) -> np.ndarray:
        return self.ending == Ending.FAILURE

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Renewals":
        """Pick from, or reshape, every array alike."""
        time, ending, inspections, *state = map(function, (*self[:3], *self.state))
        hidden_from = None if self.hidden_from is None else function(self.hidden_from)
        return Renewals(time, ending, inspections, tuple(state), hidden_from)


class Generation(NamedTuple):
    """One job in each of some futures: when the run before it starts, and when it falls due."""

    future: np.ndarray
    start: np.ndarray
    end: np.ndarray
    jobs: Renewals
    due: np.ndarray  # the positions of those within the horizon


class RenewalProcess(ABC):
    """One policy at work on one kind of unit. Each `draw` indexes the draws of its `life`."""

    life: Life  # of a new unit that is left alone
    downtimes: np.ndarray = downtimes_of(None)
    caveats: tuple[str, ...] = ()  # of the policy
    visits_are_services = False  # whether that is what its `inspections` count
    # The time until each unit's planned job, where only its failure can bring a job sooner.
    planned: np.ndarray | None = None

    @property
    def draws(self) -> int:
        """The number of posterior draws."""
        return draw_count(self.life)

    @abstractmethod
    def new(self, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        """Follow a unit that is new today, for each draw listed."""

    @abstractmethod
    def in_service(
        self, table: pd.DataFrame, draw: np.ndarray, each: int, rng: np.random.Generator
    ) -> Renewals:
        """Follow the units in a table from now on, as (draw, unit, each)."""

    def after(self, jobs: Renewals, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        """Give the job that follows each of some jobs."""
        return self.new(draw, rng)

    def usual_stay(self, rows: np.ndarray, first: Renewals) -> np.ndarray:
        """Give how long some units go on ageing, from their next jobs as (scenario, unit)."""
        return np.median(first.time[:: max(len(first.time) // 100, 1)], axis=0)

    def play(
        self, jobs: Renewals, draw: np.ndarray, horizon: float, rng: np.random.Generator
    ) -> Iterator[Generation]:
        """Carry futures on from their first jobs, by the calendar. A stopped unit does not age."""
        future, start = np.arange(draw.size), np.zeros(draw.size)
        for _ in range(limits.RENEWALS):
            end = start + jobs.time + jobs.inspections * self.downtimes[0]
            due = np.flatnonzero(end <= horizon * (1 + 1e-12))
            yield Generation(future, start, end, jobs, due)
            if not due.size:
                return
            future, jobs = future[due], jobs.map(itemgetter(due))
            start = end[due] + self.downtimes[jobs.ending]
            jobs = self.after(jobs, draw[future], rng)
        raise ValueError(
            f"A unit would need over {limits.RENEWALS:,} jobs in this time. Check that its length, "
            "and the policy, are in the data's unit of time."
        )


class QuantileTable:
    """Each draw's life at fixed levels of the cumulative hazard, to draw very many units from.

    A life of several units has a row for each unit within each draw.
    """

    def __init__(self, life: Life) -> None:
        self.draws, levels = math.prod(life.shape), np.linspace(_LEAST, _MOST, _NODES)
        # Inverting can take a search. So a few nodes are found, and the ages between evaluated.
        few = _log_ages(life, levels[::_STRIDE])
        if not (np.all(np.diff(few) > 0) and np.abs(few).max() < _LOG_LONGEST):
            self._log_ages = _log_ages(life, levels)
            return
        between = interpolate.make_interp_spline(levels[::_STRIDE], few, 1, axis=1)(levels)
        reached = life.cumulative_hazard_values(np.exp(between).reshape(*life.shape, _NODES))
        reached = np.log(reached.reshape(-1, _NODES).clip(1e-300))
        pairs = zip(np.maximum.accumulate(reached, axis=1), between, strict=True)
        self._log_ages = np.array([np.interp(levels, *pair) for pair in pairs])

    def __call__(self, draw: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Give the life in each draw at which the cumulative hazard reaches `level`."""
        place = (np.log(np.maximum(level, 1e-300)) - _LEAST) / _STEP
        node = place.clip(0, _NODES - 2).astype(np.intp)
        flat, at = self._log_ages.ravel(), draw * _NODES + node
        below = flat[at]
        return np.exp(np.minimum(below + (place - node) * (flat[at + 1] - below), _LOG_LONGEST))


def _log_ages(life: Life, log_levels: np.ndarray) -> np.ndarray:
    ages = np.broadcast_to(life.inverse_values(np.exp(log_levels)), (*life.shape, log_levels.size))
    with np.errstate(divide="ignore"):
        return np.log(ages.reshape(-1, log_levels.size)).clip(-_LOG_LONGEST, _LOG_LONGEST)


class _TimeBased(RenewalProcess):
    """Planned jobs come when `wait` says, whatever the units' condition."""

    def __init__(self, units: Units, wait: Wait) -> None:
        self.units, self.wait = units, wait
        self.planned = self._waits = wait(units.ages, np.zeros(len(units.ages)))

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.units.last["unit"])

    def _rows(self, table: pd.DataFrame) -> np.ndarray:
        return self._names.get_indexer(pd.Index(table["unit"].unique()))


class TimedReplacements(_TimeBased):
    """Units are replaced on time or at failure. The state is the running time from now."""

    def __init__(self, units: Units, wait: Wait) -> None:
        super().__init__(units, wait)
        self._remaining = units.remaining.coarse()
        # A Life that is costly keeps fewer draws. The successors must share them.
        self.life = units.new_life(draw_count(self._remaining)).coarse()

    @cached_property
    def _lives(self) -> QuantileTable:
        return QuantileTable(self.life)

    def new(self, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        return self._fitted_at(np.zeros(draw.size), draw, rng)

    def after(self, jobs: Renewals, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        return self._fitted_at(jobs.state[0], draw, rng)

    def in_service(
        self, table: pd.DataFrame, draw: np.ndarray, each: int, rng: np.random.Generator
    ) -> Renewals:
        rows = self._rows(table)
        remaining = self._remaining.isel(unit=rows)
        # A draw that is listed more than once gets other futures each time.
        turn = pd.Series(draw).groupby(draw).cumcount().to_numpy()
        lead = [remaining.sizes[dim] for dim in DRAWS if dim in remaining.dims]
        levels = rng.standard_exponential((*lead, rows.size, (turn.max() + 1) * each))
        if levels.shape[-1] > _NODES:
            cells = np.arange(levels[..., 0].size).reshape(*levels.shape[:-1], 1)
            lives = QuantileTable(remaining)(cells, levels)
        else:
            lives = remaining.inverse_values(levels)
        lives = lives.reshape(-1, rows.size, turn.max() + 1, each)
        lives = lives[draw * len(lives) // self.draws, :, turn]
        return self._ended(self.units.ages[rows, None], lives, self._waits[rows, None], 0.0)

    def _fitted_at(self, clock: np.ndarray, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        lives, ages = self._lives(draw, rng.standard_exponential(draw.size)), np.zeros(draw.size)
        return self._ended(ages, lives, self.wait(ages, clock), clock)

    def _ended(
        self, ages: np.ndarray, lives: np.ndarray, waits: np.ndarray, clock: np.ndarray | float
    ) -> Renewals:
        time, ending = _sooner(lives, waits)
        return Renewals(time, ending, np.zeros(time.shape, np.int8), (clock + time,))


class TimedOverhauls(_TimeBased):
    """Assets are overhauled on time, and repaired at failure.

    The state is the running time from now, the age since the last overhaul, and the virtual age.
    """

    def __init__(self, units: RepairedUnits, wait: Wait) -> None:
        super().__init__(units, wait)
        self._assets = units.assets
        self.life, self._parameters = units.assets.life, units.assets.life.draws

    def new(self, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        none = np.zeros(draw.size)
        return self._next(draw, (none, none, none), none, self.wait(none, none), rng)

    def after(self, jobs: Renewals, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        clock, ages, _ = jobs.state
        return self._next(draw, jobs.state, 0.0, self.wait(ages, clock), rng)

    def in_service(
        self, table: pd.DataFrame, draw: np.ndarray, each: int, rng: np.random.Generator
    ) -> Renewals:
        assets, rows = self._assets, self._rows(table)
        draw, rows, _ = np.broadcast_arrays(*np.ix_(draw, rows, np.arange(each)))
        state = np.zeros(rows.shape), assets.since_overhaul[rows], assets.left[draw, rows]
        return self._next(draw, state, assets.since_repair[rows], self._waits[rows], rng)

    def usual_stay(self, rows: np.ndarray, first: Renewals) -> np.ndarray:
        return self._waits[rows]

    def _next(
        self,
        draw: np.ndarray,
        state: tuple[np.ndarray, ...],
        since_repair: np.ndarray | float,
        waits: np.ndarray,
        rng: np.random.Generator,
    ) -> Renewals:
        (clock, ages, virtual), own = state, self._parameters.take(draw)
        run = own.run(virtual + since_repair, rng.standard_exponential(draw.shape))
        time, ending = _sooner(run, waits)
        repaired = ending == Ending.FAILURE
        virtual = self._assets.life.after_repair(own.carry_over, virtual, since_repair + time)
        state = clock + time, np.where(repaired, ages + time, 0.0), np.where(repaired, virtual, 0.0)
        return Renewals(time, ending, np.zeros(time.shape, np.int8), state)


def time_based_process(units: Units, wait: Wait) -> RenewalProcess:
    """Renew units when `wait` says: by replacement, or by overhaul where they are repaired."""
    if isinstance(units, RepairedUnits):
        return TimedOverhauls(units, wait)
    return TimedReplacements(units, wait)


def evenly(count: int, over: int) -> np.ndarray:
    """Give `count` evenly spaced positions among `over`. They repeat if there are fewer."""
    return np.arange(count) * over // count


def _sooner(failure: np.ndarray, planned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ending = np.where(failure < planned, np.int8(Ending.FAILURE), np.int8(Ending.AGE))
    return np.minimum(failure, planned), ending
