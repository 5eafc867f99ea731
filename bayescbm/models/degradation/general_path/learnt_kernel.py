"""The likelihood of a unit on a learnt curve, and draws of its own variables.

At a known life, a Kalman filter follows the wander. It runs over four columns: the readings less
the fleet's curve, and the effects of the unit's own start, threshold and shape, which a regression
then integrates out. A backward pass gives the slopes. It is used in place of duals, which would
carry every parameter through every reading at every node of an integral.

A life that is not recorded is integrated out on a lattice, which is halved until it resolves the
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
from bayescbm.models.degradation.kernels.trends import LEAST_START_SPREAD
from bayescbm.numerics.compiling import entry, inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr, ndtr

KNOTS = 8
KNOT, SLOPE, HEIGHT, BEND = range(4)  # the rows of a curve
# The columns of the tape, on which the filter leaves each reading for the backward pass.
_PIECE, _SHARE, _GONE, _STEEP, _KEPT, _VARIANCE, _WEIGHT, _MEANS = range(8)
_INNOVATIONS, TAPE = _MEANS + 4, _MEANS + 8

type Four = tuple[float, float, float, float]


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
    """What the readings say at one life."""

    log_likelihood: float
    means: Four  # of the wander at the last reading, for each column
    variance: float
    effects: tuple[float, float, float]  # the posterior means of their standard scores
    root: tuple[float, ...]  # the lower triangle, by rows, of R: their covariance is R'R


@inlined
def _plus(x: Four, factor: float, y: Four) -> Four:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2], x[3] + factor * y[3]


@inlined
def _times(factor: float, x: Four) -> Four:
    return factor * x[0], factor * x[1], factor * x[2], factor * x[3]


@inlined
def dot(x: Four, y: Four) -> float:
    """Give the sum of four products."""
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3]


@inner
def filtered(
    life: float, sizes: Sizes, curve: np.ndarray, readings: np.ndarray, tape: np.ndarray
) -> Filtered:
    """Filter one unit's readings, and fill in the tape."""
    means = first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
    piece, before, variance, product, logs = 0, 0.0, 0.0, 1.0, 0.0
    pace, noise = 1 / life, sizes.noise * sizes.noise
    for row in range(len(readings)):
        share = readings[row, TIME] * pace
        while piece < KNOTS - 1 and share >= curve[KNOT, piece + 1]:
            piece += 1
        into = share - curve[KNOT, piece]
        steep = curve[SLOPE, piece] + curve[BEND, piece] * into
        gone = curve[HEIGHT, piece] + 0.5 * into * (curve[SLOPE, piece] + steep)
        # The wander is a bridge that is 0 when the unit fails, and is free after that.
        if share < 1:
            kept = (1 - share) / (1 - before)
            added = kept * (share - before)
        else:
            kept, added = 1.0 if before >= 1 else 0.0, share - max(before, 1.0)
        before, variance, means = share, kept * kept * variance + added, _times(kept, means)
        columns = (
            readings[row, VALUE] - sizes.start - (sizes.threshold - sizes.start) * gone,
            sizes.start_spread * (1 - gone),
            sizes.threshold_spread * gone,
            sizes.shape_spread * steep * share * (1 - share),
        )
        seen = sizes.wander * steep
        weight, innovations = 1 / (seen * seen * variance + noise), _plus(columns, -seen, means)
        tape[row, _PIECE], tape[row, _SHARE], tape[row, _GONE] = piece, share, gone
        tape[row, _STEEP], tape[row, _KEPT] = steep, kept
        tape[row, _VARIANCE], tape[row, _WEIGHT] = variance, weight
        for at in range(4):
            tape[row, _MEANS + at], tape[row, _INNOVATIONS + at] = means[at], innovations[at]
        first = _plus(first, weight * innovations[0], innovations)
        second = _plus(second, weight * innovations[1], innovations)
        third = _plus(third, weight * innovations[2], innovations)
        fourth = _plus(fourth, weight * innovations[3], innovations)
        means = _plus(means, variance * seen * weight, innovations)
        variance, product = variance * noise * weight, product * noise * weight
        if product < 1e-150:  # a logarithm for each reading would double the cost
            product, logs = 1.0, logs + math.log(product)
    # Cholesky's factor of the effects' precision, with its diagonal inverted; then its inverse.
    a = 1 / math.sqrt(1 + second[1])
    l21, l31 = a * second[2], a * second[3]
    b = 1 / math.sqrt(1 + max(third[2] - l21 * l21, 0.0))
    l32 = b * (third[3] - l21 * l31)
    c = 1 / math.sqrt(1 + max(fourth[3] - l31 * l31 - l32 * l32, 0.0))
    r21, r32 = -b * l21 * a, -c * l32 * b
    r31 = -c * (l31 * a + l32 * r21)
    x, y = a * first[1], r21 * first[1] + b * first[2]
    z = r31 * first[1] + r32 * first[2] + c * first[3]
    value = 0.5 * (logs + math.log(product) - max(first[0] - x * x - y * y - z * z, 0.0))
    value += math.log(a * b * c) - len(readings) * (math.log(sizes.noise) + LOG_ROOT_TAU)
    effects = a * x + r21 * y + r31 * z, b * y + r32 * z, c * z
    return Filtered(value, means, variance, effects, (a, r21, b, r31, r32, c))


@inner
def add_slopes(
    mass: float,
    found: Filtered,
    sizes: Sizes,
    curve: np.ndarray,
    tape: np.ndarray,
    by_size: np.ndarray,
    by_curve: np.ndarray,
) -> None:
    """Add `mass` times the log-likelihood's slopes along each of `Sizes`, and along the curve."""
    root, noise = found.root, sizes.noise * sizes.noise
    # The slope along the regression's sums is minus half the sum of these vectors' squares.
    misfit = (1.0, -found.effects[0], -found.effects[1], -found.effects[2])
    one, two = (0.0, root[0], 0.0, 0.0), (0.0, root[1], root[2], 0.0)
    three = (0.0, root[3], root[4], root[5])
    by_means, by_variance = (0.0, 0.0, 0.0, 0.0), 0.0
    for row in range(len(tape) - 1, -1, -1):
        share, gone, steep = tape[row, _SHARE], tape[row, _GONE], tape[row, _STEEP]
        variance, weight, seen = tape[row, _VARIANCE], tape[row, _WEIGHT], sizes.wander * steep
        means, innovations = _four(tape, row, _MEANS), _four(tape, row, _INNOVATIONS)
        weighted = _plus(_times(dot(misfit, innovations), misfit), dot(one, innovations), one)
        weighted = _plus(
            _plus(weighted, dot(two, innovations), two), dot(three, innovations), three
        )
        gain, by_gain = variance * seen * weight, dot(by_means, innovations)
        by_columns = _plus(_times(gain, by_means), -weight, weighted)
        by_total = 0.5 * (weight * dot(weighted, innovations) - 1) - by_gain * gain
        by_total = weight * (by_total - by_variance * variance * noise * weight)
        by_seen = variance * (by_gain * weight + 2 * by_total * seen) - dot(by_columns, means)
        by_size[6] += mass * 2 * sizes.noise * (by_total + by_variance * variance * weight)
        by_variance = weight * (by_gain * seen + by_variance * noise) + by_total * seen * seen
        by_variance *= tape[row, _KEPT] ** 2
        by_means = _times(tape[row, _KEPT], _plus(by_means, -seen, by_columns))

        by_rest, by_start, by_end, by_shape = _times(mass, by_columns)
        by_shape, by_seen = by_shape * share * (1 - share), mass * by_seen
        by_size[0] -= by_rest * (1 - gone)
        by_size[1] -= by_rest * gone
        by_size[2] += by_start * (1 - gone)
        by_size[3] += by_end * gone
        by_size[4] += by_shape * steep
        by_size[5] += by_seen * steep
        by_gone = by_end * sizes.threshold_spread - by_start * sizes.start_spread
        by_gone -= by_rest * (sizes.threshold - sizes.start)
        by_steep = by_seen * sizes.wander + by_shape * sizes.shape_spread
        piece = int(tape[row, _PIECE])
        into = share - curve[KNOT, piece]
        by_curve[HEIGHT, piece] += by_gone
        by_curve[SLOPE, piece] += by_steep + by_gone * into
        by_curve[BEND, piece] += into * (by_steep + 0.5 * by_gone * into)


@inlined
def _four(tape: np.ndarray, row: int, first: int) -> Four:
    return tape[row, first], tape[row, first + 1], tape[row, first + 2], tape[row, first + 3]


BENDS = tuple(f"bend[{at}]" for at in range(1, KNOTS))
PARAMETERS = (*Sizes._fields, "median_life", "life_spread", *BENDS)
_START, _END, _START_SPREAD, _END_SPREAD, _SHAPE, _WANDER, _NOISE = range(7)
_LIFE, _SPREAD, _BENDS = range(7, 10)
SIGN, SCORED, FIRST_KNOT = range(3)  # the settings
DRAWN = 5  # a unit's life, start, threshold and shape, and its standard wander when last read

_SCORE, _LOG_HEIGHT, _AGE = range(3)  # the rows of a lattice
_ROOM, _ENOUGH = 160, 48  # nodes
_NEGLIGIBLE = 9.0  # in the log of the height
# The most of the mass that one node may hold, in an integral and in a table to draw from.
_COARSE, _FINE = 0.5, 0.15


@inner
def _curve(theta: np.ndarray, settings: np.ndarray) -> np.ndarray:
    curve = np.zeros((4, KNOTS))
    curve[SLOPE, 0] = 1.0
    for at in range(1, KNOTS):
        curve[KNOT, at] = settings[FIRST_KNOT + at]
        width, before = curve[KNOT, at] - curve[KNOT, at - 1], curve[SLOPE, at - 1]
        curve[SLOPE, at] = before * math.exp(theta[_BENDS + at - 1])
        curve[HEIGHT, at] = curve[HEIGHT, at - 1] + 0.5 * width * (before + curve[SLOPE, at])
        curve[BEND, at - 1] = (curve[SLOPE, at] - before) / width
    whole = curve[HEIGHT, KNOTS - 1]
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


@inner
def _life(score: float, theta: np.ndarray, unit: np.ndarray) -> float:
    """Turn a standard normal score into a life within the unit's bounds."""
    low = _score(theta, unit[LOWER])
    if unit[UPPER] == math.inf:
        score = effects.above(score, low)
    else:
        score = effects.within(score, low, _score(theta, unit[UPPER]))
    return theta[_LIFE] * math.exp(min(max(theta[_SPREAD] * score, -40.0), 40.0))


@inner
def _place(lattice: np.ndarray, at: int, score: float, given: tuple) -> float:
    theta, unit, sizes, curve, readings, tape = given
    life = _life(score, theta, unit)
    height = filtered(life, sizes, curve, readings, tape).log_likelihood - 0.5 * score * score
    height = height if height > effects.IMPOSSIBLE else effects.IMPOSSIBLE
    lattice[_SCORE, at], lattice[_LOG_HEIGHT, at], lattice[_AGE, at] = score, height, life
    return height


@inner
def _tabulate(lattice: np.ndarray, most: float, given: tuple) -> tuple[int, int, float]:
    """Fill in a lattice. Give the range of its nodes that matter, and the log of their sum."""
    middle, step = _ROOM // 2, 1.0
    first, last, heights = middle, middle, lattice[_LOG_HEIGHT]
    top = _place(lattice, middle, 0.0, given)
    while first > middle - 4 or (heights[first] > top - _NEGLIGIBLE and first > middle - 30):
        first -= 1
        top = max(top, _place(lattice, first, float(first - middle), given))
    while last < middle + 4 or (heights[last] > top - _NEGLIGIBLE and last < middle + 30):
        last += 1
        top = max(top, _place(lattice, last, float(last - middle), given))
    while True:
        while first + 1 < last and heights[first + 1] < top - _NEGLIGIBLE:
            first += 1
        while last - 1 > first and heights[last - 1] < top - _NEGLIGIBLE:
            last -= 1
        total, uneven = 0.0, 0.0
        for at in range(first, last + 1):
            mass = math.exp(heights[at] - top)
            total, uneven = total + mass, mass - uneven
        resolved = most * total > 1 and abs(uneven) < 0.03 * total
        if resolved or last - first >= _ENOUGH or step < 1e-6:
            return first, last, top + math.log(total)
        # Spread the nodes out, by way of the spare half of the rows.
        count, step = last - first, step / 2
        for row in range(3):
            for at in range(count + 1):
                lattice[3 + row, at] = lattice[row, first + at]
            for at in range(count + 1):
                lattice[row, 2 * at] = lattice[3 + row, at]
        first, last = 0, 2 * count
        for at in range(1, last, 2):
            top = max(top, _place(lattice, at, lattice[_SCORE, at - 1] + step, given))


@inner
def _term(given: tuple, lattice: np.ndarray, slopes: np.ndarray, by_curve: np.ndarray) -> float:
    """Give a unit's log-likelihood, and add its slopes along `Sizes`, the lives and the curve."""
    theta, unit, sizes, curve, readings, tape = given
    exact, low, spread = unit[LOWER] == unit[UPPER], _score(theta, unit[LOWER]), theta[_SPREAD]
    if exact:
        first, last, total = 0, 0, 0.0
        lattice[_LOG_HEIGHT, 0], lattice[_AGE, 0] = 0.0, unit[LOWER]
        value = log_normal(low * spread, spread) - math.log(unit[LOWER])
    else:
        first, last, total = _tabulate(lattice, _COARSE, given)
        step = lattice[_SCORE, first + 1] - lattice[_SCORE, first]
        value = total + math.log(step) - LOG_ROOT_TAU
        if unit[UPPER] == math.inf:
            value += log_ndtr(-low)
        else:
            value += log_between(_score(theta, unit[UPPER]), low)
    for at in range(first, last + 1):
        mass, score = math.exp(lattice[_LOG_HEIGHT, at] - total), _score(theta, lattice[_AGE, at])
        slopes[_LIFE] += mass * score / (spread * theta[_LIFE])
        slopes[_SPREAD] += mass * (score * score - 1) / spread
        if mass > 1e-4:
            found = filtered(lattice[_AGE, at], sizes, curve, readings, tape)
            add_slopes(mass, found, sizes, curve, tape[: len(readings)], slopes, by_curve)
            value += found.log_likelihood if exact else 0.0
    return value


@inner
def _along_bends(curve: np.ndarray, by_curve: np.ndarray, slopes: np.ndarray) -> None:
    """Carry slopes back through `_curve`."""
    by_height = 0.0
    for row in range(SLOPE, 4):
        for at in range(KNOTS):
            by_height -= by_curve[row, at] * curve[row, at]  # all were divided by the last height
    later = 0.0
    for at in range(KNOTS - 1, 0, -1):
        width = curve[KNOT, at] - curve[KNOT, at - 1]
        by_height += by_curve[HEIGHT, at]
        by_curve[SLOPE, at] += 0.5 * width * by_height + by_curve[BEND, at - 1] / width
        by_curve[SLOPE, at - 1] += 0.5 * width * by_height - by_curve[BEND, at - 1] / width
        later += by_curve[SLOPE, at] * curve[SLOPE, at]
        slopes[_BENDS + at - 1] = later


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
    return np.empty((most, TAPE))


def log_likelihood(
    values: Pointer, flags: Pointer, rows: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes."""
    theta, settings, units, readings, results, _ = arrays(values, flags, rows, table, out, shapes)
    curve, tape, lattice = _curve(theta, settings), _blank_tape(units), np.empty((6, _ROOM))
    by_curve, sign = np.empty((4, KNOTS)), settings[SIGN]
    for at in range(len(units)):
        unit, slopes = units[at], results[at, 1:]
        slopes[:], by_curve[:] = 0.0, 0.0
        own = readings[int(unit[FIRST]) : int(unit[STOP])]
        given = theta, unit, _sizes(theta, sign, unit), curve, own, tape
        results[at, 0] = _term(given, lattice, slopes, by_curve)
        _along_bends(curve, by_curve, slopes)
        _along_levels(theta, sign, unit, slopes)
        if unit[EXACT] and settings[SCORED]:
            results[at, 0] += _start_term(theta, unit, slopes)


@inner
def _quantile(lattice: np.ndarray, first: int, last: int, total: float, score: float) -> float:
    """Turn a normal score into a draw from a lattice, with log heights straight between nodes."""
    heights, masses = lattice[_LOG_HEIGHT], lattice[3]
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
        if unit[LAST] > 0 and not exact:
            first, last, total = _tabulate(lattice, _FINE, (theta, unit, sizes, curve, own, tape))
            lattice[3, first] = -1.0
        for at in range(request.each):
            row = request.cells[cell, 2] + at
            score = scores[row, 0]
            score = _quantile(lattice, first, last, total, score) if last else score
            out[cell, at, 0] = life = unit[LOWER] if exact else _life(score, theta, unit)
            if lives_only:
                continue
            found = filtered(life, sizes, curve, own, tape)
            x, y, z, root = scores[row, 1], scores[row, 2], scores[row, 3], found.root
            start = found.effects[0] + root[0] * x + root[1] * y + root[3] * z
            end = found.effects[1] + root[2] * y + root[4] * z
            shape = found.effects[2] + root[5] * z
            out[cell, at, 1] = sign * (sizes.start + sizes.start_spread * start)
            out[cell, at, 2] = sign * (sizes.threshold + sizes.threshold_spread * end)
            out[cell, at, 3] = theta[_SHAPE] * shape
            out[cell, at, 4] = dot(found.means, (1.0, -start, -end, -shape))
            out[cell, at, 4] += math.sqrt(found.variance) * scores[row, 4]
    return out
