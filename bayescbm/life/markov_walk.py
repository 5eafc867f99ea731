"""Compiled steps of a unit whose readings move between bands at each inspection."""

import math
from typing import NamedTuple

import numba
import numpy as np

DOUBLINGS = 32
_SINGLE_STEPS = 1024
_STEPS_PER_DOUBLING = 32
_MOST_NODES = 8192
_TOLERANCE = 1e-4  # in survival, between the nodes of a table
_LAST_LEVEL = 25.0  # the cumulative hazard at which a walk ends


class Schedule(NamedTuple):
    """When each step ends, and how many inspections it stands for, as a power of two."""

    ends: np.ndarray
    doublings: np.ndarray

    @classmethod
    def every(cls, interval: float) -> "Schedule":
        """Take inspections singly, then in growing groups for the rare life that outlasts them."""
        groups = np.repeat(np.arange(1, DOUBLINGS), _STEPS_PER_DOUBLING)
        doublings = np.append(np.zeros(_SINGLE_STEPS, dtype=np.int64), groups)
        return cls(interval * np.cumsum(2.0**doublings), doublings)

    @classmethod
    def at(cls, ends: np.ndarray) -> "Schedule":
        """Take steps at which nothing is read."""
        return cls(ends, np.zeros(len(ends), dtype=np.int64))


@numba.njit(cache=True, nogil=True)
def transition(powers: np.ndarray, ready: np.ndarray, age_band: int, doubling: int) -> np.ndarray:
    """Give the matrix for ``2 ** doubling`` inspections, squaring only as far as is asked."""
    while ready[age_band] < doubling:
        half, whole = powers[age_band, ready[age_band]], powers[age_band, ready[age_band] + 1]
        whole[:] = 0.0
        for i in range(len(half)):
            for k in range(len(half)):
                for j in range(len(half)):
                    whole[i, j] += half[i, k] * half[k, j]
            whole[i] /= whole[i].sum()
        ready[age_band] += 1
    return powers[age_band, doubling]


@numba.njit(cache=True, nogil=True, fastmath=True)
def move(mass: np.ndarray, matrix: np.ndarray, own_band: int, scratch: np.ndarray) -> None:
    """Take one inspection. The last state is a unit's own reading, kept until it changes band."""
    bands = len(matrix)
    for j in range(bands):
        scratch[j] = mass[bands] * matrix[own_band, j]
    mass[bands] = scratch[own_band]
    scratch[own_band] = 0.0
    for i in range(bands):
        if mass[i] > 0:
            for j in range(bands):
                scratch[j] += mass[i] * matrix[i, j]
    for j in range(bands):
        mass[j] = scratch[j]


@numba.njit(cache=True, nogil=True)
def fill_rates(rates: np.ndarray, levels: np.ndarray, bands: np.ndarray, own: float) -> None:
    """Set the hazard for each unit of the clock, for each profile and state."""
    for profile in range(len(levels)):
        for state in range(len(bands) + 1):
            score = levels[profile] + (bands[state] if state < len(bands) else own)
            rates[profile, state] = math.exp(min(max(score, -300.0), 300.0))


@numba.njit(cache=True, nogil=True)
def tabulate(
    shape: np.ndarray,
    levels: np.ndarray,
    bands: np.ndarray,
    own: np.ndarray,
    first: np.ndarray,
    transitions: np.ndarray,
    own_band: np.ndarray,
    age: np.ndarray,
    age_edges: np.ndarray,
    schedule: Schedule,
    nodes: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the clock ``age ** shape`` since now, and survival, as (draw, unit, node).

    Against that clock the cumulative hazard is straight while the readings hold.
    """
    draws, units, profiles = levels.shape
    count = bands.shape[1]
    clock, survival = np.empty((draws, units, nodes)), np.empty((draws, units, nodes))
    powers = np.empty((transitions.shape[1], DOUBLINGS, count, count))
    rates = np.empty((profiles, count + 1))
    path = np.zeros((3, _MOST_NODES))
    for d in range(draws):
        powers[:, 0] = transitions[d]
        ready = np.zeros(len(powers), dtype=np.int64)
        for u in range(units):
            fill_rates(rates, levels[d, u], bands[d], own[d, u])
            mass, chain = first[d].copy(), (powers, ready, age_edges, own_band[u])
            found = _walk(path, mass, rates, shape[d], age[u], schedule, chain)
            _keep(path, found, clock[d, u], survival[d, u])
    return clock, survival


@numba.njit(cache=True, nogil=True)
def _walk(
    path: np.ndarray,
    mass: np.ndarray,
    rates: np.ndarray,
    shape: float,
    age: float,
    schedule: Schedule,
    chain: tuple,
) -> int:
    """Write exact points of clock and cumulative hazard into `path`, and count them."""
    powers, ready, age_edges, own_band = chain
    scratch, flat, rate = np.empty(mass.shape[1]), mass.reshape(-1), rates.reshape(-1)
    found, now, level, began, origin = 1, 0.0, 0.0, age, age**shape
    for step in range(len(schedule.ends)):
        until = min((age + schedule.ends[step]) ** shape, 1e150) - origin
        while now < until or found == 1:
            mean = square = 0.0
            for i in range(len(flat)):
                mean += flat[i] * rate[i]
                square += flat[i] * rate[i] ** 2
            # The curvature of the cumulative hazard is the variance of the survivors' rates.
            bend = max(square - mean**2, 0.0) * math.exp(-level)
            width = min(_LAST_LEVEL / mean, math.sqrt(8 * _TOLERANCE / (bend + 1e-290)))
            end = min(now + width, until) if until > now else now + width
            alive = 0.0
            for i in range(len(flat)):
                if flat[i] > 0:
                    flat[i] *= math.exp(-rate[i] * (end - now))
                    alive += flat[i]
            for i in range(len(flat)):
                flat[i] /= alive
            now, level = end, level - min(math.log(alive), 0.0)
            path[0, found], path[1, found] = now, level
            found += 1
            if level >= _LAST_LEVEL or found == _MOST_NODES:
                return found
        age_band = np.searchsorted(age_edges, began, "right")
        matrix = transition(powers, ready, age_band, schedule.doublings[step])
        for profile in range(len(mass)):
            move(mass[profile], matrix, own_band, scratch)
        began = age + schedule.ends[step]
    return found


@numba.njit(cache=True, nogil=True)
def _keep(path: np.ndarray, found: int, clock: np.ndarray, survival: np.ndarray) -> None:
    """Fit a path into a table: keep the points where it bends most, or extend its last piece."""
    x, y, need, nodes = path[0], path[1], path[2], len(clock)
    if found <= nodes:
        for k in range(nodes):
            at, beyond = min(k, found - 1), max(k - found + 1, 0) / nodes
            clock[k] = x[at] + beyond * (x[found - 1] - x[found - 2])
            survival[k] = math.exp(-y[at] - beyond * (y[found - 1] - y[found - 2]))
        return
    for i in range(1, found - 1):
        share = (x[i] - x[i - 1]) / (x[i + 1] - x[i - 1] + 1e-300)
        gap = abs(y[i - 1] + share * (y[i + 1] - y[i - 1]) - y[i])
        need[i] = need[i - 1] + math.sqrt(gap * math.exp(-y[i] / 2)) + 1e-9
    at = 0
    for k in range(nodes - 1):
        target = need[found - 2] * k / (nodes - 1)
        while need[at] < target and at < found - nodes + k:
            at += 1
        clock[k], survival[k] = x[at], math.exp(-y[at])
        at += 1
    clock[-1], survival[-1] = x[found - 1], math.exp(-y[found - 1])
