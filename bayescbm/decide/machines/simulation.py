"""A machine whose parts share their stops, simulated from one stop to the next.

A rule gives each part two ages: one at which it stops the machine, and one from which it joins
another's stop. A machine that is stopped does not age.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from bayescbm.decide.costs import Costs
from bayescbm.decide.machines.parts import Part
from bayescbm.decide.units import draw_count
from bayescbm.life.failure_ages import failure_ages
from bayescbm.numerics.compiling import OPTIONS, entry, inner

DRAWS = 4000
STOP, JOIN = range(2)  # the rows of a rule, which has a column for each part
PLANNED, FAILED = 1, 2  # what a stop does for a unit, or else 0
# The rows of a machine's state, which has a column for each unit: its age and its life, the ages at
# which it is due and may join, and the cumulative hazard that is already accounted for.
_AGE, _LIFE, _DUE, _JOINS, _COUNTED = range(5)
_NODES, _UNCERTAIN_COSTS = 192, 1000
_GRID = np.linspace(0, 1, _NODES) ** 2

# Counting references to the many arrays of `Tables` would cost more than the simulation does.
uncounted = numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **OPTIONS)


class Tables(NamedTuple):
    """A machine, as the compiled code reads it. Most arrays have a row for each part."""

    part_of: np.ndarray  # each unit
    spare: np.ndarray  # how many may be down while the machine runs
    durations: np.ndarray  # of the set-up with no job, and with a planned and a failed one
    rows: np.ndarray  # for each draw: its row of `hazards`, or its first unit in the pools
    tops: np.ndarray  # the age at the last node
    hazards: np.ndarray  # cumulative, at `_GRID`
    pool_each: np.ndarray  # units for each draw, or 0 if the part goes by age
    pool_step: np.ndarray
    pool_lives: np.ndarray
    pool_ages: np.ndarray


class Totals(NamedTuple):
    """What some simulated running came to, with a row for each draw."""

    planned: np.ndarray  # replacements, with a column for each part
    failed: np.ndarray
    stops: np.ndarray
    uptime: np.ndarray
    downtime: np.ndarray


@dataclass(frozen=True, eq=False)
class Machine:
    """Parts in series. `stop` has the set-up as its `preventive` cost and duration."""

    parts: Sequence[Part]
    stop: Costs

    @cached_property
    def draws(self) -> int:
        """The number of equally likely machines, each with a draw of every part."""
        costs = (self.stop, *(x.costs for x in self.parts))
        least = _UNCERTAIN_COSTS if any(x.uncertain for x in costs) else 1
        return max(least, *(min(draw_count(x.life), DRAWS) for x in self.parts))

    @cached_property
    def tables(self) -> Tables:
        """The machine, laid out."""
        parts, size = self.parts, len(self.parts)
        rows, tops = np.zeros((size, self.draws), np.int64), np.ones(size)
        hazards, each, steps = [np.zeros((0, _NODES))], np.zeros(size, np.int64), np.ones(size)
        pools = [x.pool for x in parts if x.is_read]
        for at, part in enumerate(parts):
            # Fits that were sampled from one seed are alike in their noise, so each is shuffled.
            first = [x.source for x in parts].index(part.source)
            places = np.random.default_rng(first).permutation(self.draws)
            if part.is_read:
                pool = part.pool
                each[at], steps[at] = len(pool.lives) // pool.draws, pool.step
                earlier = sum(len(x.pool.lives) for x in parts[:at] if x.is_read)
                rows[at] = earlier + places * pool.draws // self.draws * each[at]
                continue
            life = part.life.thin(DRAWS)
            tops[at] = np.quantile(failure_ages(life.thin(200), np.array([0.9995])), 0.9)
            values = life.cumulative_hazard_values(tops[at] * _GRID)
            values = np.broadcast_to(values, (*life.shape, _NODES)).reshape(-1, _NODES)
            rows[at] = sum(map(len, hazards)) + places * len(values) // self.draws
            hazards.append(np.minimum(values, 60.0) + 1e-9 * _GRID)
        jobs = [(0.0, x.costs.preventive_duration, x.costs.failure_duration) for x in parts]
        return Tables(
            np.arange(size).repeat([x.count for x in parts]),
            np.array([x.count - x.needed for x in parts]),
            self.stop.preventive_duration + np.array(jobs),
            rows,
            tops,
            np.vstack(hazards),
            each,
            steps,
            np.concatenate([np.zeros(0), *(x.lives for x in pools)]),
            np.vstack([x.ages for x in pools]) if pools else np.zeros((0, 1), np.float32),
        )

    @cached_property
    def _money(self) -> np.ndarray:
        """For each draw: the costs of each part's two jobs, of a stop, and of downtime."""
        rng, size = np.random.default_rng(0), (self.draws,)
        *own, stop = (
            x.ranked(rng.random(size)).drawn(size)
            for x in (*(x.costs for x in self.parts), self.stop)
        )
        prices = [
            *(x.preventive for x in own),
            *(x.failure for x in own),
            stop.preventive,
            stop.downtime_cost,
        ]
        return np.column_stack([np.broadcast_to(x, size) for x in prices])

    def run(self, rule: np.ndarray, draws: np.ndarray, stops: int, seed: int) -> Totals:
        """Follow a rule through so many stops under each of some draws."""
        found = _run(self.tables, np.array(rule, float), draws, stops, seed)
        size = len(self.parts)
        return Totals(found[:, :size], found[:, size : 2 * size], *found[:, 2 * size :].T)

    def spent(self, totals: Totals, draws: np.ndarray) -> np.ndarray:
        """Give the cost of each row of some totals."""
        counts = np.column_stack([totals.planned, totals.failed, totals.stops, totals.downtime])
        return (counts * self._money[draws]).sum(axis=1)

    def rates(self, rule: np.ndarray, draws: np.ndarray, stops: int, seed: int) -> np.ndarray:
        """Give the cost for each unit of time, under each of some draws."""
        totals = self.run(rule, draws, stops, seed)
        return self.spent(totals, draws) / (totals.uptime + totals.downtime)


@uncounted
def _uniform(key: np.ndarray) -> float:
    """Step a machine's own stream of random numbers (SplitMix64)."""
    key[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (key[0] ^ (key[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2**53


@uncounted
def _hazard(x: Tables, part: int, draw: int, age: float) -> float:
    row, share = x.rows[part, draw], age / x.tops[part]
    node = int(min(math.sqrt(share) * (_NODES - 1), _NODES - 2))
    low, high = x.hazards[row, node], x.hazards[row, node + 1]
    return low + (high - low) * (share - _GRID[node]) / (_GRID[node + 1] - _GRID[node])


@uncounted
def _age_at(x: Tables, part: int, draw: int, level: float) -> float:
    row, node, step = x.rows[part, draw], 0, 128
    while step:
        trial = min(node + step, _NODES - 2)
        node, step = trial if x.hazards[row, trial] <= level else node, step >> 1
    low, high = x.hazards[row, node], x.hazards[row, node + 1]
    share = max(level - low, 0.0) / (high - low)
    return x.tops[part] * (_GRID[node] + share * (_GRID[node + 1] - _GRID[node]))


@uncounted
def _reaches(x: Tables, part: int, unit: int, worn: float) -> float:
    """Give the age at which a simulated unit's equivalent age first is this."""
    step, last = x.pool_step[part], x.pool_ages.shape[1] - 1
    for turn in range(last + 1):
        wait = worn - x.pool_ages[unit, turn]
        if wait < step or turn == last:
            return turn * step + max(wait, 0.0)
    return math.inf


@uncounted
def _put_in(
    x: Tables, rule: np.ndarray, draw: int, state: np.ndarray, key: np.ndarray, at: int, age: float
) -> None:
    """Give a position a working unit of this equivalent age."""
    part = x.part_of[at]
    if not x.pool_each[part]:
        counted = _hazard(x, part, draw, age) if age > 0 else 0.0
        life = _age_at(x, part, draw, counted - math.log(_uniform(key)))
        state[_AGE, at], state[_LIFE, at], state[_COUNTED, at] = (
            age,
            max(life, age + 1e-300),
            counted,
        )
        state[_DUE, at], state[_JOINS, at] = rule[STOP, part], rule[JOIN, part]
        return
    unit, real = 0, 0.0
    for _ in range(200):
        unit = x.rows[part, draw] + int(_uniform(key) * x.pool_each[part])
        real = _reaches(x, part, unit, age) if age > 0 else 0.0
        if real < x.pool_lives[unit]:
            break
    state[_AGE, at], state[_LIFE, at] = min(real, 0.9999 * x.pool_lives[unit]), x.pool_lives[unit]
    state[_DUE, at] = _reaches(x, part, unit, rule[STOP, part])
    state[_JOINS, at] = _reaches(x, part, unit, rule[JOIN, part])


@inner
def _renew(
    x: Tables, rule: np.ndarray, draw: int, state: np.ndarray, key: np.ndarray, jobs: np.ndarray
) -> None:
    for at in range(len(jobs)):
        if jobs[at]:
            _put_in(x, rule, draw, state, key, at, 0.0)


@uncounted
def _until_stop(x: Tables, state: np.ndarray, jobs: np.ndarray) -> tuple[float, int, float]:
    """Run to the next stop, and mark its `jobs`. Give the wait, its cause, and its length."""
    waited, cause = 0.0, 0
    while True:
        soonest = math.inf
        for at in range(len(jobs)):
            left = min(state[_LIFE, at], state[_DUE, at]) - state[_AGE, at]
            if left < soonest and state[_AGE, at] < state[_LIFE, at]:
                soonest, cause = left, at
        soonest = max(soonest, 0.0) if soonest < math.inf else 0.0
        waited, down = waited + soonest, 0
        for at in range(len(jobs)):
            state[_AGE, at] = min(state[_AGE, at] + soonest, state[_LIFE, at])
        if state[_DUE, cause] < state[_LIFE, cause]:
            break
        state[_AGE, cause], part = state[_LIFE, cause], x.part_of[cause]
        for at in range(len(jobs) if x.spare[part] else 0):
            down += x.part_of[at] == part and state[_AGE, at] >= state[_LIFE, at]
        if not 0 < down <= x.spare[part]:
            break
    length = 0.0
    for at in range(len(jobs)):
        joins = at == cause or state[_AGE, at] >= state[_JOINS, at]
        jobs[at] = FAILED if state[_AGE, at] >= state[_LIFE, at] else PLANNED * joins
        length = max(length, x.durations[x.part_of[at], jobs[at]])
    return waited, cause, length


@uncounted
def _account(x: Tables, draw: int, state: np.ndarray, at: int, row: np.ndarray) -> None:
    """Count a unit's failures by the hazard that it has run: the same mean, with less noise."""
    part, size = x.part_of[at], len(x.spare)
    risk = _hazard(x, part, draw, state[_AGE, at]) - state[_COUNTED, at]
    row[size + part] += risk
    row[2 * size] += risk * (x.spare[part] == 0)


@entry
def _run(x: Tables, rule: np.ndarray, draws: np.ndarray, stops: int, seed: int) -> np.ndarray:
    """Give the columns of `Totals`. Units carry their ages from one draw into the next."""
    size, count = len(x.spare), len(x.part_of)
    out, state = np.zeros((len(draws), 2 * size + 3)), np.zeros((5, count))
    key, jobs = np.full(1, seed * 0x5DEECE66D, np.uint64), np.zeros(count, np.int8)
    for at in range(count):
        _put_in(x, rule, draws[0], state, key, at, 0.0)
    for turn in range(-1, len(draws)):  # the first only forgets that all began new
        draw, row = draws[max(turn, 0)], out[max(turn, 0)]
        row[:] = 0.0
        for at in range(count):
            if not x.pool_each[x.part_of[at]] and state[_AGE, at] < state[_LIFE, at]:
                _put_in(x, rule, draw, state, key, at, state[_AGE, at])
        for _ in range(stops if turn >= 0 else 100 + int(100 * _uniform(key))):
            waited, cause, length = _until_stop(x, state, jobs)
            part = x.part_of[cause]
            by_hazard = jobs[cause] == FAILED and not (x.pool_each[part] or x.spare[part])
            row[2 * size] += not by_hazard
            row[2 * size + 1], row[2 * size + 2] = (
                row[2 * size + 1] + waited,
                row[2 * size + 2] + length,
            )
            for at in range(count):
                if jobs[at]:
                    part = x.part_of[at]
                    row[part] += 1
                    if x.pool_each[part]:
                        row[size + part] += jobs[at] == FAILED
                    else:
                        _account(x, draw, state, at, row)
                    _put_in(x, rule, draw, state, key, at, 0.0)
        for at in range(count):
            if not x.pool_each[x.part_of[at]]:
                _account(x, draw, state, at, row)
        for part in range(size):
            row[part] -= row[size + part]
    return out


@entry
def started(
    x: Tables, rule: np.ndarray, draws: np.ndarray, keys: np.ndarray, ages: np.ndarray
) -> np.ndarray:
    """Give machines whose units have these equivalent ages. NaN is as after long running."""
    states, jobs = np.zeros((len(draws), 5, len(x.part_of))), np.zeros(len(x.part_of), np.int8)
    for machine, draw in enumerate(draws):
        state, key, before = states[machine], keys[machine], states[machine].copy()
        for at in range(len(jobs)):
            _put_in(x, rule, draw, state, key, at, 0.0)
        # A moment of running is more likely to fall in a long wait, so waits are drawn by length.
        seen, then = 0.0, state.copy()
        for turn in range(60 if np.isnan(ages[machine]).any() else 0):
            before[:] = state
            waited = _until_stop(x, state, jobs)[0] * (turn >= 20)
            seen += waited
            if _uniform(key) * seen < waited:
                then[:] = before
                then[_AGE] += _uniform(key) * waited
            _renew(x, rule, draw, state, key, jobs)
        state[:] = then
        for at, age in enumerate(ages[machine]):
            if not np.isnan(age):
                _put_in(x, rule, draw, state, key, at, max(age, 0.0))
    return states


@entry
def next_job(
    x: Tables, rule: np.ndarray, machines: tuple, rows: np.ndarray, watched: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Carry some machines on to the next job on one unit of each, or with -1 to the next stop.

    `machines` has their draws, keys, states, and the lengths of their last stops. Give the time
    from the start of that stop to the start of the job, and what the job is.
    """
    (draws, keys, states, stopped), jobs = machines, np.zeros(len(x.part_of), np.int8)
    times, found = np.zeros(len(rows)), np.zeros(len(rows), np.int8)
    for turn, row in enumerate(rows):
        for _ in range(100_000):
            waited, cause, length = _until_stop(x, states[row], jobs)
            times[turn], stopped[row] = times[turn] + stopped[row] + waited, length
            found[turn] = jobs[cause if watched[row] < 0 else watched[row]]
            _renew(x, rule, draws[row], states[row], keys[row], jobs)
            if found[turn]:
                break
    return times, found
