"""The level of a crack: the measure of its size that rises at a steady pace, to 0 at failure.

Under the plain power law it has a closed form. With a geometry factor Y and a learnt departure D,
it is the integral of ``exp(power * x - exponent * log(Y) - D)`` over ``x = log(size / critical)``.
`bend` holds what that needs, or is None, for which the plain form alone is compiled.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import types
from numba.extending import overload

from bayescbm.models.degradation.kernels.convention import UNIT_COLUMNS
from bayescbm.models.degradation.kernels.dual import Number, chain_rule, primal, relative_rise
from bayescbm.numerics.compiling import entry, inlined, inner

type Bend = tuple[Number, Number, Number, np.ndarray] | None  # log critical, two departures, grid

# A grid is its step in the root of the size, the size that D counts from, and log Y at the nodes.
STEP, SCALE, LOG_FACTORS = range(3)
NODES = 192
FURTHEST = 1.5  # as a share of that size: past it, D is constant
_ROOTS, _HALVES = np.polynomial.legendre.leggauss(8)
PLACES, WEIGHTS = (1 + _ROOTS) / 2, _HALVES / 2
_LEAST_LOG, _MOST_LOG = -30.0, math.log(3.0)


@inlined
def level_of(log_size: Number, power: Number) -> Number:
    """Give the plain level of a size, from the log of its share of the critical size."""
    return log_size * relative_rise(power * log_size)


def _if_any[T](needed: object, value: T) -> T | None:
    return None if needed is None else value


@overload(_if_any, jit_options={"forceinline": True}, strict=False)
def _by_type(needed: types.Type, value: types.Type) -> Callable:
    # A branch would give a value that may be None, and cost the plain form its speed.
    return (lambda needed, value: None) if needed == types.none else (lambda needed, value: value)


@inlined
def grid_of(unit: np.ndarray, shaped: bool | None) -> np.ndarray | None:
    """Give the grid, which follows a unit's usual columns."""
    return _if_any(shaped, unit[UNIT_COLUMNS:])


@inlined
def bent(
    log_critical: Number, first: Number, second: Number, grid: np.ndarray | None
) -> tuple | None:
    """Gather what a geometry needs, if there is one."""
    return _if_any(grid, (log_critical, first, second, grid))


@inlined
def _shape_at(log_size: float, grid: np.ndarray) -> tuple[float, float, float]:
    """Give log Y, its slope in the log of the size itself, and the square that D is made of."""
    root = math.exp(0.5 * log_size)
    place = root / grid[STEP] if root < grid[STEP] * (NODES - 1) else NODES - 1.0
    node = min(int(place), NODES - 2)
    rise = grid[LOG_FACTORS + node + 1] - grid[LOG_FACTORS + node]
    slope = 0.5 * place * rise if place < NODES - 1 else 0.0
    share = min(root * root / grid[SCALE], FURTHEST)
    return grid[LOG_FACTORS + node] + (place - node) * rise, slope, share * share


@inlined
def log_slowing(log_size: Number, power: Number, bend: Bend) -> Number:
    """Give the log of the level's slope over the plain one, at the log of a size itself."""
    if bend is None:
        return 0.0
    _, first, second, grid = bend
    factor, slope, square = _shape_at(primal(log_size), grid)
    square = chain_rule(square, 2 * square if square < FURTHEST**2 else 0.0, log_size)
    departure = square * (first + second * square * square)
    return (2 * power - 2) * chain_rule(factor, slope, log_size) - departure


@inlined
def _steepness(x: float, power: float, bend: tuple) -> tuple[float, float, float]:
    log_critical, first, second, grid = bend
    factor, _, square = _shape_at(x + log_critical, grid)
    departure = square * (first + second * square * square)
    return math.exp(power * x + (2 * power - 2) * factor - departure), factor, square


@inner
def _integrated(log_size: Number, power: Number, bend: tuple) -> Number:
    end, p, bare = primal(log_size), primal(power), primal(bend)
    total, by_power, by_first, by_second = 0.0, 0.0, 0.0, 0.0
    for node in range(len(PLACES)):
        height, factor, square = _steepness(end * PLACES[node], p, bare)
        area = end * WEIGHTS[node] * height
        total, by_power = total + area, by_power + area * (end * PLACES[node] + 2 * factor)
        by_first, by_second = by_first - area * square, by_second - area * square**3
    there, at_critical = _steepness(end, p, bare)[0], _steepness(0.0, p, bare)[0]
    return (
        chain_rule(total, there, log_size)
        + chain_rule(0.0, by_power, power)
        + chain_rule(0.0, there - at_critical - p * total, bend[0])
        + chain_rule(0.0, by_first, bend[1])
        + chain_rule(0.0, by_second, bend[2])
    )


@inlined
def level_at(log_size: Number, power: Number, bend: Bend) -> Number:
    """Give the level of a size, from the log of its share of the critical size."""
    if bend is None:
        return level_of(log_size, power)
    return _integrated(log_size, power, bend)


@inlined
def slope_at(log_size: Number, level: Number, power: Number, bend: Bend) -> Number:
    """Give the level's slope in that log."""
    if bend is None:
        return 1 + power * level
    return math.exp(power * log_size + log_slowing(log_size + bend[0], power, bend))


@inner
def log_size_at(level: float, power: float, bend: Bend) -> float:
    """Undo `level_at`."""
    found = math.log1p(max(power * level, -1 + 1e-12)) / power if abs(power) > 1e-9 else level
    if bend is None:
        return found
    low, high = _LEAST_LOG, _MOST_LOG
    found = min(max(found, -5.0), 0.0)
    for _ in range(50):  # Newton's steps, kept within a bracket
        miss = _integrated(found, power, bend) - level
        low, high = (low, found) if miss > 0 else (found, high)
        step = miss / _steepness(found, power, bend)[0]
        if abs(step) < 1e-4 or high - low < 1e-4:
            return found - step if abs(step) < 1e-4 else found
        found = found - step if low < found - step < high else 0.5 * (low + high)
    return found


@entry
def shares_at(given: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Give shares of the critical size, from rows of a level, a power and a `bend`."""
    found = np.empty(len(given))
    for at in range(len(given)):
        bend = given[at, 2], given[at, 3], given[at, 4], grid
        found[at] = math.exp(log_size_at(given[at, 0], given[at, 1], bend))
    return found
