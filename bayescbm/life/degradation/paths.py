"""Simulated signals of single units, on which any inspection policy can be tried."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayescbm.life.degradation import crossing
from bayescbm.numerics.compiling import entry, inlined, inner
from bayescbm.numerics.special import ndtri

# Each path is drawn at these multiples of its own typical life: steps of 1.5% there, up to 40.
_STEPS, _KNEE, _PACE = 384, 0.35, 0.0142
_GRID = _KNEE * np.sinh(_PACE * np.arange(_STEPS))
# A straight line between two steps would hide wander and jumps from frequent inspections. So a
# step is halved into this many cells, by bridges that are drawn from a hash when they are needed.
_CELLS = 32
_UNTOUCHED = 12.0  # minus the log of a chance of touching the threshold that is left out


class Trace(NamedTuple):
    """Each unit's levels at the steps of its own time `scale`, and how to fill in between them."""

    process: int
    scale: np.ndarray
    levels: np.ndarray
    scatter: np.ndarray  # of each step: a standard deviation, a gamma shape, or 0 if it is smooth
    keys: np.ndarray


class Service(NamedTuple):
    """What a service does to each unit: it keeps a share of the wear that lies above a floor."""

    kept: np.ndarray
    floor: np.ndarray
    of_recent: bool  # whether the floor then moves to where the service has left the signal
    level_of: Callable[[np.ndarray, np.ndarray], np.ndarray]  # from units and their readings
    since: float  # the time since the last service, or since new


@dataclass(frozen=True, eq=False)
class Paths:
    """Units whose whole future is drawn in advance, so that policies meet the same units.

    Times count from each unit's age when it was drawn, which is 0 for new units.

    Attributes
    ----------
    life : array
        When each unit fails.
    draw : array
        Which of the posterior draws used, counting from 0, each unit comes from.
    shown : callable
        ``shown(units, level, error)`` turns levels into the user's readings, with a standard normal
        `error` for the noise.
    conditions : dict
        Each unit's covariates and its own threshold, by column, where there are any.
    beyond : array or None
        How far each unit's own threshold lies above the fleet's.
    service : Service or None
        What a service would do. The paths themselves have none ahead.
    """

    life: np.ndarray
    draw: np.ndarray
    shown: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    trace: Trace
    conditions: Mapping[str, np.ndarray] = field(default_factory=dict)
    beyond: np.ndarray | None = None
    service: Service | None = None

    def signal(self, units: np.ndarray, times: np.ndarray, *, noisy: bool = False) -> np.ndarray:
        """Give the true signal of these units at these times, or what an inspection would read."""
        return self.shown(units, *self._seen(units, times, noisy))

    def read(self, units: np.ndarray, times: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Give what an inspection would read, if it erred by so many standard deviations."""
        return self.shown(units, self._seen(units, times, False)[0], errors)

    def level(self, units: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Give the wear on the process's own scale, on which it rises."""
        return self._seen(units, times, False)[0]

    def gauged(self, units: np.ndarray, times: np.ndarray, *, noisy: bool = False) -> np.ndarray:
        """Give `signal`, moved so that every unit fails at the fleet's threshold."""
        values = self.signal(units, times, noisy=noisy)
        return values if self.beyond is None else values - self.beyond[units]

    def _seen(self, units: np.ndarray, times: np.ndarray, noisy: bool) -> np.ndarray:
        units, times = np.broadcast_arrays(units, times)
        flat = units.astype(np.int64).ravel(), times.astype(float).ravel()
        return _levels_and_errors(self.trace, *flat, noisy).reshape(2, *units.shape)


@inlined
def _uniforms(key: int) -> tuple[float, float]:
    """Hash a key into two uniform numbers, by the last steps of SplitMix64."""
    bits = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    high, low = bits >> np.uint64(32), bits & np.uint64(0xFFFFFFFF)
    return (high + 0.5) / 2**32, (low + 0.5) / 2**32


@inlined
def _middle(process: int, scatter: float, key: int, cells: int, low: float, high: float) -> float:
    """Draw the level halfway through some cells of a step, given the levels at their ends."""
    (u, v), share = _uniforms(key), cells / _CELLS
    if process != crossing.GAMMA:
        return 0.5 * (low + high + scatter * math.sqrt(share) * ndtri(u))
    # A symmetric beta variable, from Bailey's polar method for Student's t.
    stretch = math.expm1(min(-math.log(u) / (0.5 * scatter * share), 600.0))
    t = math.sqrt(stretch) * math.cos(2 * math.pi * v)
    return min(low + (high - low) * 0.5 * (1 + t / math.sqrt(1 + t * t)), high)


@entry
def _levels_and_errors(
    trace: Trace, units: np.ndarray, times: np.ndarray, noisy: bool
) -> np.ndarray:
    found = np.zeros((2, len(units)))
    for at, unit in enumerate(units):
        share = min(max(times[at] / trace.scale[unit], 0.0), _GRID[-1])
        step = min(int(math.asinh(share / _KNEE) / _PACE), _STEPS - 2)
        place = _CELLS * min(max((share - _GRID[step]) / (_GRID[step + 1] - _GRID[step]), 0.0), 1.0)
        low, high = trace.levels[unit, step], trace.levels[unit, step + 1]
        scatter, key = trace.scatter[unit, step], trace.keys[unit] + step * _CELLS
        first, cells = 0, _CELLS
        while scatter > 0 and cells > 1:
            middle = _middle(trace.process, scatter, key + first + cells // 2, cells, low, high)
            cells //= 2
            if place < first + cells:
                high = middle
            else:
                low, first = middle, first + cells
        found[0, at] = min(low + (high - low) * (place - first) / cells, max(low, high))
        if noisy:
            moment = int((step * _CELLS + place) * 2**20)
            found[1, at] = ndtri(_uniforms(trace.keys[unit] - 1 - moment)[0])
    return found


@inner
def _touched(
    trace: Trace, unit: int, step: int, threshold: float, rng: np.random.Generator
) -> float:
    """Give the share of a step after which the level first touches the threshold, or infinity."""
    scatter, key = trace.scatter[unit, step], trace.keys[unit] + step * _CELLS
    cells = width = _CELLS if scatter > 0 else 1
    levels = np.empty(cells + 1)
    levels[0], levels[cells] = trace.levels[unit, step], trace.levels[unit, step + 1]
    while width > 1:
        for at in range(width // 2, cells, width):
            low, high = levels[at - width // 2], levels[at + width // 2]
            levels[at] = _middle(trace.process, scatter, key + at, width, low, high)
        width //= 2
    variance = scatter**2 / cells if trace.process == crossing.BROWNIAN else 0.0
    for cell in range(cells):
        before, gap = threshold - levels[cell], threshold - levels[cell + 1]
        # A Brownian bridge can touch the threshold between two points that are below it.
        if gap <= 0 or 2 * before * gap < variance * rng.standard_exponential():
            return (cell + before / (before + abs(gap) + 1e-300)) / cells
    return math.inf


@entry
def wear(
    process: int, kind: int, states: np.ndarray, age: float, rng: np.random.Generator
) -> tuple[np.ndarray, Trace]:
    """Draw a path from each state, and give the failure times too."""
    size = states.shape[1]
    lives, scales, levels = np.empty(size), np.empty(size), np.empty((size, _STEPS))
    scatter, keys = np.zeros((size, _STEPS), np.float32), np.empty(size, np.int64)
    trace = Trace(process, scales, levels, scatter, keys)
    for unit in range(size):
        state, worn = crossing.unpacked(kind, states, 0, unit, age)
        gap, rate, shape, diffusion, surge, threshold, _ = state
        scales[unit] = math.exp(crossing.log_moments(process, kind, state, worn, age)[0])
        lives[unit], levels[unit, 0], working = scales[unit] * _GRID[-1], threshold - gap, True
        keys[unit] = int((1 + rng.random()) * 2**61)
        for step in range(_STEPS - 1):
            time, before, near = scales[unit] * _GRID[step + 1], gap, False
            length = time - scales[unit] * _GRID[step]
            reached = min(crossing.trend(kind, age + time, shape), 1e200)
            rise, worn = rate * (reached - worn), reached
            if process == crossing.GAMMA:
                scatter[unit, step] = min(rise * rate / diffusion**2, 1e30)
                gap -= rng.standard_gamma(rise * rate / diffusion**2) * diffusion**2 / rate
            elif process == crossing.CRACK:
                faded, variance = crossing.surge_memory(length, shape)
                shared, score = 0.5 * faded**2 / math.sqrt(variance + 1e-300), rng.standard_normal()
                own = math.sqrt(max(0.5 * faded * (2 - faded) / shape - shared**2, 0.0))
                gap -= rise + surge * shape * faded + diffusion * math.sqrt(variance) * score
                surge += diffusion * (shared * score + own * rng.standard_normal()) - surge * faded
            else:
                scatter[unit, step] = spread = diffusion * math.sqrt(length)
                gap -= rise + spread * rng.standard_normal()
                near = 2 * before * gap < _UNTOUCHED * spread**2
            levels[unit, step + 1] = threshold - gap
            if working and (gap <= 0 or near):
                share = _touched(trace, unit, step, threshold, rng)
                if share <= 1:
                    lives[unit], working = time - length * (1 - share), False
    return lives, trace


_ERRORS = 3.0, 30.0  # the stretch of a trace, long past failure, that lends its noise


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayedPaths(Paths):
    """Units whose `trace` begins after a `wait`. Until then they read `healthy`, with `noise`."""

    wait: np.ndarray
    healthy: np.ndarray
    noise: np.ndarray

    def signal(self, units: np.ndarray, times: np.ndarray, *, noisy: bool = False) -> np.ndarray:
        units, times = np.broadcast_arrays(units, times)
        errors = np.zeros(units.shape)
        if noisy:
            wait, scale = self.wait[units], self.trace.scale[units]
            lent = scale * (_ERRORS[0] + _ERRORS[1] * times / np.maximum(wait, times + 1e-300))
            errors = self._seen(units, np.where(times < wait, lent, times - wait), True)[1]
        return self.read(units, times, errors)

    def read(self, units: np.ndarray, times: np.ndarray, errors: np.ndarray) -> np.ndarray:
        units, times, errors = np.broadcast_arrays(units, times, errors)
        found, since = self.healthy[units] + self.noise[units] * errors, times - self.wait[units]
        worn = since >= 0
        found[worn] = super().read(units[worn], since[worn], errors[worn])
        return found

    def level(self, units: np.ndarray, times: np.ndarray) -> np.ndarray:
        return super().level(units, times - self.wait[units])
