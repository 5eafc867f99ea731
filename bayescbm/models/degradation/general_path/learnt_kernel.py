"""The likelihood of a unit on a learnt curve, and draws of its own variables.

At a known life, a Kalman filter follows the wander. It runs over four columns: the readings less
the fleet's curve, and the effects of the unit's own start, threshold and shape, which a regression
then integrates out. A backward pass gives the slopes. It is used in place of duals, which would
carry every parameter through every reading at every node of an integral. Both passes take a
vector of lives at once.

A life that is not recorded is integrated out on a lattice, which is refined until it resolves the
posterior. A rule built on one peak would not do: before a knee, the readings rule out short lives
and say nothing of the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.models.degradation.kernels import effects
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    START,
    STOP,
    TIME,
    UPPER,
    VALUE,
    Pointer,
    Request,
    arrays,
)
from bayescbm.models.degradation.kernels.regression import log_between, log_normal
from bayescbm.models.degradation.kernels.simd import (
    WIDTH,
    Vector,
    element,
    if_below,
    load,
    log,
    sqrt,
    store,
)
from bayescbm.models.degradation.kernels.trends import LEAST_START_SPREAD
from bayescbm.numerics.compiling import entry, inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr, ndtr, ndtri_exp

KNOTS = 8
# The rows of a curve. Its slope grows by BEND for each share of life past a knot, and TURN is the
# change in that there: as a sum over all knots, the curve needs no search for a piece.
KNOT, SLOPE, BEND, TURN = range(4)
# The vectors of the tape, on which the filter leaves each reading for the backward pass.
_SHARE, _GONE, _STEEP, _KEPT, _VARIANCE, _WEIGHT, _MEANS = range(7)
_INNOVATIONS, TAPE = _MEANS + 4, _MEANS + 8
# The vectors of sums for the slopes: along each of `Sizes`, each TURN, and the first SLOPE.
_BY_TURN = 7
_BY_SLOPE = _BY_TURN + KNOTS - 1

type Four = tuple[Vector, Vector, Vector, Vector]


class Sizes(NamedTuple):
    """What a unit's readings depend on beside the curve, in readings that rise."""

    start: float
    threshold: float
    start_spread: float
    threshold_spread: float
    shape_spread: float
    wander: float
    noise: float


class Filtered(NamedTuple):
    """What the readings say at each of a vector of lives."""

    log_likelihood: Vector
    means: Four  # of the wander at the last reading, for each column
    variance: Vector
    effects: tuple[Vector, Vector, Vector]  # the posterior means of their standard scores
    root: tuple[Vector, ...]  # the lower triangle, by rows, of R: their covariance is R'R


@inlined
def _plus(x: Four, factor: Vector, y: Four) -> Four:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2], x[3] + factor * y[3]


@inlined
def _times(factor: Vector, x: Four) -> Four:
    return factor * x[0], factor * x[1], factor * x[2], factor * x[3]


@inlined
def dot(x: Four, y: Four) -> Vector:
    """Give the sum of four products."""
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3]


@inlined
def _positive(x: Vector) -> Vector:
    return if_below(0.0, x, x, 0.0)


@inner
def filtered(
    life: Vector, sizes: Sizes, curve: np.ndarray, readings: np.ndarray, tape: np.ndarray
) -> Filtered:
    """Filter one unit's readings, and fill in the tape, unless it is empty."""
    before = variance = logs = zero = 0.0 * life
    means = first = second = third = fourth = (zero, zero, zero, zero)
    pace, noise, product = 1 / life, sizes.noise * sizes.noise, zero + 1
    for row in range(len(readings)):
        share = readings[row, TIME] * pace
        within, steep, gone = if_below(share, 1.0, share, 1.0), zero, zero
        for knot in range(KNOTS - 1):
            past = _positive(within - curve[KNOT, knot])
            steep, gone = steep + curve[TURN, knot] * past, gone + curve[TURN, knot] * past * past
        steep = steep + curve[SLOPE, 0]
        gone = 0.5 * gone + curve[SLOPE, 0] * within + steep * (share - within)
        # The wander is a bridge that is 0 when the unit fails, and is free after that.
        kept = if_below(before, 1.0, (1 - within) / (1 - before), 1.0)
        added = if_below(before, 1.0, kept * (share - before) + share - within, share - before)
        before, variance, means = share, kept * kept * variance + added, _times(kept, means)
        columns = (
            readings[row, VALUE] - sizes.start - (sizes.threshold - sizes.start) * gone,
            sizes.start_spread * (1 - gone),
            sizes.threshold_spread * gone,
            sizes.shape_spread * steep * share * (1 - share),
        )
        seen = sizes.wander * steep
        weight = 1 / (seen * seen * variance + noise)
        innovations = _plus(columns, -1 * seen, means)
        if len(tape):
            for at, x in enumerate((share, gone, steep, kept, variance, weight)):
                store(tape, TAPE * row + at, x)
            for at in range(4):
                store(tape, TAPE * row + _MEANS + at, means[at])
                store(tape, TAPE * row + _INNOVATIONS + at, innovations[at])
        first = _plus(first, weight * innovations[0], innovations)
        second = _plus(second, weight * innovations[1], innovations)
        third = _plus(third, weight * innovations[2], innovations)
        fourth = _plus(fourth, weight * innovations[3], innovations)
        means = _plus(means, variance * seen * weight, innovations)
        variance, product = variance * noise * weight, product * noise * weight
        # A logarithm for each reading would double the cost.
        logs = if_below(product, 1e-150, logs + math.log(1e-150), logs)
        product = if_below(product, 1e-150, 1e150 * product, product)
    # Cholesky's factor of the effects' precision, with its diagonal inverted; then its inverse.
    a = 1 / sqrt(1 + second[1])
    l21, l31 = a * second[2], a * second[3]
    b = 1 / sqrt(1 + _positive(third[2] - l21 * l21))
    l32 = b * (third[3] - l21 * l31)
    c = 1 / sqrt(1 + _positive(fourth[3] - l31 * l31 - l32 * l32))
    r21, r32 = -1 * b * l21 * a, -1 * c * l32 * b
    r31 = -1 * c * (l31 * a + l32 * r21)
    x, y = a * first[1], r21 * first[1] + b * first[2]
    z = r31 * first[1] + r32 * first[2] + c * first[3]
    value = 0.5 * (logs - _positive(first[0] - x * x - y * y - z * z))
    value += log(sqrt(product) * a * b * c) - len(readings) * (math.log(sizes.noise) + LOG_ROOT_TAU)
    effects = a * x + r21 * y + r31 * z, b * y + r32 * z, c * z
    return Filtered(value, means, variance, effects, (a, r21, b, r31, r32, c))


@inlined
def _add(sums: np.ndarray, at: int, x: Vector) -> None:
    store(sums, at, load(sums, at) + x)


@inner
def add_slopes(
    found: Filtered, sizes: Sizes, curve: np.ndarray, tape: np.ndarray, sums: np.ndarray
) -> None:
    """Add the log-likelihood's slopes to their sums, by going back over the tape."""
    root, noise, zero = found.root, sizes.noise * sizes.noise, 0.0 * found.variance
    # The slope along the regression's sums is minus half the sum of these vectors' squares.
    misfit = (zero + 1, zero - found.effects[0], zero - found.effects[1], zero - found.effects[2])
    one, two = (zero, root[0], zero, zero), (zero, root[1], root[2], zero)
    three = (zero, root[3], root[4], root[5])
    by_means, by_variance = (zero, zero, zero, zero), zero
    for row in range(len(tape) - 1, -1, -1):
        share, gone, steep, kept = _four(tape, TAPE * row + _SHARE)
        variance, weight = load(tape, TAPE * row + _VARIANCE), load(tape, TAPE * row + _WEIGHT)
        means, innovations = (
            _four(tape, TAPE * row + _MEANS),
            _four(tape, TAPE * row + _INNOVATIONS),
        )
        weighted = _plus(_times(dot(misfit, innovations), misfit), dot(one, innovations), one)
        weighted = _plus(
            _plus(weighted, dot(two, innovations), two), dot(three, innovations), three
        )
        seen = sizes.wander * steep
        gain, by_gain = variance * seen * weight, dot(by_means, innovations)
        by_columns = _plus(_times(gain, by_means), -1 * weight, weighted)
        by_total = 0.5 * (weight * dot(weighted, innovations) - 1) - by_gain * gain
        by_total = weight * (by_total - by_variance * variance * noise * weight)
        by_seen = variance * (by_gain * weight + 2 * by_total * seen) - dot(by_columns, means)
        _add(sums, _NOISE, 2 * sizes.noise * (by_total + by_variance * variance * weight))
        by_variance = weight * (by_gain * seen + by_variance * noise) + by_total * seen * seen
        by_variance *= kept * kept
        by_means = _times(kept, _plus(by_means, -1 * seen, by_columns))

        by_rest, by_start, by_end, by_shape = by_columns
        by_shape = by_shape * share * (1 - share)
        _add(sums, _START, by_rest * (gone - 1))
        _add(sums, _END, -1 * by_rest * gone)
        _add(sums, _START_SPREAD, by_start * (1 - gone))
        _add(sums, _END_SPREAD, by_end * gone)
        _add(sums, _SHAPE, by_shape * steep)
        _add(sums, _WANDER, by_seen * steep)
        by_gone = by_end * sizes.threshold_spread - by_start * sizes.start_spread
        by_gone -= by_rest * (sizes.threshold - sizes.start)
        within = if_below(share, 1.0, share, 1.0)
        by_steep = by_seen * sizes.wander + by_shape * sizes.shape_spread
        by_steep += by_gone * (share - within)
        _add(sums, _BY_SLOPE, by_steep + by_gone * within)
        for knot in range(KNOTS - 1):
            past = _positive(within - curve[KNOT, knot])
            _add(sums, _BY_TURN + knot, past * (by_steep + 0.5 * by_gone * past))


@inlined
def _four(tape: np.ndarray, at: int) -> Four:
    return load(tape, at), load(tape, at + 1), load(tape, at + 2), load(tape, at + 3)


BENDS = tuple(f"bend[{at}]" for at in range(1, KNOTS))
PARAMETERS = (*Sizes._fields, "median_life", "life_spread", *BENDS)
_START, _END, _START_SPREAD, _END_SPREAD, _SHAPE, _WANDER, _NOISE = range(7)
_LIFE, _SPREAD, _BENDS = range(7, 10)
SIGN, SCORED, FIRST_KNOT = range(3)  # the settings
DRAWN = 5  # a unit's life, start, threshold and shape, and its standard wander when last read

_SCORE, _LOG_HEIGHT, _AGE, _SPARE = range(4)  # the rows of a lattice, which has three spare
_ROOM, _ENOUGH = 160, 72  # nodes
_NEGLIGIBLE = 9.0  # in the log of the height
# The most of the mass that one node may hold, in an integral and in a table to draw from.
_COARSE, _FINE = 0.5, 0.15


@inner
def _curve(theta: np.ndarray, settings: np.ndarray) -> np.ndarray:
    curve = np.zeros((4, KNOTS))
    curve[SLOPE, 0], whole = 1.0, 0.0
    for at in range(1, KNOTS):
        curve[KNOT, at] = settings[FIRST_KNOT + at]
        width, before = curve[KNOT, at] - curve[KNOT, at - 1], curve[SLOPE, at - 1]
        curve[SLOPE, at] = before * math.exp(theta[_BENDS + at - 1])
        curve[BEND, at - 1] = (curve[SLOPE, at] - before) / width
        curve[TURN, at - 1] = curve[BEND, at - 1] - (curve[BEND, at - 2] if at > 1 else 0.0)
        whole += 0.5 * width * (before + curve[SLOPE, at])
    for row in range(SLOPE, 4):
        for at in range(KNOTS):
            curve[row, at] /= whole
    return curve


@inlined
def _sizes(theta: np.ndarray, sign: float, unit: np.ndarray) -> Sizes:
    span = sign * (theta[_END] - theta[_START])
    return Sizes(
        sign * (unit[START] if unit[EXACT] else theta[_START]),
        sign * theta[_END],
        (1 - unit[EXACT]) * theta[_START_SPREAD],
        theta[_END_SPREAD],
        span * theta[_SHAPE],
        span * theta[_WANDER],
        theta[_NOISE],
    )


@inlined
def _score(theta: np.ndarray, age: float) -> float:
    return (math.log(max(age, 1e-300)) - math.log(theta[_LIFE])) / theta[_SPREAD]


@inlined
def _bounds(theta: np.ndarray, unit: np.ndarray) -> tuple[float, float, float]:
    """Give the scores between which a unit's life lies, and the log of the chance of that."""
    low = _score(theta, unit[LOWER])
    if unit[UPPER] == math.inf:
        return low, math.inf, log_ndtr(-low)
    high = _score(theta, unit[UPPER])
    return low, high, log_between(high, low) if high > low else 0.0


@inner
def _life(score: float, theta: np.ndarray, bounds: tuple[float, float, float]) -> float:
    """Turn a standard normal score into a life within a unit's bounds."""
    low, high, chance = bounds
    if high < math.inf:
        score = effects.within(score, low, high)
    elif low >= -8:
        score = -ndtri_exp(log_ndtr(-score) + chance)
    return theta[_LIFE] * math.exp(min(max(theta[_SPREAD] * score, -40.0), 40.0))


@inner
def _measure(lattice: np.ndarray, first: int, last: int, given: tuple) -> float:
    """Give a life and a height to each node that has none yet. Give the greatest height."""
    theta, bounds, sizes, curve, readings, tape = given
    heights, lives, nodes = lattice[_LOG_HEIGHT], lattice[_SPARE], lattice[_SPARE + 1]
    top, count = effects.IMPOSSIBLE, 0
    for at in range(first, last + 1):
        if lattice[_AGE, at] == 0:
            lattice[_AGE, at] = _life(lattice[_SCORE, at], theta, bounds)
            lives[count:WIDTH], nodes[count] = lattice[_AGE, at], at
            count += 1
        if count == WIDTH or (count and at == last):
            found = filtered(load(lives, 0), sizes, curve, readings, tape[:0]).log_likelihood
            for lane in range(count):
                height = element(found, lane) - 0.5 * lattice[_SCORE, int(nodes[lane])] ** 2
                heights[int(nodes[lane])] = (
                    height if height > effects.IMPOSSIBLE else effects.IMPOSSIBLE
                )
            count = 0
    for at in range(first, last + 1):
        top = max(top, heights[at])
    return top


@inlined
def _reach(heights: np.ndarray, at: int) -> float:
    """Give how high the curve may rise about a node: a narrow peak can hide beside a local top."""
    drops = heights[at] - heights[at - 1], heights[at] - heights[at + 1]
    return heights[at] + (drops[0] + drops[1]) / 4 if min(drops) > 0 else heights[at]


@inner
def _tabulate(lattice: np.ndarray, most: float, given: tuple) -> tuple[int, int, float]:
    """Fill in a lattice. Give the range of its nodes that matter, and the log of their sum."""
    middle, step, heights = _ROOM // 2, 0.6, lattice[_LOG_HEIGHT]
    first, last, top = middle, middle - 1, effects.IMPOSSIBLE
    below, above, more = True, True, WIDTH
    while below or above:
        for at in range(first - more * below, last + more * above + 1):
            if not first <= at <= last:
                lattice[_SCORE, at], lattice[_AGE, at] = (at - middle + 0.5) * step, 0.0
        first, last = first - more * below, last + more * above
        top = _measure(lattice, first, last, given)
        below = heights[first] > top - _NEGLIGIBLE and first > middle - 48
        above = heights[last] > top - _NEGLIGIBLE and last < middle + 47
        more = WIDTH // (1 + (below and above))
    while True:
        while first + 1 < last and _reach(heights, first + 1) < top - _NEGLIGIBLE:
            first += 1
        while last - 1 > first and _reach(heights, last - 1) < top - _NEGLIGIBLE:
            last -= 1
        total, uneven = 0.0, 0.0
        for at in range(first, last + 1):
            mass = math.exp(heights[at] - top)
            total, uneven = total + mass, mass - uneven
        resolved = most * total > 1 and abs(uneven) < 0.03 * total
        if resolved or last - first >= _ENOUGH or step < 1e-6:
            return first, last, top + math.log(total)
        # Spread the nodes out, by way of the spare rows, and leave gaps that fill a vector.
        count = last - first
        apart = max(WIDTH // count + 1, 2)
        step /= apart
        for row in range(_SPARE):
            for at in range(count + 1):
                lattice[_SPARE + row, at] = lattice[row, first + at]
        first, last = 0, apart * count
        for at in range(last + 1):
            old, gap = divmod(at, apart)
            lattice[_SCORE, at] = lattice[_SPARE + _SCORE, old] + gap * step
            heights[at] = lattice[_SPARE + _LOG_HEIGHT, old]
            lattice[_AGE, at] = 0.0 if gap else lattice[_SPARE + _AGE, old]
        top = _measure(lattice, first, last, given)


@inner
def _term(
    given: tuple, exact: float, lattice: np.ndarray, slopes: np.ndarray, sums: np.ndarray
) -> float:
    """Give a unit's log-likelihood, and add its slopes. `exact` is its life, if that is known."""
    theta, (low, _, chance), sizes, curve, readings, tape = given
    spread, lives, masses = theta[_SPREAD], lattice[_SPARE], lattice[_SPARE + 1]
    if exact:
        first, last, total = 0, 0, 0.0
        lattice[_LOG_HEIGHT, 0], lattice[_AGE, 0] = 0.0, exact
        value = log_normal(low * spread, spread) - math.log(exact)
    else:
        first, last, total = _tabulate(lattice, _COARSE, given)
        step = lattice[_SCORE, first + 1] - lattice[_SCORE, first]
        value = total + math.log(step) - LOG_ROOT_TAU + chance
    count = 0
    for at in range(first, last + 1):
        mass, score = math.exp(lattice[_LOG_HEIGHT, at] - total), _score(theta, lattice[_AGE, at])
        slopes[_LIFE] += mass * score / (spread * theta[_LIFE])
        slopes[_SPREAD] += mass * (score * score - 1) / spread
        if mass > 1e-4:
            lives[count:WIDTH], masses[count] = lattice[_AGE, at], mass
            count += 1
        if count == WIDTH or (count and at == last):
            found = filtered(load(lives, 0), sizes, curve, readings, tape)
            value += element(found.log_likelihood, 0) if exact else 0.0
            sums[:] = 0.0
            add_slopes(found, sizes, curve, tape[: len(readings)], sums)
            for row in range(len(sums)):
                # Those along the curve wait where `_along_bends` finds them.
                place = row if row < _BY_TURN else row - _BY_TURN + _BENDS
                for lane in range(count):
                    slopes[place] += masses[lane] * sums[row, lane]
            count = 0
    return value


@inner
def _along_bends(curve: np.ndarray, slopes: np.ndarray, by_slope: np.ndarray) -> None:
    """Carry the slopes along each TURN, and along the first SLOPE, back through `_curve`."""
    by_slope[:] = 0.0
    by_slope[0] = slopes[_BENDS + KNOTS - 1]
    by_whole = -by_slope[0] * curve[SLOPE, 0]  # all were divided by the last height
    for at in range(KNOTS - 1):
        by_whole -= slopes[_BENDS + at] * curve[TURN, at]
    later, by_next = 0.0, 0.0
    for at in range(KNOTS - 1, 0, -1):
        width, by_turn = curve[KNOT, at] - curve[KNOT, at - 1], slopes[_BENDS + at - 1]
        by_slope[at] += 0.5 * width * by_whole + (by_turn - by_next) / width
        by_slope[at - 1] += 0.5 * width * by_whole - (by_turn - by_next) / width
        later += by_slope[at] * curve[SLOPE, at]
        slopes[_BENDS + at - 1], by_next = later, by_turn


@inner
def _along_levels(theta: np.ndarray, sign: float, unit: np.ndarray, slopes: np.ndarray) -> None:
    """Carry slopes back through `_sizes`."""
    span = sign * (theta[_END] - theta[_START])
    by_span = slopes[_SHAPE] * theta[_SHAPE] + slopes[_WANDER] * theta[_WANDER]
    slopes[_START] = sign * ((1 - unit[EXACT]) * slopes[_START] - by_span)
    slopes[_END] = sign * (slopes[_END] + by_span)
    slopes[_START_SPREAD] *= 1 - unit[EXACT]
    slopes[_SHAPE] *= span
    slopes[_WANDER] *= span


@inner
def _start_term(theta: np.ndarray, unit: np.ndarray, slopes: np.ndarray) -> float:
    """Give the log density of an exact start, and add its slopes."""
    least = LEAST_START_SPREAD * (theta[_END] - theta[_START])
    variance, offset = theta[_START_SPREAD] ** 2 + least * least, unit[START] - theta[_START]
    wider = (offset * offset / variance - 1) / variance
    slopes[_START] += offset / variance - wider * least * LEAST_START_SPREAD
    slopes[_END] += wider * least * LEAST_START_SPREAD
    slopes[_START_SPREAD] += wider * theta[_START_SPREAD]
    return log_normal(offset, math.sqrt(variance))


@inner
def _blank_tape(units: np.ndarray) -> np.ndarray:
    most = 0
    for at in range(len(units)):
        most = max(most, int(units[at, STOP] - units[at, FIRST]))
    return np.empty((max(most, 1), TAPE, WIDTH))


def log_likelihood(
    values: Pointer, flags: Pointer, rows: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes."""
    theta, settings, units, readings, results, _ = arrays(values, flags, rows, table, out, shapes)
    curve, tape, lattice = _curve(theta, settings), _blank_tape(units), np.empty((6, _ROOM))
    sums, sign = np.empty((_BY_SLOPE + 1, WIDTH)), settings[SIGN]
    slopes, by_slope = np.empty(len(PARAMETERS) + 1), np.empty(KNOTS)
    for at in range(len(units)):
        unit, slopes[:] = units[at], 0.0
        own = readings[int(unit[FIRST]) : int(unit[STOP])]
        given = theta, _bounds(theta, unit), _sizes(theta, sign, unit), curve, own, tape
        exact = unit[LOWER] if unit[LOWER] == unit[UPPER] else 0.0
        results[at, 0] = _term(given, exact, lattice, slopes, sums)
        _along_bends(curve, slopes, by_slope)
        _along_levels(theta, sign, unit, slopes)
        if unit[EXACT] and settings[SCORED]:
            results[at, 0] += _start_term(theta, unit, slopes)
        for index in range(len(PARAMETERS)):
            results[at, 1 + index] = slopes[index]


@inner
def _quantile(lattice: np.ndarray, first: int, last: int, total: float, score: float) -> float:
    """Turn a normal score into a draw from a lattice, with log heights straight between nodes."""
    heights, masses = lattice[_LOG_HEIGHT], lattice[_SPARE]
    if masses[first] < 0:  # not summed yet
        masses[first] = 0.0
        for at in range(first, last):
            rise = abs(heights[at + 1] - heights[at]) + 1e-12
            mass = math.exp(max(heights[at], heights[at + 1]) - total) * -math.expm1(-rise) / rise
            masses[at + 1] = masses[at] + mass
    at, mass = first, ndtr(score) * masses[last]
    while at < last - 1 and masses[at + 1] < mass:
        at += 1
    share = min((mass - masses[at]) / max(masses[at + 1] - masses[at], 1e-300), 1 - 1e-15)
    rise = min(max(heights[at + 1] - heights[at], -200.0), 200.0) + 1e-12
    part = math.log1p(share * math.expm1(rise)) / rise
    return lattice[_SCORE, at] + part * (lattice[_SCORE, at + 1] - lattice[_SCORE, at])


@entry
def draw_units(request: Request, lives_only: bool) -> np.ndarray:
    """Draw `each` rows of `DRAWN` for every cell, in the user's units."""
    out, sign = np.zeros((len(request.cells), request.each, DRAWN)), request.settings[SIGN]
    tape, lattice, scores = _blank_tape(request.units), np.empty((6, _ROOM)), request.scores
    for cell in range(len(request.cells)):
        theta, unit = request.thetas[request.cells[cell, 0]], request.units[request.cells[cell, 1]]
        sizes, curve = _sizes(theta, sign, unit), _curve(theta, request.settings)
        own = request.readings[int(unit[FIRST]) : int(unit[STOP])]
        exact, first, last, total = unit[LOWER] == unit[UPPER], 0, 0, 0.0
        bounds = _bounds(theta, unit)
        if unit[LAST] > 0 and not exact:
            given = theta, bounds, sizes, curve, own, tape
            first, last, total = _tabulate(lattice, _FINE, given)
            lattice[_SPARE, first] = -1.0
        for at in range(request.each):
            row = request.cells[cell, 2] + at
            score = scores[row, 0]
            score = _quantile(lattice, first, last, total, score) if last else score
            out[cell, at, 0] = life = unit[LOWER] if exact else _life(score, theta, bounds)
            if lives_only:
                continue
            lattice[_SPARE + 1, :WIDTH] = life
            found = filtered(load(lattice[_SPARE + 1], 0), sizes, curve, own, tape[:0])
            x, y, z, root = scores[row, 1], scores[row, 2], scores[row, 3], found.root
            start = element(found.effects[0] + root[0] * x + root[1] * y + root[3] * z, 0)
            end = element(found.effects[1] + root[2] * y + root[4] * z, 0)
            shape = element(found.effects[2] + root[5] * z, 0)
            wander = dot(found.means, (1.0, -start, -end, -shape))
            out[cell, at, 1] = sign * (sizes.start + sizes.start_spread * start)
            out[cell, at, 2] = sign * (sizes.threshold + sizes.threshold_spread * end)
            out[cell, at, 3] = theta[_SHAPE] * shape
            out[cell, at, 4] = element(wander + sqrt(found.variance) * scores[row, 4], 0)
    return out
