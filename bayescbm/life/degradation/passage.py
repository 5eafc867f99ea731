"""Lives that end when a signal first reaches a threshold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import special
from scipy.stats import qmc

from bayescbm.life.base import DRAWS, Life
from bayescbm.life.degradation import crossing, tables
from bayescbm.life.degradation.resampling import Resampling, spaced
from bayescbm.support.cores import on_all_cores

SCORES = 5  # the normal scores from which a model makes one state
MOST_STATES = 1 << 14
_BUDGET = 1 << 21  # states that one table is made from, where there is a choice
_COARSE_DRAWS = 200
_BLOCK = 1 << 14  # states that a core holds at once
_LEAST_STATES, _LEAST_DRAWS, _MOST_POOLED_DRAWS = 32, 8, 512
_SECANT_STEPS, _SETTLED = 10, 1e-9  # the error after a step is far below the step


@cache
def scores() -> np.ndarray:
    """Give fixed quasi-random normal scores. Each aligned run of 2**k rows is balanced."""
    return special.ndtri(qmc.Sobol(SCORES, bits=52, rng=0).random(16 * MOST_STATES))


def clocks(life: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Give states whose level is the age itself, and whose threshold is the life."""
    left, fields = np.maximum(life - age, 1e-12 * life), crossing.State._fields
    columns: tuple = crossing.State(0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 1.0)
    states = np.broadcast_to(columns, (*life.shape, crossing.FIELDS)).copy()
    states[..., fields.index("gap")], states[..., fields.index("threshold")] = left, age + left
    return states


def draws_wanted(units: int, states: int | None) -> int:
    """Give how many draws should carry the forecast of each unit."""
    fair = _BUDGET // 128 // units if states is None else states // 16
    return min(max(fair, 16), _MOST_POOLED_DRAWS)


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a model knows of some units, as a way to draw the states that they may be in.

    Attributes
    ----------
    process, trend : int
        The codes of `crossing`.
    ages, read_at, reading : array
        Each unit's age now, its age at its last reading or else 0, and that reading or else NaN.
        A unit's own threshold moves the reading, as in `Paths.gauged`.
    beyond, atypical : array
        How far each unit's own threshold lies above the fleet's, and whether that threshold or its
        covariates lie outside those of the fleet's new units.
    resampling : Resampling
        How each unit's readings weight the draws.
    states : callable
        ``states(draws, units, rows, count)`` gives `count` states for each draw and unit listed,
        from the `scores` that begin at each of `rows`.
    """

    process: int
    trend: int
    ages: np.ndarray
    read_at: np.ndarray
    reading: np.ndarray
    beyond: np.ndarray
    atypical: np.ndarray
    resampling: Resampling
    states: Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]


class PassageLife(Life):
    """A first-passage life, with each unit's own effects and level integrated out.

    The integral is over quasi-random states, and is tabulated when it is first needed. A single
    draw of a few units is summed directly.

    Parameters
    ----------
    forecast : Forecast
    draws, units : DataArray
        Positions in the forecast. A `pool` dimension of `draws` is averaged out.
    states : int, optional
        The states for each distribution, a power of 2. By default, fewer for a larger table.
    """

    core_dims = ("pool",)

    def __init__(
        self,
        forecast: Forecast,
        draws: xr.DataArray,
        units: xr.DataArray,
        states: int | None = None,
    ) -> None:
        super().__init__(draws=draws, units=units)
        self.forecast, self._asked, self._every_draw = forecast, states, draws
        self._fit_count()
        self._is_summed = states is None and draws.size == 1 and units.size <= 4

    def within_budget(self) -> Self:
        """Keep fewer draws if there are many units. `predictive` still pools all of them."""
        most = max(_BUDGET // (_LEAST_STATES * self.arrays["units"].size), _LEAST_DRAWS)
        if self._every_draw.size <= most:
            return self
        part = self.thin(most)
        part._every_draw = self._every_draw
        part._fit_count()
        return part

    def coarse(self) -> Self:
        part = self.thin(_COARSE_DRAWS)
        fair = max(MOST_STATES // part.arrays["draws"].size, 2 * _LEAST_STATES)
        part._count = min(part._count, 1 << int(math.log2(fair)))
        return part

    def predictive(self) -> Life:
        if not set(DRAWS) & set(self.dims):
            return self
        draws = self._every_draw.to_numpy().ravel()
        # In this order, a few evenly spaced draws stand well for all.
        pool = xr.DataArray(draws[np.argsort(self.forecast.resampling.ranks[draws])], dims="pool")
        return self._passed_on(PassageLife(self.forecast, pool, self.arrays["units"], self._asked))

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        part.__dict__.pop("_states", None)
        if positions.keys() & set(DRAWS):
            part._every_draw = part.arrays["draws"]
        if "_table" in part.__dict__:
            cells = self.labelled(np.arange(len(self._table)).reshape(self.shape)).isel(positions)
            part._table = self._table[cells.transpose(*part.dims).to_numpy().ravel()]
        return part

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        if self._states is not None:
            law = self.forecast.process, self.forecast.trend
            ages = self.forecast.ages[self._cells[1]]
            return self._by_cell(lambda x: crossing.exact_hazard(*law, self._states, ages, x), t)
        return -special.log_ndtr(-self._failure_scores(t))

    def survival_values(self, t: np.ndarray) -> np.ndarray:
        if self._states is not None:
            return super().survival_values(t)
        return special.ndtr(-self._failure_scores(t))

    @np.errstate(over="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        score = -special.ndtri_exp(-np.asarray(level, dtype=float))
        log_time = self._log_times(score)
        return np.exp(log_time) if self._states is None else self._refined(log_time, score, level)

    def mean_values(self) -> np.ndarray:
        if self._states is not None:
            return super().mean_values()
        score = np.linspace(-5, 5, 81)
        weights = np.exp(-(score**2) / 2)
        return self.inverse_values(-special.log_ndtr(-score)) @ (weights / weights.sum())

    def _log_times(self, score: np.ndarray) -> np.ndarray:
        return self._by_cell(lambda x: tables.look_up(self._table, x, True), score)

    @np.errstate(all="ignore")
    def _refined(self, guess: np.ndarray, score: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Take the table's log times to those of the exact sum, by secant steps."""
        log_time, slope = guess, (self._log_times(score + 0.01) - guess) / 0.01
        step = gap = np.zeros(guess.shape)
        for turn in range(_SECANT_STEPS):
            hazard = self.cumulative_hazard_values(np.exp(np.nan_to_num(log_time).clip(-100, 100)))
            before, gap = gap, score + special.ndtri_exp(-hazard)
            secant = step / (before - gap)
            slope = np.where(np.isfinite(secant) & (secant > 0) & (turn > 0), secant, slope)
            step = slope * gap
            log_time = log_time + step
            if not (np.abs(step) > _SETTLED).any():
                break
        # Levels that are never reached, or only in the far tails, are left to bisection.
        lost = ~((np.abs(step) <= _SETTLED) & (np.abs(gap) < 1e-3))
        columns, time = lost.reshape(-1, lost.shape[-1]).any(axis=0), np.exp(log_time)
        if columns.any():
            levels = np.broadcast_to(level, time.shape)[..., columns]
            time[..., columns] = super().inverse_values(levels)
        return time

    def _fit_count(self) -> None:
        most = MOST_STATES if self._every_draw.size == 1 else MOST_STATES // 4
        least = 8 * _LEAST_STATES if "pool" in self.arrays.dims else _LEAST_STATES
        fair = min(max(_BUDGET / math.prod(self.shape), least), most)
        self._count = self._asked or 1 << int(math.log2(fair))

    @np.errstate(divide="ignore")
    def _failure_scores(self, t: np.ndarray) -> np.ndarray:
        return self._by_cell(lambda x: tables.look_up(self._table, x, False), np.log(t))

    def _by_cell(self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        shape = (*self.shape, np.shape(x)[-1])
        points = np.array(np.broadcast_to(x, shape), dtype=float, order="C")
        return function(points.reshape(math.prod(self.shape), -1)).reshape(shape)

    @property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the draws that each distribution pools, and its unit."""
        draws = self.array("draws")
        kept = min(
            draws.shape[-1], _MOST_POOLED_DRAWS, max(self._count // 16, 32), self._count // 4
        )
        draws = spaced(draws, kept)
        units = np.broadcast_to(self.array("units")[..., 0], self.shape).ravel()
        return np.broadcast_to(draws, (*self.shape, kept)).reshape(-1, kept), units

    def _drawn(self, draws: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Give the states of some cells. Draws take different scores, so their errors cancel."""
        pooled = draws.shape[1]
        each = 1 << int(math.log2(self._count / pooled))
        turns = draws if pooled == 1 else np.broadcast_to(np.arange(pooled), draws.shape)
        rows = turns.ravel() * each % len(scores())
        owners = units.repeat(pooled)
        own = self.forecast.resampling(draws.ravel(), owners)
        states = self.forecast.states(own, owners, rows, each)
        return states.reshape(len(units), -1, states.shape[-1])

    @cached_property
    def _states(self) -> np.ndarray | None:
        if not self._is_summed:
            return None
        states = self._drawn(*self._cells)
        if not states[..., crossing.DIFFUSION].all():
            return None
        return states[:, :1].copy() if (states == states[:, :1]).all() else states

    @cached_property
    def _table(self) -> np.ndarray:
        (draws, units), step = self._cells, max(_BLOCK // self._count, 1)
        law = self.forecast.process, self.forecast.trend

        def rows(start: int) -> np.ndarray:
            part = slice(start, start + step)
            states = self._drawn(draws[part], units[part])
            return tables.tabulate(*law, states, self.forecast.ages[units[part]])

        return np.concatenate(on_all_cores(rows, range(0, len(units), step)))
