"""What replacing a unit at this shutdown gains over leaving it, if the best plan follows.

The relative value of a position is its cost to come, less the plan's long-run rate over that time.
It is 0 with a unit that has just been fitted at a shutdown. With one that was fitted after a
failure it depends on the phase between shutdowns, and those values solve a linear system.
"""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.decide.calendar.shutdown import shutdown_replacement
from bayescbm.decide.costs import Costs, paired
from bayescbm.decide.renewals import evenly
from bayescbm.decide.units import draw_count
from bayescbm.life.base import Life
from bayescbm.life.failure_ages import failure_ages

DRAWS = 200
_NODES, _MOST_PHASES, _AT_ONCE = 400, 96, 2_000_000


class Gains(NamedTuple):
    """For each draw and unit: the gain, and the chance of failing before the next shutdown."""

    gain: np.ndarray
    risk: np.ndarray


def gains(life: Life, remaining: Life, costs: Costs, every: float) -> Gains:
    """Give the gains of units with these `remaining` lives, whose successors have this `life`."""
    age = shutdown_replacement(life, costs.at_means(), every).best["age"]
    life, costs = paired(life, costs, DRAWS)
    size = draw_count(life)
    money = costs.drawn((size,))
    planned, failed = (
        np.broadcast_to(price + money.downtime_cost * duration, size)[:, None]
        for price, duration in (
            (money.preventive, costs.preventive_duration),
            (money.failure, costs.failure_duration),
        )
    )
    low, high, last = np.median(failure_ages(life, np.array([0.25, 0.75, 0.9999])), axis=0)
    # A unit that reads well may stay far longer than the plan's age.
    periods = math.ceil(min(2 * age + every, 1.5 * last) / every) + 1
    phases = int(np.clip(24 * every / (high - low), 2, _MOST_PHASES))
    phases = max(min(phases, _NODES // periods), 1)
    times = every / phases * np.arange(periods * phases + 1)
    survival = np.broadcast_to(life.survival_values(times), (*life.shape, times.size))
    values, rate = _relative_values(survival.reshape(size, -1), times, phases, age, planned, failed)
    at_failure = failed + _between(values, -np.arange(times.size))

    found, count = [], remaining.sizes["unit"]
    for units in np.array_split(
        np.arange(count), math.ceil(count * size * times.size / _AT_ONCE / 4)
    ):
        part = remaining.isel(unit=units)
        lasts = np.broadcast_to(part.survival_values(times), (*part.shape, times.size))
        lasts = lasts.reshape(-1, units.size, times.size)
        lasts = lasts[evenly(size, len(lasts))] if len(lasts) != size else lasts
        # The value of leaving each unit until each later shutdown.
        uptime = (lasts[..., 1:] + lasts[..., :-1]) * (times[1] / 2)
        steps = -np.diff(lasts) * at_failure[:, None] - rate[:, None] * uptime
        by_period = steps.reshape(size, units.size, periods, phases).sum(axis=-1)
        left = by_period.cumsum(axis=-1) + planned[:, None] * lasts[..., phases::phases]
        best = left.mean(axis=0).argmin(axis=-1)
        found.append((left[:, np.arange(units.size), best] - planned, 1 - lasts[..., phases]))
    return Gains(*(np.hstack(x) for x in zip(*found, strict=True)))


def _between(values: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Give the value of a new unit within each cell, from its values at the cells' edges."""
    at_edges = values[:, phase % values.shape[1]]
    return (at_edges[:, 1:] + at_edges[:, :-1]) / 2


def _relative_values(
    survival: np.ndarray,
    times: np.ndarray,
    phases: int,
    age: float,
    planned: np.ndarray,
    failed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give each draw's value of a new unit, by the steps to the next shutdown, and its rate."""
    size, step = len(survival), times[1]
    fails, system = -np.diff(survival), np.zeros((size, phases, phases))
    known, uptime = np.zeros((2, size, phases))
    for phase in range(phases):
        turns = np.arange(phase or phases, times.size, phases)  # the nodes of its shutdowns
        end = turns[np.searchsorted(times[turns[:-1]], age * (1 - 1e-9))]
        edges = np.eye(phases)[(phase - np.arange(end + 1)) % phases]
        system[:, phase] = np.eye(phases)[phase] - fails[:, :end] @ (edges[1:] + edges[:-1]) / 2
        known[:, phase] = failed[:, 0] + (planned - failed)[:, 0] * survival[:, end]
        uptime[:, phase] = np.trapezoid(survival[:, : end + 1], dx=step)
    system[..., 0] = uptime  # the first value is 0, and the rate takes its place
    values = np.linalg.solve(system, known[..., None])[..., 0]
    rate, values[:, 0] = values[:, :1].copy(), 0.0
    return values, rate
