"""Readings about a trend, with Brownian wander and noise, summed up for any shape of the trend.

Where a model has only one of the two, the sums depend on the data and the shape alone. They are
then tabulated once, and a gradient never visits the readings.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from bayescbm.life.degradation.crossing import LINEAR, POWER, trend
from bayescbm.models.degradation.kernels import regression
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    FIRST,
    LAST,
    START,
    STOP,
    TIME,
    UNIT_COLUMNS,
    VALUE,
)
from bayescbm.models.degradation.kernels.dual import Number, chain_rule, primal
from bayescbm.models.degradation.kernels.effects import NORMAL
from bayescbm.models.degradation.kernels.regression import Sums
from bayescbm.numerics.compiling import entry, inlined, inner

# Further columns of `units`: the level that the sums count from, four sums that do not depend on
# the shape, and the three that do, at each node.
ORIGIN, _LOG_SIZE, _VALUE_VALUE, _VALUE_ONE, _ONE_ONE, _TABLE = range(
    UNIT_COLUMNS, UNIT_COLUMNS + 6
)
_WITH_VALUE, _WITH_ONE, _WITH_ITSELF, _PER_NODE = range(4)
_NODES, _STEP = 162, 0.07
_LOWEST = (0.0, -7.5, -7.0, -3.5)  # the log of the shape at the first node, for each trend
LEAST_START_SPREAD = 1e-3  # of the way to the threshold
_AROUND = np.arange(-2.0, 4.0)
_DIVISORS = np.array([np.prod(np.delete(x - _AROUND, at)) for at, x in enumerate(_AROUND)])


class Ends(Protocol):
    """The parameters that every process with a threshold has."""

    threshold: Number
    threshold_spread: Number
    start: Number
    start_spread: Number


class Settings(NamedTuple):
    """A model's options, as numbers."""

    sign: float  # 1 for a rising signal, or -1
    scored: float  # whether exact starts are evidence
    trend: float
    family: float = NORMAL  # of the effects
    tabled: float = False  # whether the sums are tabulated


class Levels(NamedTuple):
    """The normal laws of a unit's two levels, rising from its origin."""

    threshold: Number
    threshold_variance: Number
    start: Number
    start_variance: Number


@inner
def kalman_filter(
    kind: int,
    shape: Number,
    diffusion: Number,
    noise: Number,
    unit: np.ndarray,
    readings: np.ndarray,
) -> tuple:
    """Filter a unit's readings, given the two variances.

    Give the regression's sums; then the level at the last reading, as a constant and the factors
    of the start and of the rate; then its variance.
    """
    zero = 0.0 * shape
    sums = Sums(zero, zero, zero, zero, zero, zero, zero)
    value, one, curve, reached, variance, time = zero, zero, zero, zero, zero, 0.0
    for row in range(int(unit[FIRST]), int(unit[STOP])):
        variance = variance + diffusion * (readings[row, TIME] - time)
        time, level = readings[row, TIME], readings[row, VALUE] - unit[ORIGIN]
        reached, weight = zero + trend(kind, time, shape), 1 / (variance + noise)
        sums = regression.added(sums, weight, level - value, 1 - one, reached - curve)
        rest = noise * weight
        value, one = level - rest * (level - value), 1 - rest * (1 - one)
        curve, variance = reached - rest * (reached - curve), rest * variance
    return sums, (value, 1 - one, reached - curve), variance


@entry
def tabulated(kind: int, wanders: bool, units: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Add the sums to `units`, for a variance of 1 and a trend that is 1 at the last reading."""
    nodes = 1 if kind == LINEAR else _NODES
    table = np.zeros((len(units), _TABLE + _PER_NODE * nodes))
    for at in range(len(units)):
        unit, last = table[at], units[at, LAST]
        for column in range(ORIGIN + 1):
            unit[column] = units[at, column]
        for node in range(nodes if last > 0 else 1):
            shape = math.exp(_LOWEST[kind] + _STEP * node)
            shape = shape if kind == POWER or last == 0 else shape / last
            sums = kalman_filter(kind, shape, 1.0 * wanders, 1.0 - wanders, unit, readings)[0]
            reach = trend(kind, last, shape) if last > 0 else 1.0
            unit[_LOG_SIZE], unit[_VALUE_VALUE] = sums.log_size, sums.value_value
            unit[_VALUE_ONE], unit[_ONE_ONE] = sums.value_one, sums.one_one
            place = _TABLE + _PER_NODE * node
            unit[place + _WITH_VALUE], unit[place + _WITH_ONE] = (
                sums.value_trend / reach,
                sums.one_trend / reach,
            )
            unit[place + _WITH_ITSELF] = sums.trend_trend / reach / reach
    return table


@inlined
def is_tabulated(unit: np.ndarray) -> bool:
    """Tell whether a unit has its sums. It has none if its ages or readings follow parameters."""
    return len(unit) > _TABLE


@inlined
def with_sums(kind: int, wanders: bool, unit: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Give a unit with its sums, which are tabulated now if it has none."""
    return unit if is_tabulated(unit) else tabulated(kind, wanders, unit[None], readings)[0]


@inlined
def interpolated(kind: int, shape: Number, spread: Number, unit: np.ndarray) -> Sums:
    """Give the sums for one source of scatter, by a quintic through the table."""
    zero = 0.0 * shape
    with_value, with_one = zero + unit[_TABLE + _WITH_VALUE], zero + unit[_TABLE + _WITH_ONE]
    with_itself = zero + unit[_TABLE + _WITH_ITSELF]
    if kind != LINEAR and unit[LAST] > 0:
        position = (
            math.log(shape if kind == POWER else shape * unit[LAST]) - _LOWEST[kind]
        ) / _STEP
        inside = min(max(primal(position), 2.0), _NODES - 4.0)
        node, moves = int(inside), 1.0 if inside == primal(position) else 0.0
        a = b = c = a_slope = b_slope = c_slope = 0.0
        for near in range(len(_AROUND)):
            weight, slope = 1 / _DIVISORS[near], 0.0
            for other in range(len(_AROUND)):
                if other != near:
                    factor = inside - node - _AROUND[other]
                    weight, slope = weight * factor, slope * factor + weight
            place, slope = _TABLE + _PER_NODE * (node + near - 2), slope * moves
            a, a_slope = (
                a + weight * unit[place + _WITH_VALUE],
                a_slope + slope * unit[place + _WITH_VALUE],
            )
            b, b_slope = (
                b + weight * unit[place + _WITH_ONE],
                b_slope + slope * unit[place + _WITH_ONE],
            )
            c, c_slope = (
                c + weight * unit[place + _WITH_ITSELF],
                c_slope + slope * unit[place + _WITH_ITSELF],
            )
        with_value, with_one = chain_rule(a, a_slope, position), chain_rule(b, b_slope, position)
        with_itself = chain_rule(c, c_slope, position)
    weight = 1 / (spread * spread)
    reach = trend(kind, unit[LAST], shape)
    return Sums(
        unit[_LOG_SIZE] + (unit[STOP] - unit[FIRST]) * math.log(spread),
        weight * unit[_VALUE_VALUE],
        weight * unit[_VALUE_ONE],
        weight * reach * with_value,
        weight * unit[_ONE_ONE],
        weight * reach * with_one,
        weight * reach * reach * with_itself,
    )


@inlined
def levels(theta: Ends, settings: Settings, unit: np.ndarray) -> Levels:
    """Give the two levels for a unit. An exact start is its origin."""
    threshold, unsure = settings.sign * theta.threshold - unit[ORIGIN], 1 - unit[EXACT]
    start, spread = settings.sign * theta.start - unit[ORIGIN], unsure * theta.start_spread
    variance = theta.threshold_spread * theta.threshold_spread
    return Levels(threshold, variance, unsure * start, spread * spread)


@inlined
def start_term(theta: Ends, settings: Settings, unit: np.ndarray, shift: Number) -> Number:
    """Give the log density of an exact start, whose mean is moved by `shift`."""
    if not (unit[EXACT] and settings.scored):
        return 0.0 * theta.start
    least = LEAST_START_SPREAD * (theta.threshold - theta.start)
    spread = math.sqrt(theta.start_spread * theta.start_spread + least * least)
    return regression.log_normal(unit[START] - theta.start - shift, spread)
