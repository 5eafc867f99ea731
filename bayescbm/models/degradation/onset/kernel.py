"""The likelihood of a unit that is healthy at first, as a sum over the ages at which it may turn.

Each term is the chance of such an onset, the likelihood of the readings before it, and the wrapped
kernel's likelihood of the rest. A unit's healthy level is integrated out. If its wear starts from
that level, the wrapped kernel is given what the healthy readings say of it.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayescbm.models.degradation.kernels.by_unit import RESULTS, WRAPPED, called
from bayescbm.models.degradation.kernels.columns import UNIT_COLUMNS
from bayescbm.models.degradation.kernels.dual import (
    LANES,
    Number,
    chained,
    named,
    plain,
    slope_along,
)
from bayescbm.models.degradation.kernels.effects import IMPOSSIBLE
from bayescbm.models.degradation.kernels.operation import Pointer
from bayescbm.models.degradation.kernels.regression import log_between
from bayescbm.models.degradation.onset.nodes import CELLS
from bayescbm.numerics.compiling import inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr

# Further columns of `units`: the node to go by if none is possible, the least noise, and the lanes
# of the healthy level and its spread. A block for each cell follows, and one for an onset to come.
LIKELIEST, LEAST_NOISE, LEVEL_LANE, SPREAD_LANE, BLOCKS = range(UNIT_COLUMNS, UNIT_COLUMNS + 5)
# The columns of a block: its cell, its onset, `nodes.before` that, whether it is possible, and from
# REST on, the unit as the wrapped kernel takes it.
BEGINS, ENDS, ONSET, COUNT, MEAN, SQUARES, POSSIBLE, REST = range(8)


class Healthy(NamedTuple):
    """The lanes that follow those of the wrapped kernel."""

    onset: Number
    onset_spread: Number
    healthy_noise: Number
    healthy_level: Number
    healthy_spread: Number


WIDTH = LANES + len(Healthy._fields)
_NOISE_LANE = LANES + Healthy._fields.index("healthy_noise")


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
    level_lane, spread_lane = int(unit[LEVEL_LANE]), int(unit[SPREAD_LANE])
    term, level, spread = _while_healthy(own, block, unit[LEAST_NOISE])
    out[:] = 0.0
    if block[ENDS] < math.inf:
        theta[level_lane], theta[spread_lane] = plain(level), plain(spread)
        called(address, (theta, settings, block[REST:], readings, results, shapes))
        for lane in range(LANES):
            out[lane] = results[1 + lane]
        term = term + chained(results[0], out[level_lane], level)
        term = term + chained(0.0, out[spread_lane], spread)
    for at, lane in enumerate((LANES, LANES + 1, _NOISE_LANE, level_lane, spread_lane)):
        out[lane] = slope_along(term, at)
    return plain(term) if plain(term) > IMPOSSIBLE else IMPOSSIBLE


def onset_terms(
    values: Pointer, flags: Pointer, row: Pointer, table: Pointer, results: Pointer, sizes: Pointer
) -> None:
    """Give one unit's log-likelihood and its slopes, and if there is room, each block's weight."""
    shapes = numba.carray(sizes, RESULTS + 1)
    theta, unit = numba.carray(values, WIDTH).copy(), numba.carray(row, shapes[2])
    out, width = numba.carray(results, shapes[RESULTS]), (shapes[2] - BLOCKS) // (CELLS + 1)
    theta[WIDTH - 2], theta[WIDTH - 1] = theta[int(unit[LEVEL_LANE])], theta[int(unit[SPREAD_LANE])]
    own, inner_shapes = named(Healthy, theta[LANES:], True), shapes.copy()
    inner_shapes[2] = width - REST
    given = numba.carray(flags, shapes[0]), numba.carray(table, shapes[3] * shapes[4])
    call = shapes[WRAPPED], theta, *given, np.empty(1 + LANES), inner_shapes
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
            for lane in range(WIDTH):
                out[1 + lane] += weight * slopes[node, lane]
