"""Inspecting at a fixed interval and replacing from a fixed level, on simulated units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.policy import InspectionPolicy
from bayescbm.decide.degradation.simulation import (
    STATES,
    BeliefState,
    CostEstimate,
    Cycles,
    SimulatedUnits,
    draws_of,
    monitored,
    priced,
    rates_by_half,
    surface_and_regret,
)
from bayescbm.decide.search import expected
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation.paths import Paths
from bayescbm.support.cores import on_all_cores
from bayescbm.support.labels import column_label
from bayescbm.support.rounding import about, figure

UNITS = 40_000  # that a search is made on, unless stated
_BLOCK = 4096  # readings taken at once, where few units are left
_GRID = 25

type Detection = float | Callable[[np.ndarray], np.ndarray]  # a chance, or one for each size


@dataclass(frozen=True)
class Periodic(InspectionPolicy):
    """Inspect an interval after the last reading, or now if that is past, and replace from a level.

    A unit's reading when new does not count. For a unit with its own threshold, the level keeps
    its distance from that.
    """

    interval: float
    level: float
    direction: float
    detection: Detection = 1.0  # the chance that an inspection shows such a level

    simulated_cycles = 50_000
    is_fixed = True

    def __post_init__(self) -> None:
        if not self.interval > 0 or math.isnan(self.level):
            raise ValueError(
                f"interval must be above 0, and level a number, not {self.interval}, {self.level}."
            )

    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        wait = np.maximum(known.read_at + self.interval - known.ages, 0.0)
        if math.isinf(self.interval):
            return np.isinf(wait), wait
        due = (known.read_at > 0) & (self.direction * (known.reading - self.level) >= 0)
        return due, np.where(due, 0.0, wait)

    def cycles(
        self,
        fit: Fit,
        paths: Paths,
        costs: Costs,
        states: int = STATES,
        history: pd.DataFrame | None = None,
    ) -> Cycles:
        wait = self.interval
        if history is not None:
            (due,), (wait,) = self(BeliefState.of(fit.model.remaining_life(fit, history, states=8)))
            if due:
                return Cycles.until(paths.life, wait)
        schedule = self.interval, [self.level], wait
        return periodic_cycles(paths, self.direction, costs, *schedule, self.detection)[0]

    def words(self, fit: Fit) -> str:
        """Put the policy in a sentence."""
        if math.isinf(self.interval):
            return "Run to failure: no periodic inspection is expected to do better."
        model = monitored(fit)
        own = any("threshold" in x for x in (fit.records.lives, fit.records.readings))
        moved = " For a unit with its own threshold, move that level by as much." * own
        return (
            f"Inspect every {about(self.interval, fit.time_unit)}, and replace once "
            f"{column_label(model.measure, fit.notes)} reads {figure(self.level)} or "
            f"{'more' if self.direction > 0 else 'less'}.{moved}"
        )


def periodic_cycles(
    paths: Paths,
    direction: float,
    costs: Costs,
    interval: float,
    levels: Sequence[float] | np.ndarray,
    wait: float,
    detection: Detection = 1.0,
) -> list[Cycles]:
    """Inspect after a wait and then at an interval, and give the cycles for each level.

    Levels run toward failure.
    """
    if math.isinf(interval):
        return [Cycles.until(paths.life, math.inf)] * len(levels)
    marks, size = direction * np.asarray(levels, dtype=float), len(paths.life)
    first = np.full((len(marks) + 1, size), np.inf)  # row k: the first visit past exactly k marks
    running, done, start = np.arange(size), 0.0, wait - interval
    rng = np.random.default_rng(0)
    while running.size:
        # A unit that lasts for thousands of visits pays for all, but only some are read.
        count, stride = min(_BLOCK // running.size, done) + 1, 1 + done // _BLOCK
        numbers = done + stride * np.arange(1, count + 1)
        times = start + numbers * interval
        row, column = np.nonzero(times < paths.life[running, None])
        values = paths.gauged(running[row], times[column], noisy=True)
        passed = np.searchsorted(marks, direction * values, "right")
        if detection != 1:
            sizes = paths.signal(running[row], times[column])
            passed *= rng.random(row.size) < (
                detection(sizes) if callable(detection) else detection
            )
        np.minimum.at(first.reshape(-1), passed * size + running[row], numbers[column])
        done = numbers[-1]
        running = running[np.isinf(first[-1, running]) & (paths.life[running] > times[-1])]
    found, step = [], costs.discount_rate * interval
    for visits in np.minimum.accumulate(first[::-1])[::-1][1:]:
        made = billed = np.minimum(visits, np.ceil((paths.life - start) / interval) - 1)
        if step:
            billed = (
                math.exp(-costs.discount_rate * wait) * np.expm1(-step * made) / math.expm1(-step)
            )
        ended = Cycles.until(paths.life, start + visits * interval)
        found.append(ended._replace(visits=made, billed=billed))
    return found


def search(
    units: SimulatedUnits, costs: Costs, tail: float | None = None
) -> tuple[Periodic, xr.DataArray, xr.DataArray]:
    """Give the best policy, the surface searched, and each draw's regret."""
    paths, direction = units.paths, monitored(units.fit).direction
    every, draws = np.arange(len(paths.life)), draws_of(paths)
    costs = priced(paths, costs)

    def rates(interval: float, levels: np.ndarray) -> np.ndarray:
        options = periodic_cycles(paths, direction, costs, interval, levels, interval)
        return rates_by_half(options, costs, draws)

    # Levels are spaced by the share of life at which they are reached, which suits any curve.
    shares = 1 - np.linspace(1, 0, _GRID) ** 1.3
    reached = np.array([direction * paths.gauged(every, share * paths.life) for share in shares])
    levels = direction * np.unique(np.quantile(reached, 0.5, axis=1))
    short, long = np.quantile(paths.life, [0.1, 0.9])
    intervals = np.geomspace(short / 15, long, _GRID)
    grid = np.array(on_all_cores(partial(rates, levels=levels), list(intervals)))
    while expected(grid[:, :, 2], -1, tail).min(1).argmin() == 0 and intervals[0] > long / 400:
        intervals = np.append(intervals[0] / 1.5, intervals)
        grid = np.concatenate([rates(intervals[0], levels)[None], grid])
    means = expected(grid[:, :, 2], -1, tail)
    best = (
        float(expected(rates(math.inf, levels[:1])[0, 2], 0, tail)),
        math.inf,
        float(levels[-1]),
    )
    # The surface can have several valleys, so the three best intervals are each refined.
    for row in np.argsort(means.min(axis=1))[:3]:
        near = np.interp(
            means[row].argmin() + np.linspace(-2, 2, 13), np.arange(len(levels)), levels
        )
        closer = list(intervals[row] * (intervals[-1] / intervals[-2]) ** np.linspace(-0.4, 0.4, 5))
        tried = on_all_cores(partial(rates, levels=near), closer)
        for interval, own in zip(closer, tried, strict=True):
            found = expected(own[:, 2], -1, tail)
            if found.min() < best[0] * (1 - 1e-9):
                best = (float(found.min()), float(interval), float(near[found.argmin()]))
    surface = surface_and_regret(grid, interval=intervals, level=levels)
    return Periodic(best[1], best[2], direction), *surface


def best_age(paths: Paths, costs: Costs) -> tuple[float, float]:
    """Give the least cost rate with no inspection, and roughly the replacement age that has it."""
    ages = np.append(np.quantile(paths.life, np.geomspace(1e-3, 0.9, _GRID)), math.inf)
    return min(
        (CostEstimate.of(Cycles.until(paths.life, x), paths, costs).rate, float(x)) for x in ages
    )
