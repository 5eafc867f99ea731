"""When one unit, whose state is known, first reaches its threshold.

`trend` and `surge_memory` also serve the likelihoods, whose numbers carry slopes.
"""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.numerics.compiling import entry, inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, gammainc, gammaincc, mills, ndtr


class State(NamedTuple):
    """A unit's condition, in coordinates in which the signal rises. Arrays hold it as a row.

    The gap closes by ``rate * (trend(age + t) - trend(age))``, and by the scatter of its process.
    """

    gap: float  # to the threshold
    rate: float
    shape: float  # of the trend; for a crack, how long a surge in the rate lasts
    diffusion: float
    surge: float
    threshold: float
    weight: float


FIELDS, DIFFUSION = len(State._fields), State._fields.index("diffusion")
TRENDS = ("linear", "power", "exponential", "logarithmic")
LINEAR, POWER, EXPONENTIAL, LOGARITHMIC = range(4)
BROWNIAN, GAMMA, CRACK = range(3)

_CERTAIN = 7.5  # a normal score beyond which the answer is 0 or 1


@inlined
def trend(kind: int, time: float, shape: float) -> float:
    """Give the trend's rise from age 0, for a rate of 1."""
    if kind == POWER and time > 0:
        return math.exp(shape * math.log(time))
    if kind == EXPONENTIAL:
        return math.expm1(shape * time)
    if kind == LOGARITHMIC:
        return math.log1p(shape * time)
    return time


@inner
def trend_time(kind: int, rise: float, shape: float) -> float:
    """Undo `trend`."""
    if kind == POWER:
        return rise ** (1 / shape)
    if kind == EXPONENTIAL:
        return math.log1p(rise) / shape
    return math.expm1(min(rise, 200.0)) / shape if kind == LOGARITHMIC else rise


@inlined
def surge_memory(time: float, lasts: float) -> tuple[float, float]:
    """Give how much of a surge has faded after a time, and the variance of the size gained.

    Surges are an Ornstein-Uhlenbeck process. The variance is for a long-run diffusion of 1.
    """
    faded = -math.expm1(-time / lasts)
    return faded, abs(time - lasts * faded * (1 + 0.5 * faded))


@inlined
def chances(
    process: int, kind: int, state: State, worn: float, age: float, time: float
) -> tuple[float, float]:
    """Give the chances of failing within a time and of not, each with its own precision.

    They are exact for a gamma process, and for Brownian motion about a line. A curved trend is
    replaced by its tangent at that time (Daniels, "Approximating the first crossing-time density
    for a curved boundary"). A crack does not close again, so only its size at that time counts.
    """
    gap, rate, shape, diffusion = state.gap, state.rate, state.shape, state.diffusion
    reached = trend(kind, age + time, shape)
    rise = rate * (time if kind == LINEAR else reached - worn)
    if process == GAMMA:
        scale = diffusion**2 / rate
        score = (gap - rise) / math.sqrt(rise * scale + 9 * scale**2)
        if abs(score) > 12:
            return (0.0, 1.0) if score > 0 else (1.0, 0.0)
        if score > 0:
            failed = gammaincc(rise / scale, gap / scale)
            return failed, 1 - failed
        working = gammainc(rise / scale, gap / scale)
        return 1 - working, working
    spread, returned = diffusion * math.sqrt(time), 0.0
    if process == CRACK:
        faded, variance = surge_memory(time, shape)
        rise, spread = rise + state.surge * shape * faded, diffusion * math.sqrt(variance)
    if gap - rise >= _CERTAIN * spread:
        return 0.0, 1.0
    if rise - gap >= (_CERTAIN + 1) * spread:
        return 1.0, 0.0
    score = (gap - rise) / spread
    if process == BROWNIAN:  # paths that have crossed and come back
        tangent = rate * time * (shape * reached / (age + time) if kind == POWER else 1.0)
        mirrored = score + 2 * max(tangent, rise - gap / 2) / spread
        returned = math.exp(-0.5 * score**2 - LOG_ROOT_TAU) * mills(mirrored)
    tail = ndtr(-abs(score))
    if score > 0:
        return tail + returned, 1 - tail - returned
    return 1 - tail + returned, max(tail - returned, 0.0)


@inlined
def age_of(states: np.ndarray, cell: int, at: int, usual: float) -> float:
    """Give a state's age. Where that depends on the draw, it follows the state's other fields."""
    return states[cell, at, FIELDS] if states.shape[2] > FIELDS else usual


@inner
def unpacked(kind: int, states: np.ndarray, cell: int, at: int, age: float) -> tuple[State, float]:
    """Read a state, and give the rise of its trend so far: what it has `worn`."""
    row = states[cell, at]
    state = State(row[0], row[1], row[2], row[3], row[4], row[5], row[6])
    return state, trend(kind, age, state.shape)


@inlined
def store(states: np.ndarray, cell: int, at: int, state: State) -> None:
    """Write a state where `unpacked` reads it."""
    for field in range(FIELDS):
        states[cell, at, field] = state[field]


@inner
def log_moments(
    process: int, kind: int, state: State, worn: float, age: float
) -> tuple[float, float]:
    """Give roughly the mean and variance of the log of the time to failure."""
    gap, rate, shape, diffusion = state.gap, state.rate, state.shape, state.diffusion
    rise = gap / rate
    time = rise if kind == LINEAR else trend_time(kind, worn + rise, shape) - age
    time = min(max(time, 1e-12 * age), 1e100)
    clock = time
    if process == GAMMA:
        clock = rise
        time *= 1 + 0.5 * diffusion**2 / (rate * gap)  # the last jump overshoots
    elif process == CRACK:
        clock = surge_memory(time, shape)[1]
    variance = math.log1p(diffusion**2 * clock / gap**2)
    if process == GAMMA:
        variance = min(variance, 1.5)
    return math.log(time) - 0.5 * variance, variance


@entry
def exact_hazard(
    process: int, kind: int, states: np.ndarray, ages: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Give the cumulative hazard of each cell's weighted states, at the cell's own times."""
    hazard = np.empty(times.shape)
    for cell in range(len(states)):
        for point in range(times.shape[1]):
            failed, working, time = 0.0, 0.0, min(times[cell, point], 1e100)
            for at in range(states.shape[1]):
                age = age_of(states, cell, at, ages[cell])
                state, worn = unpacked(kind, states, cell, at, age)
                gone, left = chances(process, kind, state, worn, age, time)
                failed += state.weight * gone
                working += state.weight * left
            hazard[cell, point] = math.log1p(failed / working)
    return hazard
