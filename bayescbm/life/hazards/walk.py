"""Compiled steps of a unit whose readings move between bands at each inspection."""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.numerics.compiling import compiled, inlined

MOST_STEPS = 2560
_SINGLE_STEPS = 2048
_TAIL = 3e-3  # the survival below which inspections are taken in groups
_MOST_NODES = 8192
_TOLERANCE = 1e-4  # in survival, between the nodes of a table
_LAST_LEVEL = 18.0  # the cumulative hazard at which a walk ends
_NOTHING = 1e-30
_CLOCK, _LEVEL, _NEED = range(3)  # the rows of a path
_BLOCK, _BY_DRAW = 50, ("shape", "levels", "bands", "own", "first", "transitions")


class Walk(NamedTuple):
    """A `MarkovLife` as plain arrays. Ages are in units of its `clock_age`.

    A state's cumulative hazard is ``exp(levels + bands) * age ** shape``. A last state, past the
    bands, holds the unit's `own` reading.
    """

    shape: np.ndarray  # (draw,)
    levels: np.ndarray  # (draw, unit, profile)
    bands: np.ndarray  # (draw, band)
    own: np.ndarray  # (draw, unit)
    first: np.ndarray  # (draw, profile, state)
    transitions: np.ndarray  # (draw, age_band, band, next_band)
    own_band: np.ndarray  # (unit,)
    age: np.ndarray  # (unit,)
    age_edges: np.ndarray

    def in_blocks(self) -> list[tuple[slice, "Walk"]]:
        """Split the draws, to share them among the cores."""
        parts = (slice(at, at + _BLOCK) for at in range(0, max(len(self.shape), 1), _BLOCK))
        return [(x, self._replace(**{k: getattr(self, k)[x] for k in _BY_DRAW})) for x in parts]


class Chain(NamedTuple):
    """How one unit's readings move, in one draw."""

    transitions: np.ndarray
    age_edges: np.ndarray
    own_band: int


@compiled
def decay(x: float) -> float:
    """Give ``exp(-x)``. Most steps are short, and a series is several times quicker for those."""
    if x > 0.05:
        return math.exp(-x)
    return 1 - x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))


@inlined
def rate_of(walk: Walk, draw: int, unit: int, profile: int, state: int) -> float:
    """Give a state's rate, held to where its square is still a float."""
    score = walk.bands[draw, state] if state < walk.bands.shape[1] else walk.own[draw, unit]
    return math.exp(min(max(walk.levels[draw, unit, profile] + score, -300.0), 300.0))


@compiled
def age_band_at(age_edges: np.ndarray, age: float, band: int) -> int:
    """Give the age band of a step from `age`, which is `band` or a later one."""
    while band < len(age_edges) and age_edges[band] <= age * (1 + 1e-12):
        band += 1
    return band


@compiled
def next_pace(pace: tuple, step: int, alive: float) -> tuple:
    """Give (doublings, steps since the last): a step stands for ``2 ** doublings`` inspections.

    They are taken singly, then in growing groups for the rare life that outlasts them.
    """
    doublings, since = pace
    if since >= (8 if alive < _TAIL else 16) and (alive < _TAIL or step >= _SINGLE_STEPS):
        return doublings + 1, 0
    return doublings, since + 1


@compiled
def load(matrix: np.ndarray, loaded: tuple, chain: Chain, age: float, doublings: int) -> tuple:
    """Bring the matrix from its `loaded` (age band, doublings) to those of a step from `age`.

    It has a last state for a unit's own reading, which the unit keeps until it changes band.
    """
    (transitions, age_edges, own), bands, (held_band, held_doublings) = (
        chain,
        len(matrix) - 1,
        loaded,
    )
    age_band = age_band_at(age_edges, age, max(held_band, 0))
    if age_band != held_band:
        for i in range(bands + 1):
            for j in range(bands):
                matrix[i, j] = transitions[age_band, i if i < bands else own, j]
            matrix[i, bands] = 0.0
        matrix[bands, bands], matrix[bands, own] = matrix[own, own], 0.0
    for _ in range(held_doublings if age_band == held_band else 0, doublings):
        square = np.dot(matrix, matrix)
        for i in range(bands + 1):
            total = square[i].sum()
            for j in range(bands + 1):
                matrix[i, j] = square[i, j] / total
    return age_band, doublings


@compiled
def tabulate(walk: Walk, interval: float, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the clock ``age ** shape`` since now, and survival, as (draw, unit, node).

    Against that clock the cumulative hazard is straight while the readings hold.
    """
    draws, units, profiles = walk.levels.shape
    states = walk.first.shape[2]
    clock, survival = np.empty((draws, units, nodes)), np.empty((draws, units, nodes))
    mass, rates = np.empty(profiles * states), np.empty(profiles * states)
    path = np.zeros((3, _MOST_NODES))
    for d in range(draws):
        for u in range(units):
            for i in range(profiles * states):
                profile, state = divmod(i, states)
                mass[i], rates[i] = (
                    walk.first[d, profile, state],
                    rate_of(walk, d, u, profile, state),
                )
            chain = Chain(walk.transitions[d], walk.age_edges, walk.own_band[u])
            found = _walk(path, mass, rates, walk.shape[d], walk.age[u], interval, chain)
            _keep(path, found, clock[d, u], survival[d, u])
    return clock, survival


@compiled
def _walk(
    path: np.ndarray,
    mass: np.ndarray,
    rates: np.ndarray,
    shape: float,
    age: float,
    interval: float,
    chain: Chain,
) -> int:
    """Write exact points of clock and cumulative hazard into `path`, and count them."""
    states = chain.transitions.shape[1] + 1
    matrix, moved = np.empty((states, states)), np.empty(states)
    found, now, alive, origin, pace, loaded = 1, 0.0, 1.0, age**shape, (0, 0), (-1, 0)
    for step in range(MOST_STEPS):
        began, (doublings, _) = age, pace
        age += interval * 2.0**doublings
        until = min(age**shape, 1e150) - origin
        while now < until or found == 1:
            mean = square = 0.0
            for i in range(len(mass)):
                mean += mass[i] * rates[i]
                square += mass[i] * rates[i] ** 2
            # The curvature of the cumulative hazard is the variance of the survivors' rates.
            bend = max(square - mean**2 / alive, 0.0)
            width = min(_LAST_LEVEL * alive / mean, math.sqrt(8 * _TOLERANCE / (bend + 1e-290)))
            end = min(now + width, until) if until > now else now + width
            alive = 0.0
            for i in range(len(mass)):
                mass[i] *= decay(rates[i] * (end - now))
                alive += mass[i]
            now = path[_CLOCK, found] = end
            path[_LEVEL, found] = max(-math.log(alive), path[_LEVEL, found - 1])
            found += 1
            if path[_LEVEL, found - 1] >= _LAST_LEVEL - 1e-6 or found == _MOST_NODES:
                return found
        _, held_doublings = loaded
        if doublings != held_doublings or len(chain.age_edges) or not step:
            loaded = load(matrix, loaded, chain, began, doublings)
        pace = next_pace(pace, step, alive)
        for at in range(0, len(mass), states):
            for j in range(states):
                moved[j] = 0.0
            for i in range(states):
                share = mass[at + i]
                if share > _NOTHING:
                    for j in range(states):
                        moved[j] += share * matrix[i, j]
            for j in range(states):
                mass[at + j] = moved[j]
    return found


@compiled
def _keep(path: np.ndarray, found: int, clock: np.ndarray, survival: np.ndarray) -> None:
    """Fit a path into a table: keep the points where it bends most, or extend its last piece."""
    x, y, need, nodes = path[_CLOCK], path[_LEVEL], path[_NEED], len(clock)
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
