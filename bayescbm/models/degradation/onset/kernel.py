"""The likelihood of a unit that is healthy at first, as a sum over the ages at which it may turn.

Each term is the chance of such an onset, the likelihood of the readings before it, and the wrapped
kernel's likelihood of the rest. A unit's healthy level is integrated out. If its wear starts from
that level, the wrapped kernel is given what the healthy readings say of it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.models.degradation.kernels.convention import (
    OUT_SIZE,
    THETA_SIZE,
    UNIT_COLUMNS,
    UNIT_SIZE,
    UNITS,
    WRAPPED,
    Pointer,
    arrays,
    called,
)
from bayescbm.models.degradation.kernels.dual import (
    MOST_PARAMETERS,
    Number,
    chain_rule,
    derivative,
    named,
    primal,
)
from bayescbm.models.degradation.kernels.effects import IMPOSSIBLE
from bayescbm.models.degradation.kernels.regression import log_between
from bayescbm.models.degradation.onset.grid import CELLS
from bayescbm.numerics.compiling import inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr

# Further columns of `units`: the node to go by if none is possible, the least noise, and the
# places in theta of the healthy level and its spread. A block for each cell follows, and one for an
# onset to come.
LIKELIEST, LEAST_NOISE, LEVEL_AT, SPREAD_AT, BLOCKS = range(UNIT_COLUMNS, UNIT_COLUMNS + 5)
# The columns of a block: its cell, its onset, `grid.before` that, whether it is possible, and from
# REST on, the unit as the wrapped kernel takes it.
BEGINS, ENDS, ONSET, COUNT, MEAN, SQUARES, POSSIBLE, REST = range(8)


class Healthy(NamedTuple):
    """The parameters that follow those of the wrapped kernel."""

    onset: Number
    onset_spread: Number
    healthy_noise: Number
    healthy_level: Number
    healthy_spread: Number


WIDTH = MOST_PARAMETERS + len(Healthy._fields)
_NOISE_AT = MOST_PARAMETERS + Healthy._fields.index("healthy_noise")


@inlined
def _score(age: float, own: Healthy) -> Number:
    return (math.log(max(age, 1e-300)) - math.log(own.onset)) / own.onset_spread


@inner
def _while_healthy(own: Healthy, block: np.ndarray, least: float) -> tuple[Number, Number, Number]:
    """Give the log-likelihood of an onset and the readings before it, and the level's posterior."""
    low, count = _score(block[BEGINS], own), block[COUNT]
    term = log_ndtr(-low)
    if block[ENDS] < math.inf:
        term = log_between(_score(block[ENDS], own), low)
    variance = own.healthy_noise * own.healthy_noise + least * least
    between, miss = count * own.healthy_spread * own.healthy_spread, block[MEAN] - own.healthy_level
    total = variance + between
    misfit = block[SQUARES] / variance + count * miss * miss / total
    term = term - 0.5 * ((count - 1) * math.log(variance) + math.log(total) + misfit)
    level = own.healthy_level + miss * between / total
    return term - count * LOG_ROOT_TAU, level, own.healthy_spread * math.sqrt(variance / total)


@inner
def _node(own: Healthy, unit: np.ndarray, block: np.ndarray, call: tuple, out: np.ndarray) -> float:
    """Give one term of the sum, and fill in its slopes."""
    address, theta, settings, readings, results, shapes = call
    level_at, spread_at = int(unit[LEVEL_AT]), int(unit[SPREAD_AT])
    term, level, spread = _while_healthy(own, block, unit[LEAST_NOISE])
    out[:] = 0.0
    if block[ENDS] < math.inf:
        theta[level_at], theta[spread_at] = primal(level), primal(spread)
        called(address, (theta, settings, block[REST:], readings, results, shapes))
        for index in range(MOST_PARAMETERS):
            out[index] = results[1 + index]
        term = term + chain_rule(results[0], out[level_at], level)
        term = term + chain_rule(0.0, out[spread_at], spread)
    for at, index in enumerate(
        (MOST_PARAMETERS, MOST_PARAMETERS + 1, _NOISE_AT, level_at, spread_at)
    ):
        out[index] = derivative(term, at)
    return primal(term) if primal(term) > IMPOSSIBLE else IMPOSSIBLE


@inner
def _of_unit(theta: np.ndarray, unit: np.ndarray, given: tuple, out: np.ndarray) -> None:
    """Fill in one unit's log-likelihood, its slopes, and if there is room, each block's weight."""
    (settings, readings, shapes), width = given, (len(unit) - BLOCKS) // (CELLS + 1)
    theta[WIDTH - 2], theta[WIDTH - 1] = theta[int(unit[LEVEL_AT])], theta[int(unit[SPREAD_AT])]
    own, wrapped = named(Healthy, theta[MOST_PARAMETERS:], True), shapes.copy()
    wrapped[THETA_SIZE], wrapped[OUT_SIZE] = MOST_PARAMETERS, 1 + MOST_PARAMETERS
    wrapped[UNITS], wrapped[UNIT_SIZE] = 1, width - REST
    call = shapes[WRAPPED], theta, settings, readings, np.empty(1 + MOST_PARAMETERS), wrapped
    terms, slopes, top = np.full(CELLS + 1, IMPOSSIBLE), np.empty((CELLS + 1, WIDTH)), IMPOSSIBLE
    # None is skipped: the terms may have two peaks, and a sum that jumps would trap the sampler.
    for node in range(CELLS + 1):
        block = unit[BLOCKS + node * width : BLOCKS + (node + 1) * width]
        if block[POSSIBLE]:
            terms[node] = _node(own, unit, block, call, slopes[node])
            top = max(top, terms[node])
    out[:] = 0.0
    total = 0.0
    for node in range(CELLS + 1):
        total += math.exp(terms[node] - top)
    out[0] = top + math.log(total) if top > IMPOSSIBLE else -math.inf
    for node in range(CELLS + 1):
        weight = math.exp(terms[node] - top) / total
        if top <= IMPOSSIBLE:
            weight = 1.0 * (node == unit[LIKELIEST])
        if len(out) > 1 + WIDTH:
            out[1 + WIDTH + node] = weight
        if weight > 1e-12 and top > IMPOSSIBLE:
            for index in range(WIDTH):
                out[1 + index] += weight * slopes[node, index]


def log_likelihood(
    values: Pointer, flags: Pointer, rows: Pointer, table: Pointer, results: Pointer, sizes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes."""
    theta, settings, units, readings, out, shapes = arrays(
        values, flags, rows, table, results, sizes
    )
    for at in range(len(units)):
        _of_unit(theta.copy(), units[at], (settings, readings, shapes), out[at])
